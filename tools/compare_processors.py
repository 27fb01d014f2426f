"""Save what every kernel gives on fixed inputs, and compare that with another processor's file.

usage: python tools/compare_processors.py OUTPUT.npz [OTHER.npz]
"""

import platform
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import msdbfa
from msdbfa import MCFUSTFA, MGHFA, MSDBFA, MSTFA, MTFA, MatrixMixture, stats
from msdbfa._core.graph.kmeans import Points
from msdbfa._core.laws.passes import Pass
from msdbfa._model.parameters import Extras, Parameters

# Of the largest value. Sweeps and adaptive rules may stop a step apart, and floats round sooner.
DOUBLE, SINGLE, ADAPTIVE, FIT = 1e-9, 1e-4, 1e-6, 1e-4


def results() -> Iterator[tuple[str, Any, float]]:
    """Yield each result's name, its values and its tolerance."""
    rng = np.random.default_rng(0)
    X = np.where(rng.random((70, 6)) < 0.1, np.nan, 1.5 * rng.normal(size=(70, 6)))
    models = {
        cls.__name__: cls(2, 2)._model((6,)) for cls in (MTFA, MSDBFA, MSTFA, MGHFA, MCFUSTFA)
    }
    for law in ("t", "skew-t", "sdb"):
        models[f"matrix {law}"] = MatrixMixture(2, law=law)._with_sides(((2, 1), (3, 1)))
    for name, model in models.items():
        parameters = Parameters.zeros(model.dimensions(6))
        parameters.table[:] = rng.uniform(0.4, 1.2, parameters.table.shape)
        parameters.shapes[:] = 5
        for precise in (True, False) if name == "MSDBFA" else (True,):
            step = model.law.e_step(parameters.dimensions, Extras.NONE, 40.0, precise)
            found = Pass(step, X, None, None, 2).statistics(parameters.table)
            yield (
                f"E-step, {name}{', single' * (not precise)}",
                found,
                DOUBLE if precise else SINGLE,
            )
    for d, q in ((2, 1), (3, 2), (8, 1), (8, 3)):
        loadings, upper = rng.normal(size=(d, q)), rng.normal(size=(3, d)) + 1
        factor, matrix = stats.FactorScale(loadings, np.ones(d)), loadings @ loadings.T + np.eye(d)
        yield f"t_logcdf, d={d}, q={q}", stats.t_logcdf(upper, factor, 5), ADAPTIVE
        yield f"t_logcdf, d={d}, matrix {q}", stats.t_logcdf(upper, matrix, 5), SINGLE
        yield f"moments, d={d}, q={q}", stats.truncated_t_moments(upper, factor, 5)[1], ADAPTIVE
    rows = rng.gamma(2, size=(200, 4)) + 9 * (np.arange(200) % 2)[:, None]
    yield "nearest rows", Points(rows).nearest_centre(rows[:9].copy()), 0.0
    yield "a whole fit", MSDBFA(2, random_state=0).fit(rows).log_likelihood_, FIT


def main() -> None:
    """Save, compare, and fail if any result is beyond its tolerance."""
    print(platform.machine(), msdbfa.__file__)
    msdbfa.show_config()
    found = list(results())
    np.savez(sys.argv[1], **{name: values for name, values, _ in found})
    other, n_failed = np.load(sys.argv[2]) if len(sys.argv) > 2 else {}, 0
    for name, values, tolerance in found if other else ():
        gap = np.abs(values - other[name]).max() / np.abs(values).max()
        n_failed += not gap <= tolerance
        print(f"{name:<32}{gap:9.1e}{'' if gap <= tolerance else '  TOO FAR'}")
    sys.exit(int(n_failed))


if __name__ == "__main__":
    main()

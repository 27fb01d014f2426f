"""Print the error and the roughness of the SDB law's fitting objective, on labelled data.

The folder holds CSV files whose last column is ``label``, and may hold ``threeway/*.npz``.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from labelled_data import n_classes, read_all

from msdbfa import MSDBFA, MatrixMixture
from msdbfa._data.rows import Block
from msdbfa._fit.problem import Evaluator
from msdbfa._model.laws.kronecker import as_factors
from msdbfa._model.parameters import Extras

MAX_ROWS, MATRICES = 1000, 10
STEP, N_STEPS = 1e-3, 21  # of the locations, in roots of the noise: as short as a fit's last steps


def vector_errors(X: np.ndarray, G: int) -> dict[str, float]:
    """Return a fit's errors in the log-likelihood of a row."""
    fitted = MSDBFA(G, min(2, X.shape[1] - 1), random_state=0).fit(X)._fitted_model().predictor
    errors = replace(fitted, accuracy="fitting").score_samples(X) - fitted.score_samples(X)
    parameters, block = fitted.parameters.copy(), Block(fitted.columns.select_used(X))
    evaluator = Evaluator(fitted.law, parameters.dimensions, False, None)
    move = (
        STEP
        * np.sqrt(parameters.noise)
        * np.random.default_rng(0).normal(size=parameters.loc.shape)
    )
    values = []
    for _ in range(N_STEPS):
        parameters.loc[:] += move
        values.append(evaluator.statistics(block, parameters, Extras.NONE)[0] / len(X))
    steps = np.arange(N_STEPS)
    roughness = np.std(values - np.polynomial.Polynomial.fit(steps, values, 4)(steps))
    return {"mean": abs(errors.mean()), "worst row": np.abs(errors).max(), "roughness": roughness}


def main() -> None:
    """Run the measurement."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    sets = read_all(folder, MAX_ROWS)
    every = pd.DataFrame({name: vector_errors(X, n_classes(y)) for name, (X, y) in sets.items()}).T
    print(every.quantile([0.5, 0.9, 1]).to_string(float_format="{:.2g}".format))
    print(every.idxmax().to_string(), flush=True)
    for path in sorted(folder.glob("threeway/*.npz")):
        with np.load(path) as arrays:
            X = arrays["X"][arrays["y"] == arrays["y"][0], :, :10]  # few enough to integrate
        fitted, rows = (
            MatrixMixture(random_state=0).fit(X)._fitted_model().predictor,
            X[:MATRICES].reshape(MATRICES, -1),
        )
        exact = replace(fitted, law=fitted.law.vector, parameters=as_factors(fitted.parameters))  # type: ignore[attr-defined]
        worst = np.abs(fitted.score_samples(rows) - exact.score_samples(rows)).max()
        print(f"{path.stem}, one class: the worst error of {MATRICES} matrices is {worst:.2g}")


if __name__ == "__main__":
    main()

"""Recompute the values in ``tests/reference/`` by brute force, without using the package.

Given the mixing variable t and the factors z, the variables are independent. So each value is an
integral over log t and z, which the trapezoid rule does here at two resolutions. With more than
three factors a grid is too large, and scrambled Sobol points give about five digits.

usage: python tools/make_reference.py [--write]

It prints how far each stored value is from the new one. With --write it replaces those on which
the two resolutions agree to 1e-9. To add a case, add its inputs to a file, with any values.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special, stats

Floats = NDArray[np.float64]
Case = dict[str, Any]
# From t and the (n, p) values of loadings @ z, to the log of the integrand without its priors.
Integrand = Callable[[float, Floats], Floats]

FOLDER = Path(__file__).parents[1] / "tests" / "reference"
AGREEMENT = 1e-9
FINENESS = (1.0, 1.25)  # the two resolutions
REACH = 7.5  # in deviations of the widest law that z can have
DEPTH = 32.0  # sections in t that are this far below the highest, in logs, are left out
MAX_GRID_FACTORS, SOBOL_POINTS = 3, 2**17


def _nodes(q: int, sharpness: Floats, fineness: float) -> tuple[Floats, Floats]:
    """Return nodes and log weights, for an integrand whose curvature is from 1 to ``sharpness``."""
    if q > MAX_GRID_FACTORS:
        uniform = stats.qmc.Sobol(q, seed=int(100 * fineness)).random(SOBOL_POINTS)
        nodes = stats.norm.ppf(uniform)
        return nodes, -stats.norm.logpdf(nodes).sum(axis=1) - np.log(SOBOL_POINTS)
    steps = 0.85 / (fineness * np.sqrt(sharpness))
    axes = [step * np.arange(-(REACH // step), REACH // step + 1) for step in steps]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, q)
    nodes = nodes[np.sum(nodes**2, axis=1) < REACH**2]
    return nodes, np.full(len(nodes), np.log(steps).sum())


def sections(
    integrand: Integrand, loadings: Floats, least: Floats, most: Floats, df: float, fineness: float
) -> Iterator[tuple[float, Floats, Floats]]:
    """Yield each t, with loadings @ z and the log mass at its nodes.

    ``least`` and ``most`` bound the curvature of each variable's log factor.
    """
    p, q = loadings.shape
    root = np.linalg.inv(np.linalg.cholesky(np.eye(q) + (loadings.T * least) @ loadings))
    sharpness, turn = np.linalg.eigh(root @ (np.eye(q) + (loadings.T * most) @ loadings) @ root.T)
    axes = turn.T @ root
    nodes, log_weights = _nodes(q, sharpness, fineness)

    def log_mass(t: float, z: Floats) -> Floats:
        prior = 0.0 if df == np.inf else stats.chi2.logpdf(df * t * t, df) + np.log(2 * df * t * t)
        return (
            integrand(t, z @ loadings.T)
            - 0.5 * (np.sum(z**2, axis=1) + q * np.log(2 * np.pi))
            + prior
        )

    def peak(log_t: float) -> Any:
        return optimize.minimize(lambda w: -log_mass(np.exp(log_t), w[None] @ axes)[0], np.zeros(q))

    step, centre = 1.0, 0.0
    if df < np.inf:
        step = min(0.1, 0.5 / np.sqrt(df + p)) / fineness
        centre = optimize.minimize_scalar(lambda u: peak(u).fun, bounds=(-12, 3)).x
    top, log_volume = -peak(centre).fun, np.linalg.slogdet(axes)[1] + np.log(step)
    for direction, first in ((1, 0), (-1, 1)):
        for k in range(first, 1 if df == np.inf else 10**6):
            t, best = np.exp(centre + direction * k * step), peak(centre + direction * k * step)
            if -best.fun < top - DEPTH:
                break
            z = (best.x + nodes) @ axes
            yield t, z @ loadings.T, log_mass(t, z) + log_weights + log_volume


def _log_total(parts: Iterator[tuple[float, Floats, Floats]]) -> float:
    return float(special.logsumexp([special.logsumexp(mass) for _, _, mass in parts]))


def sdb_logpdf(case: Case, fineness: float) -> Case:
    """Return the SDB skew-t log density at each of a case's rows."""
    loadings, noise, skewness = (np.array(case[k]) for k in ("loadings", "noise", "skewness"))
    omega, alpha = np.sqrt(noise + skewness**2), skewness / np.sqrt(noise)

    def at(x: Floats) -> float:
        def integrand(t: float, common: Floats) -> Floats:
            y = (t * (x - case["loc"]) - common) / omega
            front = np.log(2 * t / (omega * np.sqrt(2 * np.pi)))
            return np.sum(front - 0.5 * y**2 + special.log_ndtr(alpha * y), axis=1)

        df = float(case["df"])
        return _log_total(sections(integrand, loadings, omega**-2, 1 / noise, df, fineness))

    return {"logpdf": [at(x) for x in np.array(case["x"])]}


def _below(case: Case, upper: Floats, fineness: float) -> Iterator[tuple[float, Floats, Floats]]:
    loadings, noise = np.array(case["loadings"]), np.array(case["noise"])

    def integrand(t: float, common: Floats) -> Floats:
        return special.log_ndtr((t * upper - common) / np.sqrt(noise)).sum(axis=1)

    return sections(integrand, loadings, 0 * noise, 1 / noise, float(case["df"]), fineness)


def t_logcdf(case: Case, fineness: float) -> Case:
    """Return log P(X < upper) for each of a case's limits."""
    return {"logcdf": [_log_total(_below(case, u, fineness)) for u in np.array(case["upper"])]}


def truncated_t_moments(case: Case, fineness: float) -> Case:
    """Return the mean and covariance of X, given X < upper."""
    upper, deviation = np.array(case["upper"]), np.sqrt(case["noise"])
    total, first, second = 0.0, np.zeros(len(upper)), np.zeros((len(upper), len(upper)))
    for t, common, log_mass in _below(case, upper, fineness):
        a, mass = (t * upper - common) / deviation, np.exp(log_mass)
        ratio = np.exp(stats.norm.logpdf(a) - special.log_ndtr(a))
        mean, variance = (
            (common - deviation * ratio) / t,
            (1 - ratio * (ratio + a)) * (deviation / t) ** 2,
        )
        total, first = total + mass.sum(), first + mass @ mean
        second += (mean.T * mass) @ mean + np.diag(mass @ variance)
    mean = first / total
    return {"mean": mean.tolist(), "cov": (second / total - np.outer(mean, mean)).tolist()}


def distance(a: Case, b: Case) -> float:
    """Return the largest difference between the values of ``a`` and those of ``b``."""
    return max(float(np.abs(np.subtract(a[key], b[key])).max()) for key in a)


def main() -> None:
    """Recompute every file."""
    parser = argparse.ArgumentParser(description="Recompute the reference values.")
    parser.add_argument("--write", action="store_true", help="replace the stored values")
    write = parser.parse_args().write
    for compute in (sdb_logpdf, t_logcdf, truncated_t_moments):
        path = FOLDER / f"{compute.__name__}.json"
        cases = json.loads(path.read_text())
        for case in cases:
            coarse, fine = (compute(case, fineness) for fineness in FINENESS)
            print(
                f"{path.stem}, loadings {np.shape(case['loadings'])}: the resolutions differ by "
                f"{distance(fine, coarse):.0e}, the stored values by {distance(fine, case):.0e}",
                flush=True,
            )
            if distance(fine, coarse) < AGREEMENT:
                case |= fine
        if write:
            path.write_text("[\n" + ",\n".join(map(json.dumps, cases)) + "\n]\n")


if __name__ == "__main__":
    main()

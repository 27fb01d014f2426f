"""Rows from mixtures of SDB skew-t factor analyzers."""

import numpy as np
from numpy.typing import NDArray

from msdbfa import stats


def mixture_rows(n: int, p: int, G: int = 4, q: int = 2, seed: int = 0) -> NDArray[np.float64]:
    """Return rows of a mixture that depends only on p, G and q. Row i is in group i mod G."""
    rng, X = np.random.default_rng(0), np.empty((n, p))
    for g in range(G):
        scale = stats.FactorScale(0.7 * rng.normal(size=(p, q)), rng.uniform(0.3, 1, p))
        loc = rng.normal(size=p) * max(1, 7 / np.sqrt(p))
        law = stats.sdb_skew_t(loc, rng.normal(size=p), scale, rng.uniform(5, 12))
        X[g::G] = law.rvs(len(X[g::G]), np.random.default_rng([seed, g]))
    return X


def constrained_rows(
    constraints: str, noise_range: tuple[float, float], seed: int
) -> NDArray[np.float64]:
    """Return 2,000 rows of three well-separated groups, with two factors and anisotropic noise."""
    rng, p = np.random.default_rng(seed), 10
    loadings = 1.5 * rng.normal(size=(3, p, 2))
    noise = np.array([rng.permutation(np.geomspace(*noise_range, p)) for _ in range(3)])
    parts = []
    for g, n in enumerate([700, 700, 600]):
        own = [g * (letter == "U") for letter in constraints]
        scale = stats.FactorScale(loadings[own[0]], noise[own[1]])
        law = stats.sdb_skew_t(18 * np.eye(p)[g], rng.choice([-1.5, 1.5], p), scale, 9)
        parts.append(law.rvs(n, rng))
    return np.vstack(parts)


def one_factor(rng: np.random.Generator, n: int, p: int) -> NDArray[np.float64]:
    """Return one group of correlated standard normal columns."""
    loadings = rng.uniform(0.4, 0.85, p)
    return loadings * rng.normal(size=(n, 1)) + np.sqrt(1 - loadings**2) * rng.normal(size=(n, p))

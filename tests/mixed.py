"""Mixtures with every kind of column, and their likelihood by brute force."""

import numpy as np
import pandas as pd
from scipy import special, stats

from msdbfa._data.kinds import VariableKinds
from msdbfa._data.rows import Block
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Parameters

# Variable 0 is continuous, 1 and 4 are censored, 2 is a count, and 3 and 5 are ordinal.
KINDS = VariableKinds((1, 4), (2,), (3, 5), ((0.2,) * 5, (0.5, 0.5)), ((0.3, 0.3, 0.4),), 5, 3)


def random_mixture(rng, G, q, df, is_skewed, sharpness=1.0):
    """Return parameters with KINDS. A df of None is the normal law."""
    dimensions = Dimensions(G, 6, q, int(is_skewed), int(df is not None), (), KINDS)
    parameters = Parameters.zeros(dimensions)
    parameters.weights[:] = rng.dirichlet(np.full(G, 5.0))
    parameters.shapes[:] = df or 0
    parameters.loc[:] = rng.normal(size=(G, 6)) * 0.6
    parameters.noise[:] = rng.uniform(0.3, 1, (G, 6)) / sharpness**2
    parameters.loadings[:] = rng.normal(size=(G, 6, q)) * 0.8 / np.sqrt(max(q, 1))
    if is_skewed:
        parameters.skewness[:, [0, 1, 4], 0] = rng.normal(size=(G, 3)) * 1.2
    parameters.thresholds[:] = [-1.0, -0.3, 0.1, 1.2, 0.2]
    parameters.levels[:] = rng.dirichlet(np.full(3, 3.0), G)
    return parameters


def random_block(rng, parameters, n, holes=0.1):
    """Draw rows from such a mixture, without the package's samplers."""
    G, p, q = parameters.loadings.shape
    g = rng.integers(G, size=n)
    df = parameters.shapes[g] if parameters.shapes.size else np.full((n, 1), np.inf)
    t = np.sqrt(rng.chisquare(np.minimum(df, 1e9)) / np.minimum(df, 1e9))
    X = np.einsum("ijq,iq->ij", parameters.loadings[g], rng.normal(size=(n, q)))
    X += np.sqrt(parameters.noise[g]) * rng.normal(size=(n, p))
    X += parameters.skewness[g].sum(axis=2) * np.abs(rng.normal(size=(n, p)))
    X = parameters.loc[g] + X / t
    ends = np.full((n, 5, 2), np.nan)
    ends[X[:, 1] < -0.2, 0] = -np.inf, -0.2
    ends[X[:, 4] < -1.0, 1], ends[X[:, 4] > 0.8, 1] = (-np.inf, -1.0), (0.8, np.inf)
    steps = np.maximum(np.floor(X[:, 2] / 0.4), -1)
    ends[:, 2] = np.column_stack([np.where(steps < 0, -np.inf, 0.4 * steps), 0.4 * steps + 0.4])
    ends[:, 3] = np.searchsorted(parameters.thresholds[0, :4], X[:, [3]])
    ends[:, 4] = X[:, [5]] > parameters.thresholds[0, 4]
    X[rng.random(X.shape) < holes] = np.nan
    ends[np.isnan(X[:, KINDS.with_intervals])] = np.nan
    return Block(X, ends=ends, categories=rng.integers(-1, 3, (n, 1)))


def _cdf(y, noise, skewness):
    """The distribution function of the skewed noise, by SciPy's Owen's T."""
    z = y / np.sqrt(noise + skewness**2)
    return special.ndtr(z) - 2 * special.owens_t(z, skewness / np.sqrt(noise))


def grid_masses(one, x, lower, upper, step=0.1):
    """Return t, the factors and a row's integrand on a plain grid. ``lower`` is NaN at a point."""
    q, df = one.dimensions.q, one.shapes[0, 0] if one.shapes.size else np.inf
    t, log_mass = np.ones(1), np.zeros(1)
    if np.isfinite(df):
        log_t = np.arange(-9 / np.sqrt(df) - 6 / df, 3, width := 0.25 / np.sqrt(df + 6))
        t = np.exp(log_t)
        log_mass = stats.chi.logpdf(t, df, scale=df**-0.5) + log_t + np.log(width)
    t, *z = np.meshgrid(t, *[np.arange(-7.5, 7.5, step)] * q, indexing="ij", sparse=True)
    mass = np.exp(log_mass).reshape(t.shape)
    for factor in z:
        mass = mass * stats.norm.pdf(factor) * step
    for j in np.flatnonzero(~np.isnan(x)):
        loc, noise, skewness = one.loc[0, j], one.noise[0, j], one.skewness[0, j].sum()
        common = sum(
            loading * factor for loading, factor in zip(one.loadings[0, j], z, strict=True)
        )
        if np.isnan(lower[j]):
            alpha, scale = skewness / np.sqrt(noise), np.sqrt(noise + skewness**2)
            y = (t * (x[j] - loc) - common) / scale
            mass = mass * 2 * t * stats.norm.pdf(y) * special.ndtr(alpha * y) / scale
        else:
            ends = [_cdf(t * (end - loc) - common, noise, skewness) for end in (lower[j], upper[j])]
            mass = mass * (ends[1] - ends[0])
    return t, z, mass


def ends_of(parameters, block, i):
    """Return the lower and the upper end of each cell of a row."""
    ends = np.full((6, 2), np.nan)
    ends[KINDS.with_intervals] = block.ends[i]
    for j, own in ((3, slice(4)), (5, slice(4, 5))):
        if not np.isnan(ends[j, 0]):
            cuts = np.r_[-np.inf, parameters.thresholds[0, own], np.inf]
            ends[j] = cuts[int(ends[j, 0]) :][:2]
    return ends.T


def brute_log_joint(parameters, block, step=0.1):
    """Return the (n, G) log joint densities."""
    found = np.empty((len(block.X), parameters.dimensions.G))
    for i, g in np.ndindex(found.shape):
        mass = grid_masses(parameters.take([g]), block.X[i], *ends_of(parameters, block, i), step)[
            2
        ]
        level = np.append(parameters.levels[g], 1)[block.categories[i, 0]]
        found[i, g] = np.log(parameters.weights[g] * level * mass.sum())
    return found


def patients(n=600, seed=0, holes=0.0):
    """Return a frame of two groups with every kind of column, its parameters, and the groups."""
    rng = np.random.default_rng(seed)
    groups = rng.integers(2, size=n)
    latent = 2.2 * groups[:, None] * [1, -1, 1, 1, 1] + 0.6 * rng.normal(size=(n, 1))
    latent += rng.normal(size=(n, 5))
    pain = ["none", "mild", "bad", "worst"]
    wards = np.where(rng.random(n) < 0.7, np.array(["east", "west"])[groups], "north")
    frame = pd.DataFrame(
        {
            "age": 50 + 8 * latent[:, 0],
            "mass": 70 + 5 * latent[:, 1],
            "lead": np.maximum(1 + 0.3 * latent[:, 2], 0.95),
            "visits": np.maximum(np.round(np.maximum(1.6 + 0.5 * latent[:, 3], 0) ** 2 - 1), 0),
            "pain": pd.Categorical.from_codes(np.digitize(latent[:, 4], [0, 1, 2.5]), pain, True),
            "ward": wards,
        }
    )
    options = {"column_kinds": {"visits": "count"}, "limits": {"lead": (0.95, None)}}
    return frame.mask(rng.random(frame.shape) < holes), options, groups

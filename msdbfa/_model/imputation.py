"""Values for the missing and the censored cells of rows: typical ones, or random draws."""

import zlib
from dataclasses import replace

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.latent import counts_at
from msdbfa._data.relations import complete_rows
from msdbfa._data.rows import Block
from msdbfa._model.conditional_draws import ConditionalSampler
from msdbfa._model.prediction import Predictor, normalise
from msdbfa._typing import Bools, Floats, Ints


def _level_probabilities(predictor: Predictor, X: Floats, j: int) -> Floats:
    """Return the (n, levels) probabilities of nominal or ordinal column j, which the rows lack."""
    latent = predictor.columns.latent
    if j in latent.nominal:
        probabilities = predictor.parameters.levels[:, latent.places[j]]
        return np.einsum("ig,gl->il", predictor.predict_proba(X), probabilities)
    rough = replace(predictor, accuracy="rough")
    X, scores = X.copy(), []
    for level in predictor.columns.kinds[j].levels:
        X[:, j] = level
        scores.append(rough.score_samples(X))
    return normalise(np.column_stack(scores))[1]


def _typical_values(predictor: Predictor, X: Floats) -> Floats:
    """Return a value for each unknown cell, given the rest of its row.

    The value is the mean, the likeliest nominal level, the median ordinal level, or the count at
    the mean of its latent value.
    """
    columns, latent = predictor.columns, predictor.columns.latent
    values = np.full_like(X, np.nan)
    values[:, columns.used] = predictor.latent_means(X)
    values[:, latent.counts] = counts_at(values[:, latent.counts])
    for j in latent.nominal + latent.ordinal:
        is_missing = np.isnan(X[:, j])
        probabilities = _level_probabilities(predictor, X[is_missing], j)
        scores = probabilities if j in latent.nominal else probabilities.cumsum(axis=1) >= 0.5
        values[is_missing, j] = np.array(columns.kinds[j].levels)[scores.argmax(axis=1)]
    return values


def _draw_indices(probabilities: Floats, rng: np.random.Generator) -> Ints:
    """Draw one index from each row of probabilities."""
    cumulative = probabilities[:, :-1].cumsum(axis=1)
    return np.sum(rng.random((len(probabilities), 1)) > cumulative, axis=1)


def drawn_values(model: Predictor, X: Floats, groups: Ints, rng: np.random.Generator) -> Floats:
    """Draw the unknown cells of rows from their components. A row in group -1 is skipped."""
    columns, latent, parameters = model.columns, model.columns.latent, model.parameters
    block = columns.modelled(Block(X))
    values = np.full_like(X, np.nan)
    for g in np.unique(groups[groups >= 0]).tolist():
        rows = np.flatnonzero(groups == g)
        sampler = ConditionalSampler(model.law, parameters.take([g]), block.take(rows), rng)
        values[np.ix_(rows, columns.used)] = sampler.draw()
    for j in latent.counts + latent.ordinal:
        values[:, j] = latent.recorded(values[:, j], j, parameters.thresholds[0])
    for j in latent.nominal:
        indices = _draw_indices(parameters.levels[groups, latent.places[j]], rng)
        values[:, j] = np.array(columns.kinds[j].levels)[indices]
    return values


def is_unknown(columns: Columns, X: Floats) -> Bools:
    """Mark the missing values, and the values at or beyond a limit that the user gave."""
    mask = np.isnan(X)
    for j in columns.latent.censored:
        if not columns.kinds[j].is_inferred:
            mask[:, j] |= np.any(columns.latent.is_censored(X[:, j], j, X), axis=0)
    return mask


def fill_unknown(columns: Columns, X: Floats, values: Floats) -> Floats:
    """Return X with ``values`` in its unknown cells, adjusted to agree with derived columns."""
    filled = complete_rows(X, columns.relations)
    is_imputed = is_unknown(columns, filled)
    values = np.where(columns.is_modelled, values, np.nan)
    for j in columns.latent.censored:
        if columns.kinds[j].is_inferred:  # the ties at the limit may be true values, such as zeros
            values[:, j] = columns.latent.censor(values[:, j], j)
    filled = np.where(is_imputed, values, filled)
    is_imputed[:, list(columns.kinds)] = False  # a level or a count cannot move a little
    columns.reconcile(filled, is_imputed)
    columns.fill_unused(filled)
    return filled


def block_generator(X: Floats, seed: int) -> np.random.Generator:
    """Return a random generator that depends on a block's values, and not on where it is run."""
    return np.random.default_rng([seed, zlib.crc32(X.tobytes())])


def impute(predictor: Predictor, seed: int | None, X: Floats) -> Floats:
    """Return a copy of X with typical values in its unknown cells or, given a seed, with draws."""
    if seed is None:
        return fill_unknown(predictor.columns, X, _typical_values(predictor, X))
    rng = block_generator(X, seed)
    groups = np.full(len(X), -1)
    rows = is_unknown(predictor.columns, X)[:, predictor.columns.is_modelled].any(axis=1)
    groups[rows] = _draw_indices(predictor.predict_proba(X[rows]), rng)
    return fill_unknown(predictor.columns, X, drawn_values(predictor, X, groups, rng))

"""Values for the missing and the censored cells of rows: typical ones, or random draws."""

import zlib
from dataclasses import replace

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.latent import counts_at
from msdbfa._data.relations import complete_rows
from msdbfa._data.rows import Block
from msdbfa._model.conditional_draws import draw_unknown
from msdbfa._model.prediction import Predictor, normalise
from msdbfa._typing import Bools, Floats, Ints


def _level_chances(fitted: Predictor, X: Floats, j: int) -> Floats:
    """Return the (n, levels) chances in a nominal or an ordinal column that the rows lack."""
    latent, X = fitted.columns.latent, X.copy()
    if j in latent.nominal:
        probabilities = fitted.parameters.levels[:, latent.places[j]]
        return np.einsum("ig,gl->il", fitted.predict_proba(X), probabilities)
    rough, scores = replace(fitted, accuracy="rough"), []
    for level in fitted.columns.kinds[j].levels:
        X[:, j] = level
        scores.append(rough.score_samples(X))
    return normalise(np.column_stack(scores))[1]


def _typical_values(fitted: Predictor, X: Floats) -> Floats:
    """Return a value for each unknown cell, given the rest of its row.

    That is the mean, the likeliest nominal level, the median ordinal level, or the count at the
    mean of its latent value.
    """
    columns, latent, values = fitted.columns, fitted.columns.latent, np.full_like(X, np.nan)
    values[:, columns.used] = fitted.latent_means(X)
    values[:, latent.counts] = counts_at(values[:, latent.counts])
    for j in latent.nominal + latent.ordinal:
        chances = _level_chances(fitted, X[holes := np.isnan(X[:, j])], j)
        scores = chances if j in latent.nominal else chances.cumsum(axis=1) >= 0.5
        values[holes, j] = np.array(columns.kinds[j].levels)[scores.argmax(axis=1)]
    return values


def choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """Draw one place from each row of probabilities."""
    return np.sum(rng.random((len(chances), 1)) > chances[:, :-1].cumsum(axis=1), axis=1)


def drawn_values(fitted: Predictor, X: Floats, groups: Ints, rng: np.random.Generator) -> Floats:
    """Draw the unknown cells of rows from their components. A row in group -1 is skipped."""
    columns, latent, parameters = fitted.columns, fitted.columns.latent, fitted.parameters
    block, values = columns.modelled(Block(X)), np.full_like(X, np.nan)
    for g in np.unique(groups[groups >= 0]).tolist():
        rows, one = np.flatnonzero(groups == g), parameters.take([g])
        values[np.ix_(rows, columns.used)] = draw_unknown(fitted.law, one, block.take(rows), rng)
    for j in latent.counts + latent.ordinal:
        values[:, j] = latent.recorded(values[:, j], j, parameters.thresholds[0])
    for j in latent.nominal:
        places = choose(parameters.levels[groups, latent.places[j]], rng)
        values[:, j] = np.array(columns.kinds[j].levels)[places]
    return values


def is_unknown(columns: Columns, X: Floats) -> Bools:
    """Mark the holes, and the values at or beyond a limit that the user gave."""
    marks = np.isnan(X)
    for j in columns.latent.censored:
        if not columns.kinds[j].is_inferred:
            marks[:, j] |= np.any(columns.latent.is_censored(X[:, j], j), axis=0)
    return marks


def with_values(columns: Columns, X: Floats, values: Floats) -> Floats:
    """Return X with some values in its unknown cells, and with any totals made to hold."""
    filled = complete_rows(X, columns.relations)
    guessed = is_unknown(columns, filled)
    values = np.where(columns.is_modelled, values, np.nan)
    for j in columns.latent.censored:
        if columns.kinds[j].is_inferred:  # the pile may be of true values, such as zeros
            values[:, j] = np.clip(values[:, j], *columns.kinds[j].limits)
    filled = np.where(guessed, values, filled)
    guessed[:, list(columns.kinds)] = False  # a level or a count cannot move a little
    columns.reconcile(filled, guessed)
    columns.fill_unused(filled)
    return filled


def generator_for(X: Floats, seed: int) -> np.random.Generator:
    """Return a source that differs from block to block, wherever the blocks are filled."""
    return np.random.default_rng([seed, zlib.crc32(X.tobytes())])


def impute(fitted: Predictor, seed: int | None, X: Floats) -> Floats:
    """Return a copy of X with typical values in its unknown cells or, given a seed, with draws."""
    if seed is None:
        return with_values(fitted.columns, X, _typical_values(fitted, X))
    rng, groups = generator_for(X, seed), np.full(len(X), -1)
    rows = is_unknown(fitted.columns, X)[:, fitted.columns.is_modelled].any(axis=1)
    groups[rows] = choose(fitted.predict_proba(X[rows]), rng)
    return with_values(fitted.columns, X, drawn_values(fitted, X, groups, rng))

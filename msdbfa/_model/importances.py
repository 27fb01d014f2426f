"""How far each column tells the groups apart: its mutual information with them."""

import numpy as np
from scipy.special import rel_entr

from msdbfa._data.rows import Block
from msdbfa._model import moments
from msdbfa._model.prediction import Predictor
from msdbfa._typing import Floats

GRID = np.sinh(np.linspace(-4, 4, 41))  # in a component's scales, out to the tails of a t
MIN_INFORMATION = 1e-12  # in all the columns; less is rounding


def mutual_information(masses: Floats) -> float:
    """Return that of the two variables of a table of masses."""
    joint = masses / masses.sum()
    return max(float(rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()), 0.0)


def as_shares(informations: Floats) -> Floats:
    """Return the columns' shares of their total, or zeros if none tells anything."""
    total = informations.sum()
    return informations / total if total > MIN_INFORMATION else np.zeros_like(informations)


def _masses(fitted: Predictor, j: int) -> Floats:
    """Return the (values, G) masses of a column's levels, or of its latent value on a grid."""
    if j in fitted.columns.kinds and fitted.columns.kinds[j].has_levels:
        probabilities = moments.level_probabilities(fitted.parameters, fitted.columns, j)
        return probabilities.T * fitted.parameters.weights
    own = fitted.of_columns([j], as_latent=j)
    one, (mean, variance) = own.parameters, own.law.skew_moments
    squares = one.noise + np.sum(one.loadings**2, 2) + variance * np.sum(one.skewness**2, 2)
    x = np.unique(one.loc + mean * one.skewness.sum(axis=2) + np.sqrt(squares) * GRID)
    log_joint = own.law.log_joint(one, Block(x[:, None]), "fitting", 1)
    return np.exp(log_joint + np.log(np.gradient(x))[:, None])


def importances(fitted: Predictor) -> Floats:
    """Return the shares of all the user's columns, under a mixture."""
    informations = np.zeros(len(fitted.columns.used))
    for j in np.flatnonzero(fitted.columns.is_modelled).tolist():
        informations[j] = mutual_information(_masses(fitted, j))
    return as_shares(informations)

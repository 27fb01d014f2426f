"""How well each column separates the groups: its mutual information with the group."""

import numpy as np
from scipy.special import rel_entr

from msdbfa._data.rows import Block
from msdbfa._model import moments
from msdbfa._model.parameters import Side
from msdbfa._model.prediction import Predictor
from msdbfa._typing import Floats

GRID = np.sinh(np.linspace(-4, 4, 41))  # in units of a component's scale, out to the tails of a t
MIN_INFORMATION = 1e-12  # a smaller total over all the columns is rounding error


def mutual_information(masses: Floats) -> float:
    """Return the mutual information between the rows and the columns of a table of masses."""
    joint = masses / masses.sum()
    return max(float(rel_entr(joint, np.outer(joint.sum(axis=1), joint.sum(axis=0))).sum()), 0.0)


def as_proportions(informations: Floats) -> Floats:
    """Return each column's proportion of the total information, or zeros if there is none."""
    total = informations.sum()
    return informations / total if total > MIN_INFORMATION else np.zeros_like(informations)


def _joint_masses(predictor: Predictor, j: int) -> Floats:
    """Return the (values, G) masses of a column's levels, or of its latent value on a grid."""
    if j in predictor.columns.kinds and predictor.columns.kinds[j].has_levels:
        probabilities = moments.level_probabilities(predictor.parameters, predictor.columns, j)
        return probabilities.T * predictor.parameters.weights
    marginal = predictor.of_columns([j], as_latent=j)
    parameters, skewness = marginal.parameters, marginal.parameters.skewness
    mean, variance = marginal.law.skew_moments
    variances = Side(parameters.noise, parameters.loadings).variances
    scales = np.sqrt(variances + variance * np.sum(skewness**2, 2))
    x = np.unique(parameters.loc + mean * skewness.sum(axis=2) + scales * GRID)
    log_joint = marginal.law.log_joint(parameters, Block(x[:, None]), "fitting", 1)
    return np.exp(log_joint + np.log(np.gradient(x))[:, None])


def importances(predictor: Predictor) -> Floats:
    """Return the importance of each of the user's columns. The importances sum to 1."""
    informations = np.zeros(len(predictor.columns.used))
    for j in np.flatnonzero(predictor.columns.is_modelled).tolist():
        informations[j] = mutual_information(_joint_masses(predictor, j))
    return as_proportions(informations)

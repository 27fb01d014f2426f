"""The shared space of a mixture with common factor loadings.

A row of such a mixture is origin + A u + noise, where only the law of the q factors u depends on
the component. A table of parameters holds each component's location, loadings and skewness in
full, and this module finds A and u from those.
"""

import numpy as np

from msdbfa._data.rows import Block
from msdbfa._model.laws.base import Law
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import NEGLIGIBLE_MEMBERSHIP, Predictor
from msdbfa._model.rotation import principal_axes, with_positive_peaks
from msdbfa._typing import Floats


def _centres(law: Law, parameters: Parameters) -> Floats:
    """Return the (G, p) locations, moved by the typical shift of any skewness."""
    return parameters.loc + law.skew_moments[0] * parameters.skewness.sum(axis=2)


def origin(law: Law, parameters: Parameters) -> Floats:
    """Return the (p,) point at which the factors are 0: the mean of the components' centres."""
    return np.einsum("g,gj->j", parameters.weights, _centres(law, parameters))


def leading_axes(vectors: Floats, q: int) -> Floats:
    """Return the (p, q) orthogonal columns A for which A A' is nearest to vectors vectors'."""
    # einsum, because the order of BLAS's sums depends on its threads.
    if vectors.shape[1] > len(vectors):
        values, axes = np.linalg.eigh(np.einsum("ja,ka->jk", vectors, vectors))
        return (axes * np.sqrt(np.maximum(values, 0)))[:, ::-1][:, :q]
    rotation = np.linalg.eigh(np.einsum("ja,jb->ab", vectors, vectors))[1]
    return np.einsum("ja,ab->jb", vectors, rotation[:, ::-1][:, :q])


def to_factors(common: Floats, noise: Floats) -> Floats:
    """Return the (q, p) matrix that regresses a vector on the (p, q) common loadings."""
    noise_sd = np.sqrt(noise)
    return np.linalg.pinv(common / noise_sd[:, None]) / noise_sd


def common_loadings(law: Law, standard: Parameters) -> Floats:
    """Return the (p, q) matrix A of some standardised parameters.

    The factors have the identity as their scale matrix over all the components. The first G - 1 are
    Fisher's discriminants of the components, the best first. Any others are on principal axes.
    """
    G, _, q = standard.loadings.shape
    root_weights = np.sqrt(standard.weights)[:, None, None]
    between = root_weights * (_centres(law, standard) - origin(law, standard))[..., None]
    skewness = np.sqrt(law.skew_moments[1]) * standard.skewness
    vectors = [*between, *(root_weights * standard.loadings), *(root_weights * skewness)]
    common = leading_axes(np.hstack(vectors), q)
    factor_centres = np.einsum("aj,gj->ag", to_factors(common, standard.noise[0]), between[..., 0])
    common = np.einsum("ja,ab->jb", common, np.linalg.svd(factor_centres)[0])
    return np.hstack([with_positive_peaks(common[:, : G - 1]), principal_axes(common[:, G - 1 :])])


def common_factor_scores(predictor: Predictor, common: Floats, X: Floats) -> Floats:
    """Return E[u | x] over all the components, given the used columns' common loadings."""
    law, parameters, threads = predictor.law, predictor.parameters, predictor.threads
    regression = to_factors(common, parameters.noise[0])
    locations = np.einsum("aj,gj->ga", regression, parameters.loc - origin(law, parameters))
    loadings = np.einsum("aj,gjb->gab", regression, parameters.loadings)
    block = predictor.columns.modelled(Block(X))
    scores = np.zeros((len(X), common.shape[1]))
    for g, membership in enumerate(predictor.predict_proba(X).T):
        near = membership > NEGLIGIBLE_MEMBERSHIP
        if law.skew_columns:
            within, shift = law.latent_means(parameters, g, block.X[near], threads)
            given_g = locations[g] + np.einsum("aj,ij->ia", regression, shift)
        else:
            within = law.factor_scores(parameters, g, block.take(near), threads)
            given_g = locations[g]
        given_g = given_g + np.einsum("ab,ib->ia", loadings[g], within)
        scores[near] += membership[near, None] * given_g
    return scores

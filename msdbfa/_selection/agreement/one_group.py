"""Whether the rows are one group, however skewed or heavy-tailed.

Mixtures gain ICL by covering a skewed group with several components. So they must beat two flexible
laws for one group: a t after the power transforms, and a linear mix of independent skewed sources.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from msdbfa._selection.agreement import tuning
from msdbfa._selection.agreement.candidates import Candidate
from msdbfa._selection.agreement.vote import Poll
from msdbfa._selection.agreement.voters import Voters
from msdbfa._typing import Floats, Ints


def _johnson(vector: Floats, Z: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Return each row's log density, and the gradient of their mean.

    The sources are u = z W + offset, and shift + stretch asinh(u) is standard normal.
    """
    p = Z.shape[1]
    unmixing, (offset, shift, stretch) = (
        vector[: p * p].reshape(p, p),
        vector[p * p :].reshape(3, p),
    )
    u = Z @ unmixing + offset
    bent, square = np.arcsinh(u), 1 + u * u
    normal = shift + stretch * bent
    constant = np.log(stretch).sum() + np.linalg.slogdet(unmixing)[1] - p * np.log(2 * np.pi) / 2
    slopes = -shares[:, None] * (normal * stretch / np.sqrt(square) + u / square)
    gradient = [
        (Z.T @ slopes + np.linalg.pinv(unmixing).T).ravel(),
        slopes.sum(axis=0),
        -shares @ normal,
        1 / stretch - shares @ (normal * bent),
    ]
    return constant - np.sum(normal**2 + np.log(square), axis=1) / 2, np.concatenate(gradient)


def independent_sources(X: Floats, weights: Floats, singular: float) -> Floats | None:
    """Return each row's log density under fitted Johnson SU sources, unless the rows are flat."""
    shares, p = weights / weights.sum(), X.shape[1]
    centred = X - shares @ X
    variances, axes = np.linalg.eigh(centred.T * shares @ centred)
    if not variances[0] > singular * variances[-1]:
        return None
    Z = (X - np.median(X, axis=0)) @ (axes / np.sqrt(variances) @ axes.T)

    def loss(vector: Floats) -> tuple[float, Floats]:
        log_density, gradient = _johnson(vector, Z, shares)
        return -shares @ log_density, -gradient

    start = np.concatenate([np.eye(p).ravel(), np.zeros(2 * p), np.full(p, tuning.START_STRETCH)])
    limits = [(None, None)] * (len(start) - p) + [(tuning.LEAST_STRETCH, None)] * p
    options = {"maxiter": tuning.MOST_STEPS, "ftol": tuning.LEAST_GAIN}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    return _johnson(best, Z, shares)[0] - np.log(variances).sum() / 2


def _icl_of_sources(voters: Voters, view: int, groups: Ints, bar: float) -> tuple[float, float]:
    """Return the ICL of one law of sources for all the rows and, if it beats a bar, one a group."""
    data, weights = voters.partitions[view].data, voters.block.row_weights
    X = data.columns.standardise(voters.blocks[view]).X
    n, p = X.shape
    pooled = None
    if n >= tuning.ROWS_PER_COLUMN * p and not np.isnan(X).any():
        pooled = independent_sources(X, weights, tuning.SINGULAR)
    if pooled is None:
        return np.inf, np.inf
    price = (p * p + 3 * p + 1) * np.log(weights.sum())
    one = price - 2 * (weights @ pooled + data.log_jacobian() + voters.log_jacobians[view])
    several = one
    if one >= bar:
        return one, np.inf
    n_laws, all_apart = 0, True
    for rows in (groups == g for g in np.unique(groups)):
        enough = rows.sum() >= tuning.FEWEST_ROWS_PER_COLUMN * p
        own = independent_sources(X[rows], weights[rows], tuning.SINGULAR**2) if enough else None
        if own is None:
            all_apart = False
            continue
        several -= 2 * weights[rows] @ (own + np.log(voters.shares[rows].sum()) - pooled[rows])
        n_laws += 1
    return one, several + price * (n_laws - all_apart) if n_laws else np.inf


def _comparable_views(voters: Voters) -> list[list[int]]:
    """Return the sets of views whose likelihoods are of the same variables."""
    last = range(len(voters.views))[-1]
    if voters.views[last].axes is not None:
        return [[k] for k, view in enumerate(voters.views) if view.powers is not None]
    sizes = {partitions.data.n_variables for partitions in voters.partitions}
    return [list(range(last + 1)) if len(sizes) == 1 else [last]]


def _small_sample_price(candidate: Candidate, voters: Voters) -> float:
    """Return what ICL undercharges where rows are few, by Hurvich and Tsai's correction.

    Each variable is a regression on the groups and the factors, with k parameters for each m rows
    that share a noise variance.
    """
    view, q, constraints, _ = candidate.recipe
    data = voters.partitions[view].data
    m = np.bincount(candidate.groups, voters.block.row_weights) / data.row_weight
    m, k = m[m > 0], q + 2  # even shared loadings can all be spent on one group
    if constraints[1] == "C":
        m, k = m.sum(keepdims=True), len(m) + q * (1 if constraints[0] == "C" else len(m)) + 1
    if (m <= k + 1).any():
        return np.inf
    return data.row_weight * data.n_variables * float(np.sum(2 * k * (k + 1) / (m - k - 1)))


def _best_icl(polls: Sequence[Poll], views: list[int], voters: Voters) -> float:
    mixtures = (one for poll in polls for one in poll.candidates if one.recipe.view in views)
    return min((one.icl + _small_sample_price(one, voters) for one in mixtures), default=np.inf)


def credence_in_one(single: Poll, polls: Sequence[Poll], best: Poll, voters: Voters) -> float:
    """Return how far to believe in one group, against other polls and the best of those."""
    agreement = max(poll.agreement for poll in polls[:2])
    n_rows = min(len(voters.shares), tuning.HANDICAP_ROWS)
    handicap = tuning.HANDICAP * n_rows * (agreement - tuning.CHANCE_AGREEMENT)
    leads = []
    for views in _comparable_views(voters):
        one, several = _best_icl([single], views, voters), _best_icl(polls, views, voters)
        for view in views if one + handicap > several else ():
            pooled, apart = _icl_of_sources(voters, view, best.leader.groups, several - handicap)
            one, several = min(one, pooled), min(several, apart)
        leads.append(several - one - handicap if np.isfinite(several) else np.inf)
    return float(expit(min(leads) / 2))

"""Whether the rows are one group, however skewed or heavy-tailed.

Mixtures gain ICL by covering a skewed group with several components. So they must beat flexible
laws for one group: a t after the power transforms, with few factors or with many, and a linear mix
of independent sources. The groups get the same laws, since unlike laws would not test for groups.
"""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, xlogy

from msdbfa._auto import tuning
from msdbfa._auto.choose.choice import Choice
from msdbfa._auto.choose.consensus import Consensus
from msdbfa._auto.propose.candidates import Candidate, CandidateMaker, Recipe
from msdbfa._auto.sample.candidate_rows import Sample
from msdbfa._data.rows import Block
from msdbfa._model.criteria import compute_bic
from msdbfa._search.factors import saves_parameters
from msdbfa._typing import Floats, Ints


def _johnson(vector: Floats, Z: Floats, row_weights: Floats) -> tuple[Floats, Floats]:
    """Return each row's log density, and the gradient of their mean.

    The sources are u = z W + offset. With v = stretch asinh(u), shift + v + flatness v^3 / 6 is
    standard normal. A flatness of 0 gives Johnson's SU law. One of 1 gives a level top and light
    tails, and more would give two peaks.
    """
    p = Z.shape[1]
    unmixing = vector[: p * p].reshape(p, p)
    offset, shift, stretch, flatness = vector[p * p :].reshape(4, p)
    u = Z @ unmixing + offset
    transformed, square = np.arcsinh(u), 1 + u * u
    v = stretch * transformed
    cube, rise = v * v * v / 6, 1 + flatness * v * v / 2
    normal = shift + v + flatness * cube
    constant = np.log(stretch).sum() + np.linalg.slogdet(unmixing)[1] - p * np.log(2 * np.pi) / 2
    by_v = flatness * v / rise - normal * rise
    slopes = row_weights[:, None] * (by_v * stretch / np.sqrt(square) - u / square)
    gradient = [
        (Z.T @ slopes + np.linalg.pinv(unmixing).T).ravel(),
        slopes.sum(axis=0),
        -row_weights @ normal,
        1 / stretch + row_weights @ (by_v * transformed),
        row_weights @ (v * v / (2 * rise) - normal * cube),
    ]
    log_density = constant - np.sum(normal**2 + np.log(square / rise**2), axis=1) / 2
    return log_density, np.concatenate(gradient)


def independent_sources(X: Floats, weights: Floats, singular: float) -> Floats | None:
    """Return each row's log density under fitted independent sources, unless X is singular."""
    row_weights, p = weights / weights.sum(), X.shape[1]
    centred = X - row_weights @ X
    variances, axes = np.linalg.eigh(centred.T * row_weights @ centred)
    if not variances[0] > singular * variances[-1]:
        return None
    Z = (X - np.median(X, axis=0)) @ (axes / np.sqrt(variances) @ axes.T)

    def loss(vector: Floats) -> tuple[float, Floats]:
        log_density, gradient = _johnson(vector, Z, row_weights)
        return -row_weights @ log_density, -gradient

    stretch, flatness = np.full(p, tuning.START_STRETCH), np.zeros(p)
    start = np.concatenate([np.eye(p).ravel(), np.zeros(2 * p), stretch, flatness])
    limits: list[tuple[float | None, float | None]] = [(None, None)] * (p * p + 2 * p)
    limits += [(tuning.MIN_STRETCH, None)] * p + [(0, 1)] * p
    options = {"maxiter": tuning.MAX_STEPS, "ftol": tuning.MIN_GAIN}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options).x
    return _johnson(best, Z, row_weights)[0] - np.log(variances).sum() / 2


def _bic_of_levels(block: Block, groups: Ints) -> float:
    """Return the BIC of the nominal columns, with free level probabilities in each group."""
    total, G, weights = 0.0, int(groups.max()) + 1, block.row_weights
    for column in () if block.categories is None else block.categories.T:
        observed = column >= 0
        levels, indices = np.unique(column[observed], return_inverse=True)
        cells = indices * G + groups[observed]
        counts = np.bincount(cells, weights[observed], len(levels) * G).reshape(-1, G)
        log_likelihood = xlogy(counts, counts).sum() - xlogy(counts.sum(0), counts.sum(0)).sum()
        total += compute_bic(log_likelihood, weights.sum(), G * max(len(levels) - 1, 0))
    return total


def _icl_of_sources(
    sample: Sample, transform: int, groups: Ints, icl_to_beat: float
) -> tuple[float, float]:
    """Return the ICL of one law of sources for all the rows, and that of a law for each group.

    The groups are fitted only if the single law has a lower ICL than ``icl_to_beat``.
    """
    data, weights = sample.partitions[transform].data, sample.blocks[transform].row_weights
    X = sample.standardised[transform].X
    n, p = X.shape
    pooled = None
    if n >= tuning.ROWS_PER_COLUMN * p > 0 and not (np.isnan(X).any() or data.kinds.with_intervals):
        pooled = independent_sources(X, weights, tuning.SINGULAR)
    if pooled is None:
        return np.inf, np.inf
    # A source uses its stretch for heavy tails or its flatness for light ones, so they count once.
    bic_penalty = (p * p + 3 * p + 1) * np.log(weights.sum())
    icl_of_one = bic_penalty - 2 * (
        weights @ pooled + data.log_jacobian() + sample.log_jacobians[transform]
    )
    icl_of_groups = icl_of_one + _bic_of_levels(sample.standardised[transform], groups)
    icl_of_one += _bic_of_levels(sample.standardised[transform], 0 * groups)
    if icl_of_one >= icl_to_beat:
        return icl_of_one, np.inf
    n_laws, needs_pooled = 0, False
    for rows in (groups == g for g in np.unique(groups)):
        has_enough_rows = rows.sum() >= tuning.MIN_ROWS_PER_COLUMN * p
        log_density = (
            independent_sources(X[rows], weights[rows], tuning.SINGULAR**2)
            if has_enough_rows
            else None
        )
        if log_density is None:
            needs_pooled = True
            continue
        log_joint = log_density + np.log(sample.row_weights[rows].sum())
        icl_of_groups -= 2 * weights[rows] @ (log_joint - pooled[rows])
        n_laws += 1
    if not n_laws:
        return icl_of_one, np.inf
    return icl_of_one, icl_of_groups + bic_penalty * (n_laws if needs_pooled else n_laws - 1)


def _comparable_transforms(sample: Sample) -> list[list[int]]:
    """Return the sets of transforms whose likelihoods are of the same variables."""
    last = len(sample.transforms) - 1
    if sample.transforms[0].axes is not None:
        return [
            [k] for k, transform in enumerate(sample.transforms) if transform.powers is not None
        ]
    sizes = {partitions.data.n_variables for partitions in sample.partitions}
    return [list(range(last + 1)) if len(sizes) == 1 else [last]]


def _small_sample_penalty(candidate: Candidate, sample: Sample) -> float:
    """Return what ICL undercharges where rows are few, by Hurvich and Tsai's correction.

    Each variable is a regression on the groups and the factors, with k parameters for each m rows
    that share a noise variance.
    """
    transform, q, constraints, _ = candidate.recipe
    data = sample.partitions[transform].data
    m = np.bincount(candidate.groups, sample.blocks[transform].row_weights) / data.row_weight
    m, k = m[m > 0], q + 2  # even shared loadings can all be spent on one group
    if constraints[1] == "C":
        m, k = m.sum(keepdims=True), len(m) + q * (1 if constraints[0] == "C" else len(m)) + 1
    if (m <= k + 1).any():
        return np.inf
    return data.row_weight * data.n_variables * float(np.sum(2 * k * (k + 1) / (m - k - 1)))


def _best_icl(candidates: Iterable[Candidate], transforms: list[int], sample: Sample) -> float:
    mixtures = (fit for fit in candidates if fit.recipe.transform in transforms)
    return min((fit.icl + _small_sample_penalty(fit, sample) for fit in mixtures), default=np.inf)


def _fit_many_factors(maker: CandidateMaker, transform: int, groups: Ints) -> list[Candidate]:
    """Return mixtures of some groups that share a scale with more factors than the candidates'.

    Without more factors, the means of several components would gain by standing in for factors.
    """
    p = maker.sample.partitions[transform].data.n_variables
    max_factors = max((q for q in range(1, p) if saves_parameters(q, p)), default=0) + 1
    factors = sorted(
        {min(q, max_factors) for q in tuning.MANY_FACTORS if tuning.FACTORS[-1] < max_factors}
    )
    return maker.from_groups([Recipe(transform, q, "CCU", "auto") for q in factors], groups)


def _icl_lead_of_one_group(single: Consensus, several: Choice, maker: CandidateMaker) -> float:
    """Return the ICL by which one group beats several."""
    sample = maker.sample
    mixtures = [fit for option in several.options for fit in option.candidates]
    agreement = max(option.agreement for option in several.options[:2])
    n_rows = min(len(sample.row_weights), tuning.PENALTY_ROWS)
    penalty = tuning.AGREEMENT_PENALTY * n_rows * (agreement - tuning.CHANCE_AGREEMENT)
    groups, leads = several.winner.medoid.groups, []
    for transforms in _comparable_transforms(sample):
        icl_of_one = _best_icl(single.candidates, transforms, sample)
        icl_of_several = _best_icl(mixtures, transforms, sample)
        # The costlier laws are needed only while one group loses.
        if icl_of_one + penalty > icl_of_several:
            for transform in transforms:
                one_group_fits = _fit_many_factors(maker, transform, 0 * groups)
                icl_of_one = min(icl_of_one, _best_icl(one_group_fits, transforms, sample))
                if icl_of_one + penalty <= icl_of_several:
                    group_fits = _fit_many_factors(maker, transform, groups)
                    icl_of_several = min(icl_of_several, _best_icl(group_fits, transforms, sample))
        if icl_of_one + penalty > icl_of_several:
            for transform in transforms:
                pooled, apart = _icl_of_sources(sample, transform, groups, icl_of_several - penalty)
                icl_of_one, icl_of_several = min(icl_of_one, pooled), min(icl_of_several, apart)
        lead = icl_of_several - icl_of_one - penalty if np.isfinite(icl_of_several) else np.inf
        leads.append(lead)
    return min(leads)


def probability_of_one(single: Consensus, several: Choice, maker: CandidateMaker) -> float:
    """Return how far to believe in one group, against the choice among larger numbers.

    A valley rules one group out. But no test rules out groups that overlap, so the belief in one
    stays below 1, and the more so the better the candidates agree on a split.
    """
    valleys = maker.valleys
    if valleys.are_found:
        return min(valleys.pvalue, 1 - valleys.agreement) / 2
    by_icl = float(expit(_icl_lead_of_one_group(single, several, maker) / 2))
    if by_icl <= 0.5:
        return by_icl
    doubt = max(several.winner.agreement, tuning.MIN_DOUBT)
    return 0.5 + (by_icl - 0.5) * (1 - doubt)

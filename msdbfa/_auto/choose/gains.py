"""The likelihood that mixtures of several components gain over one group."""

from collections.abc import Iterable

from msdbfa._auto.choose.sources import likelihoods_of_sources
from msdbfa._auto.propose.mixtures import Likelihood
from msdbfa._auto.propose.pool import Proposals

PER_PARAMETER = 3.0  # as in Bozdogan's AIC3; BIC would miss groups in small tables
# Times Hurvich and Tsai's correction for few rows, which does not allow for choosing the groups.
SMALL_SAMPLE_FACTOR = 3.0


def _likelihoods(
    proposals: Proposals, views: list[int], with_intervals: bool
) -> list[list[Likelihood]]:
    """Return the likelihoods of one component in some views, and those of several."""
    return [
        [
            likelihood
            for fit in fits
            if fit.view in views
            and (likelihood := fit.with_intervals if with_intervals else fit.likelihood)
        ]
        for fits in (proposals.single_components, proposals.mixtures)
    ]


def gain_in_bic(proposals: Proposals) -> float:
    """Return by how much the best mixture's BIC beats that of one component."""
    gains = []
    for views in proposals.comparable_views:
        one, several = _likelihoods(proposals, views, with_intervals=False)
        if one and several:
            gains.append(
                min(map(Likelihood.criterion, one)) - min(map(Likelihood.criterion, several))
            )
    return max(gains, default=0.0)


def _best_criterion(likelihoods: Iterable[Likelihood], p: int) -> float:
    """Return the least criterion, corrected for few rows as if each column were a regression."""

    def criterion(likelihood: Likelihood) -> float:
        k = likelihood.n_parameters / p
        correction = 2 * p * k * (k + 1) / max(likelihood.size - k - 1, 1)
        return likelihood.criterion(PER_PARAMETER) + SMALL_SAMPLE_FACTOR * correction

    return min(map(criterion, likelihoods))


def gain_per_row(proposals: Proposals) -> float:
    """Return the gain over one t, less any part that the shapes of independent sources explain.

    The sources also gain by a full covariance matrix, which the mixtures lack. So they are credited
    only with what they gain over both the t and a normal law with such a matrix.
    """
    gains = []
    for numbers in proposals.comparable_views:
        views = [proposals.views[k] for k in numbers]
        p = int(views[0].data.columns.is_modelled.sum())
        one, several = _likelihoods(proposals, numbers, bool(views[0].data.kinds.with_intervals))
        if not (one and several):
            continue
        gain = _best_criterion(one, p) - _best_criterion(several, p)
        if pairs := list(filter(None, map(likelihoods_of_sources, views))):
            sources, normals = zip(*pairs, strict=True)
            gain -= max(_best_criterion([*one, *normals], p) - _best_criterion(sources, p), 0)
        gains.append(gain / one[0].size)
    return max(gains, default=0.0)

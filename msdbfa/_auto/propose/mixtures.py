"""The candidate clusterings that come from quick t mixtures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msdbfa._auto.propose.graph import renumbered
from msdbfa._auto.propose.views import SampleView
from msdbfa._auto.quick_mixtures import Scale, best_run, quick_problem, starts_from
from msdbfa._data.dataset import Dataset
from msdbfa._fit.problem import Problem
from msdbfa._fit.runs.run import Run
from msdbfa._fit.starts.levels import add_thresholds
from msdbfa._fit.starts.partitions import align_with_labels
from msdbfa._fit.starts.start import Start, disagreement
from msdbfa._fit.tuning import SAME_PARTITION
from msdbfa._model.prediction import likelihood_totals
from msdbfa._parallel import ThreadPool
from msdbfa._typing import Floats, Ints

# The first two scales try all the starts. The others go on from the groups that those two found.
SCALES = (
    Scale(4, "CCU"),
    Scale(2, "UUU"),
    Scale(0, "CCU"),
    Scale(4, "UCU"),
    Scale(2, "CUU"),
    Scale(0, "UUU"),
)
N_LEADING_SCALES = 2
SINGLE_SCALES = (Scale(0, "UUU"), Scale(1, "UUU"), Scale(2, "UUU"), Scale(4, "UUU"))
K_MEANS_RUNS = 3  # for each start; the best of a few is seldom a poor optimum
# These are fitted again with the intervals of ratings, counts and limits, for their likelihoods.
INTERVAL_SCALES, MAX_INTERVAL_COMPONENTS, INTERVAL_STEPS = (Scale(0, "UUU"), Scale(2, "CUU")), 3, 10


class Likelihood(NamedTuple):
    """How well a model fits the rows that it was fitted to, in the user's units."""

    log_likelihood: float
    size: float  # the summed weight of the rows
    entropy: float  # of the rows' memberships, summed
    n_parameters: int

    def criterion(self, per_parameter: float | None = None, per_entropy: float = 0.0) -> float:
        """Return an information criterion, by default BIC. ICL has 2 ``per_entropy``."""
        penalty = np.log(self.size) if per_parameter is None else per_parameter
        return penalty * self.n_parameters + per_entropy * self.entropy - 2 * self.log_likelihood


class Mixture(NamedTuple):
    """A quick mixture, with the group of each row of the sample."""

    view: int
    n_components: int
    scale: Scale
    groups: Ints
    likelihood: Likelihood
    with_intervals: Likelihood | None  # of the same model with the kinds of column, if fitted


class Batch(NamedTuple):
    """The mixtures of one view with one number of components, which share their starts."""

    view: int
    n_components: int
    is_thorough: bool  # whether it tries every scale and start, or only the first few
    graph_start: Ints | None  # a clustering of the rows that the mixtures are fitted to


def _distinct(partitions: Sequence[Ints], labels: Ints, G: int) -> list[Ints]:
    """Return the partitions that have G groups and differ, with the known labels in place."""
    kept: list[Ints] = []
    for partition in partitions:
        groups = align_with_labels(partition, labels, G)
        has_all = np.bincount(groups + 1, minlength=G + 1)[1:].all()
        if has_all and all(disagreement(groups, other) > SAME_PARTITION for other in kept):
            kept.append(groups)
    return kept


def _likelihood(problem: Problem, log_joint: Floats, view: SampleView) -> Likelihood:
    totals = likelihood_totals(log_joint, problem.block.row_weights)
    return Likelihood(totals[0] + view.log_jacobian, totals[1], totals[2], problem.n_parameters)


def _likelihood_with_intervals(run: Run, view: SampleView, pool: ThreadPool) -> Likelihood | None:
    """Return the likelihood of a mixture of numbers, once it is refitted to their intervals."""
    model, data = run.problem.model, view.data
    scale = Scale(model.n_factors, model.constraints)
    problem = quick_problem(data, model.n_components, scale, pool.check_cancelled)
    start = Start("", add_thresholds(run.parameters, data.kinds), run.start.small_groups)
    refitted = best_run(problem, [start], INTERVAL_STEPS)
    return _likelihood(problem, problem.log_joint(refitted.parameters), view) if refitted else None


def _scales(batch: Batch, data: Dataset) -> list[Scale]:
    scales: Sequence[Scale] = SCALES if batch.is_thorough else SCALES[:1]
    if batch.n_components == 1:
        scales = SINGLE_SCALES
    if not data.n_variables:  # nominal columns have no scale
        return [Scale(0, "UUU")]
    return list(dict.fromkeys(scale.for_variables(data.n_variables) for scale in scales))


def _interval_scales(view: SampleView, G: int) -> list[Scale]:
    """Return the scales that are fitted again with intervals. One group gets as many factors."""
    is_compared = view.transform.powers is not None and not view.as_categories
    if not (is_compared and view.data.kinds.with_intervals) or G > MAX_INTERVAL_COMPONENTS:
        return []
    scales = SINGLE_SCALES[:-1] if G == 1 else INTERVAL_SCALES
    return [scale.for_variables(view.data.n_variables) for scale in scales]


@dataclass(frozen=True)
class MixtureFitter:
    """Fits batches of mixtures, and is pickled for joblib's workers."""

    views: Sequence[SampleView]
    seed: int

    def _partitions(self, batch: Batch) -> list[Ints]:
        """Return the partitions that a batch starts from."""
        view, G = self.views[batch.view], batch.n_components
        labels = view.data.subsample.row_labels
        if G == 1:
            return [np.zeros(len(labels), dtype=np.intp)]
        partitioner, rng = view.partitioner, np.random.default_rng([self.seed, G])
        partitions = [partitioner.k_means("standardised", G, rng, K_MEANS_RUNS)]
        if batch.graph_start is not None:
            partitions.append(batch.graph_start)
        if batch.is_thorough:
            partitions.append(partitioner.ward("half-whitened", G))
            for metric in ("locally whitened", "half-whitened"):
                partitions.append(partitioner.k_means(metric, G, rng, K_MEANS_RUNS))
        return _distinct([*partitions, labels], labels, G)

    def fit(self, batch: Batch, pool: ThreadPool) -> list[Mixture]:
        """Return those of a batch's mixtures that do not collapse. The pool can cancel them."""
        view, G = self.views[batch.view], batch.n_components
        if view.data.subsample.row_labels.max() >= G:  # fewer components than known classes
            return []
        data, partitions = view.data_of_numbers, self._partitions(batch)
        refitted_scales = _interval_scales(view, G)
        leading_groups: list[Ints] = []
        tried, mixtures = partitions, []
        for scale in _scales(batch, data):
            problem = quick_problem(data, G, scale, pool.check_cancelled)
            if (run := best_run(problem, starts_from(problem, tried))) is None:
                continue
            log_joint = problem.log_joint(run.parameters)
            groups = log_joint.argmax(axis=1)
            if len(leading_groups) < N_LEADING_SCALES:
                leading_groups.append(groups)
                others = partitions if len(leading_groups) < N_LEADING_SCALES else partitions[:1]
                tried = _distinct(leading_groups + others, data.subsample.row_labels, G)
            if len(groups) < len(view.numbers.X):
                groups = problem.evaluator.groups(view.numbers, run.parameters)
            likelihood, refitted = _likelihood(problem, log_joint, view), None
            if scale in refitted_scales:
                refitted = _likelihood_with_intervals(run, view, pool)
            mixtures.append(Mixture(batch.view, G, scale, renumbered(groups), likelihood, refitted))
        return mixtures

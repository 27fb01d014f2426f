"""The fitting loop that every estimator, algorithm and kind of storage goes through."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msdbfa._fit import moves, tuning
from msdbfa._fit.all_rows import carry_to_all_rows
from msdbfa._fit.limits import check_request
from msdbfa._fit.problem import Problem
from msdbfa._fit.report import FitReport, Logbook
from msdbfa._fit.runs.run import Run
from msdbfa._fit.screening import Screening, one_for_each_clustering, rank
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._fit.starts.start import Partition, Start
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats


@dataclass(frozen=True)
class Solution:
    """The end of the best run. The parameters are standardised, and the history is not."""

    parameters: Parameters
    history: list[float]
    shape_bounds: Floats
    small_groups: Mapping[int, float]  # see ``Start``
    spurious: bool  # whether a component is too small to be trusted
    report: FitReport

    @property
    def converged(self) -> bool:
        """Whether it is a maximum, to within the tolerance."""
        return self.report.stop_reason in ("converged", "crawling", "stalled")


def fit(
    partitions: Partitions,
    model: Model,
    settings: Settings,
    on_passes: Callable[[int], object] | None = None,
    extra_starts: Sequence[Start] = (),
    extra_groups: Sequence[Partition] = (),
) -> Solution:
    """Fit a model to the data that the partitions are of."""
    check_request(model, settings, partitions.data)
    whole = Problem.of(model, partitions.data, settings, Logbook(on_passes))
    tol = total_tolerance(whole, settings)
    n_flips = tuning.FAILED_FLIPS if model.law.diagonal_skew else tuning.MOST_FLIPS
    explores = settings.init == "auto" and model.n_components > 1

    # The first attempt nearly always succeeds. Later ones are for when all its runs collapse.
    first = Screening(whole.on(partitions.block), partitions, settings)
    for screening, symmetric in _attempts(first, extra_groups):
        # Add skewness to the best symmetric fits of the subsample, and compare short runs.
        runs = [run for one in symmetric for run in screening.add_skewness(one)]
        runs += [screening.begin(screening.problem, start) for start in extra_starts]
        runs = screening.short_runs(runs, screening.rival_margin)
        if not runs:
            continue

        # Look for better optima nearby.
        if explores:
            runs = moves.move_a_component(screening, runs)
        runs = one_for_each_clustering(runs)
        if explores:
            runs += moves.find_distant_groups(screening, whole, runs[0])
        runs = [moves.flip_skewness(screening, run, screening.tol, n_flips) for run in runs]

        # Compare the rivals on all the rows, and finish the best.
        runs = [carry_to_all_rows(screening, whole, run, tol) for run in runs]
        if len(runs) > 1:
            runs.sort(key=lambda run: run.overfit - whole.unbiased_objective(run.parameters))
        for run in runs:
            if not run.advance(tol, settings.max_iter).collapsed:
                return solution_of(run, partitions)
    raise no_finite_start(model)


def short_fit(
    partitions: Partitions,
    model: Model,
    settings: Settings,
    groups: Sequence[Partition],
    starts: Sequence[Start],
    bar: float,
    on_passes: Callable[[int], object] | None = None,
) -> Solution:
    """Fit from a few other models' groups and solutions, only while the objective may reach a bar.

    If there are none, or none of them lasts, it takes the usual partitions.
    """
    check_request(model, settings, partitions.data)
    whole = Problem.of(model, partitions.data, settings, Logbook(on_passes))
    data = partitions.data
    price = 0.5 * data.n_variables * np.log(max(data.size, np.e))  # BIC's, of one factor
    tol = tuning.SCREENING_TOL * price * partitions.total_weight / data.size
    own = Screening(whole.on(partitions.block), partitions, settings, least_tol=tol)
    bar -= data.log_jacobian()

    tol = max(tuning.SCREENING_TOL * price, tuning.LOOSE_TOL_PER_ROW * data.size)
    for start in starts:
        if start.small_groups and not partitions.is_whole:  # the subsample may lack their rows
            run = own.begin(whole, start)
            own.overtakes(run, bar, tol)
            if not run.collapsed:
                return solution_of(run, partitions)

    def entrants() -> Iterator[tuple[Screening, list[Run]]]:
        symmetric = partitions.starts(
            own.symmetric.model, partitions.distinct(groups, model.n_components)
        )
        leaders = rank(own.trial(one, tuning.ROUNDS[1]) for one in symmetric)
        runs = [run for one in leaders[:1] for run in own.add_skewness(one)]
        yield own, runs + [own.begin(own.problem, start) for start in starts]
        for screening, leaders in _attempts(own):
            yield screening, screening.add_skewness(leaders[0])

    for screening, runs in entrants():
        for run in screening.short_runs(runs, 0.0, bar if partitions.is_whole else -np.inf)[:1]:
            run = carry_to_all_rows(screening, whole, run, tol, bar)
            if not run.collapsed:
                return solution_of(run, partitions)
    raise no_finite_start(model)


def no_finite_start(model: Model) -> ValueError:
    """Return the error for a model that could not be fitted at all."""
    return ValueError(
        f"No start gave a finite likelihood with n_components={model.n_components}. "
        "Look for extreme values in X."
    )


def _attempts(
    screening: Screening, extra_groups: Sequence[Partition] = ()
) -> Iterator[tuple[Screening, list[Run]]]:
    """Yield symmetric fits, the best few first. In the end, components may be of any size."""
    G, partitions = screening.problem.model.n_components, screening.partitions
    first = partitions.distinct(extra_groups, G) + partitions.first(G, screening.settings)
    for allows_collapse in (False, True):
        screening = replace(screening, allows_collapse=allows_collapse)
        for leaders in screening.symmetric_leaders(first):
            yield screening, leaders


def total_tolerance(whole: Problem, settings: Settings) -> float:
    """Return the gain in the objective that ``tol`` stands for."""
    data, model = whole.data, whole.model
    share = max(1.0, model.n_parameters(data.n_variables) / tuning.TOL_PARAMETERS)
    if settings.algorithm == "aecm":
        return settings.tol * data.row_weight
    share *= model.law.share_of_tol
    return max(settings.tol * data.row_weight * share, model.law.resolution * data.size)


def solution_of(run: Run, partitions: Partitions | None = None) -> Solution:
    """Return the end of a run on all the rows, which may have begun from some partitions."""
    logbook, data = run.problem.logbook, run.problem.data
    report = FitReport(
        logbook.n_passes,
        run.stop_reason,
        tuple(logbook.starts),
        n_held_rows=data.table.rows.count() if run.stop_reason == "held" else 0,
        n_capped_rows=partitions.n_capped if partitions else 0,
        n_set_aside_rows=partitions.n_set_aside if partitions else 0,
    )
    history = (np.array(run.history) + data.log_jacobian()).tolist()
    return Solution(
        run.parameters, history, run.shape_bounds, run.start.small_groups, run.is_spurious, report
    )

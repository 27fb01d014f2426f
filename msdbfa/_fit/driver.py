"""The fitting loop that every estimator, algorithm and kind of storage goes through."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from msdbfa._fit.aecm import run_aecm
from msdbfa._fit.data import Data
from msdbfa._fit.limits import check_request
from msdbfa._fit.model import Model, Settings, Solution
from msdbfa._fit.problem import Problem
from msdbfa._fit.quasi_newton import Climb, jump
from msdbfa._fit.race import Race
from msdbfa._fit.rows import HeldRows
from msdbfa._fit.starts import Starts
from msdbfa._parameters import Parameters


def smallest_sound_size(model: Model, data: Data) -> float:
    """Return the size below which a component fits its few rows exactly, and is spurious."""
    q = model.dimensions(data.n_variables).q
    rows = (
        1.5 if model.constraints.startswith("CC") else 2.5 if model.shared_loadings else 2 * q + 3.5
    )
    pilot = data.pilot
    size = min(rows * data.row_weight, pilot.weights.sum() / (2 * model.n_components))
    classes = np.bincount(pilot.labels + 1, pilot.weights)[1:]
    return float(np.min(0.9 * classes[classes > 0], initial=size))


def fit(
    starts: Starts,
    model: Model,
    settings: Settings,
    on_pass: Callable[[], object],
    warm: Sequence[Parameters] = (),
) -> Solution:
    """Fit a model, in standardised units. ``warm`` holds extra starts of the model's own shape."""
    data = starts.data
    check_request(model, settings, data)
    sound = smallest_sound_size(model, data)
    # A start that collapses is dropped. If all do, the best of them is still an answer.
    for min_size in (sound, 0.0):
        whole = Problem(model, data.rows, data.noise_floor, min_size, settings.n_threads, on_pass)
        solution = _fit_from_starts(whole, starts, settings, list(warm))
        if solution is not None:
            return replace(solution, spurious=solution.smallest < sound)
    raise ValueError(
        f"No start gave a finite likelihood with n_components={model.n_components}. "
        "Look for extreme values in X."
    )


def _fit_from_starts(
    whole: Problem, starts: Starts, settings: Settings, warm: list[Parameters]
) -> Solution | None:
    pilot = replace(whole, rows=HeldRows([starts.track]))
    race = Race(pilot, starts, settings.max_iter, settings.seed)
    symmetric = starts.parameters(whole.model, settings)
    tol, max_iter = settings.tol * starts.data.row_weight, settings.max_iter
    rearrange = settings.init == "auto" and whole.model.n_components > 1

    if settings.algorithm == "aecm":
        if settings.init == "auto":
            symmetric = [
                c.solution().parameters for c in race.symmetric_heats(symmetric, rearrange)
            ]
        entries = [start for one in symmetric for start in race.with_skew(one)] + warm
        if len(entries) > 1:  # short runs on the pilot choose among them
            scores = [run_aecm(pilot, s, race.tol, min(30, max_iter)).objective for s in entries]
            entries = [entries[k] for k in np.argsort(np.negative(scores), kind="stable")]
        solutions = (run_aecm(whole, start, tol, max_iter) for start in entries)
    else:
        leaders = race.best(symmetric, warm, rearrange)
        solutions = (
            _finish(jump(climb, race.tol, max_iter, settings.n_jumps), whole, starts, tol, max_iter)
            for climb in leaders
        )
    return next((s for s in solutions if s.history and s.smallest >= whole.min_size), None)


def _finish(climb: Climb, whole: Problem, starts: Starts, tol: float, max_iter: int) -> Solution:
    """Carry an optimum of the pilot over to all the rows, and converge there."""
    if not starts.is_whole:
        climb = Climb(whole, climb.solution().parameters)
        # More rows can show a skewness that was too slight for the pilot.
        loose = max(tol, 1e-4 * starts.data.size)
        climb = jump(climb.run(loose, max_iter), loose, max_iter, 2, least_gain=loose)
    return climb.run(tol, max_iter).solution()

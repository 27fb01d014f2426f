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

_SHORT_RUN = 30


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
    for min_size, patient in ((sound, False), (sound, True), (0.0, False)):
        whole = Problem(
            model,
            data.rows,
            data.noise_floor,
            data.n_rows,
            min_size,
            settings.n_threads,
            on_pass,
        )
        race = Race(replace(whole, rows=HeldRows([starts.track])), starts, settings, patient)
        solution = _fit_from_starts(whole, race, list(warm))
        if solution is not None:
            return replace(solution, spurious=solution.smallest < sound)
    raise ValueError(
        f"No start gave a finite likelihood with n_components={model.n_components}. "
        "Look for extreme values in X."
    )


def _fit_from_starts(whole: Problem, race: Race, warm: list[Parameters]) -> Solution | None:
    starts, settings = race.starts, race.settings
    tol, max_iter = settings.tol * starts.data.row_weight, settings.max_iter
    if settings.algorithm == "aecm":
        solutions = (run_aecm(whole, start, tol, max_iter) for start in _aecm_starts(race, warm))
    else:
        tol = max(tol, whole.model.family.resolution * starts.data.size)
        climbs = [_on_all_rows(climb, race, whole, tol) for climb in race.rivals(warm)]
        if len(climbs) > 1:
            climbs.sort(key=lambda climb: -whole.objective(climb.solution().parameters))
        solutions = (climb.run(tol, max_iter).solution() for climb in climbs)
    return next((s for s in solutions if s.history and s.smallest >= whole.min_size), None)


def _aecm_starts(race: Race, warm: list[Parameters]) -> list[Parameters]:
    """Return the starts, in the order in which short runs on the pilot leave them."""
    entries = race.entries(warm)
    if len(entries) > 1:
        limit = min(_SHORT_RUN, race.settings.max_iter)
        entries.sort(key=lambda start: -run_aecm(race.problem, start, race.tol, limit).objective)
    return entries


def _on_all_rows(climb: Climb, race: Race, whole: Problem, tol: float) -> Climb:
    """Try the jumps near an optimum of the pilot, and carry the best over to all the rows."""
    max_iter = race.settings.max_iter
    climb = jump(climb, race.tol, max_iter, 0 if race.patient else race.settings.n_jumps)
    if race.starts.is_whole:
        return climb
    loose, start = max(tol, 1e-4 * race.starts.data.size), climb.solution().parameters
    data, held = race.starts.data, None
    if data.pilot.complete:
        # All that the race left out was a wild row or a row's repeats, and those must not decide.
        block = data.pilot.block()
        groups, repeats = whole.log_joint(start, block).argmax(axis=1), np.ones(len(start.table))
        np.maximum.at(repeats, groups, data.pilot.weights * data.n_rows / data.size)
        whole = replace(whole, repeats=repeats)
        held = replace(whole, rows=HeldRows([block._replace(labels=groups)]))
    climb = Climb(whole, start).run(loose, max_iter)
    if held and race.regroups(start, climb):
        return Climb(held, start).run(loose, max_iter)
    # More rows can show a skewness that was too slight for the pilot.
    return jump(climb, loose, max_iter, 2, least_gain=loose)

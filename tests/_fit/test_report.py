"""``history_`` and ``fit_report_`` say what happened."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from catalogue import MODELS, groups, name_of, wine
from msdbfa import MSDBFA
from msdbfa._fit.problem import Problem


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_the_history_is_every_value_that_the_returned_run_accepted(cls, monkeypatch):
    """With the rows in two blocks each pass goes through Python, where it can be watched."""
    seen, e_step = [], Problem.e_step

    def watched(problem, parameters, *extras):
        statistics = e_step(problem, parameters, *extras)
        seen.append(statistics[0] - problem.model.penalty(parameters) + problem.log_jacobian)
        return statistics

    monkeypatch.setattr(Problem, "e_step", watched)
    monkeypatch.setattr("msdbfa._data.rows.BLOCK_CELLS", 16_000)
    monkeypatch.setattr("msdbfa._data.shuffled.MAX_ROWS", 4000)  # or they would be joined again
    history = cls(2, random_state=0).fit(groups(8000, 4)[0]).history_
    places = [np.abs(np.array(seen) - value).argmin() for value in history]
    assert_allclose(np.array(seen)[places], history, rtol=1e-12)
    assert len(history) > 3 and (np.diff(history) > 0).all() and (np.diff(places) > 0).all()


@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
def test_the_report_counts_every_start(algorithm):
    model = MSDBFA(3, algorithm=algorithm, tol=0.1, random_state=0).fit(10 * wine()[0])
    report = model.fit_report_
    assert report.stop_reason == "converged" and len({run.name for run in report.starts}) > 3
    assert report.n_passes >= sum(run.n_iter for run in report.starts) > model.n_iter_
    assert model.history_[-1] in [run.objective for run in report.starts if run.model == "full"]
    text = str(report)
    assert max(map(len, text.splitlines())) <= 80 and f"{report.n_passes:,} passes" in text


def test_max_iter_is_named_as_the_reason():
    with pytest.warns(UserWarning, match="max_iter"):
        report = MSDBFA(3, max_iter=3, random_state=0).fit(wine()[0]).fit_report_
    assert report.stop_reason == "max_iter" and max(run.n_iter for run in report.starts) == 3

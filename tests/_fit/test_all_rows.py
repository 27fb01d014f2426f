"""Outlying and much repeated rows, which the short runs are spared."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from catalogue import (
    everything,
    finds,
    groups,
    is_finite,
    name_of,
    normal_groups,
    objective,
    warnings_of,
    wine,
)
from msdbfa import MFA, MGHFA, MSDBFA, MTFA

X, Y = groups()


@pytest.fixture(params=everything(), ids=name_of)
def estimator(request):
    return clone(request.param)


def test_a_block_of_identical_rows(estimator):
    estimator.fit(np.vstack([X, np.tile(X[0], (60, 1))]))
    assert is_finite(estimator) and finds(estimator, Y)


def test_a_lone_code_takes_no_component(estimator):
    coded = X.copy()
    coded[5, 2] = -9999
    assert is_finite(estimator.fit(coded)) and finds(estimator, Y, np.arange(len(X)) != 5)


@pytest.mark.parametrize("cls", [MSDBFA, MTFA, MFA], ids=name_of)
@pytest.mark.parametrize("fault", ["code", "block"])
def test_one_odd_row_does_not_regroup_the_wines(cls, fault):
    clean, _ = wine()
    odd = np.vstack([clean, np.tile(clean[5], (60, 1))]) if fault == "block" else clean.copy()
    odd[3, 4] = -9999 if fault == "code" else odd[3, 4]
    expected, found = (cls(3, 2, random_state=0).fit_predict(rows) for rows in (clean, odd))
    assert adjusted_rand_score(expected, found[: len(clean)]) > 0.8


@pytest.mark.parametrize("n", [150, 20_000])
@pytest.mark.parametrize("cls", [MSDBFA, MFA], ids=name_of)
@pytest.mark.parametrize("n_codes", [1, 4])
def test_wild_rows_cost_no_component(cls, n, n_codes):
    rows, truth = normal_groups(0, [n, n], [0, 6], 5)
    rows[:n_codes, 2] = -999_999
    assert finds(cls(2, random_state=0).fit(rows), truth, slice(n_codes, None))


@pytest.mark.parametrize("cls", [MSDBFA, MTFA, MFA], ids=name_of)
@pytest.mark.parametrize("row", [5, 70, 150])
def test_the_history_ends_on_the_objective_despite_a_repeated_row(cls, row):
    rows = np.vstack([wine()[0], np.tile(wine()[0][row], (60, 1))])
    model, said = warnings_of(cls(3, 2, random_state=0).fit, rows)
    report = model.fit_report_
    assert abs(
        model.history_[-1] - (objective(model) if cls is MSDBFA else model.log_likelihood_)
    ) < 0.01 * len(rows)
    assert report.n_capped_rows == 1 and "capped" in model.summary()
    held = report.stop_reason == "held"
    assert report.n_held_rows == held * len(rows) and model.converged_ != held
    assert (
        held
        == ("held in their groups" in " ".join(model.summary().split()))
        == ("held" in "".join(said))
    )


def test_held_rows_are_reported_and_the_advice_works():
    coded = normal_groups(0, [120, 120], [0, 3], 4)[0]
    coded[5, 2] = -9999
    with pytest.warns(ConvergenceWarning, match="held the rows .* NaN"):
        report = MFA(2, random_state=0).fit(coded).fit_report_
    assert (report.stop_reason, report.n_held_rows, report.n_set_aside_rows) == ("held", 240, 1)
    coded[5, 2] = np.nan
    assert not warnings_of(MFA(2, random_state=0).fit, coded)[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_wild_value_that_would_distort_a_held_fit_is_set_aside(seed):
    coded, truth = normal_groups(seed, [120, 120], [0, 2.5], 4)
    coded[5, 2] = -9999
    with pytest.warns(ConvergenceWarning, match="left outlying rows .* NaN"):
        model = MFA(2, random_state=0).fit(coded)
    assert model.fit_report_.stop_reason == "set aside"
    assert adjusted_rand_score(truth, model.labels_) > 0.9


@pytest.mark.parametrize("seed", range(12))
def test_mghfa_keeps_its_groups_beside_one_huge_value(seed):
    rng, y = np.random.default_rng(0), np.repeat([0, 1], 100)
    X = 4 * rng.normal(size=(2, 4))[y] + rng.normal(size=(200, 4))
    # Such a fit is sensitive to the last digits, which differ between builds.
    X *= 1 + 1e-13 * np.random.default_rng(seed).normal(size=X.shape)
    X[0, 0] = 1e8
    with pytest.warns(UserWarning, match="outlying"):
        model = MGHFA(2, 1, random_state=0).fit(X)
    assert finds(model, y, slice(1, None))


def test_a_few_distant_rows_are_the_second_component():
    def is_found(seed):
        is_far = np.arange(2000) < 7
        X = np.random.default_rng(seed).normal(size=(2000, 5)) + 40 * is_far[:, None]
        return adjusted_rand_score(is_far, MTFA(2, random_state=seed).fit(X).labels_) == 1

    assert all(map(is_found, range(10)))

"""A result that is not to be trusted says so: once, by name, and with a way out that works."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from catalogue import everything, finds, groups, name_of, normal_groups, warnings_of
from msdbfa import MFA, MSDBFA, ModelSearch, load, report

X, TRUTH = normal_groups(0, [200, 200], [0, 3], 4)
FRAME = pd.DataFrame(X, columns=list("abcd"))


def caution_of(estimator, *arguments, **options):
    """Return the one caution of a fit, having checked that the summary repeats it."""
    fitted, said = warnings_of(estimator.fit, *arguments, **options)
    (caution,) = [text for text in said if not text.startswith("Left out")]
    assert "".join(caution.split()) in "".join(fitted.summary().split())
    return caution


@pytest.mark.parametrize("estimator", everything(), ids=name_of)
def test_ordinary_data_get_no_warning(estimator):
    assert not warnings_of(estimator.fit, groups()[0])[1]


def test_a_warning_points_at_the_users_line():
    with pytest.warns(UserWarning) as caught:
        ModelSearch(MFA(), 2, 1).fit_predict(FRAME.assign(one=1))
    assert caught[0].filename == __file__


def test_a_column_with_few_values_that_takes_over():
    dose = np.random.default_rng(1).choice([0, 1, 100], 400)
    caution = caution_of(MFA(2, random_state=0), FRAME.assign(dose=dose))
    assert "merely follow" in caution and "column_kinds={'dose': 'ordinal'}" in caution


def test_a_binary_column_that_agrees_with_the_rest_is_no_fault():
    assert not warnings_of(MSDBFA(2, random_state=0).fit, FRAME.assign(kind=TRUTH))[1]


@pytest.mark.parametrize("extra", [{}, {"age": np.linspace(20, 60, 500) % 7}], ids=["all", "some"])
def test_compositions_are_named_and_log_ratios_work(extra):
    rng = np.random.default_rng(0)
    parts = np.vstack([rng.dirichlet(a, 250) for a in ([30, 20, 10, 10], [10, 10, 20, 30])])
    percent = pd.DataFrame((100 * parts).round(1), columns=list("abcd")).assign(**extra)
    assert "'a', 'b', 'c', 'd' sum to 100" in caution_of(MSDBFA(2, random_state=0), percent)
    search = ModelSearch(MSDBFA(random_state=0), [1, 2, 3, 4])
    found = search.fit_predict(np.log(parts[:, :-1] / parts[:, -1:]))
    assert adjusted_rand_score(np.repeat([0, 1], 250), found) > 0.95


@pytest.mark.parametrize("mean", [1 / 400, 1234.5])
def test_weights_that_are_not_counts(mean):
    weights, search = np.full(400, mean), ModelSearch(MFA(random_state=0), [1, 2, 3], 1, "CCU")
    assert "divide them by their mean" in caution_of(
        MFA(2, random_state=0), X, sample_weight=weights
    )
    assert "sample_weight sums to" in warnings_of(search.fit, X, sample_weight=weights)[1][0]
    assert "sample_weight sums to" in warnings_of(search.bic, X, weights)[1][0]
    fitted, said = warnings_of(search.fit, X, sample_weight=weights / weights.mean())
    assert finds(fitted, TRUTH) and not said


def test_a_winner_at_the_edge_of_the_search():
    rows, truth = normal_groups(0, [40] * 7, 10 * np.arange(7), 4)
    search = ModelSearch(MSDBFA(random_state=0), n_factors=1)
    assert "n_components=range(1, 11)" in caution_of(search, rows)
    assert finds(search.set_params(n_components=range(1, 11)).fit(rows), truth)
    assert "fewest groups" in caution_of(ModelSearch(MFA(random_state=0), [3, 4], 1, "CCU"), X)
    many = groups(1000, 12, 1, q=4)[0]
    assert "most factors" in caution_of(ModelSearch(MFA(random_state=0), 1, [1, 2]), many)


def test_a_heywood_case_is_in_the_report_and_the_summary():
    cov = [[1, 0.8, 0.7, 0.6], [0.8, 1, 0.45, 0.4], [0.7, 0.45, 1, 0.35], [0.6, 0.4, 0.35, 1]]
    rows = np.random.default_rng(0).normal(size=(400, 4)) @ np.linalg.cholesky(cov).T
    model = MFA(1, random_state=0).fit(pd.DataFrame(rows, columns=list("abcd")))
    assert model.fit_report_.bounds == (("noise", "lower", (0,), "'a'"),)
    assert "on its floor in component 0, for column 'a'" in model.summary()


def test_a_column_that_is_constant_in_one_group():
    frame = FRAME.assign(e=np.where(TRUTH, np.random.default_rng(1).normal(size=400), 0))
    assert "Column 'e' has many tied values" in caution_of(MFA(2, random_state=0), frame)
    assert not warnings_of(MFA(2, random_state=0).fit, frame.drop(columns="e"))[1]


def test_more_factors_than_the_columns_identify():
    assert "Use n_factors=1" in caution_of(MFA(2, 2, random_state=0), X)
    assert not warnings_of(MFA(2, 2, constraints="UUC", random_state=0).fit, X)[1]


def test_a_column_that_one_group_never_has():
    rows, truth = normal_groups(0, [200, 200], [0, 8], 4)
    rows[truth == 1, 3] = np.nan
    assert "Column 3 is never observed in" in caution_of(MFA(2, random_state=0), rows)


def test_a_component_of_three_rows():
    rows = normal_groups(0, [100, 3], [0, 15], 4)[0]
    assert "too few rows to identify" in caution_of(MSDBFA(2, random_state=0), rows)


def test_a_spurious_component_stays_on_record(tmp_path):
    rows = np.random.default_rng(0).normal(size=(20, 5))
    fitted, said = warnings_of(MFA(8, 2, random_state=0).fit, rows)
    assert sum("kept enough rows" in text for text in said) == 1
    fitted.save(tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    warnings_of(report, loaded, rows, tmp_path / "page.html")
    for text in (loaded.summary(), (tmp_path / "page.html").read_text(encoding="utf-8")):
        assert "kept enough rows" in " ".join(text.split())
    assert loaded.fit_report_.spurious
    assert not MFA(2, random_state=0).fit(X).fit_report_.spurious


def test_a_dim_population_is_not_told_to_drop_its_marker():
    rng, bright = np.random.default_rng(0), np.arange(660) >= 60
    X = pd.DataFrame(rng.normal(size=(660, 3)) + bright[:, None] * [6, -6, 0], columns=list("abc"))
    X["marker"] = np.where(bright, 3e4 * rng.lognormal(0, 0.5, 660), 30 * rng.normal(size=660))
    model = MSDBFA(2, random_state=0).fit(X)
    assert np.sqrt(model.covariances_[model.labels_[0], 3, 3]) == pytest.approx(30, rel=0.3)
    assert "constant" not in model.summary()

"""Outcomes and covariates of the clusters, and the standard errors of an ``AutoCluster``."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression

from joined import separate_and_joined
from mixed import patients
from msdbfa import MFA, MSDBFA, AutoCluster, inference
from msdbfa._data.row_metadata import RowMetadata
from msdbfa.inference._influence import ClusteredRows

TRUE_ODDS = [-0.3, 1.0, 0.0]


def study(seed, n=800, gap=2.4):
    """Return two groups, an outcome with the means 0 and 1, two covariates, and the groups."""
    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame({"dose": rng.normal(size=n), "sex": rng.choice(["f", "m"], n)})
    groups = rng.random(n) < special.expit(
        TRUE_ODDS[0] + TRUE_ODDS[1] * covariates["dose"].to_numpy()
    )
    X = rng.normal(size=(n, 4)) + groups[:, None] * gap / 2
    return X, groups + rng.normal(size=n), covariates, groups.astype(int)


def fitted_to(X, groups, **options):
    return MFA(2, constraints="CCC", init=groups).fit(X, **options)


X, OUTCOME, COVARIATES, GROUPS = study(0)
MODEL = fitted_to(X, GROUPS)


def test_the_estimates_are_those_of_the_published_formulas():
    shares = MODEL.predict_proba(X)
    assigned = np.eye(2)[shares.argmax(axis=1)]
    chances = shares.T @ assigned / shares.sum(axis=0)[:, None]
    weights = assigned @ np.linalg.inv(chances)
    found = inference.compare_outcomes(MODEL, X, OUTCOME)
    assert_allclose(found.estimate, OUTCOME @ weights / weights.sum(axis=0))
    Z = np.column_stack([np.ones(len(X)), COVARIATES["dose"], COVARIATES["sex"] == "m"])

    def loss(odds):
        prior = special.expit(np.outer(Z @ odds, [-1, 1]))
        return -np.log(np.sum(prior @ chances * assigned, axis=1)).sum()

    regression = inference.membership_regression(MODEL, X, COVARIATES)
    assert_allclose(regression.estimate, [[0] * 3, optimize.minimize(loss, [0] * 3).x], atol=1e-4)
    assert regression.terms == ["intercept", "dose", "sex: m"] and "dose" in repr(regression)


def test_intervals_cover_and_tests_hold_their_level():
    covered, rejected = [], []
    for seed in range(200):
        X, outcome, covariates, groups = study(seed)
        model = fitted_to(X, groups)
        means = inference.compare_outcomes(model, X, outcome)
        odds = inference.membership_regression(model, X, covariates)
        gaps = np.r_[means.estimate - [0, 1], odds.estimate[1] - TRUE_ODDS]
        covered.append(np.abs(gaps) < 1.96 * np.r_[means.standard_error, odds.standard_error[1]])
        rejected.append(inference.compare_outcomes(model, X, covariates["sex"]).pvalue < 0.05)
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.04)
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.035)


def test_sure_clusters_give_the_ordinary_analyses():
    X, outcome, covariates, groups = study(1, gap=30)
    model = fitted_to(X, groups)
    found, by_group = (
        inference.compare_outcomes(model, X, outcome),
        pd.Series(outcome).groupby(groups),
    )
    assert_allclose(
        [found.estimate, found.standard_error], [by_group.mean(), by_group.sem()], rtol=3e-3
    )
    plain = LogisticRegression(C=1e12, tol=1e-10).fit(covariates[["dose"]], groups)
    odds = inference.membership_regression(model, X, covariates["dose"]).estimate[1]
    assert_allclose(odds, [*plain.intercept_, *plain.coef_[0]], atol=1e-5)


@pytest.mark.parametrize("make", [list, pd.Series, pl.Series, pd.Categorical])
def test_names_give_the_make_up_of_each_cluster(make):
    names = np.where(GROUPS, "S2", np.resize(["S1", "S3"], len(X))).tolist()
    found = inference.compare_outcomes(MODEL, X, make(names))
    assert found.levels == ["S1", "S2", "S3"] and found.df == 2 and found.pvalue < 1e-20
    assert_allclose(found.estimate, [[0.5, 0, 0.5], [0, 1, 0]], atol=0.07)
    assert pd.DataFrame(found.table()).shape == (6, 6) and "S3" in repr(found)


def test_digits_and_categories_of_numbers_are_levels():
    batches = np.arange(len(X)) % 12
    for outcome in (batches.astype(str), pd.Categorical(batches)):
        assert inference.compare_outcomes(MODEL, X, outcome).estimate.shape == (2, 12)
    with pytest.raises(ValueError, match="In outcome: .*'0,5'.*make it a categorical"):
        inference.compare_outcomes(MODEL, X, [f"{batch},5" for batch in batches])


def test_weights_repeat_rows_and_missing_values_are_left_out():
    weights, rows = 1 + np.arange(len(X)) % 3, np.arange(len(X))
    model, rows = fitted_to(X, GROUPS, sample_weight=weights), rows.repeat(weights)
    holed = np.where(np.arange(len(X)) % 7, OUTCOME, np.nan)
    for analyse in (inference.compare_outcomes, inference.membership_regression):
        weighted, repeated = (
            analyse(model, X, holed, sample_weight=weights),
            analyse(model, X[rows], holed[rows]),
        )
        assert_allclose(weighted.estimate, repeated.estimate, atol=1e-6)
        assert_allclose(weighted.standard_error, repeated.standard_error, rtol=1e-4)
    assert "not the rows" in inference.compare_outcomes(model, X[:300], OUTCOME[:300]).note


def test_a_dask_frame_goes_with_pandas_variables():
    lazy = dd.from_pandas(pd.DataFrame(X), 3)
    for analyse, variables in (
        (inference.compare_outcomes, pd.Series(OUTCOME)),
        (inference.membership_regression, COVARIATES),
    ):
        expected = analyse(MODEL, X, variables).estimate
        assert_allclose(analyse(MODEL, lazy, variables).estimate, expected)


def test_little_separation_gets_a_warning():
    X, outcome, _, groups = study(0, gap=1.5)
    with pytest.warns(UserWarning, match="relative entropy of 0.[1-4].*unreliable"):
        inference.compare_outcomes(fitted_to(X, groups), X, outcome)


def test_a_covariate_that_decides_the_cluster_has_no_finite_estimate():
    with pytest.warns(UserWarning, match="no finite estimate"):
        found = inference.membership_regression(MODEL, X, MODEL.labels_)
    assert np.isinf(found.standard_error[1, 1]) and found.pvalue[1, 1] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inference.compare_outcomes(MODEL, X, OUTCOME[1:]), "outcome must have 800 rows"),
        (lambda: inference.compare_outcomes(MODEL, X, COVARIATES), "one column"),
        (lambda: inference.compare_outcomes(MODEL, X, 0 * OUTCOME), "two different values"),
        (lambda: inference.compare_outcomes(MODEL, X, OUTCOME + np.inf), "outcome.*infinity"),
        (lambda: inference.compare_outcomes(MFA(1).fit(X), X, OUTCOME), "one cluster"),
        (
            lambda: inference.membership_regression(MODEL, X, COVARIATES.assign(b=1.0)),
            "'b'.*constant",
        ),
        (lambda: inference.membership_regression(MODEL, X, X[:, [0, 0]]), "'x1'.*linear"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("estimator", [MSDBFA(2), AutoCluster(2)])
def test_mixed_tables_with_holes_are_taken(estimator):
    frame, options, groups = patients(holes=0.1)
    model = estimator.set_params(random_state=0, **options).fit(frame)
    found = inference.compare_outcomes(model, frame, groups)
    assert_allclose(np.sort(found.estimate), [0, 1], atol=0.03)


def test_the_errors_of_an_auto_cluster_agree_with_the_bootstrap():
    frame = pd.DataFrame(np.exp(study(2, 1500, 3.5)[0] / 2)).add_prefix("m")
    frame["ward"] = np.resize(["a", "b", "b"], 1500)
    found = AutoCluster(2, random_state=0).fit(frame)
    errors = inference.standard_errors(found, frame)
    resampled = inference.standard_errors(found, frame, method="bootstrap", random_state=0)
    assert "memberships" not in errors.note and errors.reasons["means_"][0, 4]
    for name in ("weights_", "means_"):
        assert_allclose(errors.estimates[name], getattr(found, name), rtol=1e-4)
        assert_allclose(errors[name], resampled[name], rtol=0.3)
    assert_allclose(*(one["level_probabilities_"]["ward"] for one in (errors, resampled)), rtol=0.2)


def test_held_rows_are_said_to_be_known():
    X = study(1, gap=30)[0]
    found = AutoCluster(2, random_state=0).fit(X)
    found._final_mixture().fit_report_ = replace(
        found._final_mixture().fit_report_, stop_reason="held"
    )
    with pytest.warns(UserWarning, match="memberships as known, since the rows were held"):
        errors = inference.standard_errors(found, X)
    assert "as known" in errors.summary()
    assert_allclose(errors["means_"], pd.DataFrame(X).groupby(found.labels_).sem(), rtol=3e-3)


def test_variables_may_be_dask_or_have_a_column_named_compute():
    outcome = pd.DataFrame({"compute": OUTCOME})
    expected = inference.compare_outcomes(MODEL, X, outcome.rename(columns=str.upper)).estimate
    for variables in (outcome, dd.from_pandas(outcome, 3)):
        assert_allclose(inference.compare_outcomes(MODEL, X, variables).estimate, expected)


def test_a_cluster_of_two_components_has_the_sum_of_their_influences():
    X, component, separate, joined = separate_and_joined()
    ((_, by_component),), ((_, by_cluster),) = (
        ClusteredRows.read(model, X, RowMetadata()).influences(X[:, :1])
        for model in (separate, joined)
    )
    assert_allclose(by_cluster[:, 0, 0], by_component[:, [0, 2], 0].sum(axis=1), atol=1e-12)
    assert_allclose(by_cluster[:, 1], by_component[:, 1], atol=1e-12)
    table = inference.compare_outcomes(joined, X, component == 1).table()
    assert table["name"] == ["ends", "middle"]
    assert_allclose(table["estimate"], [0, 1], atol=0.03)

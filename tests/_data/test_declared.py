"""What ``column_kinds``, ``limits`` or a column's type declares is never overruled."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score as ari

from msdbfa import MFA, MSTFA, MixtureClassifier, ModelSearch, load
from tables import alternating_groups, assays, auto, heard, steps, three_groups, two_groups

CONTAINERS = {
    "pandas": pd.DataFrame,
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
}


@pytest.mark.parametrize("column_kinds", [{"t": "continuous"}, "continuous"])
def test_a_column_that_is_named_continuous_keeps_its_values(column_kinds):
    rng, X, y = three_groups()
    X["t"] = np.where(y == 0, 99.0, rng.uniform(20, 40, 300).round(1))
    found, said = heard(auto(3, column_kinds=column_kinds).fit, X)
    assert found.means_[:, -1].max() == pytest.approx(99, abs=2) and "code" not in said


def test_one_kind_for_all_columns_leaves_out_those_with_limits():
    X = alternating_groups(0)[0].round()
    model = MFA(1, column_kinds="ordinal", limits={"a": (0, None)}).fit(X)
    assert model.column_kinds_ == {"a": "continuous", "b": "ordinal", "c": "ordinal"}


@pytest.mark.parametrize("container", ["pandas", "arrow", "dask"])
@pytest.mark.parametrize("column_kinds", [{"month": "ordinal"}, "auto"])
def test_an_ordered_categorical_of_numbers_keeps_its_order(container, column_kinds):
    X, _, rng = alternating_groups(0)
    season = [9, 10, 11, 12, 1, 2]
    X["month"] = pd.Categorical(steps(X.a + rng.normal(size=300), season), season, ordered=True)
    model = MFA(2, 1, column_kinds=column_kinds, random_state=0).fit(CONTAINERS[container](X))
    assert [int(level) for level in model.levels_["month"]] == season


def test_ordered_categories_that_differ_by_dask_partition():
    X, _, rng = alternating_groups(2)
    X["grade"] = steps(X.a + rng.normal(size=300), list("ABC"))
    X = pd.concat([X[X.grade != "A"], X[X.grade == "A"]], ignore_index=True)
    lazy = dd.from_pandas(X, npartitions=3)
    lazy["grade"] = lazy["grade"].astype("category").cat.as_ordered()
    assert MFA(2, 1, random_state=0).fit(lazy).levels_["grade"].tolist() == list("ABC")


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("dtype", "column_kinds"),
    [("category", {"gene": "nominal"}), ("category", "auto"), (object, {"gene": "nominal"})],
)
def test_declared_categories_that_differ_in_case_stay_apart(container, dtype, column_kinds):
    X, _, rng = alternating_groups(12)
    X["gene"] = pd.Series(rng.choice(["AA", "Aa", "aa"], 300)).astype(dtype)
    table = CONTAINERS[container](X)
    model = MFA(2, 1, column_kinds=column_kinds, random_state=0).fit(table)
    assert model.levels_["gene"].tolist() == ["AA", "Aa", "aa"]
    proportions = X["gene"].value_counts(normalize=True).sort_index()
    assert_allclose(model.marginal("gene").pdf(["AA", "Aa", "aa"]), proportions, atol=0.01)


def test_a_categorical_of_numbers_is_numbers_where_there_can_be_no_levels():
    X, _, rng = alternating_groups(0)
    X["dose"] = pd.Categorical(rng.choice([1, 2, 4], 300))
    assert MFA(1).fit(X).column_kinds_["dose"] == "nominal"
    for estimator in (MFA(1, algorithm="aecm"), ModelSearch([MFA(), MSTFA()], 1, 1, "UUU")):
        assert heard(estimator.fit, X)[0].column_kinds_["dose"] == "continuous"


def test_a_list_of_levels_gives_the_order():
    X, _, _ = alternating_groups(0)
    order = ["egg", "larva", "adult"]
    X["stage"] = steps(X.a, order)
    assert MFA(1, column_kinds={"stage": order}).fit(X).levels_["stage"].tolist() == order
    with pytest.raises(ValueError, match="'stage'.*not among those that column_kinds lists"):
        MFA(1, column_kinds={"stage": order[:2]}).fit(X)


def test_a_clone_of_the_fitted_estimator_reads_the_table_alike():
    rng, X, y = three_groups()
    X = X.assign(id=np.arange(300), a=X.a.mask(rng.random(300) < 0.15, -999))
    estimator = heard(auto().fit, X)[0].estimator_
    assert ari(y, clone(estimator).fit(X).predict(X)) > 0.9


@pytest.mark.parametrize("container", [*CONTAINERS, "array"])
def test_limits_by_row_give_the_censored_maximum_likelihood(container):
    rng = np.random.default_rng(0)
    low = rng.uniform(-1, 1, 300)
    x = np.maximum(rng.normal(0.2, 1.5, 300), low)

    def deviance(theta):
        law = stats.norm(theta[0], np.exp(theta[1]))
        return -np.where(x == low, law.logcdf(low), law.logpdf(x)).sum()

    best = optimize.minimize(deviance, [0, 0])
    frame = pd.DataFrame({"x0": x, "x1": low})
    table = frame.to_numpy() if container == "array" else CONTAINERS[container](frame)
    limits = {0 if container == "array" else "x0": ("x1", None)}
    model = MFA(1, 0, limits=limits, tol=1e-6).fit(table)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-3)
    assert model.means_[0, 0] == pytest.approx(best.x[0], abs=1e-3)
    assert not heard(model.partial_fit, table)[1]


def test_two_detection_limits_in_a_column(tmp_path):
    X, limit = assays()
    assert "limits={'lead': ('its name', None)}" in heard(auto().fit, X)[1]
    limits = dict.fromkeys(X, ("limit", None))
    X["limit"] = limit
    found, said = heard(auto(limits=limits).fit, X)
    assert found.n_clusters_ == 1 and not said and found.limits_ == limits
    filled, is_censored = found.impute(X), X["lead"] == X["limit"]
    assert_array_equal(filled["lead"] < X["limit"], is_censored)
    assert filled["limit"].equals(X["limit"])
    found.save(tmp_path / "model.npz")
    assert_array_equal(load(tmp_path / "model.npz").score_samples(X), found.score_samples(X))
    again = clone(found.estimator_).fit(X)
    assert again.score(X) == pytest.approx(found.estimator_.score(X), abs=0.01)


def test_a_classifier_takes_limits_by_row():
    """The laboratory differs by class, but the values do not, so the limits must tell nothing."""
    X, limit = map(np.log, assays())  # normal, as the model assumes
    limits = dict.fromkeys(X, ("limit", None))
    model = MixtureClassifier(MFA(), limits=limits).fit(X.assign(limit=limit), limit[:, 0] > 0)
    assert model.score(X.assign(limit=limit), limit[:, 0] > 0) < 0.65


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"lead": ("absent", None)}, "limits.*'absent'"),
        ({"lead": ("limit", 1.0)}, "not below its upper limit in row"),
        ({"lead": ("limit", None), "limit": (0, None)}, "'limit' holds limits"),
    ],
)
def test_bad_limits_by_row_name_their_cause(limits, message):
    X, limit = assays()
    with pytest.raises(ValueError, match=message):
        MFA(1, limits=limits).fit(X.assign(limit=limit))


def test_a_column_wholly_below_its_limit_is_not_called_constant():
    said = heard(auto(limits={"x0": (500, None)}).fit, two_groups(120, 3)[1])[1]
    assert "'x0' (wholly beyond a limit" in said and "constant" not in said

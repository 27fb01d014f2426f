"""A law reads frames and series by their labels, and draws the shape that was asked for."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from msdbfa import MFA, AutoCluster
from msdbfa.stats import sdb_skew_t

LABELS = {
    "text": pd.Index(list("abc")),
    "years": pd.Index([2019, 2020, 2021]),
    "positions": pd.RangeIndex(3),
    "shuffled positions": pd.Index([2, 0, 1]),
    "floats": pd.Index([400.5, 410.0, 420.5]),
    "levels": pd.MultiIndex.from_tuples([("x", 1), ("x", 2), ("y", 1)]),
    "timestamps": pd.date_range("2020-01-01", periods=3),
}


def groups(seed):
    rng, kind = np.random.default_rng(seed), np.arange(300) % 2
    return pd.DataFrame(rng.normal(size=(300, 3)) + 3.0 * kind[:, None], columns=list("abc"))


def test_a_law_reads_the_labels_of_a_series():
    X = groups(6) * [1, 10, 100]
    law = MFA(2, 1, random_state=0).fit(X).marginal(["c", "a"])
    assert_allclose(law.logpdf(X.iloc[1][["a", "c"]]), law.logpdf(X[["c", "a"]])[1])


def test_a_law_notices_integer_named_columns_in_another_order():
    rng = np.random.default_rng(0)
    z, X = rng.integers(0, 2, 200), rng.normal(size=(200, 3))
    X[:, :2] += 4.0 * z[:, None]
    X = pd.DataFrame(X, columns=[2019, 2020, 2021])
    law = MFA(2, random_state=0).fit(X).marginal([2019, 2021])
    assert_allclose(law.logpdf(X[[2021, 2019]]), law.logpdf(X[[2019, 2021]]))


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("source", ["mixture", "powers", "skew-t"])
def test_every_law_reads_labels_of_every_type(source, labels):
    X = np.exp(groups(0)[:120] / 2).set_axis(labels, axis=1) * [1, 10, 100]
    if source == "skew-t":
        model = sdb_skew_t(X.mean(), X.std()[::-1], X.cov().iloc[[1, 0, 2], ::-1], 5)
        plain = sdb_skew_t(*(part.to_numpy() for part in (X.mean(), X.std(), X.cov())), 5)
        assert_array_equal(model.logpdf(X.iloc[:4, ::-1]), plain.logpdf(X[:4].to_numpy()))
    else:
        model = (MFA if source == "mixture" else AutoCluster)(2, random_state=0).fit(X)
    X, (a, b, c) = X[:4], labels
    for law in (model.marginal([c, a]), model.conditional(X.iloc[0, [1]]).marginal([c, a])):
        expected = law.logpdf(X.to_numpy()[:, [2, 0]])
        assert law.columns == [c, a]
        assert_array_equal(law.logpdf(X.iloc[:, [0, 2]]), expected)
        assert_allclose(law.logpdf(X.iloc[1, [0, 2]]), expected[1])
    assert_array_equal(model.marginal([c, a]).pdf(X), model.marginal([c, a]).pdf(X.iloc[:, [2, 0]]))
    single = model.marginal(b)
    expected = single.sf(X.to_numpy()[:, 1])
    assert_array_equal(single.sf(X), expected)
    assert_array_equal(single.sf(X.iloc[:3, 1]), expected[:3])
    if not isinstance(labels, pd.RangeIndex):
        assert single.sf(X.iloc[3]) == expected[3]


@pytest.mark.parametrize("container", [pl.from_pandas, pa.table, pa.RecordBatch.from_pandas])
def test_other_frames_are_read_by_their_labels(container):
    X = groups(0)
    law = MFA(2, random_state=0).fit(X).marginal(["c", "a"])
    assert_array_equal(law.logpdf(container(X)), law.logpdf(X[["c", "a"]]))


def test_points_go_by_position_where_either_side_has_no_names():
    X = groups(0)
    named = MFA(2, random_state=0).fit(X).marginal(["c", "a"])
    unnamed = MFA(2, random_state=0).fit(X.to_numpy()).marginal([2, 0])
    points = X[["c", "a"]].to_numpy()
    assert_allclose(unnamed.logpdf(X[["c", "a"]]), named.logpdf(points))
    for law in (named, unnamed):
        assert_array_equal(law.logpdf(pd.DataFrame(points)), law.logpdf(points))
        assert law.logpdf(pd.Series(points[0])) == law.logpdf(points[0])


def test_labels_that_do_not_fit_are_refused():
    X = groups(0).set_axis([2019, 2020, 2021], axis=1)
    model = MFA(2, random_state=0).fit(X)
    for x in (X[[2019, 2020]], X.iloc[0, :2], X[[2019, 2021, 2021]], X.assign(other=1.0)):
        with pytest.raises(ValueError, match=r"must have the columns \[2019, 2021\]"):
            model.marginal([2019, 2021]).logpdf(x)
    with pytest.raises(ValueError, match="column 2020, whose value this law is already given"):
        model.conditional({2020: 1.0}).logpdf(X)
    with pytest.raises(ValueError, match="twice"):
        model.conditional(pd.Series([1.0, 2.0], [2020, 2020]))


def test_rvs_of_one_column_keeps_the_shape_asked_for():
    """SciPy's monte_carlo_test asks for (1, n) in its last batch, and needs just that shape."""
    X = groups(9)
    law = MFA(2, 1, random_state=0).fit(X).marginal("a")

    def draw(size):
        return law.rvs(size, random_state=0)

    assert stats.monte_carlo_test(X.a[:20], draw, np.mean, n_resamples=9, batch=4).pvalue > 0


def test_the_shapes_of_draws():
    pair = sdb_skew_t(0, 1, np.eye(2), 5)
    for law in (sdb_skew_t(0, 1, 1, 5), pair.marginal(0), pair.conditional({0: 1.0})):
        for size in [(), (1,), (1, 1), (1, 5), (5, 1), (0, 2), (2, 1, 3)]:
            assert np.shape(law.rvs(size)) == size
        assert [np.shape(law.rvs(n)) for n in (0, 1, 2)] == [(0,), (), (2,)]
        assert isinstance(law.rvs(), float)
    for law in (pair, pair.marginal([1, 0])):
        assert law.rvs().shape == (2,) and law.rvs((1, 5)).shape == (5, 2)

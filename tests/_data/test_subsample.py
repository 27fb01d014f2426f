"""A fit depends on the rows, and not on their order, their container or their blocks."""

import itertools

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from catalogue import normal_groups, with_holes
from msdbfa import MFA, MSDBFA, AutoCluster, MixtureClassifier, ModelSearch
from msdbfa._data import subsample
from msdbfa._data.rows import ArrayRows, Block, InMemoryRows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("hashes", ["usual", "all equal", "two kinds"])
def test_rows_are_merged_only_if_they_are_equal(hashes, monkeypatch):
    if hashes != "usual":
        kinds = 1 + (hashes == "two kinds")
        monkeypatch.setattr(
            subsample, "hash_rows", lambda X, keys: (X[:, 0] % kinds).astype(np.uint64)
        )
    grid = np.array(list(itertools.product(np.arange(-3.0, 4), repeat=4)))
    counts = np.random.default_rng(0).integers(1, 4, len(grid))
    rows = np.random.default_rng(1).permutation(np.repeat(grid, counts, axis=0))
    block = subsample.draw_subsample(
        InMemoryRows([Block(x) for x in np.array_split(rows, 3)])
    ).block
    assert_array_equal(block.X, grid)
    assert_array_equal(block.weights, counts)


def test_a_subsample_of_a_grid_of_integers_is_fair():
    grid = np.array(list(itertools.product(np.arange(-3.0, 4), repeat=5)))
    drawn = subsample.draw_subsample(ArrayRows(Block(grid)))
    assert len(set(subsample.hashed_rows(Block(grid)).hashes)) == len(grid)
    assert (drawn.block.weights == 1).all() and not drawn.complete
    assert_allclose(np.cov(drawn.block.X.T), 4 * np.eye(5), atol=0.2)


def test_groups_rounded_to_integers_keep_their_weights():
    X, _ = normal_groups(0, [300, 300], np.array([[-2, 0], [0, 2]]) / 0.6, 2)
    assert_allclose(MFA(2, random_state=0).fit(np.round(0.6 * X)).weights_, 0.5, atol=0.05)


def test_no_cell_of_a_histogram_gets_a_component():
    X, _ = normal_groups(0, [2500, 2500], [100, 105], 2)
    cells, counts = np.unique(np.round(2 * X) / 2 + 0.25, axis=0, return_counts=True)
    search = ModelSearch(MSDBFA(random_state=0), [1, 2, 3, 4]).fit(cells, sample_weight=counts)
    assert search.best_params_["n_components"] == 2


@st.composite
def tables(draw, sizes=(60, 400)):
    """Two groups, which may be continuous, whole numbers or heavily tied, and may have holes."""
    seed, n, p = draw(st.integers(0, 999)), draw(st.sampled_from(sizes)), draw(st.integers(2, 5))
    X = normal_groups(seed, [n // 2, n // 2], [-3, 3], p)[0]
    X = draw(st.sampled_from([X, np.round(5 * X), np.round(X / 1.5), np.maximum(X, -3)]))
    return with_holes(X, draw(st.sampled_from([0, 0.05])), seed), np.random.default_rng(seed)


def fit(X, **options):
    return MSDBFA(2, random_state=0).fit(X, **options)


@given(tables())
def test_the_order_of_the_rows_changes_no_bit(table):
    X, rng = table
    order = rng.permutation(len(X))
    plain, shuffled = fit(X), fit(X[order])
    assert_array_equal(shuffled.skewness_, plain.skewness_)
    assert_array_equal(shuffled.labels_, plain.labels_[order])


@given(tables())
def test_whole_weights_are_repeated_rows(table):
    X, rng = table
    weights = rng.integers(0, 4, len(X))
    assert_array_equal(fit(X, sample_weight=weights).skewness_, fit(X.repeat(weights, 0)).skewness_)


@settings(max_examples=12)
@given(tables(), st.integers(7, 150))
def test_the_container_and_its_chunks_change_no_bit(table, chunk):
    X, _ = table
    frame, expected = pd.DataFrame(X).add_prefix("c"), fit(X).skewness_
    for other in (
        frame, frame.convert_dtypes(dtype_backend="pyarrow"), pl.from_pandas(frame),
        pa.Table.from_pandas(frame), pa.RecordBatch.from_pandas(frame),
        list(np.ma.masked_invalid(X)),
        da.from_array(X, (max(chunk, len(X) // 6), 2)), dd.from_pandas(frame, npartitions=3),
    ):  # fmt: skip
        assert_array_equal(fit(other).skewness_, expected)


@settings(max_examples=6)
@given(tables(sizes=(24_000,)), st.integers(3000, 9000))
def test_more_rows_than_the_subsample_give_one_fit_too(table, chunk):
    X, rng = table
    weights = rng.integers(0, 3, len(X))
    expected = fit(X, sample_weight=weights)
    repeated = rng.permutation(X.repeat(weights, 0))
    for found in (fit(repeated), fit(da.from_array(repeated, chunk))):
        assert_allclose(found.log_likelihood_, expected.log_likelihood_, atol=1e-4 * len(X))
        assert_allclose(found.weights_, expected.weights_, atol=1e-3)


@settings(max_examples=4)
@given(tables())
def test_jobs_change_no_bit(table):
    one, two = (
        ModelSearch(MSDBFA(random_state=0), [1, 2], 1, ["CCU", "UUU"], n_jobs=n).fit(table[0])
        for n in (1, 2)
    )
    assert_array_equal(one.results_["bic"], two.results_["bic"])


def auto_cluster(X, y):
    return AutoCluster(max_clusters=3, random_state=0).fit(X)


def classifier(X, y):
    return MixtureClassifier(random_state=0).fit(X, y)


@pytest.mark.parametrize("fit_to", [auto_cluster, classifier])
@settings(max_examples=5)
@given(tables(sizes=(60, 200)), st.integers(30, 90))
def test_the_automatic_estimators_ignore_order_container_and_chunks(fit_to, table, chunk):
    X, rng = table
    y, order = np.arange(len(X)) * 2 // len(X), rng.permutation(len(X))
    frame = pd.DataFrame(X).add_prefix("c")
    lazy = dd.from_pandas(frame.assign(y=y), chunksize=chunk)
    expected = fit_to(X, y).predict_proba(X)
    for rows, targets in (
        (X[order], y[order]),
        (da.from_array(X, (chunk, 2)), da.from_array(y, 25)),
    ):
        assert_allclose(fit_to(rows, targets).predict_proba(X), expected, atol=1e-9)
    for rows, targets in (
        (pl.from_pandas(frame), pl.Series(y)),
        (pa.Table.from_pandas(frame), pa.array(y)),
        (lazy[list(frame)], lazy.y),
    ):
        assert_allclose(fit_to(rows, targets).predict_proba(frame), expected, atol=1e-9)

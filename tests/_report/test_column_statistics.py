"""The statistics that profiles and summaries share, against NumPy on repeated values."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from msdbfa._data.rows import Block
from msdbfa._report.column_statistics import SortedColumn


@given(st.integers(0, 1000), st.integers(5, 30))
def test_whole_weights_repeat_values_whatever_the_outliers(seed, n):
    rng = np.random.default_rng(seed)
    x, weights, groups = rng.normal(size=n).round(1), rng.integers(1, 4, n), np.arange(n) % 2
    x[0] = -1e15
    column = SortedColumn.from_block(Block(x[:, None], weights.astype(float)), groups)
    for g, statistics in enumerate(column.inside_and_outside(0)):
        repeated = np.repeat(x[groups == g], weights[groups == g])
        quartiles = np.quantile(repeated, [0.25, 0.5, 0.75])
        assert_allclose(statistics, [repeated.mean(), repeated.var(ddof=1), *quartiles], atol=1e-12)


def test_tied_values_are_their_own_quartiles_under_sampling_weights():
    block = Block(np.full((40, 1), 0.1), np.random.default_rng(0).random(40))
    inside, outside = SortedColumn.from_block(block, np.arange(40) % 2).inside_and_outside(0)
    assert inside[2:] == outside[2:] == (0.1, 0.1, 0.1)


@given(st.integers(0, 1000), st.integers(1, 40), st.booleans())
def test_all_clusters_at_once_are_each_cluster_alone(seed, n, are_counts):
    rng = np.random.default_rng(seed)
    x, groups = rng.normal(size=n).round(1), rng.integers(0, 5, n)
    weights = rng.integers(1, 4, n).astype(float) if are_counts else rng.lognormal(0, 2, n)
    x[0] = 1e12
    column = SortedColumn.from_block(Block(x[:, None], weights), groups)
    inside = column.by_cluster(5)
    rest = inside.of_the_rest()
    for g in range(5):
        alone, others = column.inside_and_outside(g)
        assert_allclose([rest.means[g], rest.variances[g]], others[:2], atol=1e-9)
        assert_allclose(inside.quartiles[g], alone[2:], rtol=1e-6, atol=1e-9)

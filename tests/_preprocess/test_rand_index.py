"""The adjusted Rand index of weighted rows."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from msdbfa._preprocess.rand_index import rand_indices, similarity_matrix


@given(st.integers(0, 1000), st.integers(2, 40), st.integers(1, 8), st.integers(1, 8))
def test_the_rand_index_is_scikit_learns(seed, n, G, K):
    rng = np.random.default_rng(seed)
    first = rng.integers(G, size=n)
    others = np.where(rng.random((3, n)) < [[0], [0.5], [1]], first, rng.integers(K, size=(3, n)))
    expected = [adjusted_rand_score(first, other) for other in others]
    assert_allclose(rand_indices(first, others, np.full(n, 1 / n)), expected, atol=1e-12)


def test_a_pair_of_rows_counts_by_the_product_of_their_weights():
    rng = np.random.default_rng(0)
    shares, (first, second) = rng.dirichlet(np.ones(25)), rng.integers(3, size=(2, 25))
    i, j = np.transpose(list(combinations(range(25), 2)))
    a, b, both = (
        np.average(together, weights=shares[i] * shares[j])
        for together in (
            first[i] == first[j],
            second[i] == second[j],
            (first[i] == first[j]) & (second[i] == second[j]),
        )
    )
    assert_allclose(
        rand_indices(first, second[None], shares), (both - a * b) / ((a + b) / 2 - a * b)
    )


@pytest.mark.parametrize("spread", [0, 0.7])
def test_independent_clusterings_of_few_rows_have_no_agreement(spread):
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, spread, 40)
    indices = rand_indices(
        np.arange(40) % 8, rng.integers(8, size=(2000, 40)), weights / weights.sum()
    )
    assert abs(indices.mean()) < 0.005


@given(st.integers(0, 1000), st.integers(2, 40), st.integers(1, 8))
def test_the_matrix_has_the_index_of_every_pair(seed, n, G):
    rng = np.random.default_rng(seed)
    clusterings = np.where(
        rng.random((4, n)) < 0.6, rng.integers(G, size=n), rng.integers(3, size=(4, n))
    )
    expected = [[max(adjusted_rand_score(a, b), 0) for a in clusterings] for b in clusterings]
    assert_allclose(similarity_matrix(clusterings, np.full(n, 1 / n)), expected, atol=1e-12)

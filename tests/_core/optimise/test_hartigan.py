"""Hartigan's method for k-means, against sums of squares that are computed afresh."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from msdbfa._core.optimise.hartigan import improve_groups


def sum_of_squares(X, weights, groups):
    parts = [(X[groups == g], weights[groups == g]) for g in np.unique(groups)]
    return sum(w @ np.sum((x - np.average(x, 0, w)) ** 2, axis=1) for x, w in parts)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 20), st.integers(1, 4), st.integers(1, 5))
def test_no_move_of_one_row_improves_the_groups(seed, n, p, G):
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(n, p)).round(seed % 3), rng.uniform(0.1, 3, n)
    start = rng.integers(G, size=n)
    groups, squares = improve_groups(X, weights, start, G)
    assert squares == pytest.approx(sum_of_squares(X, weights, groups), abs=1e-9)
    assert squares < sum_of_squares(X, weights, start) + 1e-9
    assert set(groups) == set(start)
    for i in range(n):
        for g in set(groups):
            assert (
                sum_of_squares(X, weights, np.where(np.arange(n) == i, g, groups)) > squares - 1e-6
            )


@pytest.mark.parametrize("groups", [[0, 1, 2], [0, -1, 1], [0, 1]])
def test_groups_that_do_not_match_are_refused(groups):
    with pytest.raises(ValueError, match="group below G"):
        improve_groups(np.eye(3), np.ones(3), np.array(groups), 2)

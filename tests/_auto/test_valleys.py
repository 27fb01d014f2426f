"""The search for valleys: its graph, its saddles and its test."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

from msdbfa._auto.valleys import tuning
from msdbfa._auto.valleys.graph import communities, neighbour_graph
from msdbfa._auto.valleys.saddles import SplitRows
from msdbfa._auto.valleys.search import PieceTree
from msdbfa._auto.valleys.significance import valley_pvalue
from msdbfa._auto.valleys.spaces import Spaces
from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.modularity import move_nodes
from msdbfa._core.graph.neighbours import nearest_neighbours
from msdbfa._core.graph.ward import cut_tree, ward_tree


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize(("n", "p", "k"), [(2, 1, 1), (33, 3, 32), (257, 17, 15)])
def test_the_neighbours_are_those_of_brute_force(n, p, k):
    X = np.random.default_rng(0).normal(size=(n, p))
    distances = cdist(X, X, "sqeuclidean") + np.diag(np.full(n, np.inf))
    for n_threads in (1, 2):
        numbers, found = nearest_neighbours(Points(X), k, n_threads)
        assert_array_equal(numbers, distances.argsort(axis=1)[:, :k])
        assert_allclose(found, np.sort(distances, axis=1)[:, :k], rtol=1e-4)
    with pytest.raises(ValueError, match="neighbours"):
        nearest_neighbours(Points(X), n, 1)


def modularity(links, groups, resolution):
    expected = np.outer(links.sum(axis=0), links.sum(axis=0)) / links.sum()
    return np.sum((links - resolution * expected)[groups[:, None] == groups]) / links.sum()


@given(st.integers(0, 1000), st.sampled_from([1.0, 1.5]))
def test_no_two_communities_gain_by_joining(seed, resolution):
    rng = np.random.default_rng(seed)
    graph = neighbour_graph(rng.normal(size=(60, 2)))
    groups, links = communities(graph, resolution, rng), graph.toarray()
    reached = modularity(links, groups, resolution)
    assert reached > 0.4
    for a, b in zip(*np.triu_indices(groups.max() + 1, 1), strict=True):
        assert modularity(links, np.where(groups == a, b, groups), resolution) <= reached + 1e-12


def test_a_ring_of_cliques_falls_into_its_cliques():
    cliques = np.arange(48) // 8
    links = (cliques[:, None] == cliques) * (1 - np.eye(48))
    ends = np.arange(7, 48, 8)
    links[ends, (ends + 1) % 48] = links[(ends + 1) % 48, ends] = 1
    found = communities(sparse.csr_array(links), 1.0, np.random.default_rng(0))
    assert adjusted_rand_score(cliques, found) == 1
    with pytest.raises(ValueError, match="do not match"):
        move_nodes(np.array([0, 1]), np.array([5]), np.ones(1), np.array([0]), 1.0)


@pytest.mark.parametrize("gap", [1.5, 3.0, 4.0, 5.0])
def test_a_saddle_is_that_of_two_smoothed_normals(gap):
    rng, n = np.random.default_rng(0), 40_000
    X = rng.normal(size=(n, 5)) + np.outer(np.arange(n) >= n // 2, [gap, 0, 0, 0, 0])
    split_rows = SplitRows(X @ rng.normal(size=(5, 5)), np.ones(n), np.arange(n) % 2)
    found = split_rows.saddle(*(split_rows.piece(rows) for rows in np.split(np.arange(n), 2)))
    x, spread = np.linspace(0, gap, 201), np.hypot(1, tuning.BANDWIDTH * gap)
    density = stats.norm.pdf(x, 0, spread) + stats.norm.pdf(x, gap, spread)
    assert found == pytest.approx(density[100] / density.max(), abs=0.03)


def test_pieces_join_along_curves_and_stop_at_valleys():
    X, ring = make_circles(2000, noise=0.04, factor=0.5, random_state=0)
    tree = PieceTree.build(X, np.ones(2000), np.random.default_rng(0))
    assert tree.n_pieces > 10 and adjusted_rand_score(ring, tree.groups) == 1
    assert [tree.cut(G).max() + 1 for G in (1, 5, tree.n_pieces)] == [1, 5, tree.n_pieces]


@given(st.integers(0, 1000), st.integers(2, 12))
def test_wards_joins_are_scipys(seed, n):
    X = np.random.default_rng(seed).normal(size=(n, 3))
    (merges, costs), expected = ward_tree(X, np.ones(n)), hierarchy.ward(X)
    assert_allclose(np.sqrt(2 * costs), expected[:, 2])
    two = cut_tree(merges[:-1], n)
    assert adjusted_rand_score(hierarchy.cut_tree(expected, 2)[:, 0], two) == 1


@given(st.integers(0, 1000), st.integers(2, 12))
def test_wards_sizes_repeat_rows(seed, n):
    rng = np.random.default_rng(seed)
    X, sizes = rng.normal(size=(n, 3)), rng.integers(1, 5, n)
    expected = hierarchy.ward(np.repeat(X, sizes, axis=0))[1 - n :, 2]
    assert_allclose(np.sqrt(2 * ward_tree(X, sizes.astype(float))[1]), expected)


def pvalue_of(X, seed):
    Z = np.ascontiguousarray(stats.zscore(X))
    spaces = Spaces({"power": Z, "half-whitened": Z}, np.ones(len(X)))
    return valley_pvalue(spaces, np.random.default_rng(seed))


@pytest.mark.parametrize("law", [stats.norm, stats.uniform, stats.gamma(2), stats.t(4)])
def test_the_test_holds_its_level(law):
    rng = np.random.default_rng(0)
    pvalues = [
        pvalue_of(law.rvs(size=(400, p), random_state=rng) @ rng.normal(size=(p, p)), seed)
        for seed, p in enumerate([2, 3, 8, 20] * 10)
    ]
    assert np.sum(np.array(pvalues) < 0.05) <= 3  # of 40, where an exact test would have 2


def test_the_test_finds_valleys_among_many_groups():
    rng = np.random.default_rng(0)
    for seed in range(5):
        X = rng.normal(size=(600, 10)) + 2 * rng.normal(size=(10, 10))[np.arange(600) % 10]
        assert pvalue_of(X, seed) < 1e-4

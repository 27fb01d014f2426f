"""The graph of nearest neighbours, and the clusterings that cut it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

from msdbfa._auto.propose.graph import Links, NeighbourGraph, communities
from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.modularity import move_nodes
from msdbfa._core.graph.neighbours import nearest_neighbours
from msdbfa._core.graph.saddles import RowGroups
from msdbfa._core.graph.spanning_tree import cut_longest_edges
from msdbfa._core.graph.ward import cut_tree, ward_tree


def graph_of(X):
    return NeighbourGraph.of(X, np.ones(len(X)), 0)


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
    graph = graph_of(rng.normal(size=(60, 2))).links
    groups, links = communities(graph, resolution, rng), graph.between(np.arange(60))
    reached = modularity(links, groups, resolution)
    assert reached > 0.4
    for a, b in zip(*np.triu_indices(groups.max() + 1, 1), strict=True):
        assert modularity(links, np.where(groups == a, b, groups), resolution) <= reached + 1e-12


def test_a_ring_of_cliques_falls_into_its_cliques():
    cliques = np.arange(48) // 8
    links = (cliques[:, None] == cliques) * (1 - np.eye(48))
    ends = np.arange(7, 48, 8)
    links[ends, (ends + 1) % 48] = links[(ends + 1) % 48, ends] = 1
    found = communities(
        Links(*np.nonzero(links), links[links > 0].astype(float)), 1.0, np.random.default_rng(0)
    )
    assert adjusted_rand_score(cliques, found) == 1
    with pytest.raises(ValueError, match="do not match"):
        move_nodes(np.array([0, 1]), np.array([5]), np.ones(1), np.array([0]), 1.0)


@pytest.mark.parametrize("gap", [1.5, 3.0, 4.0, 5.0])
def test_a_saddle_is_that_of_two_smoothed_normals(gap):
    rng, n = np.random.default_rng(0), 40_000
    X = rng.normal(size=(n, 5)) + np.outer(np.arange(n) >= n // 2, [gap, 0, 0, 0, 0])
    found = RowGroups(X @ rng.normal(size=(5, 5)), np.ones(n), np.arange(n) // (n // 2)).saddle(
        0, 1
    )
    x, spread = np.linspace(0, gap, 201), np.hypot(1, 0.1 * gap)  # with the kernel's bandwidth
    density = stats.norm.pdf(x, 0, spread) + stats.norm.pdf(x, gap, spread)
    assert found == pytest.approx(density[100] / density.max(), abs=0.03)


def test_pieces_join_along_curves_and_stop_at_valleys():
    X, ring = make_circles(2000, noise=0.04, factor=0.5, random_state=0)
    graph = graph_of(X)
    assert graph.pieces.max() > 10 and adjusted_rand_score(ring, graph.between_valleys()) == 1
    quarters = 4 * ring + 2 * (X[:, 0] > 0) + (X[:, 1] > 0)
    for groups in (graph.pieces, quarters):
        two, five = graph.mergers(groups, [2, 5, 1000])
        assert adjusted_rand_score(ring, two) == 1 and five.max() == 4


def test_merged_groups_have_the_saddle_of_their_union():
    rng, groups = np.random.default_rng(0), np.arange(6000) // 2000
    X = rng.normal(size=(6000, 3)) + np.outer(groups == 2, [4, 0, 0])
    parts, whole = (RowGroups(X, np.ones(6000), g) for g in (groups, groups // 2))
    highest = parts.highest_saddles(np.array([X[groups == g].mean(axis=0) for g in range(3)]))
    assert highest[2] == max(parts.saddle(0, 2), parts.saddle(1, 2)) < 0.5 < 0.9 < highest[0]
    parts.merge(0, 1)
    assert parts.saddle(0, 2) == pytest.approx(whole.saddle(0, 1))
    with pytest.raises(ValueError, match="not two of the groups"):
        parts.saddle(1, 2)


@given(st.integers(0, 1000), st.integers(2, 6), st.sampled_from([1, 4]))
def test_a_path_is_cut_at_its_widest_gaps_that_leave_enough_rows(seed, G, min_size):
    lengths, ends = np.random.default_rng(seed).random(30), [0, 30]
    for _ in range(G - 1):
        allowed = [i for i in range(1, 30) if min(abs(i - end) for end in ends) >= min_size]
        ends += sorted(allowed, key=lengths.__getitem__)[-1:]
    found = cut_longest_edges(np.arange(30) - 1, lengths, np.ones(30), G, min_size)
    assert adjusted_rand_score(np.searchsorted(sorted(ends), np.arange(30), "right"), found) == 1


def test_the_spanning_tree_cuts_off_groups_and_not_stray_rows():
    X, ring = make_circles(600, noise=0.03, factor=0.4, random_state=0)
    far = np.random.default_rng(0).normal([9, 0], 0.1, (100, 2))
    X, truth = np.vstack([X, far, [[0, 30]]]), np.r_[ring, [2] * 100]
    (three,) = graph_of(X).spanning_tree_cuts([3])
    assert adjusted_rand_score(truth, three[:-1]) == 1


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

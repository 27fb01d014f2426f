"""The parts of AutoCluster, each against something independent."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score, roc_auc_score

from msdbfa._auto.choose import one_group
from msdbfa._auto.valleys.graph import communities, merge_linked, neighbour_graph
from msdbfa._data.columns import Columns
from msdbfa._data.rows import Block
from msdbfa._preprocess.powers import Powers
from msdbfa._report.distinguishing_columns import find_profiles


def powers_of(X):
    return Powers.estimate(X, np.ones(len(X)), X.mean(axis=0), X.std(axis=0))


def test_the_powers_are_scipys():
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [rng.lognormal(size=2000), rng.gamma(2, size=2000), rng.gamma(3, size=(2000, 2))]
    )
    X[:, 2:] = (X[:, 2:] - 2) * [1, -1]
    best = [stats.boxcox(x)[1] for x in X.T[:2]]
    best += [stats.yeojohnson(stats.zscore(x))[1] for x in X.T[2:]]
    powers = powers_of(X)
    assert_allclose(powers.power, best, atol=0.051)
    assert_allclose(powers.apply(X)[:, 3], stats.yeojohnson(stats.zscore(X[:, 3]), powers.power[3]))


@given(st.integers(0, 1000), st.sampled_from([0.0, -1.0, 5.0]), st.sampled_from([1, -1]))
def test_a_power_rises_everywhere_and_has_its_inverse_and_slope(seed, shift, sign):
    powers = powers_of(sign * np.random.default_rng(seed).lognormal(size=(60, 1)) + shift)
    x = np.linspace(-300, 300, 2001)[:, None] + 1e-3
    assert (np.diff(powers.apply(x), axis=0) > 0).all()
    assert_allclose(powers.invert(powers.apply(x)), x, atol=1e-7)
    seen = x[(x > powers.lowest * powers.unit + 1e-5) | ~powers.positive][:, None]
    slopes = (powers.apply(seen + 1e-5) - powers.apply(seen - 1e-5)) / 2e-5
    assert_allclose(np.exp(powers.log_slopes(seen)), slopes, rtol=1e-4)


def test_the_graph_follows_valleys():
    X, ring = make_circles(400, noise=0.03, factor=0.4, random_state=0)
    graph = neighbour_graph(X)
    quarters = 4 * ring + 2 * (X[:, 0] > 0) + (X[:, 1] > 0)
    pieces = communities(graph, 1.5, np.random.default_rng(0))
    for groups in merge_linked(graph, quarters, 2) + merge_linked(graph, pieces, 2):
        assert adjusted_rand_score(ring, groups) == 1


def test_the_sources_have_johnsons_density_and_its_gradient():
    rng = np.random.default_rng(0)
    Z, shares = rng.normal(size=(20, 2)), rng.dirichlet(np.ones(20))
    unmixing, rest = np.eye(2) + rng.normal(size=(2, 2)) / 3, rng.uniform(0.7, 1.5, (3, 2))
    log_density = one_group._johnson(np.r_[unmixing.ravel(), rest.ravel(), 0, 0], Z, shares)[0]
    sources = stats.johnsonsu.logpdf(Z @ unmixing + rest[0], *rest[1:]).sum(axis=1)
    assert_allclose(log_density, sources + np.log(abs(np.linalg.det(unmixing))))
    vector = np.r_[unmixing.ravel(), rest.ravel(), 0.3, 0.9]
    gradient = one_group._johnson(vector, Z, shares)[1]
    slopes = optimize.approx_fprime(vector, lambda v: shares @ one_group._johnson(v, Z, shares)[0])
    assert_allclose(gradient, slopes, atol=1e-5)


def test_the_flattest_source_is_a_density_with_one_peak():
    x = np.linspace(-30, 30, 60_001)
    density = np.exp(one_group._johnson(np.array([0.2, 0, 0, 3, 1]), x[:, None], 0 * x)[0])
    assert_allclose(density.sum() * (x[1] - x[0]), 1)
    assert (np.diff(density[x >= 0]) <= 1e-15).all()


def test_profiles_hold_medians_and_areas_under_the_curve():
    rng, groups = np.random.default_rng(0), np.arange(303) % 3
    X = rng.normal(size=(303, 5)).round(1) + 3 * np.eye(5)[groups] * [1, -1, 1, 0, 0]
    columns = Columns(np.ones(5, bool), np.zeros(5), np.ones(5), ())
    found = find_profiles(Block(X), groups, 3, columns)
    for g in range(3):
        assert found.columns[g, 0] == g
        assert_allclose(found.higher[g, 0], roc_auc_score(groups == g, X[:, g]))
        assert found.inside[g, 0] == np.median(X[groups == g, g])
        assert abs(found.outside[g, 0] - np.median(X[groups != g, g])) < 0.11

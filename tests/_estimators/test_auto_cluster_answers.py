"""The first tables that a stranger gives to AutoCluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_digits, make_circles, make_moons
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.pipeline import make_pipeline

import msdbfa
from msdbfa import AutoCluster, inference

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def auto(*args, **options):
    return AutoCluster(*args, random_state=0, **options)


def two_groups(n, p, gap=4.0, seed=0):
    """Return two groups that differ in the first two of p normal columns."""
    rng = np.random.default_rng(seed)
    z, X = rng.integers(0, 2, n), rng.normal(size=(n, p))
    X[:, :2] += gap * z[:, None]
    return pd.DataFrame(X, columns=[f"x{j}" for j in range(p)])


def test_benign_and_malignant_are_not_one_cluster():
    X, y = load_breast_cancer(return_X_y=True)
    assert ari(y, AutoCluster(random_state=0).fit_predict(X)) > 0.5


@pytest.mark.parametrize("n_clusters", ["auto", 10])
def test_principal_components_are_not_dropped_as_noise(n_clusters):
    X, y = load_digits(return_X_y=True)
    steps = make_pipeline(PCA(20, random_state=0), AutoCluster(n_clusters, random_state=0))
    assert ari(y, steps.fit_predict(X)) > 0.6


@pytest.mark.parametrize("n", [1000, 5000])
@pytest.mark.parametrize("shape", ["moons", "rings"])
def test_curved_groups_with_thousands_of_rows(shape, n):
    if shape == "moons":
        X, y = make_moons(n, noise=0.05, random_state=0)
    else:
        X, y = make_circles(n, noise=0.05, factor=0.5, random_state=0)
    assert ari(y, AutoCluster(random_state=0).fit(X).labels_) > 0.95


def test_a_cluster_of_several_components_is_one_cluster_in_every_result(tmp_path):
    X, moon = make_moons(600, noise=0.05, random_state=0)
    found = auto().fit(X)
    clusters, by_component = found.component_clusters_, found.estimator_.predict_proba(X)
    assert found.n_clusters_ == 2 < len(clusters) and ari(moon, found.labels_) > 0.98
    assert_array_equal(found.predict(X), found.labels_)
    assert_array_equal(clusters[found.estimator_.predict(X)], found.labels_)
    memberships = found.predict_proba(X)
    assert_allclose(memberships[:, 0], by_component[:, clusters == 0].sum(axis=1))
    assert_allclose(found.means_, memberships.T @ X / memberships.sum(axis=0)[:, None], atol=1e-4)
    drawn, drawn_clusters = found.sample(500)
    assert np.mean(found.predict(drawn) == drawn_clusters) > 0.97
    assert inference.standard_errors(found, X)["means_"].shape == (2, 2)
    assert f"{len(clusters)} components in all" in " ".join(found.summary().split())
    found.save(tmp_path / "model.npz")
    assert_array_equal(msdbfa.load(tmp_path / "model.npz").predict(X), found.labels_)


@pytest.mark.parametrize("seed", [0, 3])
def test_textbook_latent_profiles_are_not_one_cluster(seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(3, 500, p=[0.5, 0.3, 0.2])
    X = rng.normal(size=(500, 6)) + 1.3 * kind[:, None]
    assert AutoCluster(random_state=0).fit(X).n_clusters_ > 1


def test_the_column_that_parts_known_classes_is_not_noise():
    rng = np.random.default_rng(0)
    z, X = rng.integers(0, 2, 400), rng.normal(size=(400, 14))
    X[:, 0] += 2.2 * z
    X[:, 2] = 0.8 * X[:, 1] + 0.6 * X[:, 2]
    labels = np.where(np.arange(400) < 200, z, -1)
    assert np.mean(auto(2).fit(X, labels=labels).labels_[200:] == z[200:]) > 0.8


@pytest.mark.parametrize(("p", "size"), [(8, 15), (8, 25), (16, 15)])
def test_a_small_distant_group_is_found_beside_large_ones_and_noise(p, size):
    X, is_far = two_groups(1000, p), np.arange(1000) < size
    X.loc[is_far, "x2"] += 12
    labels = auto().fit(X).labels_
    assert ari(is_far, labels == labels[0]) > 0.9


def test_three_groups_along_one_column_among_noise():
    rng = np.random.default_rng(0)
    z, X = rng.integers(0, 3, 300), rng.normal(size=(300, 14))
    X[:, 0] += 4 * z
    assert ari(z, auto().fit(X).labels_) > 0.8


def test_two_plain_groups_in_five_thousand_rows():
    rng = np.random.default_rng(0)
    z, X = rng.integers(0, 2, 5000), rng.normal(size=(5000, 5))
    X[:, 0] += 3 * z
    assert auto().fit(X).n_clusters_ == 2


def test_weak_evidence_for_one_group_comes_with_the_best_split():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2))
    fits = [
        auto().fit(X + np.outer(np.arange(150) % 2, [gap, 0])) for gap in np.arange(2, 4.5, 0.2)
    ]
    assert fits[0].n_clusters_ == 1 and fits[-1].n_clusters_ == 2
    weakest = min((fit for fit in fits if fit.n_clusters_ == 1), key=lambda fit: fit.agreement_)
    assert "The evidence is weak. The best split has" in " ".join(weakest.summary().split())

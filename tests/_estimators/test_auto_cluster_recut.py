"""Other clusters for a fitted AutoCluster: with_clusters and merged."""

import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score as ari

import msdbfa
from catalogue import normal_groups, with_holes
from msdbfa import AutoCluster, inference, plot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def families(n=600):
    """Return three distant pairs of nearby groups, with the six groups' numbers."""
    X, truth = normal_groups(0, [n // 6] * 6, [0] * 6, 4)
    X += 30 * np.eye(4)[truth // 2] + 7 * np.eye(4)[3] * (truth % 2)[:, None]
    return pd.DataFrame(X, columns=list("abcd")), truth


X, TRUTH = families()


@pytest.fixture(scope="module")
def found():
    return AutoCluster(6, random_state=0).fit(X)


@pytest.fixture(scope="module")
def merged(found):
    first, second, _, _, fifth, _ = found.labels_[::100].tolist()
    return found.merged({"T": [first, second], "B": [fifth]})


def copies(model, folder):
    model.save(folder / "model.npz")
    return msdbfa.load(folder / "model.npz"), pickle.loads(pickle.dumps(model))


def test_fewer_clusters_are_a_whole_new_fit(found, tmp_path):
    before = pickle.dumps(found)
    three = found.with_clusters(X, 3)
    assert pickle.dumps(found) == before and three.n_clusters == three.n_clusters_ == 3
    assert ari(TRUTH // 2, three.labels_) == ari(found.labels_at(3), three.labels_) == 1
    assert_allclose(three.means_, X.groupby(three.labels_).mean(), atol=1e-6)
    assert set(three.profile(X)["cluster"]) == {0, 1, 2} and "You chose" in three.summary()
    for copy in copies(three, tmp_path):
        assert_array_equal(copy.predict(X), three.labels_)
        assert ari(TRUTH, copy.with_clusters(X, 6).labels_) > 0.98


def test_subclusters_and_still_more_clusters(found):
    fine = found.with_clusters(X, "subclusters")
    assert fine.n_clusters_ == found.subclusters_.max() + 1
    assert ari(found.subclusters_, fine.labels_) > 0.8
    finer = found.with_clusters(X, fine.n_clusters_ + 3)
    assert len(np.unique(finer.labels_)) == finer.n_clusters_ == fine.n_clusters_ + 3
    assert_array_equal(finer.predict(X), finer.labels_)
    assert not found.with_clusters(X, 1).labels_.any()


def test_a_large_table_with_missing_values_and_weights_in_dask():
    rows, truth = families(12_000)
    rows, weights = with_holes(rows.to_numpy(), 0.02), 1.0 + np.arange(12_000) % 2
    found = AutoCluster(6, random_state=0).fit(rows, sample_weight=weights)
    three = found.with_clusters(da.from_array(rows, (5000, -1)), 3, sample_weight=weights)
    assert ari(truth // 2, np.asarray(three.labels_)) > 0.99
    with pytest.raises(ValueError, match="Pass the same sample_weight"):
        found.with_clusters(rows, 3)


def test_every_kind_of_column_and_a_code():
    rng = np.random.default_rng(0)
    table = X.assign(
        ward=np.array(list("xyz"))[
            np.where(rng.random(600) < 0.8, TRUTH // 2, rng.integers(3, size=600))
        ],
        pain=np.digitize(TRUTH / 2 + rng.normal(size=600), [0, 1, 2]),
        dose=np.maximum(rng.normal(TRUTH % 2), 0),
        age=np.where(rng.random(600) < 0.05, -999, rng.normal(50, 9, 600)),
    )
    found = AutoCluster(6, random_state=0).fit(table)
    three = found.with_clusters(table, 3)
    assert ari(TRUTH // 2, three.labels_) == 1 and three.column_kinds_ == found.column_kinds_
    pairs = {str(g): np.unique(found.labels_[three.labels_ == g]) for g in range(3)}
    joined = found.merged(pairs)
    assert_allclose(
        joined.level_probabilities_["ward"], three.level_probabilities_["ward"], atol=1e-6
    )
    assert_allclose(joined.feature_importances_, three.feature_importances_, atol=1e-6)


@pytest.mark.parametrize(
    ("table", "n_clusters", "message"),
    [
        (X[:-1], 3, "the table that was fitted"),
        (X + 1, 3, "the table that was fitted"),
        (X, 0, "n_clusters must be an integer"),
        (X, "leaves", "subclusters"),
    ],
)
def test_a_bad_recut_is_named(found, table, n_clusters, message):
    with pytest.raises(ValueError, match=message):
        found.with_clusters(table, n_clusters)


def test_merged_clusters_come_first_and_the_others_follow(found, merged):
    assert list(merged.classes_) == ["T", "B"] and merged.n_clusters_ == 5 < found.n_clusters_
    first, second, third, fourth, fifth, sixth = found.labels_[::100].tolist()
    numbers = np.empty(6, int)
    numbers[[first, second, fifth, *sorted([third, fourth, sixth])]] = [0, 0, 1, 2, 3, 4]
    assert_array_equal(merged.labels_, numbers[found.labels_])
    assert_array_equal(merged.predict(X), merged.labels_)
    assert_allclose(merged.predict_proba(X), found.predict_proba(X) @ np.eye(5)[numbers])
    assert merged.score(X) == found.score(X) and (merged.certainty_ >= found.certainty_).all()


def test_a_merged_cluster_has_the_moments_of_its_rows(merged):
    memberships = merged.predict_proba(X)[:, 0]
    assert merged.weights_[0] == pytest.approx(memberships.mean())
    assert_allclose(merged.means_[0], np.average(X, axis=0, weights=memberships), atol=1e-6)
    assert_allclose(merged.covariances_[0], np.cov(X.T, aweights=memberships, ddof=0), atol=1e-5)


def test_the_tree_joins_a_merged_cluster_first(found, merged):
    assert hierarchy.is_monotonic(merged.linkage_)
    assert ari(found.subclusters_, merged.subclusters_) == 1
    cut = hierarchy.fcluster(merged.linkage_, 5, "maxclust")
    assert ari(merged.labels_, cut[merged.subclusters_]) == 1


def test_names_show_in_the_summary_the_tables_and_the_plots(merged, tmp_path):
    summary = merged.summary()
    mean = f"{X.a[merged.labels_ == 0].mean():.6g}"
    assert "0 (T)" in summary and "You merged" in summary and mean[:5] in summary
    assert {"T", "B"} < set(merged.profile(X)["name"])
    assert {"T", "B"} < set(inference.compare_outcomes(merged, X, X.a).table()["name"])
    assert {"T", "B"} < {text.get_text() for text in plot.tree(merged).texts}
    for copy in copies(merged, tmp_path):
        assert copy.summary() == summary
        again = copy.merged({"lymphocytes": ["T", "B"]})
        assert_array_equal(again.labels_, np.maximum(merged.labels_ - 1, 0))


def test_known_classes_keep_their_names():
    names = np.where(np.arange(600) % 50 == 0, np.array(list("uv") + [""] * 4)[TRUTH], "")
    found = AutoCluster(6, random_state=0).fit(X, labels=names)
    assert list(found.merged({"w": [2, 3]}).classes_) == ["w", "u", "v"]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([[0, 1]], "must map names"),
        ({"T": [0, 6]}, "0 to 5; got 6"),
        ({"T": []}, "must list clusters"),
        ({"T": [0, 1], "B": [1]}, "Cluster 1 is in both 'T' and 'B'"),
        ({3: [0]}, "name must be text"),
    ],
)
def test_a_bad_merger_is_named(found, groups, message):
    with pytest.raises(ValueError, match=message):
        found.merged(groups)


def test_a_model_of_an_earlier_release_says_that_it_has_no_candidates():
    old = msdbfa.load(Path(__file__).parents[1] / "saved" / "v3-AutoCluster.npz")
    with pytest.raises(ValueError, match="Fit it again"):
        old.merged({"T": [0, 1]})

"""warm_start and partial_fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from catalogue import everything, groups, name_of, with_holes
from msdbfa import MGHFA, MSDBFA, MTFA

MIXTURES = everything()[:-1]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", MIXTURES, ids=name_of)
def test_a_warm_start_goes_on(estimator):
    X = groups(300, 5)[0]
    model, ends = clone(estimator).set_params(warm_start=True, max_iter=2), []
    for _ in range(3):
        ends.append(model.fit(X).history_[-1])
        assert model.n_iter_ <= 2
    labels = model.labels_
    assert ends[0] < ends[1] < ends[2] and len(model.fit_report_.starts) == 1
    best = model.set_params(max_iter=5000).fit(X).history_[-1]
    assert best > ends[2] and model.converged_ and np.mean(model.labels_ == labels) > 0.98
    assert model.fit(X).n_iter_ < 15 and model.history_[-1] > best - 0.05


def test_a_warm_start_takes_new_rows_and_factors_but_no_other_model():
    X = groups(300, 6)[0]
    model = MSDBFA(2, warm_start=True, random_state=0).fit(X[::2])
    assert model.set_params(n_factors=2, df=7).fit(X).loadings_.shape == (2, 6, 2)
    assert list(model.df_) == [7, 7]
    with pytest.raises(ValueError, match="Column 0 is left out"):
        model.fit(X * (np.arange(6) > 0))
    with pytest.raises(ValueError, match="warm_start=False"):
        model.set_params(n_components=3).fit(X)


@pytest.mark.parametrize("estimator", MIXTURES, ids=name_of)
def test_ten_batches_are_as_good_as_one_fit(estimator):
    rng = np.random.default_rng(0)
    X = with_holes(rng.permutation(groups(14_000, 5, gap=2.0)[0]), 0.03)
    model, sizes = clone(estimator), []
    for batch in np.split(X[:10_000], 10):
        # The history is of the last batch alone, and as long as that took.
        sizes.append(len(pickle.dumps(model.partial_fit(batch))) - model.history_.nbytes)
    whole = clone(estimator).fit(X[:10_000])
    assert model.score(X[10_000:]) > whole.score(X[10_000:]) - 0.01
    assert model.n_samples_seen_ == 10_000 and max(sizes[1:]) < 1.01 * sizes[1]


def test_a_batch_counts_for_its_rows_alone():
    X = np.random.default_rng(0).normal(size=(900, 3))
    model = MTFA(df=np.inf, tol=1e-6, random_state=0).fit(X)
    model.partial_fit(X[:1] + 1, sample_weight=[100])
    expected = (900 * X.mean(axis=0) + 100 * (X[0] + 1)) / 1000
    standard_error = 1 / np.sqrt(1000)
    np.testing.assert_allclose(model.means_[0], expected, atol=standard_error / 3)


def test_batches_keep_their_classes_and_columns():
    X, y = groups()
    frame, names = pd.DataFrame(X, columns=list("abcd")).assign(e=1.0), np.array(["u", "v"])[y]
    with pytest.warns(UserWarning, match="constant"):
        model = MSDBFA(2, random_state=0).partial_fit(frame[::2], labels=names[::2])
    assert_array_equal(model.partial_fit(frame[-9:], labels=names[-9:]).labels_, 1)
    assert list(model.classes_) == ["u", "v"] and (model.predict(frame) == y).all()
    with pytest.warns(UserWarning, match="'e' was constant"):
        model.partial_fit(frame.assign(e=2.0))
    with pytest.raises(ValueError, match="more classes"):
        model.partial_fit(frame[:1], labels=["w"])
    with pytest.raises(ValueError, match="feature names"):
        model.partial_fit(frame[list("edcba")])
    assert model.n_samples_seen_ == 120 + 9 + 240


def test_rows_added_one_at_a_time_keep_the_moments():
    X = np.random.default_rng(0).normal(size=(250, 3))
    model = MSDBFA(1, random_state=0).partial_fit(X[:100])
    for row in X[100:]:
        model.partial_fit(row[None])
    np.testing.assert_allclose(np.diag(model.covariances_[0]), X.var(axis=0), rtol=0.2)
    np.testing.assert_allclose(model.means_[0], X.mean(axis=0), atol=0.1)


def test_a_batch_of_identical_rows_does_not_regroup_the_others():
    rng = np.random.default_rng(0)
    y, centres = rng.integers(0, 3, 1000), np.array([[0, 0, 0, 0], [7, 0, 0, 0], [0, 7, 0, 0]])
    X = 0.7 * rng.gamma(3, size=(1000, 4)) + 0.7 * rng.normal(size=(1000, 1)) + centres[y]
    model = MSDBFA(3, 1, random_state=0).fit(X)
    with pytest.warns(UserWarning, match="duplicates"):
        model.partial_fit(np.tile(X[0], (200, 1)))
    assert adjusted_rand_score(y, model.predict(X)) > 0.9


def test_the_summary_tells_the_last_batch_from_all_the_rows():
    X = np.random.default_rng(0).permutation(groups(600)[0])
    text = MSDBFA(2, random_state=0).partial_fit(X[:500]).partial_fit(X[500:]).summary()
    assert "600 rows" in text and "The last batch has 100 rows" in text and "BIC" not in text


def test_an_update_that_stops_early_says_so():
    X = np.random.default_rng(0).permutation(groups(600)[0])
    model = MGHFA(2, random_state=0).partial_fit(X[:300])
    assert model.partial_fit(X[300:450]).converged_
    with pytest.warns(UserWarning, match="did not converge"):
        model.set_params(max_iter=1).partial_fit(X[450:] + 1)

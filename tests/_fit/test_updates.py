"""warm_start and partial_fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from catalogue import everything, groups, name_of, with_holes
from msdbfa import MSDBFA, MTFA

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

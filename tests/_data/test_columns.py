"""Units, ties, and columns that are left out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from catalogue import (
    everything,
    finds,
    groups,
    is_finite,
    name_of,
    normal_groups,
    winner,
    with_holes,
)
from msdbfa import MSDBFA

X, Y = groups()


NAMES = ["a", "b", "c", "d"]


@pytest.fixture(params=everything(), ids=name_of)
def estimator(request):
    return clone(request.param)


def test_units_only_shift_the_likelihood(estimator):
    units = np.array([1e-9, 1e9, 1.0, 1e3])
    if name_of(estimator) == "MGHFA":  # on its ridge, rounding decides where the default tol stops
        estimator.set_params(tol=1e-5)
    plain, scaled = clone(estimator).fit(X), estimator.fit(X * units + [0, 0, 1e7, -1e7])
    assert_array_equal(scaled.labels_, plain.labels_)
    shift = winner(scaled).log_likelihood_ - winner(plain).log_likelihood_
    assert_allclose(shift, -len(X) * np.log(units).sum(), atol=0.02)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [(7.0, "constant"), (np.nan, "entirely missing"), (X[:, 1], "linear function of 'b'"),
     (X[:, 0] - 2 * X[:, 3], "linear function of 'a', 'd'")],
    ids=["constant", "missing", "duplicate", "difference"],
)  # fmt: skip
def test_a_useless_column_is_left_out(estimator, extra, reason):
    frame = pd.DataFrame(X, columns=NAMES).assign(extra=extra)
    with pytest.warns(UserWarning, match=f"'extra' .*{reason}") as caught:
        estimator.fit(frame)
    assert len(caught) == 1 and is_finite(estimator) and "extra" in estimator.summary()
    assert_array_equal(estimator.predict(frame), clone(estimator).fit_predict(X))
    assert estimator.sample(5)[0].shape == (5, 5)


def test_a_rounded_total_is_left_out():
    with pytest.warns(UserWarning, match="column 0 .*linear"):
        MSDBFA(2).fit(np.column_stack([X.sum(axis=1), X]).round(2))


def test_heavy_ties(estimator):
    tied = np.column_stack([np.round(X[:, :3] / 3), np.maximum(X[:, 3], np.quantile(X[:, 3], 0.3))])
    assert is_finite(estimator.fit(tied)) and finds(estimator, Y)


def length_in_two_units():
    """Return groups that differ in column 0 and its multiple, whole and with holes in column 0."""
    rows, truth = normal_groups(0, [150, 150], [[0, 0, 0, 0], [10, 0, 0, 0]], 4)
    whole = np.column_stack([rows, 2.54 * rows[:, 0]])
    holed = whole.copy()
    holed[::3, 0] = np.nan
    return whole, holed, truth


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_copy_stands_in_for_its_missing_source(estimator):
    whole, holed, truth = length_in_two_units()
    expected = clone(estimator).fit(whole)
    assert finds(estimator.fit(holed), truth)
    assert_allclose(winner(estimator).log_likelihood_, winner(expected).log_likelihood_, atol=0.1)
    assert_allclose(expected.score_samples(holed), expected.score_samples(whole), atol=1e-4)
    assert_allclose(expected.impute(holed), whole, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Left out")
def test_imputed_parts_add_up_to_their_observed_total():
    whole = np.column_stack([X, X.sum(axis=1)])
    holed = np.column_stack([with_holes(X, 0.2), whole[:, -1]])
    filled = MSDBFA(2, random_state=0).fit(whole).impute(holed)
    lone = np.isnan(holed).sum(axis=1) == 1
    assert_allclose(filled[lone], whole[lone], atol=1e-9)
    assert_allclose(filled[:, :4].sum(axis=1), whole[:, -1], atol=1e-9)


def test_messages_use_names_that_are_numbers():
    frame = pd.DataFrame(X, columns=[2019, 2020, 2021, 2022])
    frame[2021] = 1.0
    with pytest.warns(UserWarning, match=r"column 2021 \(constant"):
        assert "2022" in MSDBFA(2, random_state=0).fit(frame).summary()

"""Components with few rows."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

from catalogue import MODELS, finds, groups, name_of, normal_groups
from msdbfa import MFA, MSDBFA, MTFA


def test_a_collapsing_start_is_dropped():
    X, y = groups()
    X[:3] = X.mean(axis=0) + [30, 30, 30, 30] + 1e-3 * np.eye(3, 4)  # k-means makes these a group
    with warnings.catch_warnings(action="error"):
        model = MFA(2, random_state=0).fit(X)
    assert adjusted_rand_score(y[3:], model.labels_[3:]) == 1


def test_a_small_group_cannot_shrink_onto_one_row():
    X, _ = groups(80, 12, df=1.0)
    model = MTFA(2, random_state=0).fit(X[:48])
    assert model.df_[model.weights_.argmin()] > 2


def test_wide_data_do_not_collapse_onto_a_row():
    X, y = groups(60, 600, gap=1.0, df=4.0)
    model = MSDBFA(2, random_state=0).fit(X)
    assert adjusted_rand_score(y, model.labels_) == 1
    assert np.median(model.noise_variance_, axis=1).min() > 0.1


@pytest.mark.parametrize("cls", [cls for cls in MODELS if hasattr(cls(), "df")], ids=name_of)
@pytest.mark.parametrize(
    ("kind", "bound", "side"), [("uniform", 200, "upper"), ("wild", 1, "lower")]
)
def test_df_ends_at_its_bound(cls, kind, bound, side):
    rng = np.random.default_rng(0)
    wild = rng.normal(size=(800, 4)) / np.sqrt(rng.chisquare(0.5, (800, 1)))
    with warnings.catch_warnings(action="error"):
        model = cls(random_state=0).fit(wild if kind == "wild" else rng.random((800, 4)))
    assert_allclose(model.df_, bound, rtol=1e-3)
    assert f"df is at its {side} bound" in model.summary()


def test_normal_data_reach_the_upper_bound():
    half = np.random.default_rng(1).normal(size=(1000, 4))
    assert MTFA().fit(half).df_[0] > 60


def test_a_column_saturated_at_both_ends_gets_no_spike():
    X, truth = normal_groups(0, [400, 400], [0, 5], 4)
    X[:, 0] = np.clip(np.random.default_rng(1).normal(size=800), -0.6, 0.6)
    model = MSDBFA(2, random_state=0).fit(X)
    assert finds(model, truth) and (model.noise_variance_[:, 0] > 1e-3 * X[:, 0].var()).all()


def test_a_low_df_does_not_carry_tied_columns_under_their_floor():
    rng = np.random.default_rng(0)
    X, truth = normal_groups(0, [150, 150], [0, 4], 60)
    X[:150, :40] = 0
    X[rng.integers(0, 150, 40), np.arange(40)] = 1e-3
    model = MSDBFA(2, random_state=0).fit(X)
    assert finds(model, truth) and model.df_[model.labels_[0]] > 8

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from catalogue import everything, groups, name_of, with_holes
from msdbfa import MFA, MTFA

X = groups()[0]


@pytest.mark.parametrize("estimator", everything(), ids=name_of)
def test_it_is_uniform_on_the_models_own_rows_with_any_holes(estimator):
    model = clone(estimator).fit(X)
    rows = model.sample(6000, random_state=1)[0]
    rows[3000:4500, 0] = rows[4500:, 1:] = np.nan
    chances = model.tail_probability(rows)
    for part in np.split(chances, [3000, 4500]):
        assert stats.kstest(part, "uniform").statistic < 0.05
    assert 0.005 < np.mean(chances < 0.01) < 0.016


def test_one_t_component_gives_the_f_law():
    model, rows = MTFA(df=5).fit(X[:120]), X[:120] * np.linspace(1, 3, 120)[:, None]
    scale = model.loadings_[0] @ model.loadings_[0].T + np.diag(model.noise_variance_[0])
    gaps = rows - model.locations_
    expected = stats.f.sf(np.sum(gaps @ np.linalg.inv(scale) * gaps, axis=1) / 4, 4, 5)
    assert_allclose(model.tail_probability(rows), expected, rtol=0.15, atol=3e-4)


def test_it_ranks_far_rows_and_takes_each_alone():
    model = MFA(2, random_state=0).fit(X)
    chances = model.tail_probability(X[0] + np.geomspace(20, 1e90, 60)[:, None])
    assert chances.min() > 0 and (np.diff(chances) < 0).all()
    rows = np.vstack([with_holes(X[:20], 0.3), np.full(4, np.nan)])
    chances = model.tail_probability(rows)
    assert chances[-1] == 1
    assert_array_equal(model.tail_probability(da.from_array(rows, (7, -1))).compute(), chances)


@pytest.mark.parametrize("observed", [4, 2])
def test_small_chances_of_one_t_component_are_f_tails(observed):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(3000, 4)) + rng.normal(size=(3000, 1))
    model = MTFA(1, random_state=0).fit(normal / np.sqrt(rng.chisquare(5, (3000, 1)) / 5))
    scale = model.loadings_[0] @ model.loadings_[0].T + np.diag(model.noise_variance_[0])
    offsets = np.outer(np.geomspace(6, 60, 12), [1, 0, 0, 0])
    distances = offsets[:, 0] ** 2 * np.linalg.inv(scale[:observed, :observed])[0, 0]
    offsets[:, observed:] = np.nan
    assert_allclose(
        model.tail_probability(model.locations_[0] + offsets),
        stats.f.sf(distances / observed, observed, model.df_[0]),
        rtol=0.1 if observed == 4 else 0.2,
    )


def test_a_jump_in_a_constant_or_derived_column_is_an_outlier():
    rows = np.column_stack([X, np.zeros(len(X)), X[:, 0] + X[:, 1]])
    with pytest.warns(UserWarning, match="Left out"):
        model = MFA(2, random_state=0).fit(rows)
    assert np.median(model.tail_probability(rows)) > 0.3
    for column in (4, 5):
        assert model.tail_probability(rows[:5] + 3 * np.eye(6)[column]).max() < 1e-6

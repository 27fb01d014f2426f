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

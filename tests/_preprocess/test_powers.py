"""The power transforms, against SciPy and finite differences."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from msdbfa._preprocess.powers import Powers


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

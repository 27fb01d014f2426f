import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from msdbfa._core.normal import scaled_cdf_and_ratio


def evaluate(a):
    scaled, ratio = np.empty_like(a), np.empty_like(a)
    scaled_cdf_and_ratio(a, scaled, ratio)
    return scaled, ratio


def test_left_side_matches_erfcx(kernel):
    a = -np.concatenate([np.linspace(0, 40, 4000), np.geomspace(1e-12, 1e29, 400)])
    scaled, ratio = evaluate(a)
    expected = special.erfcx(-a / np.sqrt(2)) / 2
    assert_allclose(scaled, expected, rtol=5e-14)
    assert_allclose(ratio, 1 / (np.sqrt(2 * np.pi) * expected), rtol=5e-14)


def test_right_side_matches_ndtr(kernel):
    a = np.linspace(0, 24, 4000)
    scaled, ratio = evaluate(a)
    assert_allclose(scaled, special.ndtr(a), rtol=5e-14)
    assert_allclose(ratio, np.exp(-a * a / 2) / np.sqrt(2 * np.pi) / special.ndtr(a), rtol=1e-13)


def test_huge_arguments_stay_finite(kernel):
    scaled, ratio = evaluate(np.array([1e160, np.inf, 1e300, 50, -1e160, -1e300, -1e40, -1e31]))
    assert_allclose(scaled[:4], 1, rtol=1e-15)
    assert_allclose(ratio, [0, 0, 0, 0, 1e160, 1e300, 1e40, 1e31], atol=1e-100)
    assert np.all(scaled > 0)

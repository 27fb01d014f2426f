"""Densities of components whose skewness and loadings are huge beside their noise."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from msdbfa import MGHFA, MSTFA, MatrixMixture
from msdbfa._model.parameters import Parameters

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def with_a_wild_value(seed, value, p=4):
    rng = np.random.default_rng(seed)
    groups = rng.integers(2, size=200)
    X = 2 * rng.normal(size=(2, p))[groups] + rng.normal(size=(200, p))
    X[0, 0] = value
    return X


@mpmath.workdps(60)
def exact_log_density(model, x):
    """Return that of one generalised hyperbolic component, from its Bessel functions."""
    loadings, skewness, loc, x = (
        mpmath.matrix(array.tolist())
        for array in (model.loadings_[0], model.skewness_[0], model.locations_[0], x)
    )
    scale = loadings * loadings.T + mpmath.diag(model.noise_variance_[0].tolist())
    order, chi, psi = map(mpmath.mpf, model.mixing_[0])

    def product(a, b):
        return (a.T * mpmath.lu_solve(scale, b))[0]

    def log_integral(order, chi, psi):
        return mpmath.log(
            (chi / psi) ** (order / 2) * mpmath.besselk(order, mpmath.sqrt(chi * psi))
        )

    distance, length = product(x - loc, x - loc), product(skewness, skewness)
    return float(
        log_integral(order - len(x) / 2, chi + distance, psi + length)
        - log_integral(order, chi, psi)
        + product(x - loc, skewness)
        - mpmath.log(mpmath.det(2 * mpmath.pi * scale)) / 2
    )


@pytest.mark.parametrize("size", [1e3, 1e6, 1e8])
def test_a_huge_skewness_along_huge_loadings_is_scored_exactly(kernel, size):
    model = MGHFA(1, 1, random_state=0).fit(with_a_wild_value(0, 0.0))
    direction, rng = np.array([0.3, -1.1, 0.7, 0.9]), np.random.default_rng(0)
    model.loadings_ = size * direction.reshape(1, 4, 1)
    model.skewness_ = 3 * size * direction[None] + rng.normal(size=4)
    X = model.sample(5)[0]
    assert_allclose(model.score_samples(X), [exact_log_density(model, x) for x in X], atol=1e-5)


@pytest.mark.parametrize("value", [1e8, 1e10])
@pytest.mark.parametrize("seed", range(8))
def test_a_fit_beside_a_wild_value_gains_nothing_from_rounding(seed, value):
    X = with_a_wild_value(seed, value)
    model = MGHFA(1, 1, random_state=0).fit(X)
    expected = [exact_log_density(model, x) for x in X[:4]]
    assert_allclose(model.score_samples(X[:4]), expected, rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_no_density_of_matrices_is_above_what_the_noise_floor_allows(seed):
    X = with_a_wild_value(seed, 1e14, 6).reshape(-1, 2, 3)
    model = MatrixMixture(1, 1, law="skew-t", random_state=0).fit(X)
    # A deviation of 0.01 in every cell would give about 22, and these rows vary by 1.
    assert model.score_samples(X).max() < 22


def test_the_bound_on_the_skewness_leaves_other_fits_alone_and_has_the_right_slopes():
    fitted = MSTFA(1, 1, random_state=0).fit(with_a_wild_value(0, 0.0))
    model, parameters = fitted._mixture.model, fitted._fitted_model().predictor.parameters.copy()
    assert model.penalty(parameters) == 0
    parameters.skewness[0, :, 0] = [5e4, -4e4, 3e4, 1e4]
    penalty, slopes = model.penalty_and_slopes(parameters)
    assert penalty > 0
    for k in range(parameters.table.shape[1]):
        step = np.zeros_like(parameters.table)
        step[0, k] = 1e-6 * max(abs(parameters.table[0, k]), 1e-3)
        up, down = (Parameters(parameters.table + h, parameters.dimensions) for h in (step, -step))
        difference = (model.penalty(up) - model.penalty(down)) / (2 * step[0, k])
        assert slopes[0, k] == pytest.approx(difference, rel=1e-4)

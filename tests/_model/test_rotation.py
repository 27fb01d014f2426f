"""The rotation of the loadings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from catalogue import FACTOR_MODELS, name_of, wine
from msdbfa import MSDBFA
from msdbfa._model.rotation import varimax


def test_varimax_recovers_simple_structure():
    simple = np.kron(np.diag([3.0, 2.0, 1.0]), np.ones((3, 1)))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    assert_allclose(varimax(simple @ turn), simple, atol=1e-8)


@pytest.mark.parametrize("cls", FACTOR_MODELS, ids=name_of)
def test_varimax_turns_the_scores_and_keeps_the_likelihood(cls):
    X = wine()[0] * np.arange(1, 14)
    model = cls(3, 2, tol=1, random_state=0).fit(X)
    rotated = model.varimax()
    assert not np.allclose(rotated.loadings_, model.loadings_)
    assert_allclose(rotated.score_samples(X), model.score_samples(X), atol=1e-5)
    before, after = (
        np.einsum("ija,ia->ij", m.loadings_[m.predict(X)], m.transform(X)) for m in (model, rotated)
    )
    assert_allclose(after, before, atol=1e-3)


def test_loadings_have_a_fixed_rotation():
    X, _ = wine()
    for loadings in MSDBFA(3, 3, random_state=0).fit(X).loadings_:
        gram = loadings.T @ loadings
        assert_allclose(gram, np.diag(np.sort(gram.diagonal())[::-1]), atol=1e-9)
        assert (loadings[np.abs(loadings).argmax(axis=0), range(3)] > 0).all()


def test_kaisers_normalisation_is_the_optimum_of_the_unit_rows():
    model = MSDBFA(1, 3, random_state=0).fit(wine()[0])

    def asymmetry(loadings):
        """The gradient of the criterion along a rotation, which is 0 at its optimum."""
        unit = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
        slopes = unit.T @ (unit**3 - unit * np.mean(unit**2, axis=0))
        return np.abs(slopes - slopes.T).max()

    assert asymmetry(model.varimax().loadings_[0]) > 0.01
    assert asymmetry(model.varimax(normalize=True).loadings_[0]) < 1e-4

"""What every mixture does with its attributes and parameters."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from catalogue import MODELS, everything, groups, name_of
from msdbfa import MCFUSTFA
from msdbfa._fit.problem import Problem

X, _ = groups(600)


@pytest.mark.parametrize("estimator", everything(), ids=name_of)
def test_a_fit_that_stops_leaves_the_last_one_whole(estimator, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    model = clone(estimator).fit(X)
    before = model.score_samples(X)
    with pytest.raises(ValueError, match="infinity"):
        model.fit(np.full((9, 7), np.inf))
    monkeypatch.setattr(Problem, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:, :3])
    assert_array_equal(model.score_samples(X), before)


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_replaced_attributes_are_checked(cls):
    model = cls(2, random_state=0).fit(X)
    for name in model._arrays:
        good = getattr(model, name)
        for bad in (
            good[:1],
            good[..., :-1] if good.shape[-1] else good,
            good[None],
            good * np.nan,
        ):
            setattr(model, name, bad)
            for call in (lambda: model.predict(X), lambda: model.impute(X), model.sample):
                with pytest.raises(ValueError, match=name):
                    call()
        setattr(model, name, good)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_components", 0), ("n_components", 2.5), ("n_factors", -1), ("n_factors", 4),
        ("n_skew", 5), ("constraints", "UUX"), ("df", 0), ("df", "each"), ("df", np.nan),
        ("skew_penalty", -1), ("algorithm", "em"), ("init", "random"), ("init", [0, 1]),
        ("n_init", 0), ("tol", -1), ("max_iter", 0), ("random_state", "a"), ("n_threads", 0),
        ("verbose", "yes"),
    ],
)  # fmt: skip
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        MCFUSTFA(**{name: value}).fit(groups()[0])

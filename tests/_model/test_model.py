"""The constraints, the shared shapes and the penalty."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from catalogue import FACTOR_MODELS, MODELS, groups, name_of, wine
from msdbfa import MFA, MSDBFA, MTFA
from msdbfa._model.model import CONSTRAINTS


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("cls", FACTOR_MODELS, ids=name_of)
def test_constraints_hold(cls, constraints, algorithm):
    G, p, q = 2, 6, 2
    X = groups(200, p, G, q)[0] * np.arange(1, p + 1)
    model = cls(G, q, constraints=constraints, algorithm=algorithm, max_iter=40, random_state=0)
    loadings, noise = model.fit(X).loadings_, model.noise_variance_ / X.var(axis=0, ddof=1)
    held = [np.allclose(*loadings), np.allclose(*noise), np.allclose(noise, noise[:, :1])]
    assert held == [letter == "C" for letter in constraints]
    assert np.diff(model.history_).min(initial=0) > -2e-3
    count = G - 1 + G * p + (p * q - 1) * (1 if held[0] else G)
    count += (1 if held[1] else G) * (1 if held[2] else p)
    assert model.n_parameters_ == count + G * (cls is not MFA) + G * p * (cls not in (MFA, MTFA))


@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
@pytest.mark.parametrize("cls", [cls for cls in MODELS if cls is not MFA], ids=name_of)
def test_df_can_be_shared_or_fixed(cls, algorithm):
    X, _ = groups()
    free, shared, fixed, normal = (
        cls(2, df=df, algorithm=algorithm, tol=0.5, random_state=0).fit(X)
        for df in ("free", "shared", 0.7, np.inf)
    )
    assert shared.df_[0] == shared.df_[1] and free.df_[0] != free.df_[1]
    assert list(fixed.df_) == [0.7, 0.7] and np.isinf(normal.df_).all()
    assert free.n_parameters_ == shared.n_parameters_ + 1 == fixed.n_parameters_ + 2


def test_the_penalty_keeps_skewness_finite():
    X, _ = wine()
    alpha = [
        np.abs(model.skewness_ / np.sqrt(model.noise_variance_)).max()
        for model in (MSDBFA(3, skew_penalty=w, random_state=0).fit(X) for w in (1, 0))
    ]
    assert alpha[0] < 15 and alpha[1] > 30


def test_any_number_of_factors_below_p_works():
    X, y = groups(300, 8)
    assert adjusted_rand_score(y, MSDBFA(2, 7, random_state=0).fit_predict(X)) == 1

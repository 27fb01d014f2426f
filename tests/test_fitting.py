"""The fitting loop: its optima, its two algorithms, the constraints and the starts."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from catalogue import FACTOR_MODELS, MODELS, groups, name_of, objective, wine, with_holes
from msdbfa import MCFUSTFA, MFA, MSDBFA, MSTFA, MTFA
from msdbfa._fit.aecm import aitken_converged
from msdbfa._fit.model import CONSTRAINTS


@pytest.mark.parametrize(("q", "best", "ari"), [(1, -2272.7, 0.93), (2, -2182.6, 0.96)])
def test_wine_reaches_the_reference_objective(kernel, q, best, ari):
    X, y = wine()
    model = MSDBFA(3, q, random_state=0).fit(X)
    assert model.converged_ and objective(model) > best - 1
    assert adjusted_rand_score(y, model.labels_) >= ari
    assert_allclose(model.history_[-1], objective(model), atol=0.2)


def test_wine_does_not_depend_on_the_seed():
    reached = [objective(MSDBFA(3, random_state=seed).fit(wine()[0])) for seed in range(10)]
    assert np.ptp(reached) < 1


@pytest.mark.parametrize(("q", "constraints", "bic"), [(1, "UUU", 5343.6), (2, "CUU", 5318.1)])
def test_mfa_matches_pgmm(q, constraints, bic):
    X, _ = wine()
    assert MFA(3, q, constraints=constraints, random_state=0).fit(X).bic(X) <= bic


@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_fitted_attributes_agree(cls, algorithm):
    X = with_holes(groups()[0], 0.05) * [1, 10, 100, 0.1]
    model = cls(2, algorithm=algorithm, tol=0.05, random_state=0).fit(X)
    assert_allclose(model.log_likelihood_, model.score_samples(X).sum(), rtol=1e-12)
    assert_array_equal(model.labels_, model.predict(X))
    assert model.converged_ and model.n_iter_ == len(model.history_)
    assert np.diff(model.history_).min() > -2e-3
    k, deviance = model.n_parameters_, -2 * model.log_likelihood_
    entropy = -np.log(model.predict_proba(X).max(axis=1)).sum()
    assert_allclose(model.bic(X), deviance + k * np.log(len(X)))
    assert_allclose(model.aic(X), deviance + 2 * k)
    assert_allclose(model.icl(X), model.bic(X) + 2 * entropy)


def test_the_papers_procedure_ascends():
    X, _ = wine()
    options = {"algorithm": "aecm", "init": "kmeans", "skew_penalty": 0, "max_iter": 300}
    with pytest.warns(ConvergenceWarning):
        history = MSDBFA(3, random_state=0, **options).fit(X).history_
    assert np.diff(history).min() > 0 and history[-1] > -2240


def test_both_algorithms_find_one_optimum():
    X, _ = groups(600, 6)
    fits = [MTFA(2, algorithm=name, tol=1e-4, random_state=0).fit(X) for name in ("auto", "aecm")]
    assert_allclose(fits[0].log_likelihood_, fits[1].log_likelihood_, atol=0.02)


def test_aitken_looks_at_the_limit():
    slow, fast = (list(-(rate ** np.arange(3.0)) * 0.5) for rate in (0.999, 0.001))
    assert not aitken_converged(slow, 0.01)  # tiny steps, but 0.5 still to gain
    assert aitken_converged(fast, 0.01)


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


@pytest.mark.parametrize("cls", [MSDBFA, MSTFA, MCFUSTFA], ids=name_of)
def test_threads_change_no_bit(cls):
    X, _ = groups(4000, 10)
    one, three = (cls(2, n_threads=n, random_state=0).fit(X) for n in (1, 3))
    assert_array_equal(one.history_, three.history_)
    assert_array_equal(one.skewness_, three.skewness_)
    assert one.log_likelihood_ == three.log_likelihood_


def test_loadings_have_a_fixed_rotation():
    X, _ = wine()
    for loadings in MSDBFA(3, 3, random_state=0).fit(X).loadings_:
        gram = loadings.T @ loadings
        assert_allclose(gram, np.diag(np.sort(gram.diagonal())[::-1]), atol=1e-9)
        assert (loadings[np.abs(loadings).argmax(axis=0), range(3)] > 0).all()


def test_any_number_of_factors_below_p_works():
    X, y = groups(300, 8)
    assert adjusted_rand_score(y, MSDBFA(2, 7, random_state=0).fit_predict(X)) == 1


def test_starting_labels_number_the_components():
    X, y = groups(G=3)
    assert_array_equal(MSDBFA(3, init=2 - y).fit_predict(X), 2 - y)


def test_many_groups_of_unequal_size_are_found():
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(7), [900, 500, 60, 40, 40, 30, 30])
    X = rng.normal(size=(len(y), 7)) + 8 * np.eye(7)[y]
    assert adjusted_rand_score(y, MSDBFA(7, random_state=0).fit_predict(X)) > 0.99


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


@pytest.mark.parametrize("algorithm", ["auto", "aecm"])
def test_an_unconverged_fit_warns_once(algorithm):
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        model = MSDBFA(3, algorithm=algorithm, max_iter=2, random_state=0).fit(wine()[0])
    assert len(caught) == 1 and not model.converged_ and model.n_iter_ <= 2
    assert "DID NOT CONVERGE" in model.summary()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_components", 0), ("n_components", 2.5), ("n_factors", 0), ("n_factors", 4),
        ("n_skew", 5), ("constraints", "UUX"), ("df", 0), ("df", "each"), ("df", np.nan),
        ("skew_penalty", -1), ("algorithm", "em"), ("init", "random"), ("init", [0, 1]),
        ("n_init", 0), ("tol", -1), ("max_iter", 0), ("random_state", "a"), ("n_threads", 0),
        ("verbose", "yes"),
    ],
)  # fmt: skip
def test_a_bad_parameter_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        MCFUSTFA(**{name: value}).fit(groups()[0])


def test_verbose_shows_a_progress_bar(capsys):
    X, _ = groups()
    MSDBFA(2).fit(X)
    assert capsys.readouterr() == ("", "")
    MSDBFA(2, verbose=1).fit(X)
    assert "passes" in capsys.readouterr().err


def test_wide_data_do_not_collapse_onto_a_row():
    X, y = groups(60, 600, gap=1.0, df=4.0)
    model = MSDBFA(2, random_state=0).fit(X)
    assert adjusted_rand_score(y, model.labels_) == 1
    assert np.median(model.noise_variance_, axis=1).min() > 0.1

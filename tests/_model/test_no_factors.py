"""Latent profiles and latent classes, which are the models with ``n_factors=0``."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from catalogue import FACTOR_MODELS, draw, groups, name_of
from mixed import patients
from msdbfa import MCFUSTFA, MFA, MGHFA, MSDBFA, MTFA, plot

# The log-likelihoods and the numbers of parameters from mclust 6.0.0, with a tolerance of 1e-10.
# For EII and VII the columns were scaled by R's ``scale``.
MCLUST = [
    (load_iris, "EEI", 3, -361.4255, 18),
    (load_iris, "VVI", 2, -386.1853, 17),
    (load_iris, "EII", 3, -569.6767, 15),
    (load_iris, "VII", 2, -635.0778, 11),
    (load_wine, "EEI", 3, -3422.7901, 54),
    (load_wine, "VVI", 3, -3294.2619, 80),
    (load_wine, "EII", 3, -2781.0240, 42),
    (load_wine, "VII", 3, -2733.8643, 44),
]
NOISE_LETTERS = {"EEI": "CU", "VVI": "UU", "EII": "CC", "VII": "UC"}


@pytest.mark.parametrize(("load", "name", "G", "log_likelihood", "n_parameters"), MCLUST)
@pytest.mark.parametrize(("first_letter", "algorithm"), [("U", "auto"), ("C", "aecm")])
def test_the_fit_is_mclusts(load, name, G, log_likelihood, n_parameters, first_letter, algorithm):
    X = load().data
    X = stats.zscore(X, ddof=1) if name.endswith("II") else X
    constraints = first_letter + NOISE_LETTERS[name]
    model = MFA(G, 0, constraints=constraints, algorithm=algorithm, random_state=0).fit(X)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=0.02)
    assert model.n_parameters_ == n_parameters
    assert model.loadings_.shape == (G, X.shape[1], 0) and model.transform(X).shape == (len(X), 0)


def role_conflict():
    """Return Stouffer and Toby's (1951) 16 patterns of four answers, and their 216 respondents."""
    patterns = pd.DataFrame(itertools.product("+-", repeat=4), columns=list("ABCD"))
    return patterns, np.array([42, 23, 6, 25, 6, 24, 7, 38, 1, 4, 1, 6, 2, 9, 2, 20])


@pytest.mark.parametrize("kind", ["nominal", "ordinal"])
def test_a_published_latent_class_table(kind):
    """The fits are those of Goodman's analysis, as the manual of R's poLCA gives them."""
    patterns, counts = role_conflict()
    X = (patterns == "-").astype(int)
    one, two = (
        MFA(G, 0, column_kinds=dict.fromkeys("ABCD", kind), random_state=0).fit(
            X, sample_weight=counts
        )
        for G in (1, 2)
    )
    assert (one.n_parameters_, two.n_parameters_) == (4, 9)
    assert one.log_likelihood_ == pytest.approx(-543.6498, abs=1e-3)
    # The prior, which is worth one row, keeps the fit a little below the maximum.
    assert -504.4677 - 0.15 < two.log_likelihood_ < -504.4677
    assert_allclose(np.sort(two.weights_), [0.2792, 0.7208], atol=0.02)
    larger = two.weights_.argmax()
    shares = [two.level_probabilities_[item][larger, 1] for item in "ABCD"]
    assert_allclose(shares, [0.286, 0.670, 0.646, 0.868], atol=0.015)


def test_a_mixed_table_has_the_fit_of_stepmix():
    """StepMix 3.0.0 had normal and categorical columns, 20 starts and a tolerance of 1e-10."""
    frame = patients()[0][["age", "mass", "pain", "ward"]].astype({"pain": str})
    model = MFA(2, 0, random_state=0).fit(frame)
    assert model.n_parameters_ == 19
    assert -5537.108 - 0.5 < model.log_likelihood_ < -5537.108


def test_one_column_reaches_the_maximum():
    rng = np.random.default_rng(0)
    X = np.r_[rng.normal(size=700), rng.normal(2, 0.5, 300)][:, None]
    peer = GaussianMixture(2, tol=1e-9, max_iter=5000, random_state=0).fit(X)
    for q in (0, 1):
        model = MFA(2, q, random_state=0).fit(X)
        assert model.log_likelihood_ == pytest.approx(1000 * peer.score(X), abs=0.02)


def log_density_by_scipy(model, g, X):
    """Given the mixing variable, the columns are independent and normal or skew-normal."""
    loc, noise = model.locations_[g], model.noise_variance_[g]
    if isinstance(model, MFA):
        return stats.norm(loc, np.sqrt(noise)).logpdf(X).sum(axis=1)
    if isinstance(model, MTFA):
        return stats.multivariate_t(loc, np.diag(noise), model.df_[g]).logpdf(X)
    skewness, df = model.skewness_[g], model.df_[g]
    t = np.linspace(1e-3, 6, 1500)[:, None, None]
    columns = stats.skewnorm(skewness / np.sqrt(noise), loc, np.sqrt(noise + skewness**2) / t)
    masses = columns.pdf(X).prod(axis=2) * stats.chi(df, scale=df**-0.5).pdf(t[..., 0])
    return np.log(integrate.trapezoid(masses, t.ravel(), axis=0))


@pytest.mark.parametrize("cls", [MFA, MTFA, MSDBFA], ids=name_of)
def test_the_density_is_scipys(cls):
    X = groups(gap=2.0, df=4.0)[0]
    model = cls(2, 0, random_state=0).fit(X)
    X = X[::20]
    parts = [np.log(model.weights_[g]) + log_density_by_scipy(model, g, X) for g in range(2)]
    assert_allclose(model.score_samples(X), np.logaddexp(*parts), atol=1e-5, rtol=0)


@pytest.mark.parametrize("cls", FACTOR_MODELS, ids=name_of)
def test_recovers_simulated_parameters(cls):
    rng, p, df = np.random.default_rng(3), 5, [6.0, 10.0]
    loc = np.array([[0.0], [25.0]]) + rng.normal(size=(2, p))
    skewness = rng.choice([-1, 1], (2, p)) * rng.uniform(1.2, 2, (2, p))
    skewness = skewness[..., None] if cls is MCFUSTFA else skewness
    noise = rng.uniform(0.4, 0.8, (2, p))
    truth = zip([30_000, 20_000], loc, skewness, np.empty((2, p, 0)), noise, df, strict=True)
    X = np.vstack([draw(cls, *component, rng) for component in truth])
    model = cls(2, 0, random_state=0, **({"mixing": "nig"} if cls is MGHFA else {})).fit(X)
    order = np.argsort(-model.weights_)
    assert_allclose(model.weights_[order], [0.6, 0.4], atol=0.005)
    assert_allclose(model.locations_[order], loc, atol=0.15)
    assert_allclose(model.noise_variance_[order], noise, atol=0.08)
    if cls not in (MFA, MTFA):
        assert_allclose(model.skewness_[order], skewness, atol=0.15)
    if cls not in (MFA, MGHFA):
        assert_allclose(model.df_[order], df, rtol=0.12)


def test_profiles_that_a_factor_would_absorb_are_found():
    rng = np.random.default_rng(1)
    kind = rng.choice(3, 500, p=[0.5, 0.3, 0.2])
    X = scale(rng.normal(size=(500, 6)) + 1.3 * kind[:, None])
    assert adjusted_rand_score(kind, MFA(3, 0, random_state=0).fit_predict(X)) > 0.7


def test_what_needs_a_factor_says_so():
    X = groups()[0]
    with pytest.raises(ValueError, match="skew_in='factors' needs a factor"):
        MCFUSTFA(2, 0, skew_in="factors").fit(X)
    model = MFA(2, 0, random_state=0).fit(X)
    assert "no factors" in model.summary()
    for picture in (lambda: plot.loadings(model), lambda: plot.factor_scores(model, X)):
        with pytest.raises(ValueError, match="n_factors=0 has no loadings"):
            picture()

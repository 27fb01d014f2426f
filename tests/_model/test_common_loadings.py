"""Mixtures with common factor loadings, against the published form of the model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

from catalogue import draw, groups, name_of, wine, with_holes
from msdbfa import MCFUSTFA, MFA, MGHFA, MSDBFA, MSTFA, MTFA, ModelSearch, plot
from msdbfa._core.laws.passes import Pass
from msdbfa._fit.bounds import shape_bounds
from msdbfa._model.parameters import Parameters

CLASSES = [MFA, MTFA, MSTFA, MCFUSTFA]
each_class = pytest.mark.parametrize("cls", CLASSES, ids=name_of)


def common(cls, G, q, **options):
    options |= {"skew_in": "factors"} if cls is MCFUSTFA else {}
    return cls(G, q, constraints="common", random_state=0, **options)


def simulate(cls, n, p, seed=0, gap=9.0):
    """Return rows of three groups with two common factors, their groups and their parameters."""
    rng = np.random.default_rng(seed)
    basis, noise = rng.normal(size=(p, 2)), rng.uniform(0.4, 0.8, p)
    loc = 10 * rng.normal(size=p) + gap * np.array([[0, 0], [1, 0], [0, 1]]) @ basis.T
    loadings = basis @ np.array([[[1, 0], [0.5, 0.6]], [[0.6, 0], [0, 1]], [[1, 0], [-0.5, 0.8]]])
    skewness = np.array([[-1.0, -0.6], [1.2, -0.5], [0.0, 1.3]]) @ basis.T
    skewness = skewness[..., None] if cls is MCFUSTFA else skewness
    X = np.vstack(
        [draw(cls, n // 3, loc[g], skewness[g], loadings[g], noise, 9, rng) for g in range(3)]
    )
    return X, np.arange(3).repeat(n // 3), (loc, skewness, loadings, noise)


def published_form(model):
    """Return the intercept, A, and each component's mean, scale and skewness of the factors."""
    A, intercept = model.common_loadings_, model.weights_ @ model.locations_
    inverse = np.linalg.pinv(A)
    roots = inverse @ model.loadings_
    skewness = getattr(model, "skewness_", 0 * model.locations_).reshape(model.locations_.shape)
    means = (model.locations_ - intercept) @ inverse.T
    return intercept, A, means, roots @ roots.transpose(0, 2, 1), skewness @ inverse.T


def log_density_by_scipy(cls, X, loc, scale, skewness, df):
    if cls is MFA:
        return stats.multivariate_normal(loc, scale).logpdf(X)
    if cls is MTFA:
        return stats.multivariate_t(loc, scale, df).logpdf(X)
    if cls is MSTFA:
        log_w = np.linspace(-4, 5, 400)
        masses = [
            stats.multivariate_normal(loc + w * skewness, w * scale).pdf(X)
            * stats.invgamma.pdf(w, df / 2, scale=df / 2)
            * w
            for w in np.exp(log_w)
        ]
        return np.log(integrate.trapezoid(masses, log_w, axis=0))
    total, p = scale + np.outer(skewness, skewness), len(loc)
    solved = np.linalg.solve(total, (X - loc).T).T
    factor = (df + p) / (df + np.sum(solved * (X - loc), axis=1))
    z = solved @ skewness * np.sqrt(factor / (1 - skewness @ np.linalg.solve(total, skewness)))
    return np.log(2) + stats.multivariate_t(loc, total, df).logpdf(X) + stats.t.logcdf(z, df + p)


@each_class
def test_the_density_is_scipys_for_the_published_form(cls):
    X = simulate(cls, 600, 6, gap=3.0)[0]
    model = common(cls, 3, 2).fit(X)
    intercept, A, means, scales, skewness = published_form(model)
    X, noise, df = X[::40], np.diag(model.noise_variance_[0]), getattr(model, "df_", [0] * 3)
    parts = [
        log_density_by_scipy(
            cls, X, intercept + A @ means[g], A @ scales[g] @ A.T + noise, A @ skewness[g], df[g]
        )
        for g in range(3)
    ]
    expected = special.logsumexp(parts, b=model.weights_[:, None], axis=0)
    assert_allclose(model.score_samples(X), expected, atol=1e-6, rtol=0)


def test_the_fit_is_a_fixed_point_of_the_published_em():
    """One step of Baek, McLachlan and Flack's algorithm, on centred rows, changes nothing."""
    X = simulate(MFA, 600, 6, gap=3.0)[0]
    X -= X.mean(axis=0)
    model = common(MFA, 3, 2, tol=1e-6).fit(X)
    intercept, A, means, scales, _ = published_form(model)
    assert_allclose(intercept, 0, atol=1e-3)
    memberships, noise = model.predict_proba(X), np.diag(model.noise_variance_[0])
    scores, squares = np.zeros((600, 2)), np.zeros((2, 2))
    for tau, mean, scale in zip(memberships.T, means, scales, strict=True):
        gain = np.linalg.solve(A @ scale @ A.T + noise, A @ scale)
        factors = mean + (X - A @ mean) @ gain
        square = factors.T * tau @ factors + tau.sum() * (scale - gain.T @ A @ scale)
        assert_allclose(tau @ factors / tau.sum(), mean, atol=1e-3)
        assert_allclose(square / tau.sum() - np.outer(mean, mean), scale, atol=1e-3)
        scores += tau[:, None] * factors
        squares += square
    assert_allclose(X.T @ scores @ np.linalg.inv(squares), A, atol=1e-3)
    assert_allclose(np.diag(X.T @ X - A @ scores.T @ X) / 600, np.diag(noise), atol=1e-3)
    assert_allclose(model.transform(X), scores, atol=1e-8)
    assert_allclose(squares / 600, np.eye(2), atol=1e-3)


@each_class
def test_the_gradient_is_that_of_finite_differences(cls):
    X = with_holes(stats.zscore(simulate(cls, 90, 6, gap=2.0)[0]), 0.1)
    model = common(cls, 3, 2, tol=1e9).fit(X)._mixture.model
    space = model.parametrisation(np.full(6, 1e-4), shape_bounds(model, 6, np.ones(3)), 1)
    rng, dimensions = np.random.default_rng(0), model.dimensions(6)
    rows = Pass(model.law.smooth_step(dimensions), X, None, None, 1)
    table = Parameters(0.5 * rng.normal(size=(3, dimensions.width)), dimensions)
    table.weights[:], table.shapes[:], table.noise[:] = 1 / 3, 6.0, rng.uniform(0.5, 1, 6)
    x = space.coordinates(table.table)

    def objective(x):
        return space.objective_and_gradient(x, table.table, rows.statistics)

    steps = 1e-5 * np.eye(len(x))
    differences = [(objective(x + step)[0] - objective(x - step)[0]) / 2e-5 for step in steps]
    assert_allclose(objective(x)[1], differences, rtol=1e-5, atol=1e-4)


@each_class
def test_recovers_simulated_parameters(cls):
    X, y, (loc, skewness, loadings, noise) = simulate(cls, 30_000, 8)
    model = common(cls, 3, 2).fit(X)
    assert model.converged_ and adjusted_rand_score(y, model.labels_) > 0.98
    order = [np.bincount(model.labels_[y == g]).argmax() for g in range(3)]
    assert_allclose(model.locations_[order], loc, atol=0.2)
    assert_allclose(model.noise_variance_, [noise] * 3, atol=0.04)
    fitted, true = (L @ L.transpose(0, 2, 1) for L in (model.loadings_[order], loadings))
    assert_allclose(fitted, true, rtol=0.1, atol=0.2)
    if cls in (MSTFA, MCFUSTFA):
        assert_allclose(model.skewness_[order], skewness, atol=0.2)
    if cls is not MFA:
        assert_allclose(model.df_, 9, rtol=0.12)


@each_class
def test_the_scores_of_a_wide_table_give_back_its_signal(cls):
    X, y, _ = simulate(cls, 150, 400)
    model = common(cls, 3, 2).fit(X)
    assert adjusted_rand_score(y, model.labels_) > 0.9
    assert model.n_parameters_ - common(cls, 2, 2).fit(X).n_parameters_ <= 9
    for fitted in (model, model.varimax()):
        residuals = X - fitted.transform(X) @ fitted.common_loadings_.T
        assert residuals.var(axis=0).mean() < 0.6 * 9 / 7 * 1.1  # the noise, with t tails
    assert not np.allclose(model.varimax().common_loadings_, model.common_loadings_)


def test_the_best_separating_factors_come_first():
    X = wine()[0]
    model = common(MFA, 3, 4).fit(X)
    means = published_form(model)[2]
    between = means.T * model.weights_ @ means
    assert_allclose(between, np.diag(np.diag(between)), atol=1e-8)
    assert between[0, 0] > between[1, 1] > 0.5 and between[2, 2] < 1e-8


def test_units_and_threads_do_not_matter():
    X = wine()[0]
    one, two = (common(MTFA, 3, 2, n_threads=n).fit(X) for n in (1, 2))
    assert_array_equal(one.transform(X), two.transform(X))
    moved = 100 + X * np.geomspace(1e-3, 1e3, 13)
    assert_allclose(clone(one).fit(moved).transform(moved), one.transform(X), atol=0.02)


def test_the_pictures_show_the_shared_space():
    X = load_iris().data
    model = common(MFA, 3, 2).fit(X)
    for picture in (plot.projection, plot.factor_scores):
        points = np.vstack([part.get_offsets() for part in picture(model, X).collections])
        assert_allclose(np.sort(points, axis=0), np.sort(model.transform(X), axis=0))
    drawn = plot.loadings(model).images[0].get_array()
    assert_allclose(drawn, model.common_loadings_ / X.std(axis=0, ddof=1)[:, None])
    assert plot.projection(common(MFA, 3, 1).fit(X), X).get_ylabel() == "cluster"
    plot._style.pyplot().close("all")


def test_a_search_tries_it_only_if_asked():
    X = simulate(MFA, 300, 12)[0]
    assert "common" not in ModelSearch(MFA(random_state=0), 3).fit(X).results_["constraints"]
    search = ModelSearch(MFA(random_state=0), [1, 2, 3, 4], constraints=["all", "common"]).fit(X)
    assert search.best_params_ == {"n_components": 3, "n_factors": 2, "constraints": "common"}
    assert (search.results_["error"] == "").all()
    assert_array_equal(search.transform(X), search.best_estimator_.transform(X))
    plot._style.pyplot().close(plot.criterion(search).figure)


@pytest.mark.parametrize("cls", [MSDBFA, MGHFA, MCFUSTFA], ids=name_of)
def test_other_laws_refuse_and_name_those_that_take_it(cls):
    with pytest.raises(ValueError, match=r"MFA, MTFA, MSTFA and MCFUSTFA\(skew_in='factors'\)"):
        cls(2, constraints="common").fit(groups()[0])


def test_what_cannot_be_fitted_is_named():
    X = groups()[0]
    with pytest.raises(ValueError, match="n_factors=0"):
        common(MFA, 2, 0).fit(X)
    with pytest.raises(ValueError, match="'common' has no AECM"):
        common(MFA, 2, 1, algorithm="aecm").fit(X)
    with pytest.raises(ValueError, match="two columns"):
        common(MFA, 2, 1).fit(pd.DataFrame({"x": X[:, 0], "word": np.where(X[:, 1] > 0, "a", "b")}))


def test_another_constraint_leaves_no_common_loadings():
    X = groups()[0]
    model = common(MFA, 2, 1).fit(X)
    assert not hasattr(model.set_params(constraints="UUU").fit(X), "common_loadings_")
    warm = model.set_params(constraints="common", warm_start=True).fit(X)
    assert warm.log_likelihood_ == pytest.approx(common(MFA, 2, 1).fit(X).log_likelihood_, abs=0.1)

"""Marginal and conditional laws, and drawn imputations, against closed forms and brute force."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.base import clone

from catalogue import everything, groups, name_of, with_holes
from mixed import patients
from msdbfa import MCFUSTFA, MFA, MGHFA, MSDBFA, MTFA, MatrixMixture
from msdbfa._model import conditional_draws
from msdbfa.stats import FactorScale, sdb_skew_t

FRAME = pd.DataFrame(groups(400, 4, gap=2.5)[0], columns=list("abcd"))
GIVEN = {"b": FRAME["b"].median(), "d": FRAME["d"].quantile(0.3)}
CHANCES = np.array([1e-12, 1e-8, 1e-4, 0.01, 0.3, 0.5, 0.9, 1 - 1e-4])
ESTIMATORS = [*everything(), MCFUSTFA(2, n_skew=2), MGHFA(2, mixing="laplace")]
PATIENTS, OPTIONS, _ = patients()


@pytest.fixture(scope="module", params=ESTIMATORS, ids=name_of)
def model(request):
    fitted = clone(request.param)
    return (fitted.set_params(random_state=0) if hasattr(fitted, "init") else fitted).fit(FRAME)


@pytest.fixture(scope="module", params=[MFA, MSDBFA], ids=name_of)
def mixed(request):
    return request.param(2, random_state=0, **OPTIONS).fit(PATIENTS)


def test_a_marginal_density_is_that_of_rows_with_holes(model):
    rows, law = FRAME[:20], model.marginal(["c", "a"])
    expected = model.score_samples(rows.assign(b=np.nan, d=np.nan))
    assert_allclose(law.logpdf(rows[["c", "a"]]), expected, atol=2e-3)
    assert_array_equal(law.logpdf(rows[["c", "a"]].to_numpy()), law.logpdf(rows[["c", "a"]]))
    assert law.columns == ["c", "a"] and law.marginal(0).columns == ["a"]


def test_conditional_moments_are_those_of_a_grid(model):
    law, axis = model.conditional(GIVEN), 1.5 * np.sinh(np.linspace(-4.5, 4.5, 121))
    points = np.stack(np.meshgrid(axis, axis), axis=-1) + law.mean()
    masses = law.pdf(points) * np.outer(*[np.hypot(axis, 1.5) * 0.075] * 2)
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    flat, masses = points.reshape(-1, 2), masses.ravel()
    assert_allclose(law.mean(), masses @ flat, atol=5e-3)
    assert_allclose(law.cov(), np.cov(flat.T, aweights=masses, ddof=0), rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize("values", [{}, GIVEN], ids=["marginal", "conditional"])
def test_quantiles_invert_the_integral_of_the_density(model, values):
    law = model.conditional(values).marginal("a")
    low, high = law.ppf([1e-4, 0.7])
    assert integrate.quad(law.pdf, -np.inf, low, epsrel=1e-6, epsabs=0)[0] == pytest.approx(
        1e-4, rel=1e-4
    )
    assert integrate.quad(law.pdf, high, np.inf, epsrel=1e-6)[0] == pytest.approx(0.3, rel=1e-4)
    assert_allclose(law.cdf(law.ppf(CHANCES)), CHANCES, rtol=1e-8)
    assert_array_equal(law.cdf(law.ppf([0, 1])), [0, 1])


@pytest.mark.parametrize(
    "rejections", [conditional_draws.MAX_REJECTIONS, 0], ids=["exact", "slices"]
)
def test_conditional_draws_follow_the_law(model, rejections, monkeypatch):
    monkeypatch.setattr(conditional_draws, "MAX_REJECTIONS", rejections)
    law = model.conditional(GIVEN | {"d": FRAME["d"].min()})
    draws = law.rvs(6000, random_state=0)
    for k, name in enumerate("ac"):
        assert stats.kstest(draws[:, k], law.marginal(name).cdf).pvalue > 1e-3
    cov = law.cov()
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(
        cov[0, 1] / cov.diagonal().prod() ** 0.5, abs=0.06
    )


def test_one_t_component_has_t_conditionals():
    fitted = MTFA(1, 2, df=3.0).fit(FRAME)
    scale = fitted.loadings_[0] @ fitted.loadings_[0].T + np.diag(fitted.noise_variance_[0])
    gaps, inverse = (
        list(GIVEN.values()) - fitted.locations_[0, 1::2],
        np.linalg.inv(scale[1::2, 1::2]),
    )
    loc = fitted.locations_[0, ::2] + scale[::2, 1::2] @ inverse @ gaps
    shape = scale[::2, ::2] - scale[::2, 1::2] @ inverse @ scale[1::2, ::2]
    shape *= (3 + gaps @ inverse @ gaps) / 5
    law, points = fitted.conditional(GIVEN), FRAME[["a", "c"]][:9]
    assert_allclose(law.logpdf(points), stats.multivariate_t(loc, shape, 5).logpdf(points))
    assert_allclose(law.mean(), loc)
    assert_allclose(law.cov(), shape * 5 / 3, rtol=1e-6)
    assert_allclose(
        law.marginal("a").ppf(CHANCES),
        stats.t.ppf(CHANCES, 5, loc[0], shape[0, 0] ** 0.5),
        rtol=1e-6,
    )


@given(st.floats(-30, 30), st.floats(0.3, 100), st.floats(-100, 100), st.floats(-3, 3))
def test_one_variable_has_the_quantiles_of_its_special_cases(skewness, df, loc, log_unit):
    unit, chances = 10**log_unit, CHANCES[2:]
    skew_normal = stats.skewnorm(skewness, loc, unit * np.hypot(1, skewness))
    found = sdb_skew_t(loc, skewness * unit, unit**2, np.inf).ppf(chances)
    assert_allclose(skew_normal.cdf(found), chances, rtol=1e-5)
    found = sdb_skew_t(loc, 0, unit**2, df).ppf(chances)
    assert_allclose(stats.t.cdf(found, df, loc, unit), chances, rtol=1e-5)
    below = 0.5 - np.arctan(skewness) / np.pi  # whatever the df
    assert sdb_skew_t(loc, skewness * unit, unit**2, df).cdf(loc) == pytest.approx(below, rel=1e-5)


@pytest.mark.parametrize("form", [lambda scale: scale, np.asarray], ids=["factors", "matrix"])
def test_the_sdb_law_keeps_its_positions(form):
    scale = FactorScale([1.0, -0.5, 0.8], [0.5, 0.2, 1.0])
    whole, x = sdb_skew_t([0, 1, 2], [2, -1, 0.5], form(scale), 5), np.array([1.0, 0.0, 2.5])
    pair = sdb_skew_t([1, 2], [-1, 0.5], np.asarray(scale)[1:, 1:], 5)
    assert whole.marginal([1, 2]).logpdf(x[1:]) == pytest.approx(pair.logpdf(x[1:]), abs=1e-5)
    assert_allclose(whole.marginal([1, 2]).cov(), pair.cov())
    first = whole.conditional({1: x[1]}).conditional({2: x[2]})
    assert first.logpdf(x[0]) == pytest.approx(whole.logpdf(x) - pair.logpdf(x[1:]), abs=1e-5)
    assert whole.marginal([1, 2]).conditional({2: 2.5}).columns == [1]


def test_moments_that_do_not_exist_are_not_numbers():
    law = sdb_skew_t([0, 0, 0], [1, 1, 1], FactorScale([1.0, 1, 1], 1.0), 0.8)
    assert np.isnan(law.marginal(0).mean()).all()
    assert np.isfinite(law.conditional({2: 1}).mean()).all()
    assert_array_equal(law.conditional({2: 1}).cov(), [[np.inf, np.nan], [np.nan, np.inf]])


def test_mixed_conditionals_are_those_of_the_draws_that_match(mixed):
    draws = mixed.sample(400_000, random_state=0, as_frame=True)[0]
    values = {"pain": "bad", "ward": "north"}
    kept = draws[(draws["pain"] == "bad") & (draws["ward"] == "north")].drop(columns=list(values))
    law, deviations = mixed.conditional(values), kept.std().to_numpy()
    for found in (law.mean(), law.rvs(20_000, random_state=0).mean(axis=0)):
        assert_allclose((found - kept.mean()) / deviations, 0, atol=0.03)
    assert_allclose((law.cov() - kept.cov()) / np.outer(deviations, deviations), 0, atol=0.04)
    for name, x in (("visits", [-1, 0, 3.5]), ("lead", [0.9, 0.95, 1.5])):
        assert_allclose(
            law.marginal(name).cdf(x), [np.mean(kept[name] <= one) for one in x], atol=0.01
        )
    assert law.marginal("visits").ppf(0.6) == kept["visits"].quantile(0.6)
    censored = draws[draws["lead"] == 0.95]
    for name, levels in mixed.levels_.items():
        shares = censored[name].value_counts(normalize=True)[levels]
        assert_allclose(
            mixed.conditional({"lead": 0.95}).marginal(name).pdf(levels), shares, atol=0.01
        )
    pain = mixed.marginal("pain")
    assert pain.cdf("mild") == pytest.approx(pain.pdf(["none", "mild"]).sum(), abs=1e-4)
    assert list(pain.ppf([0.01, 0.99])) == ["none", "worst"]
    assert mixed.marginal("visits").pdf(1.5) == 0


@pytest.mark.parametrize(
    "rejections", [conditional_draws.MAX_REJECTIONS, 0], ids=["exact", "slices"]
)
def test_drawn_cells_of_a_mixed_row_have_its_exact_means(mixed, rejections, monkeypatch):
    monkeypatch.setattr(conditional_draws, "MAX_REJECTIONS", rejections)
    row = PATIENTS[:1].assign(age=np.nan, mass=70.0, lead=0.95, visits=6.0, ward=None)
    filled = mixed.impute(row.loc[[0] * 8000], draw=True, random_state=0)
    assert (filled["lead"] < 0.95).all() and (filled["visits"] == 6).all()
    numbers = filled[["age", "lead"]]
    gaps = numbers.mean() - mixed.impute(row)[["age", "lead"]].iloc[0]
    assert (gaps.abs() < 4 * numbers.sem()).all()


def test_many_sharp_columns_are_sampled_well():
    rng = np.random.default_rng(0)
    scale = FactorScale(rng.normal(size=(25, 3)), 0.02)
    whole = sdb_skew_t(np.zeros(25), 1.5 * rng.choice([-1, 1], 25) * (np.arange(25) > 0), scale, 4)
    law = whole.conditional(dict(enumerate(whole.rvs(random_state=1)[1:], 1)))
    assert stats.kstest(law.rvs(3000, random_state=0), law.cdf).pvalue > 1e-3


def test_drawn_imputations_are_seeded_and_keep_the_rest(model):
    holed = pd.DataFrame(with_holes(FRAME.to_numpy(), 0.3), columns=FRAME.columns)
    first, again, other = (model.impute(holed, draw=True, random_state=s) for s in (0, 0, 1))
    assert first.equals(again) and ((first == other) == holed.notna()).all().all()
    assert_allclose(first.std(), FRAME.std(), rtol=0.12)
    lazy = model.impute(dd.from_pandas(holed, npartitions=2), draw=True, random_state=0).compute()
    assert lazy.where(holed.notna()).equals(holed) and lazy.notna().all().all()


def test_multiple_imputation_covers_a_mean():
    rng, n_covered = np.random.default_rng(0), 0
    for _ in range(150):
        X = rng.normal(size=(200, 1)) + rng.normal(size=(200, 3))
        X[rng.random(200) < 0.15 + 0.3 * (X[:, 1] > 0), 0] = np.nan
        fitted = MFA(1, random_state=0).fit(X)
        columns = np.array([fitted.impute(X, draw=True, random_state=rng)[:, 0] for _ in range(10)])
        variance = columns.var(axis=1, ddof=1).mean() / 200 + 1.1 * columns.mean(axis=1).var(ddof=1)
        n_covered += abs(columns.mean()) < 2 * np.sqrt(variance)
    assert 0.9 <= n_covered / 150 <= 0.99


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.marginal("height"), "'height'"),
        (lambda m: m.marginal([]), "at least one"),
        (lambda m: m.marginal(["age", 0]), "twice"),
        (lambda m: m.marginal("age").conditional({"mass": 70}), "'mass'.*not a column of this law"),
        (lambda m: m.marginal("age").conditional({"age": 70}), "none left"),
        (lambda m: m.conditional([70]), "mapping"),
        (lambda m: m.conditional({"ward": "south"}), "'ward' has no level 'south'"),
        (lambda m: m.conditional({"visits": 1.5}), "'visits'.*whole"),
        (lambda m: m.conditional({"age": np.inf}), "infinity"),
        (lambda m: m.conditional({"age": "old"}), "'age'.*'old'"),
        (lambda m: m.marginal(["age", "mass"]).cdf(1), "one column"),
        (lambda m: m.marginal(["age", "mass"]).logpdf([1, 2, 3]), "2 values"),
        (lambda m: m.marginal(["age", "mass"]).logpdf(PATIENTS[["mass", "lead"]]), "the columns"),
        (lambda m: m.marginal("ward").ppf(0.5), "nominal"),
        (lambda m: m.marginal("age").ppf(5), "from 0 to 1"),
    ],
)
def test_bad_requests_name_their_cause(mixed, call, message):
    with pytest.raises(ValueError, match=message):
        call(mixed)


def test_a_matrix_mixture_refuses_draws():
    X = FRAME.to_numpy().reshape(-1, 2, 2)
    with pytest.raises(ValueError, match="needs rows that have columns"):
        MatrixMixture(1).fit(X).impute(X, draw=True)


def test_a_law_takes_its_points_from_dask():
    model, lazy = MFA(2, random_state=0).fit(FRAME), dd.from_pandas(FRAME, 3)
    pair, single = model.marginal(["a", "b"]), model.marginal("a")
    assert_array_equal(pair.logpdf(lazy[["a", "b"]]), pair.logpdf(FRAME[["a", "b"]]))
    assert_array_equal(single.cdf(lazy["a"]), single.cdf(FRAME["a"]))

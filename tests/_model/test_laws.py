"""Each component law against independent formulas, and its own simulated parameters."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from sklearn.metrics import adjusted_rand_score

from catalogue import MODELS, draw, groups, name_of, with_holes
from msdbfa import MCFUSTFA, MFA, MGHFA, MSDBFA, MSTFA, MTFA, SDBMixture
from msdbfa._core.laws.hyperbolic import gig_moments
from msdbfa.stats import sdb_skew_t

LOC, SKEWNESS = np.array([0.3, -1.0, 0.5]), np.array([1.5, -0.8, 0.4])
LOADINGS, NOISE = np.array([[0.9], [0.5], [-0.7]]), np.array([0.5, 0.8, 0.6])
SCALE = LOADINGS @ LOADINGS.T + np.diag(NOISE)
DIRECTIONS = np.array([[1.2, 0.1], [-0.5, 0.9], [0.3, -0.6]])
POINTS = np.array([[0.0, 0.0, 0.0], [3.0, -2.0, 1.0], [-2.0, 1.5, 2.0], [6.0, -4.0, 0.0]])


def with_parameters(cls, skewness=SKEWNESS, df=5.5, mixing=None, family=None, **options):
    """Return a one-component model that holds the parameters above."""
    model = cls(random_state=0, **options | ({"mixing": family} if family else {})).fit(
        groups(60, 3, 1)[0]
    )
    values = {"locations_": LOC, "skewness_": skewness, "loadings_": LOADINGS, "scales_": SCALE}
    values |= {"noise_variance_": NOISE, "df_": df, "mixing_": mixing or [-0.5, df / 2, df / 2]}
    for name, value in values.items():
        if hasattr(model, name):
            setattr(model, name, np.array([value]))
    return model


def brute_force_cfust(x, directions, df, n_nodes=70):
    """Integrate the joint t density of X and V over V > 0, by a product rule."""
    p, r = directions.shape
    joint = np.block([[SCALE + directions @ directions.T, directions], [directions.T, np.eye(r)]])
    u, weights = special.roots_sh_legendre(n_nodes)
    v = np.array(list(itertools.product(2 * u / (1 - u), repeat=r)))
    weights = np.prod(list(itertools.product(2 * weights / (1 - u) ** 2, repeat=r)), axis=1)
    points = np.column_stack([np.tile(x - LOC, (len(v), 1)), v])
    return np.log(2**r * weights @ stats.multivariate_t(np.zeros(p + r), joint, df).pdf(points))


def test_symmetric_densities(kernel):
    normal, t = stats.multivariate_normal(LOC, SCALE), stats.multivariate_t(LOC, SCALE, 5.5)
    assert_allclose(with_parameters(MFA).score_samples(POINTS), normal.logpdf(POINTS), atol=1e-10)
    assert_allclose(with_parameters(MTFA).score_samples(POINTS), t.logpdf(POINTS), atol=1e-10)


@pytest.mark.parametrize("cls", [MSDBFA, SDBMixture])
def test_sdb_density(cls):
    expected = [brute_force_cfust(x, np.diag(SKEWNESS), 5.5, 50) for x in POINTS]
    assert_allclose(with_parameters(cls).score_samples(POINTS), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("r", [1, 2])
def test_cfust_density(r):
    model = with_parameters(MCFUSTFA, DIRECTIONS[:, :r], n_skew=r)
    expected = [brute_force_cfust(x, DIRECTIONS[:, :r], 5.5) for x in POINTS]
    assert_allclose(model.score_samples(POINTS), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("df", [0.4, 5.5, 200.0, 5000.0])
@pytest.mark.parametrize("size", [1e-9, 1.0, 4.0])
def test_hyperbolic_density(df, size):
    def integrand(y, x):
        normal = stats.multivariate_normal(LOC + np.exp(y) * size * SKEWNESS, np.exp(y) * SCALE)
        return np.exp(normal.logpdf(x) + stats.invgamma(df / 2, 0, df / 2).logpdf(np.exp(y)) + y)

    y = np.linspace(-1, 1, 481) * min(18, 50 / np.sqrt(df))
    expected = np.log(integrate.trapezoid([integrand(one, POINTS) for one in y], y, axis=0))
    found = with_parameters(MSTFA, size * SKEWNESS, df).score_samples(POINTS)
    assert_allclose(found, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("family", "mixing"),
    [
        ("gh", [2.5, 0.3, 0.3]),
        ("gh", [-6.0, 40.0, 40.0]),
        ("nig", [-0.5, 1.5, 1.5]),
        ("variance-gamma", [0.7, 0.0, 1.4]),
        ("variance-gamma", [60.0, 0.0, 120.0]),
        ("laplace", [1.0, 0.0, 2.0]),
    ],
)
def test_generalised_hyperbolic_density_moments_and_draws(family, mixing):
    (order, chi, psi), w = mixing, np.exp(np.linspace(-14, 8, 1500))
    law = stats.geninvgauss(order, chi) if chi else stats.gamma(order, scale=2 / psi)
    normals = [
        stats.multivariate_normal(LOC + one * SKEWNESS, one * SCALE).pdf(POINTS) for one in w
    ]
    expected = integrate.trapezoid(np.transpose(normals) * law.pdf(w) * w, np.log(w))
    model = with_parameters(MGHFA, mixing=mixing, family=family)
    assert_allclose(model.score_samples(POINTS), np.log(expected), atol=1e-8)
    assert_allclose(model.means_[0], LOC + law.mean() * SKEWNESS)
    covariance = law.mean() * SCALE + law.var() * np.outer(SKEWNESS, SKEWNESS)
    assert_allclose(model.covariances_[0], covariance)
    errors = (model.sample(20_000)[0].mean(axis=0) - model.means_[0]) / covariance.diagonal() ** 0.5
    assert np.abs(errors).max() < 4 / np.sqrt(20_000) and np.isfinite(model.score_samples([LOC]))


@pytest.mark.parametrize("order", [0.0, 1e-3, -0.5, 2.3, -40.0, 700.5, -5000.0])
@pytest.mark.parametrize("x", [1e-12, 1e-3, 1.0, 50.0, 3e3, 1e6, 1e11])
def test_the_bessel_function_and_its_slope_in_the_order_are_mpmaths(order, x):
    def moment(power):  # of K's integral, about its peak; besselk does not converge at such orders
        peak, width = mpmath.asinh(order / x), min(mpmath.hypot(order, x) ** -0.5, 2)
        height = order * peak - x * mpmath.cosh(peak)
        nodes = [peak + k * width for k in (-60, -30, -15, -8, -3, 0, 3, 8, 15, 30, 60)]
        return height, mpmath.quad(
            lambda y: y**power * mpmath.exp(max(order * y - x * mpmath.cosh(y) - height, -200)),
            nodes,
        )

    with mpmath.workdps(30):
        (height, mass), first = moment(0), moment(1)[1]
        expected = float(height + mpmath.log(mass))
        if abs(order) < 50:
            assert expected == pytest.approx(
                float(mpmath.log(2 * mpmath.besselk(order, x))), rel=1e-12
            )
    log_integral, slope, *_ = gig_moments(order, x, x)
    assert log_integral == pytest.approx(expected, rel=1e-11, abs=1e-10)
    assert slope == pytest.approx(float(first / mass), rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("family", ["laplace", "variance-gamma"])
def test_no_location_locks_onto_a_row(family):
    rng = np.random.default_rng(0)
    w = rng.exponential(size=(120, 1))
    X = w + np.sqrt(w) * rng.normal(size=(120, 12))
    model = MGHFA(mixing=family, tol=1e-6, random_state=0).fit(X)
    nearest = np.sum((X - model.locations_) ** 2 / model.noise_variance_, axis=1).min()
    assert nearest > 1e-3 and abs(model.history_[-1] - model.log_likelihood_) < 0.3 * len(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("family", ["gh", "nig", "variance-gamma", "laplace"])
def test_each_family_recovers_its_law(family):
    mixing = {
        "gh": [1.0, 1, 1],
        "nig": [-0.5, 2, 2],
        "variance-gamma": [3.0, 0, 6],
        "laplace": [1.0, 0, 2],
    }
    truth = with_parameters(MGHFA, mixing=mixing[family], family=family)
    X = truth.sample(3000)[0]
    model = MGHFA(mixing=family, random_state=0).fit(X)
    assert -0.003 < model.score(X) - truth.score(X) < 0.01 and model.converged_
    assert_allclose(model.locations_, truth.locations_, atol=0.35)
    best, model.locations_ = model.score(X), model.locations_ + 0.3
    model.set_params(algorithm="aecm", warm_start=True, max_iter=40).fit(X)
    assert np.diff(model.history_).min() > -1e-6 and model.score(X) == pytest.approx(best, abs=2e-3)


def test_skewness_in_the_factors():
    rng = np.random.default_rng(0)
    loadings, K = rng.normal(size=(7, 2)), np.array([[2.0], [-1.0]])
    t = np.sqrt(rng.gamma(4, 1 / 4, (6000, 1)))
    factors = (np.abs(rng.normal(size=(6000, 1))) @ K.T + rng.normal(size=(6000, 2))) / t
    X = factors @ loadings.T + 0.5 * rng.normal(size=(6000, 7)) / t
    model = MCFUSTFA(1, 2, skew_in="factors", random_state=0).fit(X)
    found = model.loadings_[0]
    assert_allclose(
        model.skewness_[0], found @ np.linalg.pinv(found) @ model.skewness_[0], atol=1e-9
    )
    assert_allclose(model.skewness_[0], loadings @ K, atol=0.25)
    assert np.std(model.transform(X) @ found.T - factors @ loadings.T) < 0.4
    assert model.n_parameters_ == MCFUSTFA(1, 2).fit(X[:200]).n_parameters_ - 7 + 2
    with pytest.raises(ValueError, match="no AECM"):
        MCFUSTFA(skew_in="factors", algorithm="aecm").fit(X)


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_means_and_covariances_are_those_of_simulated_rows(cls):
    skewness = DIRECTIONS if cls is MCFUSTFA else SKEWNESS
    model = with_parameters(cls, skewness, 20.0, **{"n_skew": 2} if cls is MCFUSTFA else {})
    X = draw(cls, 400_000, LOC, skewness, LOADINGS, NOISE, 20.0, np.random.default_rng(0))
    assert_allclose(model.means_[0], X.mean(axis=0), atol=0.01)
    assert_allclose(model.covariances_[0], np.cov(X.T), atol=0.025)


@pytest.mark.parametrize("df", [0.8, 1.5, 2.5, np.inf])
def test_absent_moments_are_as_in_stats(df):
    model, law = with_parameters(MSDBFA, df=df), sdb_skew_t(LOC, SKEWNESS, SCALE, df)
    assert_allclose(model.means_[0], law.mean())
    assert_allclose(model.covariances_[0], law.cov())
    assert ("none" in model.summary()) == (df < 1)
    slower = with_parameters(MSTFA, df=2 * df)
    assert (np.isfinite(slower.covariances_) == np.isfinite(model.covariances_)).all()
    assert (np.isnan(slower.means_) == np.isnan(model.means_)).all()


def test_special_cases_meet():
    def density(*arguments, **options):
        return with_parameters(*arguments, **options).score_samples(with_holes(POINTS, 0.2))

    for cls, zero in [(MSDBFA, 0 * SKEWNESS), (MSTFA, 0 * SKEWNESS), (MCFUSTFA, 0 * LOADINGS)]:
        assert_allclose(density(cls, zero), density(MTFA), atol=1e-6)
        assert_allclose(density(cls, zero, np.inf), density(MFA), atol=1e-6)
    assert_allclose(density(MCFUSTFA, np.diag(SKEWNESS), n_skew=3), density(MSDBFA), atol=1e-6)
    assert_allclose(density(SDBMixture), density(MSDBFA), atol=1e-6)


def component(cls):
    return (
        with_parameters(cls, DIRECTIONS, 7.0, n_skew=2)
        if cls is MCFUSTFA
        else with_parameters(cls, df=7.0)
    )


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_sample_follows_the_law(cls):
    model, rng = component(cls), np.random.default_rng(0)
    skewness = DIRECTIONS if cls is MCFUSTFA else SKEWNESS
    ours, theirs = (
        model.sample(20_000)[0],
        draw(cls, 20_000, LOC, skewness, LOADINGS, NOISE, 7, rng),
    )
    for direction in rng.normal(size=(4, 3)):
        assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-3


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_a_missing_value_is_integrated_out(cls):
    model, (u, weights) = component(cls), special.roots_legendre(300)
    values, weights = 3 * np.tan(u * np.pi / 2), weights * 1.5 * np.pi / np.cos(u * np.pi / 2) ** 2
    rows = np.column_stack([values, np.tile([-2.0, 1.0], (300, 1))])
    mass, holed = weights * np.exp(model.score_samples(rows)), [[np.nan, -2.0, 1.0]]
    assert_allclose(model.score_samples(holed), np.log(mass.sum()), atol=1e-5)
    assert_allclose(model.impute(holed)[0, 0], mass @ values / mass.sum(), atol=1e-4)
    if cls is not SDBMixture:
        assert_allclose(
            model.transform(holed)[0], mass @ model.transform(rows) / mass.sum(), atol=1e-4
        )


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_recovers_simulated_parameters(cls):
    rng, p, df = np.random.default_rng(3), 3 if cls is SDBMixture else 7, [6.0, 10.0]
    loc = np.array([[0.0], [25.0]]) + rng.normal(size=(2, p))
    skewness = rng.choice([-1, 1], (2, p)) * rng.uniform(1.2, 2, (2, p))
    skewness = skewness[..., None] if cls is MCFUSTFA else skewness
    loadings, noise = rng.normal(size=(2, p, 1)) * 0.7, rng.uniform(0.4, 0.8, (2, p))
    truth = zip([12_000, 8_000], loc, skewness, loadings, noise, df, strict=True)
    options = {"mixing": "nig"} if cls is MGHFA else {}
    model = cls(2, random_state=0, **options).fit(
        np.vstack([draw(cls, *one, rng) for one in truth])
    )
    order = np.argsort(-model.weights_)
    assert adjusted_rand_score(np.arange(20_000) >= 12_000, model.labels_) > 0.99
    assert_allclose(model.weights_[order], [0.6, 0.4], atol=0.005)
    assert_allclose(model.locations_[order], loc, atol=0.2)
    common = loadings @ loadings.transpose(0, 2, 1)
    if cls is SDBMixture:
        assert_allclose(model.scales_[order], common + noise[..., None] * np.eye(p), atol=0.2)
    else:
        assert_allclose(
            (model.loadings_ @ model.loadings_.transpose(0, 2, 1))[order], common, atol=0.2
        )
        assert_allclose(model.noise_variance_[order], noise, atol=0.15)
    if cls not in (MFA, MTFA):
        assert_allclose(model.skewness_[order], skewness, atol=0.2)
    if cls not in (MFA, MGHFA):
        assert_allclose(model.df_[order], df, rtol=0.12)


def test_cfust_recovers_two_directions():
    rng = np.random.default_rng(4)
    directions, loadings = 1.5 * rng.normal(size=(6, 2)), 0.6 * rng.normal(size=(6, 1))
    X = draw(MCFUSTFA, 6000, np.zeros(6), directions, loadings, np.full(6, 0.4), 8.0, rng)
    found = MCFUSTFA(n_skew=2, random_state=0).fit(X).skewness_[0]
    assert min(np.abs(found[:, order] - directions).max() for order in ([0, 1], [1, 0])) < 0.3


def test_the_full_scale_has_no_factors():
    model = SDBMixture(2, random_state=0).fit(groups()[0])
    assert not hasattr(model, "transform") and not hasattr(model, "loadings_")
    assert model.n_parameters_ == 1 + 2 * (4 + 4 + 10 + 1)

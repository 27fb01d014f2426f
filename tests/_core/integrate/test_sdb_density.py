import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from catalogue import reference
from msdbfa._core.integrate.factor import sdb_density
from msdbfa.stats import FactorScale, sdb_skew_t

CASES = reference("sdb_logpdf")
ENTRIES = [sdb_density.log_density, sdb_density.latent_means]


def component(p, q, df, seed=0, alpha=1.5):
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.3, 1, p)
    return {
        "loc": rng.normal(size=p),
        "skewness": alpha * np.sqrt(noise) * rng.uniform(-1, 1, p),
        "loadings": 0.6 * rng.normal(size=(p, q)),
        "noise": noise,
        "df": df,
    }


def draw(model, n, seed=1):
    rng = np.random.default_rng(seed)
    (p, q), df = model["loadings"].shape, model["df"]
    t = np.sqrt(rng.chisquare(df, (n, 1)) / df) if np.isfinite(df) else 1
    spread = rng.normal(size=(n, q)) @ model["loadings"].T
    spread += np.sqrt(model["noise"]) * rng.normal(size=(n, p))
    return model["loc"] + (model["skewness"] * np.abs(rng.normal(size=(n, p))) + spread) / t


def call(entry, X, model, rtol=1e-9, n_threads=1):
    return entry(X, **model, rtol=np.full(len(X), rtol), n_threads=n_threads)


def log_density(X, model, rtol=1e-9):
    return call(sdb_density.log_density, X, model, rtol)[0]


@pytest.mark.parametrize("rtol", [0.3, 1e-2, 1e-5, 1e-8])
def test_reference_values_meet_the_tolerance(kernel, rtol):
    for case in CASES:
        model = {k: np.array(case[k], float) for k in ("loc", "skewness", "loadings", "noise")}
        found = log_density(np.array(case["x"]), model | {"df": float(case["df"])}, rtol)
        allowed = rtol if model["loadings"].shape[1] <= 3 else max(rtol, 1e-3)
        assert_allclose(found, case["logpdf"], rtol=0, atol=allowed + 2e-9)


@pytest.mark.parametrize("q", [0, 1, 3, 6])
@pytest.mark.parametrize("df", [0.3, 5.0, 1e9])
def test_without_skewness_it_is_the_t_density(q, df):
    model = component(7, q, df, alpha=0)
    X = draw(model, 5)
    scale = model["loadings"] @ model["loadings"].T + np.diag(model["noise"])
    peer = stats.multivariate_t(model["loc"], scale, df)
    if df > 1e6:
        peer = stats.multivariate_normal(model["loc"], scale)
    assert_allclose(log_density(X, model), peer.logpdf(X), rtol=0, atol=1e-3 if q > 3 else 1e-6)


@pytest.mark.parametrize(("q", "df"), [(0, 4.0), (1, 0.7), (2, 9.0), (2, np.inf), (5, 6.0)])
def test_latent_means_agree_with_simulation(q, df):
    model = component(4, q, df)
    x = draw(model, 1)
    rng, n = np.random.default_rng(2), 400_000
    t = np.sqrt(rng.chisquare(df, n) / df) if np.isfinite(df) else np.ones(n)
    u = np.column_stack([t, rng.normal(size=(n, q))])
    omega = np.sqrt(model["noise"] + model["skewness"] ** 2)
    y = u @ np.vstack([x - model["loc"], -model["loadings"].T]) / omega
    a = y * model["skewness"] / np.sqrt(model["noise"])
    weight = t**4 * np.exp((special.log_ndtr(a) - y**2 / 2).sum(axis=1))
    weight /= weight.sum()

    found = call(sdb_density.latent_means, x, model)
    for value, sample in zip(found, [u[:, 1:] / t[:, None], 1 / t], strict=True):
        mean = np.tensordot(weight, sample, 1)
        error = np.sqrt(np.tensordot(weight**2, (sample - mean) ** 2, 1))
        assert np.all(np.abs(value[0] - mean) <= 4.5 * error + 1e-9)


@pytest.mark.parametrize("q", [0, 2, 5])
def test_a_missing_value_leaves_the_model(q):
    model = component(9, q, 6.0)
    X = draw(model, 4)
    X[1:3, [0, 4]] = np.nan
    seen = ~np.isnan(X[1])
    smaller = {k: v[seen] if k != "df" else v for k, v in model.items()}
    for entry in ENTRIES:
        expected = call(entry, np.ascontiguousarray(X[1:3, seen]), smaller)
        assert_array_equal(call(entry, X, model)[0][1:3], expected[0])


@pytest.mark.parametrize("df", [0.8, 5.0])
def test_a_row_with_nothing_observed_has_the_prior(df):
    model, X = component(3, 2, df), np.full((1, 3), np.nan)
    chi = stats.chi(df, scale=df**-0.5)
    assert log_density(X, model)[0] == 0
    inverse = chi.expect(np.reciprocal) if df > 1 else np.inf
    assert_allclose(call(sdb_density.latent_means, X, model)[1], inverse, rtol=1e-6)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("q", [1, 2, 5])
def test_a_row_gives_the_same_bits_anywhere(entry, q):
    model = component(11, q, 4.0, alpha=20)
    X = draw(model, 12)
    X[::3, 2] = X[4, :9] = np.nan
    together = call(entry, X, model, 1e-4, n_threads=3)
    for i in range(len(X)):
        for alone, batch in zip(call(entry, X[i : i + 1], model, 1e-4), together, strict=True):
            assert_array_equal(alone[0], batch[i])


@pytest.mark.parametrize("q", [0, 1, 2, 3, 8])
@pytest.mark.parametrize("df", [2.0, 50.0, np.inf])
def test_rows_far_on_the_short_side(q, df):
    model = component(10, q, df, alpha=5)
    X = model["loc"] - np.outer([1e9, 1e100, 1e150], np.sign(model["skewness"]))
    for entry in ENTRIES:
        assert all(np.isfinite(part).all() for part in call(entry, X, model, 1e-5))
    found = log_density(X, model, 1e-5)
    if np.isfinite(df):  # a power law
        assert_allclose(np.diff(found), -(df + 10) * np.log([1e91, 1e50]), rtol=0, atol=2e-3)
    else:
        assert_allclose(found[1:] / found[:-1], [1e182, 1e100], rtol=1e-6)


def test_shapes_are_checked():
    model, X = component(3, 1, 4.0), np.zeros((2, 3))
    with pytest.raises(ValueError, match="length 3"):
        call(sdb_density.log_density, X, model | {"noise": np.ones(2)})
    with pytest.raises(ValueError, match="rtol"):
        sdb_density.log_density(X, **model, rtol=np.ones(1), n_threads=1)


def sharp_problem(seed):
    """Return a component whose limits are sharp, and rows from it and from beyond it."""
    rng = np.random.default_rng(seed)
    p, q, df = rng.integers(3, 20), rng.integers(1, 4), rng.choice([1.0, 3, 8, 40, np.inf])
    loadings, skewness = (
        rng.normal(size=(p, q)) * 10 ** rng.uniform(-1, 1, (p, 1)),
        rng.normal(size=p),
    )
    noise = skewness**2 * 10 ** rng.uniform(-1.3, 1, p)
    rows = sdb_skew_t(np.zeros(p), skewness, FactorScale(loadings, noise), df).rvs(12, rng)
    rows[8:] += 0.7 * rng.normal(size=(4, p)) * np.sqrt(noise + skewness**2)
    return rows, np.zeros(p), skewness, loadings, noise, df


def test_the_lattice_keeps_its_tolerance(kernel):
    """The adaptive rules serve at the tight tolerance, and the lattice at the others."""
    on_lattice = 0
    for seed in range(30):
        problem = sharp_problem(seed)
        exact = sdb_density.log_density(*problem, np.full(12, 5e-7), 1)[0]
        for rtol in (8e-6, 3e-4):
            found, errors = sdb_density.log_density(*problem, np.full(12, rtol), 2)
            assert_allclose(found, exact, rtol=0, atol=1.25 * rtol)
            alone = sdb_density.log_density(problem[0][5:6], *problem[1:], np.full(1, rtol), 1)
            assert alone[0] == found[5]
            on_lattice += np.sum(errors == 8e-6)
    assert on_lattice > 150


@pytest.mark.parametrize(("p", "q", "df"), [(7, 4, np.inf), (8, 6, 5.0), (24, 5, 30.0)])
def test_many_factors_with_sharp_limits_keep_the_tolerance(kernel, p, q, df):
    """Independent blocks of columns have one factor each, so quadrature gives their product."""
    rng = np.random.default_rng(p)
    model = component(p, q, np.inf, alpha=12.0)
    model["loadings"] = rng.normal(size=(p, 1)) * np.eye(q)[np.arange(p) % q]
    X, ts, log_weights = draw(model | {"df": df}, 12), [1.0], np.zeros(1)
    if np.isfinite(df):
        ts = np.exp(np.arange(-4, 1.5, 0.05))
        log_weights = stats.chi.logpdf(ts, df, scale=df**-0.5) + np.log(0.05 * ts ** (p + 1))
    rows = (model["loc"] + np.multiply.outer(ts, X - model["loc"])).reshape(-1, p)
    sections = 0
    for k in range(q):
        block = {name: model[name][k::q] for name in ("loc", "skewness", "noise")}
        block |= {"loadings": model["loadings"][k::q, [k]], "df": np.inf}
        sections += log_density(np.ascontiguousarray(rows[:, k::q]), block)
    expected = special.logsumexp(sections.reshape(-1, len(X)) + log_weights[:, None], axis=0)

    # A rotation of the factors hides the blocks, and a change of units puts the values near 0.
    rotation, unit = np.linalg.qr(rng.normal(size=(q, q)))[0], np.exp(np.median(expected) / p)
    model = {name: unit * model[name] for name in ("loc", "skewness")} | {
        "loadings": unit * model["loadings"] @ rotation,
        "noise": unit**2 * model["noise"],
        "df": df,
    }
    expected -= p * np.log(unit)
    found, error = call(sdb_density.log_density, unit * X, model, 1e-3)
    allowed = 1e-3 * np.maximum(1, np.abs(expected) / 2)
    assert (np.abs(found - expected) < allowed).all() and (error < 1.5 * allowed).all()

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.pipeline import make_pipeline

import msdbfa
from catalogue import finds, with_holes
from msdbfa import MSDBFA, MatrixMixture, ModelSearch, plot

LAWS = ["normal", "t", "skew-t", "sdb", "cfust"]


def matrices(law, n, shape=(4, 6), factors=(1, 2), seed=0, gap=8.0):
    """Return two groups, drawn without the package's samplers, and the first one's parameters."""
    rng, parts = np.random.default_rng(seed), []
    for g in (1, 0):
        loadings = [rng.normal(size=pair) * 0.7 for pair in zip(shape, factors, strict=True)]
        scale = np.kron(*(A @ A.T + np.diag(rng.uniform(0.5, 1, len(A))) for A in loadings))
        loc, p = gap * g + rng.normal(size=len(scale)), len(scale)
        skewness = rng.choice([-1.5, 1.5], p) * (law not in ("normal", "t"))
        t = np.sqrt(rng.gamma(4, 1 / 4, (n // 2, 1))) if law != "normal" else np.ones((n // 2, 1))
        s = (
            1 / t
            if law == "skew-t"
            else np.abs(rng.normal(size=(n // 2, p if law == "sdb" else 1)))
        )
        parts.append(loc + (s * skewness + rng.multivariate_normal(0 * loc, scale, n // 2)) / t)
    return np.vstack(parts[::-1]).reshape(-1, *shape), np.arange(n) >= n // 2, loc, skewness, scale


@pytest.mark.parametrize("law", LAWS)
def test_recovers_simulated_parameters(law):
    X, truth, loc, skewness, scale = matrices(law, 6000, gap=30.0)
    model = MatrixMixture(2, (1, 2), law=law, n_init=3, random_state=0).fit(X)
    g = model.labels_[0]
    assert finds(model, truth) and model.converged_
    assert_allclose(model.locations_[g].ravel(), loc, atol=0.4)
    found = np.kron(model.row_scales_[g], model.column_scales_[g])
    assert np.linalg.norm(found - scale) < 0.1 * np.linalg.norm(scale)
    assert_allclose(model.column_scales_.diagonal(0, 1, 2).mean(axis=1), 1)
    assert hasattr(model, "skewness_") == skewness.any() and hasattr(model, "df_") == (
        law != "normal"
    )
    if skewness.any():
        assert model.skewness_.shape == (2, 4, 6) + (1,) * (law == "cfust")
        assert_allclose(model.skewness_[g].ravel(), skewness, atol=0.45)
    assert_allclose(model.means_[g], X[:3000].mean(axis=0), atol=0.1)
    drawn, components = model.sample(6000)
    assert_allclose(drawn[components == g].mean(axis=0), model.means_[g], atol=0.2)


@pytest.mark.parametrize("law", LAWS)
def test_the_density_is_the_definition(law):
    """Average the normal density of a 2 x 2 matrix over t and whatever multiplies the skewness."""
    X = matrices(law, 300, (2, 2), (1, 1))[0][:150]
    model = MatrixMixture(law=law, df=6.0, random_state=0).fit(X)
    normal = stats.multivariate_normal(cov=np.kron(model.row_scales_[0], model.column_scales_[0]))
    u = stats.qmc.Sobol(5, seed=0).random(2**18)
    t = np.sqrt(stats.chi2.ppf(u[:, :1], 6) / 6) if law != "normal" else np.ones((len(u), 1))
    s = 1 / t if law == "skew-t" else special.ndtri((1 + u[:, 1 : 5 if law == "sdb" else 2]) / 2)
    shift = s * getattr(model, "skewness_", np.zeros(4)).ravel()
    for x, found in zip(X[:3], model.score_samples(X[:3]), strict=True):
        gaps = t * (x - model.locations_[0]).ravel() - shift
        assert found == pytest.approx(np.log(np.mean(t[:, 0] ** 4 * normal.pdf(gaps))), abs=2e-3)


def test_auto_finds_the_factors_and_the_groups_that_differ_in_spread():
    X, truth, *_ = matrices("t", 600, (6, 12), (1, 3))
    model = MatrixMixture(2, law="t", random_state=0).fit(X)
    assert (
        model.n_factors_ == (1, 3) and finds(model, truth) and "1 and 3 factors" in model.summary()
    )
    assert model.transform(X).shape == (600, 3)
    truth = np.arange(60) % 3
    X = np.random.default_rng(0).normal(size=(60, 4, 40)) * 2.0 ** truth[:, None, None]
    assert finds(MatrixMixture(3, random_state=0).fit(X), truth)


@pytest.mark.parametrize("law", ["t", "sdb"])
def test_holes_labels_weights_units_and_containers(law, tmp_path):
    X, truth, *_ = matrices(law, 120)
    holed, labels, counts = (
        with_holes(X, 0.1),
        np.where(np.arange(120) % 15, -1, 1 - truth),
        np.arange(120) % 3,
    )

    def fit(rows, **options):
        return MatrixMixture(2, 1, law=law, tol=1e-4, random_state=0).fit(rows, **options)

    model = fit(holed, labels=labels)
    assert_array_equal(model.labels_, 1 - truth)
    filled, holes = model.impute(holed), np.isnan(holed)
    assert_array_equal(filled[~holes], X[~holes])
    assert np.std((filled - X)[holes]) < np.std((model.means_[model.labels_] - X)[holes])
    plain, units = fit(X).log_likelihood_, np.outer([1, 10, 1e3, 1e-2], np.arange(1, 7))
    assert fit(X * units + 5).log_likelihood_ == pytest.approx(
        plain - 120 * np.log(units).sum(), abs=0.05
    )
    repeated = fit(X.repeat(counts, axis=0)).log_likelihood_
    assert fit(X, sample_weight=counts).log_likelihood_ == pytest.approx(repeated)
    np.save(tmp_path / "x.npy", X)
    for rows in (
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        da.from_array(X, (50, 2, 6)),
        X.tolist(),
    ):
        assert fit(rows).log_likelihood_ == pytest.approx(plain)
        assert_array_equal(np.asarray(model.predict(rows)), 1 - truth)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_constant_and_empty_cells():
    X, truth, *_ = matrices("t", 100)
    X[:, :, 0], X[:, 1, 2] = 0.0, np.nan
    for law in ("t", "sdb"):
        model = MatrixMixture(2, law=law, random_state=0).fit(X)
        assert finds(model, truth) and np.isfinite(model.score_samples(X)).all()


@pytest.mark.parametrize("law", LAWS)
def test_it_is_stored_whole_and_can_go_on(law, tmp_path):
    X = matrices(law, 100)[0]
    model = MatrixMixture(2, law=law, random_state=0).fit(X)
    model.save(tmp_path / "model.npz")
    for copy in (msdbfa.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.score_samples(X), model.score_samples(X))
        assert copy.summary() == model.summary() and copy.n_factors_ == model.n_factors_
    assert copy.partial_fit(X).n_samples_seen_ == 200
    assert copy.set_params(warm_start=True).fit(X).score(X) == pytest.approx(
        model.score(X), abs=0.1
    )
    assert 0.2 < np.median(model.tail_probability(X)) < 0.8


def test_a_search_takes_it():
    X, truth, *_ = matrices("t", 300)
    laws = [MatrixMixture(law=law, random_state=0) for law in ("normal", "t")]
    search = ModelSearch(laws, [1, 2, 3]).fit(X)
    assert search.best_estimator_.law == "t" and search.best_params_["n_components"] == 2
    assert finds(search, truth) and len(search.results_["bic"]) == 6
    assert search.results_["bic"].min() == pytest.approx(search.bic(X))
    assert list(ModelSearch(laws[1], 2, [1, 2]).fit(X).results_["n_factors"]) == [1, 2]
    assert plot.uncertainty(search, X).has_data() and plot.criterion(search).has_data()
    with pytest.raises(ValueError, match="does not take a MatrixMixture"):
        plot.pairs(search, X)
    with pytest.raises(ValueError, match="not both"):
        ModelSearch([laws[0], MSDBFA()]).fit(X)


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({}, np.ones((9, 6)), r"reshape\(-1, a, b\)"),
        ({}, pd.DataFrame(np.ones((9, 6))), r"reshape\(-1, a, b\)"),
        ({}, [np.ones((2, 2)), np.ones((2, 3))], "one shape"),
        ({}, np.ones((9, 2, 3)), "2 distinct rows"),
        ({}, np.full((9, 2, 3), np.inf), r"\(0, 0\)"),
        ({"law": "gamma"}, np.ones((9, 2, 3)), "law must be"),
        ({"n_factors": (2, 1)}, np.ones((9, 2, 3)), "n_factors of the rows"),
        ({"n_factors": (1, 1, 1)}, np.ones((9, 2, 3)), "a pair"),
        ({"n_skew": 2}, np.ones((9, 2, 3)), "needs law='cfust'"),
        ({}, np.ones((2, 2, 3000)), "limit of 2,000"),
        ({"n_factors": 30}, np.ones((2, 100, 100)), "operations a row"),
        (
            {"law": "t"},
            with_holes(np.random.default_rng(0).random((4, 50, 50)), 0.5),
            "limit is 1,024",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_requests_are_named(options, X, message):
    with pytest.raises(ValueError, match=message):
        MatrixMixture(**options).fit(X)


def test_new_matrices_must_have_the_fitted_shape():
    X = matrices("t", 60)[0]
    with pytest.raises(ValueError, match=r"shape \(6, 4\), but the model expects \(4, 6\)"):
        MatrixMixture(law="t").fit(X).predict(X.transpose(0, 2, 1))


def test_set_output_reaches_a_matrix_mixture():
    matrices = np.random.default_rng(1).normal(size=(80, 3, 4))
    steps = make_pipeline(MatrixMixture(2, random_state=0)).set_output(transform="pandas")
    assert isinstance(steps.fit_transform(matrices), pd.DataFrame)


@pytest.mark.parametrize("container", ["pandas", "polars"])
@pytest.mark.parametrize("n_factors", [(2, 3), (0, 1)])
def test_the_factor_scores_of_matrices_have_names(container, n_factors):
    matrices = np.random.default_rng(1).normal(size=(80, 3, 4))
    model = MatrixMixture(1, n_factors, law="normal").fit(matrices)
    scores = model.transform(matrices)
    frame = model.set_output(transform=container).transform(matrices)
    assert list(frame.columns) == [f"matrixmixture{k}" for k in range(np.prod(n_factors))]
    assert_allclose(frame.to_numpy().ravel(), scores.ravel())

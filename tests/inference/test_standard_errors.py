import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from catalogue import draw, everything, groups, name_of, warnings_of, winner, with_holes
from msdbfa import MCFUSTFA, MFA, MGHFA, MSDBFA, MTFA, AutoCluster, MatrixMixture
from msdbfa._model.model import CONSTRAINTS
from msdbfa.inference import StandardErrors, standard_errors

pytestmark = pytest.mark.filterwarnings("ignore:.*(identify|Left out|nearly constant|omega)")


def is_doubted(model, X, **options):
    return "of the fit" in " ".join(warnings_of(standard_errors, model, X, **options)[1])


def test_a_normal_sample_has_the_textbook_errors():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 3)) + rng.normal(size=(4000, 1))
    X[1000:] = X[1000:] * [1, 10, 100] + 1000
    model = MFA(2, tol=1e-8, random_state=0).fit(X)
    sizes = np.bincount(model.labels_)[:, None]
    for method in ("information", "sandwich"):
        errors = standard_errors(model, X, method=method)
        assert_allclose(errors["weights_"], np.sqrt(0.25 * 0.75 / 4000), rtol=1e-4)
        assert_allclose(
            errors["means_"] ** 2, model.covariances_.diagonal(0, 1, 2) / sizes, rtol=1e-3
        )
    low, high = errors.confidence_intervals(0.9)["means_"]
    assert_allclose((high - low) / 2, 1.644854 * errors["means_"], rtol=1e-6)


def test_errors_can_be_made_from_arrays_and_names():
    """Release 0.2.0 offered this constructor."""
    values, reasons = {"means_": np.array([[1.0, 2.0]])}, {"means_": np.array([["", ""]])}
    errors = StandardErrors("mine", values, values, reasons, names=["a", "b"], resamples=None)
    assert errors.table()["entry"] == ["a", "b"]
    assert_allclose(errors.table()["upper"], [2.959964, 5.919928], rtol=1e-6)


def test_the_information_is_the_curvature_of_score():
    rng = np.random.default_rng(0)
    parts = [
        draw(MTFA, 200, loc, 0, np.ones((3, 1)), np.ones(3), 6, rng) for loc in (0, [3, -3, 0])
    ]
    X = with_holes(np.vstack(parts), 0.1)
    model = MTFA(2, tol=1e-9, random_state=0).fit(X)
    names = ["weights_", "locations_", "loadings_", "noise_variance_", "df_"]
    model.set_params(df=6.0, warm_start=True).fit(X)
    start = {name: getattr(model, name).copy() for name in names[:4]}
    errors = standard_errors(model, X)

    def log_likelihood(move):
        model.weights_ = start["weights_"] + [move[0], -move[0]]
        for name, part in zip(names[1:4], np.split(move[1:], 3), strict=True):
            setattr(model, name, start[name] + part.reshape(start[name].shape))
        return model.score_samples(X).sum()

    steps = 1e-4 * np.eye(19)
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    hessian = [
        [sum(s * log_likelihood(a * u + b * v) for a, b, s in corners) for u in steps]
        for v in steps
    ]
    expected = np.sqrt(np.linalg.inv(-np.array(hessian) / 4e-8).diagonal())
    found = np.concatenate([errors[name].ravel() for name in names[:4]])
    assert_allclose(found[1:], expected, rtol=2e-3)
    assert np.isnan(errors["df_"]).all() and "fixed" in errors.reasons["df_"][0]


CASES = [
    *everything()[:-1],
    MSDBFA(2, 2, constraints="CCU", df="shared"),
    MGHFA(2, mixing="nig"),
    MGHFA(2, mixing="laplace"),
    MCFUSTFA(2, 2, skew_in="factors", constraints="CUC"),
]


def fit_to_own_rows(estimator):
    rng, p = np.random.default_rng(0), 3 if name_of(estimator) == "SDBMixture" else 6
    loadings = rng.normal(size=(p, 2)) * [1.2, 0.7]
    X = np.vstack(
        [
            draw(MSDBFA, 400, gap, 2 * np.ones(p), loadings, np.full(p, 0.6), 6, rng)
            for gap in (0, 25)
        ]
    )
    model = clone(estimator).set_params(random_state=0, tol=1e-3).fit(X)
    X = with_holes(model.sample(1500)[0], 0.02)
    return model.set_params(warm_start=True).fit(X), X


@pytest.mark.parametrize(("order", "omega", "n_warned"), [(-3.0, 0.2, (8, 10)), (0.0, 1.0, (0, 0))])
def test_errors_come_with_a_warning_where_omega_may_be_zero(order, omega, n_warned):
    """The size of W is then unknown, and so is that of the skewness, loadings and noise."""
    truth, warned = MGHFA(random_state=0).fit(groups(200, 6, 1)[0]), []
    truth.mixing_ = np.array([[order, omega, omega]])
    for seed in range(10):
        X = truth.sample(1500, random_state=seed)[0]
        said = warnings_of(standard_errors, MGHFA(random_state=0).fit(X), X)[1]
        warned.append(any("do not tell omega from zero" in text for text in said))
    assert n_warned[0] <= sum(warned) <= n_warned[1]


@pytest.mark.parametrize("estimator", CASES, ids=name_of)
def test_the_bootstrap_agrees_on_the_models_own_rows(estimator):
    model, X = fit_to_own_rows(estimator)
    information = standard_errors(model, X)
    for method in ("sandwich", "bootstrap"):
        other = standard_errors(model, X, method=method, n_resamples=30, random_state=0)
        ratios = np.concatenate([(other[name] / information[name]).ravel() for name in other])
        assert 0.8 < np.nanmedian(ratios) < 1.25 and np.isnan(ratios).mean() < 0.2
    for name, errors in information.items():
        assert errors.shape == getattr(model, name).shape
        assert_array_equal(np.isnan(errors), information.reasons[name] != "")


@pytest.mark.parametrize("constraints", CONSTRAINTS)
def test_tied_values_have_one_error(constraints):
    X = groups(400, 6, q=2)[0]
    errors = standard_errors(MTFA(2, 2, constraints=constraints, random_state=0).fit(X), X)
    loadings, noise = errors["loadings_"], errors["noise_variance_"] / X.var(axis=0)
    tied = [np.allclose(*loadings), np.allclose(*noise), np.allclose(noise, noise[:, :1])]
    assert tied == [letter == "C" for letter in constraints]


@pytest.mark.parametrize("rotated", [False, True])
def test_intervals_cover_and_errors_match_the_spread_of_rotated_loadings(rotated):
    rng, fits, errors = np.random.default_rng(0), [], []
    loadings = np.array(
        [[2.0, 0.3], [1.8, -0.2], [1.5, 0.6], [1.3, 0], [0.3, 1.2], [0.1, 0.9], [0.4, 1.0]]
    )
    for _ in range(100):
        X = draw(MTFA, 600, 0, 0, loadings, np.full(7, 0.5), 8, rng)
        model = MTFA(1, 2).fit(X)
        fits.append(model.varimax() if rotated else model)
        errors.append(standard_errors(fits[-1], X))
    for name in errors[0].keys() - {"weights_"}:
        ratios = np.median([e[name] for e in errors], 0) / np.std(
            [getattr(f, name) for f in fits], 0
        )
        assert 0.8 < np.median(ratios) < 1.2 and 0.6 < ratios.min() <= ratios.max() < 1.5
    low, high = np.swapaxes([e.confidence_intervals()["means_"] for e in errors], 0, 1)
    assert 0.92 < np.mean((low < 0) & (high > 0)) < 0.98


@pytest.mark.parametrize("method", ["information", "bootstrap"])
def test_what_has_no_error_has_a_reason(method):
    X, y = groups(400, 4, df=np.inf)
    X[y == 1, 3] = np.nan
    frame = pd.DataFrame(X, columns=list("abcd")).assign(e=1.0)
    model = MTFA(2, 2, random_state=0).fit(frame, labels=y)
    errors = standard_errors(model, frame, method=method, labels=y, n_resamples=5)
    assert (
        "left out" in errors.reasons["means_"][0, 4]
        and "identify" in errors.reasons["means_"][1, 3]
    )
    assert np.isfinite(errors["means_"][:, :3]).all() and np.isnan(errors["loadings_"]).all()
    assert "(1) " in errors.summary() and len(pd.DataFrame(errors.table())) == 2 + 2 + 10 * 5
    uniform = np.random.default_rng(0).random((300, 3))
    errors = standard_errors(MTFA().fit(uniform), uniform, method=method, n_resamples=5)
    assert (
        "bound" in errors.reasons["df_"][0] and np.isnan(errors.confidence_intervals()["df_"]).all()
    )


def test_weights_containers_and_jobs_change_nothing():
    X, counts = groups(200)[0], np.arange(200) % 3
    model, rows = winner(everything()[-1].fit(X, sample_weight=counts)), X.repeat(counts, axis=0)
    for options in ({}, {"method": "bootstrap", "n_resamples": 4, "random_state": 0}):
        weighted = standard_errors(model, X, sample_weight=counts, **options)
        for other in (
            standard_errors(model, da.from_array(rows, (70, -1)), **options),
            standard_errors(model, rows, n_jobs=2, **options),
        ):
            assert_allclose(other["skewness_"], weighted["skewness_"], rtol=1e-6)
    with pytest.warns(UserWarning, match="fitted to 199"):
        standard_errors(model, X[:150])


def test_refusals():
    X = np.random.default_rng(0).normal(size=(40, 1500))
    wide = MFA().fit(X)
    with pytest.raises(ValueError, match="method='bootstrap'"):
        standard_errors(wide, X)
    assert np.isfinite(standard_errors(wide, X, method="bootstrap", n_resamples=3)["means_"]).all()
    with pytest.raises(ValueError, match="method must be"):
        standard_errors(wide, X, method="jackknife")
    with pytest.raises(ValueError, match="vector mixture or AutoCluster; got MatrixMixture"):
        standard_errors(MatrixMixture(1).fit(X[:, :4].reshape(-1, 2, 2)), X[:, :4])


def test_rows_that_were_not_transformed_as_in_the_fit_are_named():
    rng, y = np.random.default_rng(0), np.repeat([0, 1], 200)
    logs = 0.5 * rng.normal(size=(400, 4)) + 0.4 * rng.normal(size=(400, 1))
    X = np.exp(logs + y[:, None] * [2, -2, 0, 1] + 3)
    view, mixture = AutoCluster(2, random_state=0).fit(X).estimator_
    assert is_doubted(mixture, X)
    assert not is_doubted(mixture, view.transform(X))


def test_labels_and_weights_that_are_not_the_fits_are_named():
    rng, y = np.random.default_rng(0), np.arange(800) % 2
    X = rng.gamma(3, size=(800, 6)) + rng.normal(size=(800, 1)) + y[:, None] * [1, -0.5, 0, 0, 1, 0]
    model = MSDBFA(2, 1, random_state=0).fit(X, labels=y)
    assert is_doubted(model, X) and is_doubted(model, X, labels=1 - y)
    assert is_doubted(model, X, labels=y, sample_weight=1 + y)
    assert not is_doubted(model, X[::-1], labels=y[::-1])

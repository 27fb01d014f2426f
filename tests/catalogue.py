"""The test models, and rows drawn from them without the package's own samplers."""

import json
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from msdbfa import MCFUSTFA, MFA, MGHFA, MSDBFA, MSTFA, MTFA, ModelSearch, SDBMixture
from msdbfa._io import archive

FACTOR_MODELS = [MSDBFA, MFA, MTFA, MSTFA, MCFUSTFA, MGHFA]
MODELS = [*FACTOR_MODELS, SDBMixture]


def small_search(G=2, **options):
    return ModelSearch(MSDBFA(**options), [G], 1, ["CCU", "UUU"])


def everything(G=2, **options):
    """Return one unfitted estimator of each class, and a search."""
    options = {"random_state": 0} | options
    mixtures = [cls(G, **options) for cls in MODELS] + [MCFUSTFA(G, skew_in="factors", **options)]
    return [*mixtures, small_search(G, **options)]


def name_of(estimator):
    return getattr(estimator, "__name__", type(estimator).__name__)


def winner(estimator):
    return estimator._final_mixture() if hasattr(estimator, "_final_mixture") else estimator


def wine():
    """Return scikit-learn's wine data, standardised with ddof=1, and its classes."""
    X, y = load_wine(return_X_y=True)
    return scale(X) * np.sqrt((len(X) - 1) / len(X)), y


def draw(cls, n, loc, skewness, loadings, noise, df, rng):
    """Draw from one component of a class's law. The skewness is (p,), or (p, r) for CFUST."""
    p, q = loadings.shape
    w = np.ones((n, 1)) if cls is MFA or df == np.inf else rng.gamma(df / 2, 2 / df, (n, 1))
    normal = rng.normal(size=(n, q)) @ loadings.T + rng.normal(size=(n, p)) * np.sqrt(noise)
    if cls is MGHFA:  # normal inverse Gaussian, with omega = df / 2
        w = 1 / rng.wald(1, df / 2, (n, 1))
    if cls in (MSTFA, MGHFA):
        return loc + skewness / w + normal / np.sqrt(w)
    if cls is MCFUSTFA:
        normal += np.abs(rng.normal(size=(n, skewness.shape[1]))) @ skewness.T
    elif cls in (MSDBFA, SDBMixture):
        normal += np.abs(rng.normal(size=(n, p))) * skewness
    return loc + normal / np.sqrt(w)


def groups(n=240, p=4, G=2, q=1, seed=0, gap=9.0, df=8.0):
    """Return well-separated SDB skew-t groups, sorted by group, and their labels."""
    rng = np.random.default_rng(seed)
    parts = [
        draw(
            MSDBFA,
            n // G,
            gap * (g * (-1.0) ** np.arange(p) + rng.normal(size=p) / 4),
            rng.normal(size=p),
            rng.normal(size=(p, q)) * 0.8,
            rng.uniform(0.4, 1, p),
            df,
            rng,
        )
        for g in range(G)
    ]
    return np.vstack(parts), np.repeat(np.arange(G), n // G)


def with_holes(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def objective(model):
    """Return an MSDBFA fit's penalised log-likelihood, from its public attributes."""
    alpha_squared = model.skewness_**2 / model.noise_variance_
    penalty = 0.875913 * np.log1p(0.85625 * alpha_squared).sum()
    return model.log_likelihood_ - model.skew_penalty * penalty


def normal_groups(seed, sizes, centres, p):
    """Return rows of unit normal noise around each centre, and their groups."""
    truth = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).normal(size=(len(truth), p))
    return noise + np.reshape(centres, (len(sizes), -1))[truth], truth


def finds(fitted, truth, rows=slice(None)):
    return adjusted_rand_score(truth[rows], fitted.labels_[: len(truth)][rows]) > 0.95


def is_finite(fitted):
    model = winner(fitted)
    return all(np.isfinite(getattr(model, name)).all() for name in [*model._arrays, "history_"])


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def warnings_of(call, *arguments, **options):
    """Return a call's result, and the texts of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return call(*arguments, **options), [str(warning.message) for warning in caught]


def rewrite(path, header=None, **arrays):
    """Change or, with None, drop some parts of a saved file, and give it a checksum to match."""
    with np.load(path) as old:
        fields = json.loads(old["header"].item()) | (header or {})
        contents = {name: value for name, value in {**old, **arrays}.items() if value is not None}
    np.savez(path, **contents | {"header": json.dumps(fields)})
    with suppress(ValueError):  # a file that cannot even be read needs no checksum
        fields["checksum"] = archive._checksum(archive.read(path))
    np.savez(path, **contents | {"header": json.dumps(fields)})

"""Scoring, the other laws and threads: ``./run bench --data=FOLDER -k speed``.

Ratios are of processor time on one thread. Those of threads are of time on the clock.
"""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from labelled_data import WIDE, n_classes, read, read_all, read_large
from scipy.stats import gmean, multivariate_t
from simulation import mixture_rows
from sklearn.datasets import load_wine
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits
from timing import best_seconds, processor_seconds

from msdbfa import MCFUSTFA, MGHFA, MSDBFA, MSTFA, MTFA, AutoCluster, ModelSearch, stats

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("one_thread")]
FITTED_ROWS, SCORED_ROWS, MAX_COMPONENTS = 2000, 5000, 8  # these keep the many fits short
LAW_ROWS = 1000  # as in laws.py


def listed(values):
    return ", ".join(f"{name} {value:.3g}" for name, value in values.nlargest(15).items())


@pytest.mark.parametrize("q", [1, 2, 3, 4, 6])
def test_scoring(meter, data_folder, q):
    ratios = pd.Series()

    def score_all():
        for name, (X, classes) in read_large(data_folder):
            if q < X.shape[1]:
                rows = np.random.default_rng(0).permutation(X)[:SCORED_ROWS]
                G = min(n_classes(classes), MAX_COMPONENTS)
                models = [
                    cls(G, q, n_init=2, random_state=0).fit(rows[:FITTED_ROWS])
                    for cls in (MSDBFA, MTFA)
                ]
                ours, peer = (processor_seconds(partial(m.score_samples, rows)) for m in models)
                ratios[name] = ours / peer

    meter.ours(score_all, 1)
    meter.note(listed(ratios))
    meter.report("score_samples / a t mixture's, geometric mean", gmean(ratios))
    meter.report("the worst", ratios.max(), at_most=200)


def over_gaussian(model, X):
    kind, Z = "diag" if X.shape[1] >= WIDE else "full", scale(X)
    peer = GaussianMixture(model.n_components, covariance_type=kind, n_init=10, random_state=0)
    return processor_seconds(lambda: model.fit(X)) / processor_seconds(lambda: peer.fit(Z))


def test_three_factors_on_rice(meter, data_folder):
    """Its columns are nearly functions of each other, so the skewness is very sharp."""
    X, model = read(data_folder, "rice", None)[0], MSDBFA(2, 3, random_state=0)
    meter.ours(lambda: model.fit(X), 1)
    meter.report("time / GaussianMixture's", over_gaussian(model, X), at_most=2)


def test_other_laws(meter, data_folder):
    laws, rows = (MSDBFA, MSTFA, MGHFA, MCFUSTFA), []

    def fit_all():
        for X, classes in read_all(data_folder, LAW_ROWS).values():
            if (p := X.shape[1]) < WIDE:
                models = [law(n_classes(classes), min(2, p - 1), random_state=0) for law in laws]
                rows.append([processor_seconds(partial(model.fit, X)) for model in models])

    meter.ours(fit_all, 1)
    ours, *others = gmean(rows)
    for law, seconds in zip(laws[1:], others, strict=True):
        meter.report(f"{law.__name__} / MSDBFA", seconds / ours, at_most=3)


def work_for_threads(name):
    if name == "wide fit":
        return partial(MSDBFA(3, 2, random_state=0).fit, mixture_rows(90, 4000, G=3))
    if name == "small AutoCluster":
        return partial(AutoCluster(random_state=0).fit, load_wine().data)
    if name == "small search":
        return partial(ModelSearch(MSDBFA(random_state=0)).fit, scale(load_wine().data))
    X = mixture_rows(500_000, 30)
    return partial(MSDBFA(4, 2, random_state=0).fit(X[:3000]).predict_proba, X)


def one_thread_and_two(call):
    """Return the median times. The calls alternate, since a shared machine's speed drifts."""
    times = np.empty((5, 2))
    for k, n_threads in np.ndindex(times.shape):
        with threadpool_limits(n_threads + 1, "openmp"):
            times[k, n_threads] = best_seconds(call, 1)
    return np.median(times, axis=0)


@pytest.mark.parametrize("work", ["wide fit", "small AutoCluster", "small search", "predict_proba"])
def test_threads(meter, work):
    call = work_for_threads(work)
    meter.ours(call, 1)
    one, two = one_thread_and_two(call)
    meter.report("one thread's time / two's", one / two, at_least=1.7)
    command = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(command) for _ in range(os.cpu_count())]
    try:
        one, two = one_thread_and_two(call)
    finally:
        for other in others:
            other.kill()
            other.wait()
    meter.report("with every core busy, two threads' time / one's", two / one, at_most=1.3)


def papers_log_density(model, X):
    """Evaluate the paper's formula, with its scale corrected, through SciPy."""
    p, terms = X.shape[1], []
    for g, df in enumerate(model.df_):
        delta, residuals = np.diag(model.skewness_[g]), X - model.locations_[g]
        omega = np.asarray(stats.FactorScale(model.loadings_[g], model.noise_variance_[g]))
        omega = omega + delta**2
        solved = np.linalg.solve(omega, residuals.T).T
        stretch = np.sqrt((df + p) / (df + np.sum(solved * residuals, axis=1, keepdims=True)))
        inner = np.eye(p) - delta @ np.linalg.solve(omega, delta)
        probability = multivariate_t(shape=inner, df=df + p, seed=0).cdf(solved @ delta * stretch)
        density = multivariate_t(shape=omega, df=df).pdf(residuals)
        terms.append(model.weights_[g] * 2**p * density * probability)
    return np.log(np.sum(terms, axis=0))


def test_the_papers_formula(meter):
    rng, found = np.random.default_rng(0), []
    model = MSDBFA(1, 1, df=6).fit(rng.normal(size=(100, 13)))
    model.loadings_[:], model.noise_variance_[:] = rng.normal(size=(13, 1)), 1
    model.skewness_[:] = rng.uniform(1.5, 3.5, 13) * rng.choice([-1, 1], 13)
    X = model.sample(200, random_state=0)[0]
    ours = meter.ours(lambda: model.score_samples(X), 200)
    theirs = best_seconds(lambda: found.append(papers_log_density(model, X)), 1)
    meter.report("median gap", np.median(np.abs(found[0] - model.score_samples(X))), at_most=1e-2)
    meter.report("time of the formula through SciPy / ours", theirs / ours, at_least=8000)

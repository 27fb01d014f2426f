"""The headline table: ``./run bench --data=FOLDER -k headline``.

Ratios are of processor time on one thread, but for those of two threads over one.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import r_peers
from bench_stats import DF, error, problem
from labelled_data import WIDE, n_classes, read, read_all
from scipy.stats import gmean, multivariate_t
from simulation import mixture_rows
from sklearn.datasets import load_wine
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from conftest import best_seconds, processor_seconds
from msdbfa import MSDBFA, ModelSearch, stats

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("one_thread")]
WINE = scale(load_wine().data)
SAME_FIT = 0.005  # of log-likelihood, for each cell of the data


def over_gaussian(model, X):
    kind, Z = "diag" if X.shape[1] >= WIDE else "full", scale(X)
    peer = GaussianMixture(model.n_components, covariance_type=kind, n_init=10, random_state=0)
    return processor_seconds(lambda: model.fit(X)) / processor_seconds(lambda: peer.fit(Z))


def test_fits(meter, data_folder):
    sets, ratios, per_row = read_all(data_folder), {}, {}

    def fit_all():
        for name, (X, classes) in sets.items():
            model = MSDBFA(n_classes(classes), min(2, X.shape[1] - 1), random_state=0)
            ratios[name], per_row[name] = over_gaussian(model, X), model.log_likelihood_ / len(X)

    meter.ours(fit_all, 1)
    ratios, widths = pd.Series(ratios), pd.Series({k: X.shape[1] for k, (X, _) in sets.items()})
    narrow = ratios[widths < WIDE].sort_values(ascending=False)
    meter.note(", ".join(f"{name} {ratio:.2f}" for name, ratio in narrow.items()))
    meter.report("time / GaussianMixture's, geometric mean", gmean(narrow), at_most=0.5)
    meter.report("the worst", narrow.max(), at_most=2)
    for name, ratio in ratios[widths >= WIDE].items():
        meter.report(f"the same on {name}", ratio, at_most=20)
    if (data_folder / "baseline.tsv").exists():
        before = pd.read_csv(data_folder / "baseline.tsv", sep="\t", index_col=0)["fit_loglik"]
        gains = ((pd.Series(per_row) - before) / widths).dropna().sort_values()
        gains = gains[gains.abs() > SAME_FIT]
        meter.note(", ".join(f"{name} {gain:+.3f}" for name, gain in gains.items()))
        meter.report("sets above release 0.1.0's likelihood", np.sum(gains > 0))
        meter.report("sets below it", np.sum(gains < 0), at_most=np.sum(gains > 0))


def test_three_factors_on_rice(meter, data_folder):
    X, model = read(data_folder, "rice", None)[0], MSDBFA(2, 3, random_state=0)
    meter.ours(lambda: model.fit(X), 1)
    meter.report("time / GaussianMixture's", over_gaussian(model, X), at_most=2)


@pytest.mark.skipif(not r_peers.has_package("mclust"), reason="needs R's mclust")
def test_searches(meter, data_folder):
    rows = {}

    def search_all():
        for name, (X, classes) in read_all(data_folder).items():
            search = ModelSearch(MSDBFA(random_state=0), [n_classes(classes)])
            theirs = r_peers.mclust(scale(X), search.n_components)[1]
            allowed = min(60, max(30 if X.shape[1] >= WIDE else 5, 10 * theirs))
            rows[name] = processor_seconds(lambda: search.fit(X)), theirs, allowed  # noqa: B023

    meter.ours(search_all, 1)
    ours, theirs, allowed = np.array(list(rows.values())).T
    meter.note(", ".join(f"{name} {a:.2f}/{b:.2f} s" for name, (a, b, _) in rows.items()))
    meter.report("summed time / mclust's", ours.sum() / theirs.sum(), at_most=1)
    meter.report("median of time / mclust's", np.median(ours / theirs))
    meter.report("largest share of the time allowed", np.max(ours / allowed), at_most=1)


def test_search_of_noise(meter):
    X = np.random.default_rng(0).normal(size=(1000, 5))
    search = ModelSearch(MSDBFA(random_state=0))
    meter.report("seconds", meter.ours(lambda: search.fit(X), 3), at_most=2)


@pytest.mark.parametrize("work", ["wide fit", "search of small data"])
def test_two_threads(meter, work):
    model, X = MSDBFA(3, 2, random_state=0), mixture_rows(90, 4000, G=3)
    if work != "wide fit":
        model, X = ModelSearch(MSDBFA(random_state=0)), WINE
    one = best_seconds(lambda: model.fit(X), 5)
    with threadpool_limits(2, "openmp"):
        two = meter.ours(lambda: model.fit(X), 5)
    meter.report("one thread's time / two's", one / two, at_least=1.7)


# One pass over 20,000 rows. The two releases reach their E-steps by different private names.
E_STEP = """
import timeit, numpy, msdbfa
from simulation import mixture_rows
model = msdbfa.MSDBFA(4, 2, init=numpy.arange(2000) % 4, tol=5).fit(mixture_rows(2000, 50, seed=1))
X = mixture_rows(20_000, 50)
if hasattr(model, "_predictor"):
    from bench_pass import one_pass
    call = one_pass(model._predictor(), X)
else:
    law = model._fitted().family.law(model._fitted().parameters, 0, 12.0)
    call = lambda: law.statistics(X, None, None, 1)
print(min(timeit.repeat(call, number=1, repeat=50)))
"""


def test_e_step(meter, request):
    release, times = request.config.getoption("--release") or pytest.skip("needs --release"), []

    def seconds(python):
        folder, env = Path(__file__).parent, r_peers.ONE_THREAD
        times.append(float(subprocess.check_output([python, "-c", E_STEP], cwd=folder, env=env)))

    meter.ours(lambda: seconds(sys.executable), 1)
    seconds(release)
    meter.report("release 0.1.0's time / ours", times[1] / times[0], at_least=2)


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


def test_score_samples(meter):
    model, found = MSDBFA(3, 1, random_state=0).fit(WINE), []
    ours = meter.ours(lambda: model.score_samples(WINE), 200)
    theirs = best_seconds(lambda: found.append(papers_log_density(model, WINE)), 1)
    gap = np.median(np.abs(found[0] - model.score_samples(WINE)))
    meter.report("median gap", gap, at_most=1e-2)
    meter.report("time of the formula through SciPy / ours", theirs / ours, at_least=6000)


def test_t_cdf(meter):
    (factor, upper), found = problem(13), []
    ours = meter.ours(lambda: stats.t_cdf(upper, factor, DF), 200)
    law = multivariate_t(shape=np.asarray(factor), df=DF, seed=0)
    theirs = best_seconds(lambda: found.append(law.cdf(upper)), 1)
    truth = stats.t_cdf(upper, factor, DF, rtol=1e-11)
    meter.report("our error", error(stats.t_cdf(upper, factor, DF), truth), at_most=1e-4)
    meter.report("SciPy's error", error(found[0], truth))
    meter.report("SciPy's time / ours", theirs / ours, at_least=3000)

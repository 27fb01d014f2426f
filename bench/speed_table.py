"""Print the table of speed targets, and the quality of the same fits. It takes about six minutes.

Usage: python bench/speed_table.py DATA_FOLDER [--parts NAME ...] [--held-out]

Ratios are of processor time on one thread, except that threads are compared on the clock. With
``--held-out``, up to a fifth of each table is left out of the fit and scored. Run that under two
releases to compare their answers.
"""

import argparse
import re
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from labelled_data import WIDE, Labelled, many_groups, n_classes, read_all, read_large
from scipy.stats import gmean
from simulation import mixture_rows, one_factor
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits
from timing import best_seconds, processor_seconds, timed

from msdbfa import MFA, MSDBFA, MTFA
from msdbfa._data.dataset import prepare
from msdbfa._data.reading import read_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._fit.problem import Problem

PARTS = ("large", "threads", "wide", "narrow", "factors", "intervals", "million")
SAME_FIT = 0.005  # of log-likelihood, for each value of the data
MAX_HELD_ROWS = 4000


def report(work: str, found: float, target: float, is_floor: bool = False) -> None:
    """Print one figure beside its target, which is a ceiling unless it ``is_floor``."""
    is_met = found >= target if is_floor else found <= target
    print(f"== {work}: {found:.3g} (target {target:g}{'' if is_met else ', MISSED'})", flush=True)


def fit_panel(sets: Iterable[tuple[str, Labelled]], n_starts: int, holds_out: bool) -> pd.DataFrame:
    """Fit MSDBFA and GaussianMixture to each set, and return their times and our results."""
    rows = {}
    for name, (X, classes) in sets:
        G, p = n_classes(classes), X.shape[1]
        is_held = np.zeros(len(X), dtype=bool)
        is_held[np.random.default_rng(1).permutation(len(X))[::5][:MAX_HELD_ROWS]] = holds_out
        fitted, classes = X[~is_held], classes[~is_held]
        model = MSDBFA(G, min(2, p - 1), random_state=0, n_threads=1)
        kind = "diag" if p >= WIDE else "full"
        peer = GaussianMixture(G, covariance_type=kind, n_init=n_starts, random_state=0)
        seconds = processor_seconds(partial(model.fit, fitted))
        rows[name] = {
            "p": p,
            "seconds": seconds,
            "ratio": seconds / processor_seconds(partial(peer.fit, scale(fitted))),
            "ARI": adjusted_rand_score(classes, model.labels_),
            "fitted": model.log_likelihood_ / len(fitted),
            "held out": model.score(X[is_held]) if holds_out else np.nan,
        }
    return pd.DataFrame(rows).T.dropna(axis=1)


def report_panel(panel: str, table: pd.DataFrame, mean: float, worst: float) -> None:
    """Print a panel's slowest sets, its mean results, and its two ratios."""
    print(table.nlargest(15, "ratio").round(3).to_string())
    print(f"Means: {table.drop(columns=['p', 'ratio']).mean().round(4).to_dict()}")
    report(f"{panel} sets over GaussianMixture, mean", gmean(table["ratio"]), mean)
    report(f"{panel} sets over GaussianMixture, worst", table["ratio"].max(), worst)


def compare_likelihoods(folder: Path, table: pd.DataFrame) -> None:
    """Print how many sets end below the folder's baseline, against how many end above it."""
    if (folder / "baseline.tsv").exists():
        before = pd.read_csv(folder / "baseline.tsv", sep="\t", index_col=0)["fit_loglik"]
        gains = (table["fitted"] - before) / table["p"]
        report("sets below the baseline", np.sum(gains < -SAME_FIT), np.sum(gains > SAME_FIT))


def compare_threads(folder: Path, seconds: pd.Series | None) -> None:
    """Print the gain from a second thread, on the large sets that take over a second."""
    gains = {}
    for name, (X, classes) in read_large(folder):
        if seconds is None or seconds[name] > 1:
            models = (MSDBFA(n_classes(classes), 2, random_state=0, n_threads=n) for n in (1, 2))
            one, two = (best_seconds(partial(model.fit, X), 1) for model in models)
            if one > 1:
                gains[name] = round(one / two, 2)
    print(gains)
    report("two threads over one", gmean(list(gains.values())), 1.6, is_floor=True)


def compare_factors() -> None:
    """Print the time of a pass of MTFA with four factors, over that with two."""
    ratios = {}
    for p in (10, 30, 60):
        X, seconds = mixture_rows(10_000, p, q=4), []
        for q in (2, 4):
            model = MTFA(4, q, n_init=1, random_state=0, n_threads=1).fit(X)
            data = prepare(read_table(X, RowMetadata(None, None)))
            problem = Problem.of(model._fitted_model().model, data, model._settings())
            table = model._fitted_model().predictor.parameters.table
            workspace = problem.evaluator.open_pass(data.raw_subsample, keeps_rows=True)
            seconds.append(best_seconds(partial(workspace.statistics, table), 50))
        ratios[p] = round(seconds[1] / seconds[0], 2)
    print(f"By the number of columns: {ratios}")
    report("a pass with four factors over one with two", gmean(list(ratios.values())), 1.7)


def compare_intervals() -> None:
    """Print the time with 4 of 12 columns ordinal or censored, over that with them continuous."""
    ratios = {}
    for n, law in product((500, 2000, 20_000), (MFA, MTFA, MSDBFA)):
        rng = np.random.default_rng(0)
        X = one_factor(rng, n, 12) + 0.7 * np.abs(rng.normal(size=(n, 12)))
        X += rng.normal(size=(3, 12))[rng.integers(3, size=n)]
        items, floored, limit = X.copy(), X.copy(), np.quantile(X[:, :4], 0.3)
        items[:, :4] = np.digitize(X[:, :4], np.quantile(X[:, :4], [0.2, 0.4, 0.6, 0.8]))
        floored[:, :4] = np.maximum(X[:, :4], limit)
        cases: dict[str, tuple[Any, dict[str, Any]]] = {
            "ordinal": (items, {"column_kinds": dict.fromkeys(range(4), "ordinal")}),
            "censored": (floored, {"limits": dict.fromkeys(range(4), (limit, None))}),
        }
        for kind, (table, options) in cases.items():
            fits = [partial(law(3, 2, random_state=0, **own).fit, table) for own in (options, {})]
            seconds = [min(timed(fit)[1] for _ in range(2)) for fit in fits]
            ratios[n, law.__name__, kind] = seconds[0] / seconds[1]
    print(pd.Series(ratios).unstack([1, 2]).round(1).to_string())
    report("ordinal or censored over continuous, worst", max(ratios.values()), 3)


def _peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _fit_saved_rows(path: Path) -> tuple[Any, float, float]:
    """Return a fit's labels, its time, and its peak memory over the data's. This needs Linux."""
    before, X = _peak_bytes(), np.load(path)
    with threadpool_limits(1):
        model, seconds = timed(partial(MSDBFA(25, 2, random_state=0).fit, X))
    return model.labels_, seconds, (_peak_bytes() - before) / X.nbytes


def fit_a_million_rows() -> None:
    """Print the time and the memory for a million rows of 30 columns in 25 groups."""
    X, classes = many_groups(1_000_000, 30, 25)
    with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        np.save(path := Path(folder) / "X.npy", X)
        labels, seconds, memory = pool.submit(_fit_saved_rows, path).result()
    print(f"{seconds:.1f} s, with an ARI of {adjusted_rand_score(classes, labels):.3f}", flush=True)
    report("a million rows, peak memory over the data's", memory, 2.5)
    peer_seconds = timed(partial(GaussianMixture(25, random_state=0).fit, X))[1]
    report("a million rows over GaussianMixture", seconds / peer_seconds, 0.15)


def main() -> None:
    """Measure the parts that are asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--held-out", action="store_true")
    arguments = parser.parse_args()
    folder, parts, holds_out = arguments.folder, arguments.parts, arguments.held_out
    warnings.simplefilter("ignore")
    began, large_seconds = time.perf_counter(), None
    with threadpool_limits(1):
        if "large" in parts:
            report_panel("large", table := fit_panel(read_large(folder), 1, holds_out), 1, 4)
            large_seconds = table["seconds"]
        if "threads" in parts:
            compare_threads(folder, large_seconds)
        tables = read_all(folder).items() if {"wide", "narrow"} & set(parts) else {}.items()
        if "wide" in parts:
            wide = [item for item in tables if item[1][0].shape[1] >= WIDE]
            report_panel("wide", fit_panel(wide, 10, holds_out), 2.5, 6)
        if "narrow" in parts:
            narrow = [item for item in tables if item[1][0].shape[1] < WIDE]
            report_panel("narrow", table := fit_panel(narrow, 10, holds_out), 0.35, 1)
            if not holds_out:
                compare_likelihoods(folder, table)
        if "factors" in parts:
            compare_factors()
        if "intervals" in parts:
            compare_intervals()
        if "million" in parts:
            fit_a_million_rows()
    print(f"All this took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()

"""Print how well standard errors, the likelihood ratio test and partial_fit do in simulations."""

import argparse
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2
from simulation import mixture_rows
from sklearn.base import clone
from threadpoolctl import threadpool_limits

from msdbfa import MSDBFA, MTFA, ModelSearch, inference

ROWS_PER_GROUP, LEVEL = 1000, 0.05
TESTED_ROWS, RESAMPLES = 100, 19  # the fewest resamples that can reject at that level


def true_model(skewness: float) -> MSDBFA:
    """Return two overlapping groups of eight columns and two factors."""
    rng, model = np.random.default_rng(0), MSDBFA(2, 2, random_state=0).fit(mixture_rows(400, 8, 2))
    model.weights_, model.df_ = np.array([0.45, 0.55]), np.array([7.0, 10.0])
    model.locations_, model.skewness_ = np.zeros((2, 8)), skewness * rng.choice([-1.0, 1.0], (2, 8))
    model.locations_[1] = 2.5 * rng.choice([-1.0, 1.0], 8)
    model.noise_variance_ = rng.uniform(0.4, 0.8, (2, 8))
    model.loadings_ = np.stack([rng.uniform(1, 1.6, (2, 8)), np.resize([0.9, -0.7], (2, 8))], -1)
    return model


def check_errors(title: str, truth: MSDBFA, n_runs: int) -> None:
    """Print the median error over the true spread, and the intervals' coverage."""
    found: dict[Any, list[Any]] = defaultdict(list)
    for seed in range(n_runs):
        X = truth.sample(2 * ROWS_PER_GROUP, random_state=seed)[0]
        model = MSDBFA(2, 2, random_state=0).fit(X)
        order = np.argsort(np.linalg.norm(model.means_ - truth.means_[0], axis=1))
        for method in ("information", "sandwich"):
            errors = inference.standard_errors(model, X, method=method)
            for name, (low, high) in errors.confidence_intervals(1 - LEVEL).items():
                value, true = errors.estimates[name][order], getattr(truth, name)
                if (
                    name == "loadings_"
                ):  # a factor's sign is arbitrary, and the truth's rotation too
                    value, true = value * np.sign(np.sum(value * true, 1, keepdims=True)), np.nan
                covers = (low[order] <= true) & (true <= high[order])
                found[method, name].append([value, errors[name][order], covers])
    table = {}
    for key, runs in found.items():
        values, sizes, covered = np.swapaxes(np.array(runs), 0, 1)
        ratios = np.nanmedian(sizes, axis=0) / values.std(axis=0, ddof=1)
        coverage = covered[~np.isnan(sizes)].mean() or np.nan
        table[key] = [*np.quantile(ratios, [0.5, 0, 1]), coverage, np.isnan(sizes).mean()]
    columns = ["median", "least", "most", "coverage", "NaN"]
    print(f"\n{title}\n{pd.DataFrame(table, index=columns).T.round(3).to_string()}", flush=True)


def check_level(title: str, null: Any, alternative: Any, n_runs: int) -> None:
    """Print how often the test rejects one t group, which is true."""
    rejected = 0
    for seed in range(n_runs):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(TESTED_ROWS, 4)) + rng.normal(size=(TESTED_ROWS, 1))
        X /= np.sqrt(rng.gamma(4, 1 / 4, (TESTED_ROWS, 1)))
        result = inference.likelihood_ratio_test(
            null, alternative, X, n_resamples=RESAMPLES, random_state=seed
        )
        rejected += result.pvalue <= LEVEL
    print(f"{title}: {rejected} of {n_runs} rejected at {LEVEL}", flush=True)


def check_large_comparisons(n_runs: int) -> None:
    """Print how a test and a search compare two close models of a table that takes minibatches.

    The models differ by ten regular parameters, so twice the gain has a chi-squared law.
    """
    null, alternative = (
        MTFA(2, 1, constraints=c, n_init=2, random_state=0) for c in ("UCU", "UUU")
    )
    truth = clone(null).fit(mixture_rows(4000, 10, G=2, q=1))
    X = truth.sample(4000, random_state=0)[0]
    test = inference.likelihood_ratio_test(null, alternative, X, n_resamples=n_runs, random_state=0)
    search, gains = ModelSearch(null, [2], [1], ["UCU", "UUU"]), []
    for seed in range(n_runs):
        results = search.fit(truth.sample(4000, random_state=seed)[0]).results_
        gains.append(2 * np.diff(results["log_likelihood"]).item())
    for name, statistics in (("test", test.null_distribution), ("search", np.array(gains))):
        beyond = np.mean(statistics > chi2.isf(LEVEL, 10))
        print(f"Large {name}: mean {statistics.mean():.2f} for 10, {beyond:.3f} beyond {LEVEL}")


def check_updates(p: int, G: int) -> None:
    """Print what ten batches of 1,000 rows lose against one fit, on held-out rows."""
    rows, model = (
        np.random.default_rng(0).permutation(mixture_rows(30_000, p, G)),
        MSDBFA(G, 2, random_state=0),
    )
    whole = clone(model).fit(rows[:10_000])
    for batch in np.split(rows[:10_000], 10):
        model.partial_fit(batch)
    loss = whole.score(rows[10_000:]) - model.score(rows[10_000:])
    print(f"partial_fit, p={p}, G={G}: loses {loss:.4f} a row")


def main() -> None:
    """Run the simulations."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    n_runs = parser.parse_args().runs
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for p, G in ((5, 2), (10, 3), (30, 4)):
            check_updates(p, G)
        check_errors("Clear skewness", true_model(2.0), n_runs)
        check_errors("No skewness", true_model(0.0), n_runs // 2)
        check_large_comparisons(n_runs)
        check_level("One more group", MTFA(1), MTFA(2), n_runs)
        check_level("Skewness", MTFA(), MSDBFA(), n_runs)


if __name__ == "__main__":
    main()

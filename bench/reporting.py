"""Print how far the tools for a report can be trusted, by simulation and beside StepMix."""

import argparse
import warnings
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, ndtri
from scipy.stats import t as student
from sklearn.datasets import load_iris
from stepmix.stepmix import StepMix
from threadpoolctl import threadpool_limits
from timing import timed

from msdbfa import MFA, MSDBFA, AutoCluster, ModelSearch, inference

Rows = NDArray[np.float64]

ODDS = np.array([-0.3, 1.0, 0.0])  # the intercept, and the slopes of two covariates
Z_95 = ndtri(0.975)


def study(seed: int, n: int, gap: float) -> tuple[Rows, Rows, Rows]:
    """Return two normal groups, an outcome with the means 0 and 1, and covariates."""
    rng = np.random.default_rng(seed)
    covariates = rng.normal(size=(n, 2))
    groups = rng.random(n) < expit(ODDS[0] + covariates @ ODDS[1:])
    X = rng.normal(size=(n, 4)) + gap / 2 * groups[:, None]
    return X, groups + rng.normal(size=n), covariates


def _one_study(model: Any, seed: int, gap: float) -> dict[str, float]:
    X, outcome, covariates = study(seed, 1000, gap)
    order = np.argsort(model.fit(X).means_.sum(axis=1))
    means = inference.compare_outcomes(model, X, outcome)
    odds = inference.membership_regression(model, X, covariates)
    by_label = pd.Series(outcome).groupby(model.labels_)
    crossed = np.abs(by_label.mean() - order) < Z_95 * by_label.sem()
    is_covered = (
        np.abs(odds.estimate[1] - (1 - 2 * order[0]) * ODDS) < Z_95 * odds.standard_error[1]
    )
    return {
        "cross table covers": crossed.mean(),
        "means covered": np.mean(np.abs(means.estimate - order) < Z_95 * means.standard_error),
        "slope covered": is_covered[1],
        "equal means rejected": inference.compare_outcomes(model, X, covariates[:, 1]).pvalue
        < 0.05,
        "no slope rejected": odds.pvalue[1, 2] < 0.05,
    }


def coverage(n_samples: int) -> None:
    """Print the coverage of 95% intervals and the level of 5% tests, on 1,000 rows."""
    models = {
        "MFA CCC": MFA(2, constraints="CCC", random_state=0),
        "MSDBFA": MSDBFA(2, random_state=0),
        "AutoCluster": AutoCluster(2, random_state=0),
    }
    for (name, model), gap in product(models.items(), (3.5, 2.4, 1.5)):
        records, n = [], n_samples // (5 if name == "AutoCluster" else 1)
        for seed in range(n):
            try:
                records.append(_one_study(model, seed, gap))
            except ValueError:  # a refusal, which is counted below
                continue
        shares = pd.DataFrame(records).mean().round(3).to_dict()
        print(
            f"{name}, {gap} deviations apart, {len(records)} of {n} answered: {shares}", flush=True
        )


def fit_table(_: int) -> None:
    """Print by_components beside StepMix's figures, for latent profiles of the irises."""
    X = load_iris().data
    search = ModelSearch(MFA(random_state=0, tol=1e-8), [1, 2, 3], 0, "CUU").fit(X)
    rows = []
    for G in (1, 2, 3):
        peer = StepMix(G, measurement="continuous", n_init=10, random_state=0, progress_bar=0)
        memberships = peer.fit(X).predict_proba(X)
        classes = pd.Series(memberships.max(axis=1)).groupby(memberships.argmax(axis=1))
        rows.append(
            {
                "log_likelihood": len(X) * peer.score(X),
                "n_parameters": peer.n_parameters,
                **{name: getattr(peer, name)(X) for name in ("aic", "bic", "caic")},
                # StepMix has n (n + 2) / 24 where Sclove has (n + 2) / 24.
                "sabic": peer.sabic(X) - peer.n_parameters * np.log(len(X)),
                "entropy": peer.relative_entropy(X),
                "smallest_class": classes.size().min() / len(X),
                "min_posterior": classes.mean().min(),
            }
        )
    theirs = pd.DataFrame(rows)
    ours = search.by_components().to_pandas()[theirs.columns]
    print(pd.concat({"ours": ours, "StepMix": theirs}).round(5).to_string())


def beside_stepmix(_: int) -> None:
    """Print the largest differences from StepMix's estimates, given the same memberships."""
    X, outcome, covariates = study(0, 1000, 2.4)
    model = MSDBFA(2, random_state=0).fit(X)

    class SameMemberships(StepMix):
        """It takes our memberships in place of those of its own first step."""

        def predict_proba_class(self, X: Rows) -> Rows:
            return model.predict_proba(X)

    options = {"n_steps": 3, "measurement": "continuous", "progress_bar": 0, "abs_tol": 1e-13}
    peer = SameMemberships(2, structural="gaussian_unit", correction="BCH", **options)
    theirs = peer.fit(X, outcome[:, None]).get_parameters()["structural"]["means"][:, 0]
    print("means:", np.abs(inference.compare_outcomes(model, X, outcome).estimate - theirs).max())
    newton = {"method": "newton-raphson", "lr": 1.0, "intercept": True}
    peer = SameMemberships(
        2, structural="covariate", correction="ML", structural_params=newton, **options
    )
    odds = peer.fit(X, covariates).get_parameters()["structural"]["beta"]
    ours = inference.membership_regression(model, X, covariates).estimate
    print("log odds:", np.abs(ours - (odds - odds[0])).max())


def importances(n_samples: int) -> None:
    """Print how often 3 telling columns of 30 come first, in 600 rows of two groups."""
    for model, difference in product((MSDBFA(2), AutoCluster(2)), ("means", "spreads")):
        n_first = 0
        for seed in range(n := n_samples // 5):
            X = np.random.default_rng(seed).normal(size=(600, 30))
            X[::2, :3] = X[::2, :3] + 2 if difference == "means" else X[::2, :3] * 3
            found = model.set_params(random_state=seed).fit(X).feature_importances_
            n_first += found[:3].min() > found[3:].max()
        print(f"{type(model).__name__}, {difference} differ: {n_first} of {n}", flush=True)


def imputation(n_samples: int) -> None:
    """Print the coverage of a mean by Rubin's rules, from 10 imputations of 300 skewed rows."""
    for missing, refits in product((0.3, 0.6), (False, True)):
        n_covered = 0
        for seed in range(n_samples):
            rng = np.random.default_rng(seed)
            X = rng.normal(size=(300, 1)) + rng.gamma(4, 0.5, (300, 3)) - 2
            X[rng.random(300) < missing + 0.15 * np.sign(X[:, 1]), 0] = np.nan
            model, columns = MSDBFA(1, warm_start=True, random_state=0).fit(X), []
            for _ in range(10):
                if refits:
                    model.fit(X, sample_weight=rng.poisson(1, 300))
                columns.append(model.impute(X, draw=True, random_state=rng)[:, 0])
            within = np.var(columns, axis=1, ddof=1).mean() / 300
            between = 1.1 * np.mean(columns, axis=1).var(ddof=1)
            reach = student.ppf(0.975, 9 * (1 + within / between) ** 2) * np.sqrt(within + between)
            n_covered += abs(np.mean(columns)) < reach
        print(f"{missing:.0%} missing, refits {refits}: {n_covered / n_samples:.3f}", flush=True)


def quantiles(_: int) -> None:
    """Print the time of a thousand quantiles of a new law, over that of a million of its draws."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(2000, 1)) + rng.gamma(2, size=(2000, 5))) / rng.gamma(5, 0.2, (2000, 1))
    model = MSDBFA(3, 2, random_state=0).fit(X)
    for values in ({}, {1: 2.0, 2: 3.0}):
        law = model.conditional(values).marginal(0)
        _, ours = timed(partial(law.ppf, np.linspace(1e-4, 1 - 1e-4, 1000)))
        _, drawing = timed(lambda: model.marginal(0).rvs(1_000_000))
        print(f"{len(values)} given: {ours / drawing:.2f}")


def main() -> None:
    """Run the simulations."""
    parts = {
        f.__name__: f
        for f in (fit_table, beside_stepmix, quantiles, coverage, importances, imputation)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in arguments.parts:
            parts[name](arguments.samples)


if __name__ == "__main__":
    main()

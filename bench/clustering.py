"""Print the adjusted Rand index (ARI) and the time of AutoCluster and its peers on labelled data.

The folder holds CSV files whose last column is ``label``, and larger sets in ``large``. Without it,
only simulated sets run. msdbfa gets raw columns and the peers standardised ones. mclust runs if R
has it. Times are processor seconds on one thread.

AutoCluster was developed on the first set of each list, the third, and so on. The others are
"held out".
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from labelled_data import (
    WIDE,
    Labelled,
    many_groups,
    n_classes,
    read_all,
    read_large,
    simulated,
    single_groups,
)
from numpy.typing import NDArray
from r_peers import PATIENCE, has_package, mclust
from scipy.optimize import linear_sum_assignment
from scipy.stats import gmean
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from msdbfa import AutoCluster

Rows = NDArray[np.float64]

FREE_G = range(1, 10)  # mclust's default
FREE_ROWS, FREE_PATIENCE = 1000, 30.0  # with G free mclust is slow, so it gets these
AGREEMENTS = [0.0, 0.6, 0.85, 1.0]  # the bands of AutoCluster's summary
PARTS = ("free", "given", "large-free", "large-given", "simulated", "single", "million")


def gaussian(X: Rows, counts: Sequence[int], n_init: int) -> NDArray[np.intp]:
    """Return the groups of the mixture of standardised columns with the best BIC."""
    Z, kind = scale(X), "diag" if X.shape[1] >= WIDE else "full"
    fits = [GaussianMixture(G, covariance_type=kind, n_init=n_init, random_state=0) for G in counts]
    if len(fits) == 1:
        return fits[0].fit_predict(Z)
    return min((fit.fit(Z) for fit in fits), key=lambda fit: fit.bic(Z)).predict(Z)


def mean_f1(classes: NDArray[np.intp], groups: NDArray[np.intp]) -> float:
    """Return the mean F1 score of the classes, each matched with a cluster of its own."""
    table = pd.crosstab(classes, groups).to_numpy()
    scores = 2 * table / (table.sum(axis=0) + table.sum(axis=1, keepdims=True))
    return float(scores[linear_sum_assignment(scores, maximize=True)].sum() / len(table))


def measure(data: Labelled, free: bool, large: bool, peers: list[str], seed: int) -> dict[str, Any]:
    """Return one set's scores and times.

    On a large set the one peer is a single start of ``GaussianMixture``, at the true G.
    """
    (X, classes), G, began = data, n_classes(data[1]), time.process_time()
    found = AutoCluster("auto" if free else G, random_state=seed).fit(X)
    record = {
        "seconds": time.process_time() - began,
        "G": G,
        "found": found.n_clusters_,
        "agreement": found.agreement_,
        "F1": mean_f1(classes, found.labels_),
        "ARI": adjusted_rand_score(classes, found.labels_),
    }
    counts = FREE_G if free and not large else [G]
    if "GaussianMixture" in peers:
        began, groups = time.process_time(), gaussian(X, counts, 1 if large else 3 if free else 10)
        record["GaussianMixture seconds"] = time.process_time() - began
        record["GaussianMixture"] = adjusted_rand_score(classes, groups)
    if "mclust" in peers and not large:
        patience = FREE_PATIENCE if free else PATIENCE
        groups, record["mclust seconds"] = mclust(scale(X), counts, patience=patience)
        record["mclust"] = adjusted_rand_score(classes, groups) if len(groups) else np.nan
    return record


def report(title: str, records: dict[str, dict[str, Any]]) -> None:
    """Print each set's figures, the means of each half, and what the agreement says of the ARI."""
    table = pd.DataFrame(records).T
    halves = {"developed on": table[::2], "held out": table[1::2], "all": table}
    scores = table.columns.intersection(["ARI", "F1", "GaussianMixture", "mclust"])
    means = pd.DataFrame({name: half[scores].mean() for name, half in halves.items()}).T
    for peer in table.filter(like=" seconds"):
        ratios = [gmean(half["seconds"] / half[peer]) for half in halves.values()]
        means[f"seconds / {peer}"] = ratios
    print(f"\n{title}\n{table.round(2).to_string()}\n{means.round(3).to_string()}")
    several = table[table["found"] > 1]
    correlation = several["agreement"].corr(several["ARI"], "spearman")
    print(f"Rank correlation of agreement_ with ARI, for several clusters: {correlation:.2f}")
    bands = several.groupby(pd.cut(several["agreement"], AGREEMENTS), observed=True)["ARI"]
    print(bands.describe().round(2), flush=True)


def count_single_groups(n_seeds: int) -> None:
    """Print how often one simulated group gets one cluster."""
    found = pd.DataFrame(
        {"law": law, "one": AutoCluster(random_state=seed).fit(X).n_clusters_ == 1}
        for seed in range(n_seeds)
        for law, X in single_groups(seed)
    )
    print(f"\nSingle groups that get one cluster: {found['one'].sum()} of {len(found)}")
    print(found.groupby("law")["one"].mean().round(2).to_string())


def fit_a_million_rows() -> None:
    """Print the time and the peak memory for a million rows of 30 columns in 25 groups."""
    data = many_groups(1_000_000, 30, 25)
    print(pd.Series(measure(data, True, True, ["GaussianMixture"], 0)).round(2).to_string())
    tracemalloc.start()
    AutoCluster(random_state=0).fit(data[0])
    peak = tracemalloc.get_traced_memory()[1] / data[0].nbytes
    print(f"Peak memory of the arrays beside the data, over the data's: {peak:.2f}")


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--peers", nargs="*", default=["GaussianMixture", "mclust"])
    arguments = parser.parse_args()
    folder, parts = arguments.folder, arguments.parts
    peers = [peer for peer in arguments.peers if peer != "mclust" or has_package("mclust")]
    readers = {
        "free": lambda: read_all(folder, FREE_ROWS).items(),
        "given": lambda: read_all(folder).items(),
        "large-free": lambda: read_large(folder),
        "large-given": lambda: read_large(folder),
        "simulated": lambda: simulated().items(),
    }
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part, read in readers.items():
            if part in parts and (folder or part == "simulated"):
                options = ("given" not in part, "large" in part, peers, arguments.seed)
                report(part, {name: measure(data, *options) for name, data in read()})
        if "single" in parts:
            count_single_groups(4)
        if "million" in parts:
            fit_a_million_rows()


if __name__ == "__main__":
    main()

"""Print the adjusted Rand index (ARI) and the time of AutoCluster and its peers on labelled data.

The folder holds CSV files whose last column is ``label``. Without it, only simulated sets run.
msdbfa gets raw columns and the peers standardised ones. mclust runs once, if R has it. Times are
processor seconds on one thread.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from labelled_data import WIDE, Labelled, n_classes, read_all, simulated, single_groups
from numpy.typing import NDArray
from r_peers import has_package, mclust
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from msdbfa import MSDBFA, AutoCluster, ModelSearch

Rows = NDArray[np.float64]
Record = dict[str, object]

FREE_G = range(1, 10)  # mclust's default, and ours
# With G free mclust is slow, so the sets are cut to these rows, and to fewer columns than these.
FREE_ROWS, FREE_COLUMNS = 500, 40
TIE = 0.02  # a smaller difference of ARI is neither a win nor a loss
AGREEMENTS = [0.0, 0.6, 0.85, 1.0]  # the bands of AutoCluster's summary
PARTS = ("given", "free", "simulated", "single")


def gaussian(X: Rows, counts: Sequence[int], seed: int) -> GaussianMixture:
    """Return the mixture of standardised columns with the best BIC."""
    Z, kind = scale(X), "diag" if X.shape[1] >= WIDE else "full"
    fits = [GaussianMixture(G, covariance_type=kind, n_init=10, random_state=seed) for G in counts]
    best = min((fit.fit(Z) for fit in fits), key=lambda fit: fit.bic(Z))
    best.labels_ = best.predict(Z)
    return best


FITS: dict[str, Callable[[Rows, Sequence[int], int], Any]] = {
    "AutoCluster": lambda X, counts, seed: AutoCluster(
        "auto" if counts is FREE_G else counts, random_state=seed
    ).fit(X),
    "ModelSearch": lambda X, counts, seed: ModelSearch(MSDBFA(random_state=seed), counts).fit(X),
    "GaussianMixture": gaussian,
    "k-means": lambda X, counts, seed: KMeans(*counts, n_init=10, random_state=seed).fit(scale(X)),
}


def runs(name: str, data: Labelled, methods: list[str], free: bool, seeds: int) -> Iterator[Record]:
    """Yield one record for each method and seed. The peers get one seed."""
    (X, classes), scored = data, data[1] >= 0
    counts = FREE_G if free else [n_classes(classes)]
    for method in methods:
        for seed in range(seeds if method == "AutoCluster" else 1):
            if method == "mclust":
                (groups, seconds), fitted = mclust(scale(X), counts, seed), None
            else:
                began, fitted = time.process_time(), FITS[method](X, counts, seed)
                groups, seconds = fitted.labels_, time.process_time() - began
            ari = adjusted_rand_score(classes[scored], groups[scored]) if len(groups) else np.nan
            agreement = getattr(fitted, "agreement_", np.nan)
            yield {
                "set": name,
                "method": method,
                "ARI": ari,
                "seconds": seconds,
                "agreement": agreement,
            }


def print_row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |".replace(" nan ", " "), flush=True)


def compare(
    title: str, sets: dict[str, Labelled], methods: list[str], free: bool, seeds: int
) -> None:
    """Print each set's ARI, the totals, and what the agreement says of the ARI."""
    print(f"\n| {title} | {' | '.join(methods)} |\n{'|---' * (len(methods) + 1)}|")
    records = []
    for name, data in sets.items():
        records.append(pd.DataFrame(runs(name, data, methods, free, seeds)))
        print_row(name, *records[-1].groupby("method")["ARI"].mean()[methods])
    every = pd.concat(records)
    ari, seconds = (
        every.pivot_table(kind, "set", "method", sort=False).reindex(columns=methods)
        for kind in ("ARI", "seconds")
    )
    lead = ari.rsub(ari["AutoCluster"], axis=0)
    print_row("mean", *(f"{mean:.3f}" for mean in ari.mean()))
    print_row("mean where all finish", *(f"{mean:.3f}" for mean in ari.dropna().mean()))
    print_row(
        "AutoCluster wins, loses",
        *(f"{(x > TIE).sum()}, {(x < -TIE).sum()}" for _, x in lead.items()),
    )
    print_row("seconds in all", *(f"{total:.0f}" for total in seconds.sum()))
    ours = every[every["method"] == "AutoCluster"]
    bands = ours.groupby(pd.cut(ours["agreement"], AGREEMENTS), observed=True)["ARI"]
    correlation = ours["agreement"].corr(ours["ARI"], "spearman")
    print(f"\nRank correlation of agreement_ with ARI: {correlation:.2f}")
    print(bands.describe().round(2))


def count_single_groups(seeds: int) -> None:
    """Print how often one simulated group gets one cluster."""
    found = pd.DataFrame(
        {"law": law, "one": AutoCluster(random_state=seed).fit(X).n_clusters_ == 1}
        for seed in range(seeds)
        for law, X in single_groups(seed)
    )
    print(f"\nSingle groups that get one cluster: {found['one'].sum()} of {len(found)}")
    print(found.groupby("law")["one"].mean().round(2).to_string())


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    arguments = parser.parse_args()
    folder, seeds, parts = arguments.folder, arguments.seeds, arguments.parts
    free = given = ["AutoCluster"]
    if not arguments.alone:
        free = ["AutoCluster", *["mclust"] * has_package("mclust"), "GaussianMixture"]
        given = [*free, "k-means", "ModelSearch"]
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        if folder and "given" in parts:
            compare("G given", read_all(folder), given, False, seeds)
        if folder and "free" in parts:
            sets = {
                name: (X, classes)
                for name, (X, classes) in read_all(folder, FREE_ROWS).items()
                if X.shape[1] < FREE_COLUMNS and n_classes(classes) < FREE_G[-1]
            }
            compare("G chosen", sets, free, True, seeds)
        if "simulated" in parts:
            compare("Simulated, G chosen", simulated(), free, True, seeds)
        if "single" in parts:
            count_single_groups(seeds)


if __name__ == "__main__":
    main()

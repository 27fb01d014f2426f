"""Print the adjusted Rand index (ARI) and the time of msdbfa and its peers on labelled data.

Usage: python bench/clustering.py [DATA_FOLDER] [--seeds N]

The folder holds CSV files whose last column is ``label``. Without it, only the simulated sets
run. msdbfa gets raw columns and the peers standardised ones. mclust runs if R has it.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from labelled_data import MAIN_SETS, Labelled, read, simulated
from numpy.typing import NDArray
from r_peers import has_package, mclust
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, silhouette_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from msdbfa import MSDBFA, ModelSearch

Rows = NDArray[np.float64]
Groups = NDArray[np.intp]
# A method takes rows, the numbers of groups to try and a seed. It returns groups and seconds.
Method = Callable[[Rows, Sequence[int], int], tuple[Groups, float]]

FREE_G = range(1, 6)


def timed(cluster: Callable[[Rows, Sequence[int], int], Groups]) -> Method:
    """Make a method of a function that returns groups alone."""

    def method(X: Rows, counts: Sequence[int], seed: int) -> tuple[Groups, float]:
        began = time.perf_counter()
        return cluster(X, counts, seed), time.perf_counter() - began

    return method


@timed
def ours(X: Rows, counts: Sequence[int], seed: int) -> Groups:
    """Run the default search."""
    return ModelSearch(MSDBFA(random_state=seed), counts).fit_predict(X)


@timed
def k_means(X: Rows, counts: Sequence[int], seed: int) -> Groups:
    """Choose the number of groups by the silhouette, since k-means has no BIC."""
    Z = scale(X)
    found = [KMeans(G, n_init=10, random_state=seed).fit_predict(Z) for G in counts if G > 1]
    return max(found, key=lambda g: silhouette_score(Z, g, sample_size=2000, random_state=0))


@timed
def gaussian(X: Rows, counts: Sequence[int], seed: int) -> Groups:
    """Choose the covariance type and the number of groups by BIC."""
    Z = scale(X)
    fits = [
        GaussianMixture(G, covariance_type=kind, n_init=10, random_state=seed).fit(Z)
        for G in counts
        for kind in ("full", "tied", "diag", "spherical")
    ]
    return min(fits, key=lambda fit: fit.bic(Z)).predict(Z)


def measure(method: Method, data: Labelled, free: bool, seeds: int) -> NDArray[np.float64]:
    """Return the mean ARI, seconds and number of groups over seeds."""
    X, classes = data
    scored, runs = classes >= 0, []
    for seed in range(seeds):
        groups, seconds = method(X, FREE_G if free else [classes.max() + 1], seed)
        ari = adjusted_rand_score(classes[scored], groups[scored])
        runs.append([ari, seconds, len(set(groups))])
    return np.mean(runs, axis=0)


def print_table(
    sets: dict[str, Labelled], methods: dict[str, Method], free: bool, seeds: int
) -> None:
    """Print one Markdown table, a row at a time."""

    def print_row(name: str, results: Sequence[NDArray[np.float64]], with_count: bool) -> None:
        cells = [f"{a:.2f} ({f'G={G:.2g}, ' * with_count}{s:.2f} s)" for a, s, G in results]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    print(f"\n| {'G chosen' if free else 'True G'} | {' | '.join(methods)} |")
    print("|---" * (len(methods) + 1) + "|")
    table = []
    for name, data in sets.items():
        table.append([measure(method, data, free, seeds) for method in methods.values()])
        print_row(name + f" (G={data[1].max() + 1})" * free, table[-1], free)
    if len(table) > 1:
        print_row("mean", np.mean(table, axis=0), False)


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    arguments = parser.parse_args()
    methods: dict[str, Method] = {"msdbfa": ours}
    if not arguments.alone:
        methods |= {"k-means": k_means, "GaussianMixture": gaussian}
        if has_package("mclust"):
            methods["mclust"] = lambda X, counts, seed: mclust(scale(X), counts, seed)
    collections = [simulated()]
    if folder := arguments.folder:
        present = {path.stem for path in folder.glob("*.csv")}
        if not present:
            parser.error(f"{folder} holds no CSV file")
        others = sorted(present - {*MAIN_SETS, "gvhd", "colon"})  # those two are for speed alone
        for names in (others, [name for name in MAIN_SETS if name in present]):
            collections.insert(0, {name: read(folder, name) for name in names})
    warnings.simplefilter("ignore")
    for free in (False, True):
        for sets in filter(None, collections):
            print_table(sets, methods, free, arguments.seeds)


if __name__ == "__main__":
    main()

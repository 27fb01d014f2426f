"""Print the adjusted Rand index (ARI) and the time of AutoCluster and its peers on labelled data.

The folder holds CSV files whose last column is ``label``, and larger sets in ``large``. Without it,
only simulated sets run. msdbfa gets raw columns and the peers standardised ones, except in the
large sets whose columns share a unit. mclust runs if R has it, and FlowSOM if Python does. Times
are processor seconds on one thread.

The package's rule was fitted to the public sets. So pass ``--rules``, the file that
``tools/fit_rule.py --held-out`` writes, to score each set with a rule that was fitted without it.
"""

import argparse
import tracemalloc
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from labelled_data import (
    DIGITS,
    FREE_ROWS,
    WIDE,
    Labelled,
    cytometry_sets,
    many_groups,
    n_classes,
    names_in,
    read_all,
    read_arrays,
    read_large,
    simulated,
    single_groups,
)
from numpy.typing import NDArray
from r_peers import PATIENCE, has_package, mclust
from rule_fitting import rule_without
from scipy.optimize import linear_sum_assignment
from scipy.stats import gmean
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits
from timing import timed

from msdbfa import AutoCluster

Rows = NDArray[np.float64]

FREE_G = range(1, 10)  # mclust's default
FREE_PATIENCE = 30.0  # seconds, since with G free mclust is slow
AGREEMENTS = [0.0, 0.6, 0.85, 1.0]  # the bands of AutoCluster's summary
NOISE = 0.02  # a smaller difference in the ARI is neither a win nor a loss
WARM_UP_ROWS = 200  # enough for FlowSOM's map of 100 nodes
PANELS = ("further", "shapes", "embeddings")  # folders of arrays, with the peers' recorded scores
PARTS = ("free", "given", "large-free", "large-given", *PANELS, "simulated", "single", "million")


def gaussian(Z: Rows, counts: Sequence[int], n_init: int) -> NDArray[np.intp]:
    """Return the groups of the normal mixture with the best BIC."""
    kind = "diag" if Z.shape[1] >= WIDE else "full"
    fits = [GaussianMixture(G, covariance_type=kind, n_init=n_init, random_state=0) for G in counts]
    if len(fits) == 1:
        return fits[0].fit_predict(Z)
    return min((fit.fit(Z) for fit in fits), key=lambda fit: fit.bic(Z)).predict(Z)


def flowsom(Z: Rows, G: int) -> NDArray[np.intp]:
    """Return FlowSOM's groups, from its default map of 10 x 10."""
    from flowsom.models import FlowSOMEstimator

    # It is compiled anew for each layout of an array, so it always gets the same one.
    return FlowSOMEstimator(n_clusters=G, seed=0).fit_predict(np.ascontiguousarray(Z))


def mean_f1(classes: NDArray[np.intp], groups: NDArray[np.intp]) -> float:
    """Return the mean F1 score of the classes, each matched with a cluster of its own."""
    table = pd.crosstab(classes, groups).to_numpy()
    scores = 2 * table / (table.sum(axis=0) + table.sum(axis=1, keepdims=True))
    return float(scores[linear_sum_assignment(scores, maximize=True)].sum() / len(table))


@dataclass(frozen=True)
class Comparison:
    """How each set of one panel is clustered.

    Attributes
    ----------
    is_free : bool
        Whether the number of groups is left open.
    is_large : bool
        If so, the peers are told that number all the same, and ``GaussianMixture`` has one start.
    peers : sequence of str
    seed : int
        That of ``AutoCluster``.
    in_one_unit : sequence of str
        The sets whose columns share a unit. The peers get them raw, since standardising would only
        magnify the quiet columns.
    rules_file : Path, optional
        Holds the rules that were fitted without each set.
    """

    is_free: bool
    is_large: bool
    peers: Sequence[str]
    seed: int = 0
    in_one_unit: Sequence[str] = ()
    rules_file: Path | None = None

    def _run_peers(self, Z: Rows, G: int) -> Iterator[tuple[str, NDArray[np.intp], float]]:
        """Yield each peer's name, groups and seconds."""
        counts = FREE_G if self.is_free and not self.is_large else [G]
        if "GaussianMixture" in self.peers:
            n_init = 1 if self.is_large else 3 if self.is_free else 10
            yield "GaussianMixture", *timed(partial(gaussian, Z, counts, n_init))
        if "mclust" in self.peers and not self.is_large:
            yield "mclust", *mclust(Z, counts, patience=FREE_PATIENCE if self.is_free else PATIENCE)
        if "FlowSOM" in self.peers and self.is_large:
            yield "FlowSOM", *timed(partial(flowsom, Z, G))

    def measure(self, name: str, data: Labelled) -> dict[str, float]:
        """Return one set's scores and times. A peer that failed or was stopped has no score."""
        (X, classes), G = data, n_classes(data[1])
        model = AutoCluster("auto" if self.is_free else G, random_state=self.seed)
        with rule_without(name, self.rules_file):
            found, seconds = timed(partial(model.fit, X))
        record = {
            **{"p": X.shape[1], "G": G, "found": found.n_clusters_, "seconds": seconds},
            "agreement": found.agreement_,
            "F1": mean_f1(classes, found.labels_),
            "ARI": adjusted_rand_score(classes, found.labels_),
        }
        Z = X if name in self.in_one_unit else scale(X)
        for peer, groups, seconds in self._run_peers(Z, G):
            record[f"{peer} seconds"] = seconds
            record[f"{peer} F1"] = mean_f1(classes, groups) if len(groups) else np.nan
            record[f"{peer} ARI"] = adjusted_rand_score(classes, groups) if len(groups) else np.nan
        return record


def report_means(table: pd.DataFrame, cytometry: Sequence[str]) -> None:
    """Print the mean scores and the ratios of times, for all the sets and for some kinds."""
    if "mclust ARI" in table and "GaussianMixture ARI" in table:
        print(f"mclust failed or was stopped on {table['mclust ARI'].isna().sum()} sets.")
        stand_ins = {f"mclust {name}": table[f"GaussianMixture {name}"] for name in ("ARI", "F1")}
        table = table.fillna(stand_ins)
    subsets = {
        "all": table,
        "wide": table[table["p"] >= WIDE],
        "cytometry": table[table.index.isin(cytometry)],
    }
    means = {
        title: {"sets": len(sets), **sets.filter(regex="ARI|F1").mean()}
        | {f"over {k}": gmean(sets["seconds"] / sets[k]) for k in sets.filter(like=" seconds")}
        for title, sets in subsets.items()
        if len(sets)
    }
    print(pd.DataFrame(means).round(3).to_string())
    for peer in table.filter(like=" ARI"):
        lead = table["ARI"] - table[peer]
        print(f"Above {peer} on {(lead > NOISE).sum()} sets, and below on {(lead < -NOISE).sum()}.")


def report(title: str, records: dict[str, dict[str, float]], cytometry: Sequence[str]) -> None:
    """Print each set's figures, their means, and what the agreement says of the ARI."""
    table = pd.DataFrame(records).T
    print(f"\n{title}\n{table.round(2).to_string()}")
    report_means(table, cytometry)
    several = table[table["found"] > 1]
    correlation = several["agreement"].corr(several["ARI"], "spearman")
    print(f"Rank correlation of agreement_ with ARI, for several clusters: {correlation:.2f}")
    bands = several.groupby(pd.cut(several["agreement"], AGREEMENTS), observed=True)["ARI"]
    print(bands.describe().round(2), flush=True)


def report_panel(folder: Path, rules_file: Path | None, seed: int) -> None:
    """Print the best ARI with any of each set's reference labellings, beside recorded peers."""
    records = {}
    for name in names_in(folder):
        X, references = read_arrays(folder, name)
        records[name] = {"G": (G := n_classes(references[0]))}
        for title, n_clusters in (("free ARI", "auto"), ("given ARI", G)):
            with rule_without(name, rules_file):
                groups = AutoCluster(n_clusters, random_state=seed).fit_predict(X)
            aris = [adjusted_rand_score(y[y >= 0], groups[y >= 0]) for y in references]
            records[name][title] = max(aris)
    table = pd.DataFrame(records).T
    peers = pd.read_csv(folder / "baseline.tsv", sep="\t").iloc[:, 4:].fillna(0)
    means = pd.concat([table.filter(like="ARI").mean(), peers.filter(regex="^(?!.*auto)").mean()])
    print(
        f"\n{folder.name}\n{table.round(2).to_string()}\n{means.round(3).to_string()}", flush=True
    )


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
    record = Comparison(is_free=True, is_large=True, peers=["GaussianMixture"]).measure("", data)
    print(pd.Series(record).round(2).to_string())
    tracemalloc.start()
    AutoCluster(random_state=0).fit(data[0])
    peak = tracemalloc.get_traced_memory()[1] / data[0].nbytes
    print(f"Peak memory of the arrays beside the data, over the data's: {peak:.2f}")


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rules", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--peers", nargs="*", default=["GaussianMixture", "mclust", "FlowSOM"])
    arguments = parser.parse_args()
    folder, parts = arguments.folder, arguments.parts
    is_absent = {"mclust": not has_package("mclust"), "FlowSOM": not find_spec("flowsom")}
    peers = [peer for peer in arguments.peers if not is_absent.get(peer)]
    readers = {
        "free": lambda: read_all(folder, FREE_ROWS).items(),
        "given": lambda: read_all(folder).items(),
        "large-free": lambda: read_large(folder),
        "large-given": lambda: read_large(folder),
        "simulated": lambda: simulated().items(),
    }
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        if "FlowSOM" in peers:  # it is compiled at its first call, which should not count
            flowsom(many_groups(WARM_UP_ROWS, 4, 2)[0], 2)
        for part, read in readers.items():
            if part in parts and (folder or part == "simulated"):
                is_free, is_large = "given" not in part, "large" in part
                cytometry = cytometry_sets(folder) if is_large else []
                in_one_unit = [*cytometry, *DIGITS] if is_large else []
                measure = Comparison(
                    is_free, is_large, peers, arguments.seed, in_one_unit, arguments.rules
                ).measure
                report(part, {name: measure(name, data) for name, data in read()}, cytometry)
        for panel in (panel for panel in PANELS if folder and panel in parts):
            report_panel(folder / panel, arguments.rules, arguments.seed)
        if "single" in parts:
            count_single_groups(4)
        if "million" in parts:
            fit_a_million_rows()


if __name__ == "__main__":
    main()

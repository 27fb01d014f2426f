"""Switch each of the fit's heuristics off in turn, and print what that changes.

Usage: python bench/ablation.py DATA_FOLDER [--seeds N]

It fits ``MSDBFA(G, 2)`` to the sets of under 100 columns. A heuristic earns its place if the
log-likelihood or the ARI falls without it, or the time rises, or a test of a real fault needs it.
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from labelled_data import WIDE, Labelled, n_classes, read_all
from numpy.typing import NDArray
from sklearn.metrics import adjusted_rand_score
from timing import timed

from msdbfa import MSDBFA
from msdbfa._fit.settings import Heuristics, Settings
from msdbfa._fit.tuning import FIRST_PARTITIONS

SAME_FIT = 0.005  # of log-likelihood, for each value of the data
NOTICEABLE = 1.0  # of the whole objective


def without_starts(word: str) -> Heuristics:
    """Return the heuristics without one method or metric of the first partitions."""
    return Heuristics(first_partitions=tuple(one for one in FIRST_PARTITIONS if word not in one))


METRICS = dict.fromkeys(metric for _, metric in FIRST_PARTITIONS)
SWITCHES = {
    "nothing": Heuristics(),
    **{f"starts: {method}": without_starts(method) for method in ("Ward", "k-means")},
    **{f"metric: {metric}": without_starts(metric) for metric in METRICS},
    "moving a component": Heuristics(moves_components=False),
    "distant groups": Heuristics(seeks_distant_groups=False),
    "flips": Heuristics(flips_skewness=False),
    "doubtful flips": Heuristics(tries_doubtful_flips=False),
    "rivals": Heuristics(n_finalists=1),
    "dropping runs early": Heuristics(drops_runs_early=False),
    "room to catch up": Heuristics(allows_catching_up=False),
    "stopping a crawl": Heuristics(stops_crawling=False),
    "setting outliers aside": Heuristics(sets_outliers_aside=False),
    "capping repeats": Heuristics(caps_repeats=False),
    "the coarse E-step": Heuristics(coarse_e_step=False),
}


class Ablated(MSDBFA):
    """An MSDBFA that fits with the given heuristics."""

    heuristics: Heuristics

    def _settings(self) -> Settings:
        n_init = len(self.heuristics.first_partitions)
        return replace(super()._settings(), heuristics=self.heuristics, n_init=n_init)


def measure(heuristics: Heuristics, data: Labelled, seed: int) -> NDArray[np.float64]:
    """Return a fit's log-likelihood for each value, its ARI, its log time and its objective."""
    X, classes = data
    model = Ablated(n_classes(classes), min(2, X.shape[1] - 1), random_state=seed, n_threads=1)
    model.heuristics = heuristics
    _, seconds = timed(partial(model.fit, X))
    ari = adjusted_rand_score(classes, model.labels_)
    return np.array([model.log_likelihood_ / X.size, ari, np.log(seconds), model.history_[-1]])


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    results = np.array(
        [
            [measure(heuristics, data, seed) for heuristics in SWITCHES.values()]
            for data in read_all(arguments.folder).values()
            for seed in range(arguments.seeds)
            if data[0].shape[1] < WIDE
        ]
    )
    print("| Without | Lower | Higher | A little lower | A little higher | Mean ARI | Time |")
    print("|---" * 7 + "|")
    for name, change in zip(SWITCHES, (results - results[:, :1]).transpose(1, 2, 0), strict=True):
        counts = [np.sum(sign * change[0] > SAME_FIT) for sign in (-1, 1)]
        counts += [np.sum(sign * change[3] > NOTICEABLE) for sign in (-1, 1)]
        ratio = np.exp(change[2].mean())
        print(
            f"| {name} | {' | '.join(map(str, counts))} | {change[1].mean():+.3f} | {ratio:.2f} |"
        )


if __name__ == "__main__":
    main()

"""Switch each of the fit's heuristics off in turn, and print what that changes.

Usage: python bench/ablation.py DATA_FOLDER [--seeds N]

It fits ``MSDBFA(G, 2)`` to the sets of under 100 columns. A heuristic earns its place if the
log-likelihood or the ARI falls without it, or the time rises, or a test of a real fault needs it.
"""

import argparse
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from labelled_data import WIDE, Labelled, n_classes, read_all
from numpy.typing import NDArray
from sklearn.metrics import adjusted_rand_score

from msdbfa import MSDBFA
from msdbfa._fit import tuning
from msdbfa._fit.starts.partitions import CUTS

NEVER = tuning.Margin(0, 0)
SAME_FIT = 0.005  # of log-likelihood, for each cell of the data
NOTICEABLE = 1.0  # of the whole objective


def without_cuts(word: str) -> dict[str, Any]:
    """Return the change that drops one method or view from the starts."""
    kept = tuple(cut for cut in CUTS if word not in cut)
    return {"starts.partitions.CUTS": kept, "n_init": len(kept)}


# What to replace under msdbfa._fit.
SWITCHES: dict[str, dict[str, Any]] = {
    "nothing": {},
    **{f"starts: {word}": without_cuts(word) for word in ("Ward", "k-means")},
    **{f"view: {view}": without_cuts(view) for view in dict.fromkeys(view for _, view in CUTS)},
    "moving a component": {"tuning.BEARABLE_LOSS": 0},
    "distant groups": {"moves.find_distant_groups": lambda screening, whole, leader: []},
    "flips": {"tuning.MOST_FLIPS": 0},
    "doubtful flips": {"tuning.DOUBTFUL_GAIN": 0},
    "rivals": {"tuning.FINALISTS": 1},
    "dropping runs early": {"tuning.ROUNDS": tuning.ROUNDS[-1:]},
    "room to catch up": {"tuning.CATCH_UP": NEVER, "tuning.CATCH_UP_GAINS": 0},
    "stopping a crawl": {"tuning.CRAWL_GAIN": 0},
    "setting outliers aside": {"tuning.FEWEST_OUTLIERS_KEPT": 0},
    "capping repeats": {"tuning.MOST_REPEATS": np.inf},
}


def measure(changes: dict[str, Any], data: Labelled, seed: int) -> NDArray[np.float64]:
    """Return a fit's log-likelihood for each cell, its ARI, its log time and its objective."""
    (X, classes), changes = data, changes.copy()
    model = MSDBFA(n_classes(classes), min(2, X.shape[1] - 1), random_state=seed, n_threads=1)
    model.set_params(n_init=changes.pop("n_init", model.n_init))
    with ExitStack() as patches:
        for name, value in changes.items():
            patches.enter_context(patch(f"msdbfa._fit.{name}", value))
        began = time.process_time()
        model.fit(X)
        seconds = time.process_time() - began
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
            [measure(changes, data, seed) for changes in SWITCHES.values()]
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

"""Print the accuracy and the log loss of MixtureClassifier and its peers on labelled data.

The folder holds CSV files whose last column is ``label``. Each class of enough rows is split in
half, to train and to test. MclustDA runs if R has mclust.
"""

import argparse
import subprocess
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from labelled_data import WIDE, read_all
from r_peers import has_package, run
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits
from timing import timed

from msdbfa import MixtureClassifier

MAX_ROWS, MIN_IN_CLASS = 1200, 8
MIN_CHANCE = 1e-15  # keeps the log loss of a certain mistake finite
MCLUST_DA = 'predict(MclustDA(X, y[, 1], modelType="EDDA", verbose=FALSE), new)$z'

ESTIMATORS: dict[str, Callable[[int], Any]] = {
    "MixtureClassifier": lambda seed: MixtureClassifier(random_state=seed),
    "LDA": lambda seed: LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto"),
    "random forest": lambda seed: RandomForestClassifier(random_state=seed),
}


def probabilities(method: str, X: Any, y: Any, new: Any, seed: int) -> tuple[Any, float]:
    """Return the new rows' class probabilities, and the seconds. Peers get standardised columns."""
    if method != "MixtureClassifier":
        X, new = map(StandardScaler().fit(X).transform, (X, new))
    if method == "MclustDA":
        try:
            found, seconds = run("mclust", MCLUST_DA, seed, X=X, y=y + 1, new=new)
        except subprocess.SubprocessError:
            return np.full((len(new), y.max() + 1), np.nan), np.nan
        return found.reshape(-1, len(new)).T, seconds
    return timed(lambda: ESTIMATORS[method](seed).fit(X, y).predict_proba(new))


def runs(folder: Path, methods: list[str], seeds: int) -> Iterator[dict[str, object]]:
    """Yield one record for each set, split and method."""
    for name, (X, classes) in read_all(folder, MAX_ROWS).items():
        kept = (np.bincount(classes + 1)[classes + 1] >= MIN_IN_CLASS) & (classes >= 0)
        X, y = X[kept], np.unique(classes[kept], return_inverse=True)[1]
        for seed in range(seeds if X.shape[1] < WIDE and y.any() else 0):
            old, new, known, truth = train_test_split(
                X, y, test_size=0.5, stratify=y, random_state=seed
            )
            for method in methods:
                chances, seconds = probabilities(method, old, known, new, seed)
                own = np.maximum(chances[np.arange(len(truth)), truth], MIN_CHANCE)
                accuracy, loss = np.mean(chances.argmax(axis=1) == truth), -np.log(own).mean()
                accuracy = np.nan if np.isnan(loss) else accuracy
                yield {
                    "set": name,
                    "method": method,
                    "accuracy": accuracy,
                    "log loss": loss,
                    "seconds": seconds,
                }


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    arguments = parser.parse_args()
    methods = [*ESTIMATORS, *["MclustDA"] * has_package("mclust")][: 1 if arguments.alone else None]
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        every = pd.DataFrame(runs(arguments.folder, methods, arguments.seeds))
    print(every.pivot_table("accuracy", "set", "method", sort=False).round(3).to_string())
    failed = every["set"].isin(every["set"][every["accuracy"].isna()])
    for title, rows in (("All sets", every), ("Sets on which no method failed", every[~failed])):
        print(f"\n{title}: {rows['set'].nunique()}")
        print(rows.drop(columns="set").groupby("method", sort=False).mean().round(4).to_string())


if __name__ == "__main__":
    main()

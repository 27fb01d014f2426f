"""Print how the component laws compare on labelled data, in BIC, ARI and time.

The folder holds CSV files whose last column is ``label``. Each law is fitted with the true number
of groups and two factors. Arrays X and y in its ``threeway/*.npz`` go to MatrixMixture.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from labelled_data import WIDE, n_classes, read_all
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits
from timing import timed

from msdbfa import MCFUSTFA, MFA, MGHFA, MSDBFA, MSTFA, MTFA, MatrixMixture

MAX_ROWS = 1000
LAWS = {
    **{cls.__name__: cls for cls in (MFA, MTFA, MSDBFA, MCFUSTFA)},
    "MCFUSTFA factors": partial(MCFUSTFA, skew_in="factors"),
    "MSTFA": MSTFA,
    **{f"MGHFA {m}": partial(MGHFA, mixing=m) for m in ("gh", "nig", "variance-gamma", "laplace")},
}


def measure(model: Any, X: Any, classes: Any) -> dict[str, float]:
    """Return one fit's BIC, ARI and processor seconds."""
    labels, seconds = timed(partial(model.fit_predict, X))
    scored = classes >= 0
    bic = model.n_parameters_ * np.log(len(X)) - 2 * model.log_likelihood_
    return {
        "BIC": bic,
        "ARI": adjusted_rand_score(classes[scored], labels[scored]),
        "seconds": seconds,
    }


def compare_vectors(folder: Path) -> None:
    """Print each law's standing over the sets that are not wide."""
    every = pd.DataFrame(
        {"set": name, "law": law}
        | measure(cls(n_classes(y), min(2, X.shape[1] - 1), random_state=0), X, y)
        for name, (X, y) in read_all(folder, MAX_ROWS).items()
        if X.shape[1] < WIDE
        for law, cls in LAWS.items()
    )
    bic, ari, seconds = (
        every.pivot(index="set", columns="law", values=v) for v in ("BIC", "ARI", "seconds")
    )
    ranks, over_mstfa = bic.rank(axis=1), seconds.div(seconds["MSTFA"], axis=0)
    table = {
        "best BIC": (ranks == 1).sum(),
        "mean rank": ranks.mean(),
        "ARI": ari.mean(),
        "time / MSDBFA": np.exp(np.log(seconds.div(seconds["MSDBFA"], axis=0)).mean()),
        "time / MSTFA": np.exp(np.log(over_mstfa).mean()),
        "the worst": over_mstfa.max(),
    }
    print(f"{len(bic)} sets\n{pd.DataFrame(table).loc[list(LAWS)].round(2).to_string()}")


def compare_matrices(folder: Path) -> None:
    """Print each matrix law's result on each set."""
    for path in sorted(folder.glob("threeway/*.npz")):
        with np.load(path) as arrays:
            X, (names, y) = arrays["X"], np.unique(arrays["y"], return_inverse=True)
        laws = ("normal", "t", "skew-t", "cfust", "sdb")
        rows = {
            law: measure(MatrixMixture(len(names), law=law, random_state=0), X, y) for law in laws
        }
        print(f"\n{path.stem}\n{pd.DataFrame(rows).T.round(3).to_string()}")


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        compare_vectors(folder)
        compare_matrices(folder)


if __name__ == "__main__":
    main()

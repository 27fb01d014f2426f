"""Print how far the BIC of the default search's winner differs among four seeds."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from labelled_data import read_all
from threadpoolctl import threadpool_limits
from timing import timed

from msdbfa import MSDBFA, ModelSearch

MAX_COLUMNS, N_SEEDS = 20, 4
MAX_SPREAD = 5.0  # winners whose BIC values are this close count as agreeing


def main() -> None:
    """Search each of the folder's narrow tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--max-rows", type=int, default=1000, help="leave out larger tables")
    parser.add_argument("--shuffle", action="store_true", help="reorder the columns for each seed")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    spreads = []
    for name, (X, _) in read_all(arguments.folder).items():
        n, p = X.shape
        if n > arguments.max_rows or p > MAX_COLUMNS:
            continue
        values, seconds = np.empty((2, N_SEEDS))
        for seed in range(N_SEEDS):
            table = X[:, np.random.default_rng(seed).permutation(p)] if arguments.shuffle else X
            search = ModelSearch(MSDBFA(random_state=seed))
            with threadpool_limits(1):
                seconds[seed] = timed(partial(search.fit, table))[1]
            values[seed] = search.bic(table)
        spreads.append(np.ptp(values))
        print(f"{name}: BIC {values.min():.1f} to {values.max():.1f}, {seconds.mean():.2f} s")
    print(f"The seeds agree on {np.sum(np.array(spreads) <= MAX_SPREAD)} of {len(spreads)} tables.")


if __name__ == "__main__":
    main()

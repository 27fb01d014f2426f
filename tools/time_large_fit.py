"""Save the processor time of a large fit, and compare it with another system's file.

usage: python tools/time_large_fit.py OUTPUT.json [OTHER.json]
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from msdbfa import MSDBFA

N_ROWS, N_COLUMNS, N_GROUPS, N_REPEATS = 200_000, 12, 6, 3
MAX_RATIO = 1.3


def skewed_groups() -> np.ndarray:
    """Return overlapping groups of skewed, heavy-tailed rows with two factors."""
    rng = np.random.default_rng(0)
    groups, shape = rng.integers(N_GROUPS, size=N_ROWS), (N_ROWS, N_COLUMNS)
    centres, skewness, *loadings = rng.normal(size=(4, N_GROUPS, N_COLUMNS))[:, groups]
    X = rng.normal(size=shape) + skewness * np.abs(rng.normal(size=shape))
    X += sum(loading * rng.normal(size=(N_ROWS, 1)) for loading in loadings)
    return 2 * centres + X / np.sqrt(rng.gamma(4, 1 / 4, (N_ROWS, 1)))


def main() -> None:
    """Time the quickest of a few fits on one thread, and fail if the other system is far ahead."""
    X, times = skewed_groups(), []
    for _ in range(N_REPEATS):
        with threadpool_limits(1):
            began = time.process_time()
            model = MSDBFA(N_GROUPS, 2, random_state=0).fit(X)
            times.append(time.process_time() - began)
    print(f"{sys.platform}: {min(times):.2f} s, log-likelihood {model.log_likelihood_:.1f}")
    Path(sys.argv[1]).write_text(json.dumps(min(times)))
    if len(sys.argv) > 2:
        ratio = min(times) / json.loads(Path(sys.argv[2]).read_text())
        print(f"ratio: {ratio:.2f}, which should be at most {MAX_RATIO}")
        sys.exit(ratio > MAX_RATIO)


if __name__ == "__main__":
    main()

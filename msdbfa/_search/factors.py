"""The numbers of factors that a search tries when ``n_factors`` is "auto"."""

import math
from collections.abc import Sequence

from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._search import tuning


def saves_parameters(q: int, p: int) -> bool:
    """Tell whether q factors have fewer parameters than a full scale matrix."""
    return q < p and (p - q) ** 2 > p + q


def max_factors(n: int, p: int) -> int:
    """Return the most factors that save parameters, and keep a pass over n rows affordable."""
    if p == 0:  # a table of nominal columns alone
        return 1
    affordable = max(math.isqrt(int(tuning.MAX_FACTOR_WORK / (n * p))), tuning.MIN_FACTOR_LIMIT)
    return next((q for q in range(min(affordable, p), 1, -1) if saves_parameters(q, p)), 1)


def next_factors(q: int, partitions: StartingPartitions) -> int | None:
    """Return the number of factors to try after q, if any."""
    limit = max_factors(*partitions.data.subsample.X.shape)
    return min(max(math.ceil(tuning.FACTOR_GROWTH * q), 1), limit) if q < limit else None


def factors_between(q: int, tried: Sequence[int], partitions: StartingPartitions) -> list[int]:
    """Return the untried numbers of factors halfway from q to its tried neighbours, or above q."""
    below = max((k for k in tried if k < q), default=q)
    above = min((k for k in tried if k > q), default=None)
    halfway = [(q + below) // 2, (q + above + 1) // 2 if above else next_factors(q, partitions)]
    min_step = tuning.FACTOR_RESOLUTION * q
    return [k for k in halfway if k and k not in tried and abs(k - q) > min_step]

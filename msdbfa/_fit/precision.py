"""How near to its maximum a fit goes with ``tol="auto"``.

Estimates that are one standard error from the maximum lose half a unit of log-likelihood for each
parameter. Most passes of a tight fit are spent on gains far below that.
"""

from msdbfa._data.dataset import Dataset

TIGHT_TOL = 0.01  # what "auto" stands for on a small table, and where the maximum itself is needed
TOL_PER_PARAMETER = 0.05  # each estimate is then about a third of its error from the maximum
# With many parameters for the rows, as in a wide table, that would leave much of the likelihood
# unclaimed. So the tolerance is at most this for each value of the data.
TOL_PER_VALUE = 1e-4
SKEWED_ALLOWANCE = 5.0  # times that, once symmetric runs on all the rows have settled the groups
MIN_STATISTICAL_TOL = 1.0  # a table that allows less is so small that little time could be saved
# The coarse E-step serves a tolerance that is at least a fixed amount, and this much for each row.
MIN_COARSE_TOL, MIN_COARSE_TOL_PER_ROW = 0.05, 1e-4
ERROR_ROWS = 500  # of a large table, which give the E-step's mean error to about a tenth of itself


def is_wide(data: Dataset) -> bool:
    """Tell whether the variables outnumber the rows, so that further gains are mostly overfit."""
    return data.n_variables > data.n_rows


def statistical_tol(n_parameters: int, data: Dataset, is_skewed: bool) -> float:
    """Return the gain that is negligible beside the estimates' errors, or 0 on a small table."""
    by_parameters = TOL_PER_PARAMETER * n_parameters * data.row_weight
    by_values = TOL_PER_VALUE * data.size * data.n_variables
    if is_skewed and is_wide(data):  # further steps would mostly overfit
        by_values = by_parameters
    if min(by_parameters, by_values) < MIN_STATISTICAL_TOL * data.row_weight:
        return 0.0
    return min(by_parameters, by_values * (SKEWED_ALLOWANCE if is_skewed and data.is_small else 1))


def allows_coarse_e_step(tol: float, total_weight: float, data: Dataset) -> bool:
    """Tell whether a tolerance is above the roughness of the coarse E-step on some rows."""
    return tol >= max(MIN_COARSE_TOL * data.row_weight, MIN_COARSE_TOL_PER_ROW * total_weight)

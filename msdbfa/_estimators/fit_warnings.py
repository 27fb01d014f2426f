"""The warnings that a mixture gives at the end of its fit."""

from sklearn.exceptions import ConvergenceWarning

from msdbfa._data.columns import describe_unused_columns
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.report import SPURIOUS_FIT
from msdbfa._fit.solution import Solution
from msdbfa._warnings import warn


def warn_about_fit(name: str, mixture: FittedMixture, solution: Solution) -> None:
    """Warn of unused columns, of each caution in the report, and of a fit that stopped early."""
    if unused := describe_unused_columns(mixture.columns, mixture.header):
        warn(unused)
    for caution in mixture.report.cautions:
        warn(caution)
    warn_of_early_stop(name, solution, "raise max_iter or tol")


def warn_of_early_stop(name: str, solution: Solution, advice: str) -> None:
    """Warn if the named estimator did not reach a non-degenerate maximum of the likelihood."""
    problems = []
    if solution.report.stop_reason == "max_iter":
        problems.append(f"did not converge in {len(solution.history)} iterations: {advice}")
    if solution.report.stop_reason == "held":
        problems.append(
            "held the rows in their groups, since an outlier or a row with many duplicates would "
            "have regrouped them: set outlying values to NaN, or drop the duplicates"
        )
    if solution.report.stop_reason == "set aside":
        problems.append(
            "left outlying rows and duplicates out of its estimates, since they would have "
            "regrouped the other rows: set outlying values to NaN, or drop the duplicates"
        )
    if solution.spurious:
        problems.append(SPURIOUS_FIT)
    if problems:
        warn(f"{name} {'. It also '.join(problems)}.", ConvergenceWarning)

"""The warnings that a mixture gives at the end of its fit."""

from sklearn.exceptions import ConvergenceWarning

from msdbfa._data.columns import describe_unused_columns
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.solution import Solution
from msdbfa._warnings import warn


def warn_about_fit(name: str, mixture: FittedMixture, solution: Solution) -> None:
    """Warn of unused columns, of each caution in the report, and of a fit that stopped early."""
    if unused := describe_unused_columns(mixture.columns, mixture.header):
        warn(unused)
    for caution in mixture.report.cautions:
        warn(caution)
    warn_of_early_stop(name, solution, "raise max_iter or tol")


def warn_of_early_stop(name: str, solution: Solution, way_to_converge: str) -> None:
    """Warn if the estimator of this name did not reach a sound maximum of the likelihood."""
    faults = []
    if solution.report.stop_reason == "max_iter":
        faults.append(f"did not converge in {len(solution.history)} iterations: {way_to_converge}")
    if solution.report.stop_reason == "held":
        faults.append(
            "held the rows in their groups, since an outlying or much repeated row would have "
            "regrouped them: set such values to NaN, or drop the repeats"
        )
    if solution.report.stop_reason == "set aside":
        faults.append(
            "left outlying rows and repeats out of its estimates, since they would have "
            "regrouped the others: set such values to NaN, or drop the repeats"
        )
    if solution.spurious:
        faults.append(
            "found no start that kept enough rows in every component: "
            "try fewer components or factors"
        )
    if faults:
        warn(f"{name} {'. It also '.join(faults)}.", ConvergenceWarning)

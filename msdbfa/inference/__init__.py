"""How sure a fit is, and how its clusters relate to other variables."""

from msdbfa.inference._likelihood_ratio import LikelihoodRatioResult, likelihood_ratio_test
from msdbfa.inference._outcomes import OutcomeComparison, compare_outcomes
from msdbfa.inference._regression import MembershipRegression, membership_regression
from msdbfa.inference._standard_errors import standard_errors
from msdbfa.inference._standard_errors_result import StandardErrors

__all__ = [
    "LikelihoodRatioResult",
    "MembershipRegression",
    "OutcomeComparison",
    "StandardErrors",
    "compare_outcomes",
    "likelihood_ratio_test",
    "membership_regression",
    "standard_errors",
]

for _cls in (LikelihoodRatioResult, MembershipRegression, OutcomeComparison, StandardErrors):
    _cls.__module__ = __name__  # the name that pickles record, which must never change

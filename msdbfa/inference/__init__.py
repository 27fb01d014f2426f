"""How sure a fit is, and how its clusters relate to other variables."""

from msdbfa.inference._abundances import AbundanceComparison, compare_abundances
from msdbfa.inference._likelihood_ratio import LikelihoodRatioResult, likelihood_ratio_test
from msdbfa.inference._outcomes import OutcomeComparison, compare_outcomes
from msdbfa.inference._regression import MembershipRegression, membership_regression
from msdbfa.inference._result import Result as _Result
from msdbfa.inference._standard_errors import standard_errors
from msdbfa.inference._standard_errors_result import StandardErrors

__all__ = [
    "AbundanceComparison",
    "LikelihoodRatioResult",
    "MembershipRegression",
    "OutcomeComparison",
    "StandardErrors",
    "compare_abundances",
    "compare_outcomes",
    "likelihood_ratio_test",
    "membership_regression",
    "standard_errors",
]

for _cls in _Result.__subclasses__():
    _cls.__module__ = __name__  # the name that pickles record, which must never change

"""How sure a fit is: standard errors of its parameters, and tests between two models."""

from msdbfa.inference._errors import StandardErrors
from msdbfa.inference._likelihood_ratio import LikelihoodRatioResult, likelihood_ratio_test
from msdbfa.inference._standard_errors import standard_errors

__all__ = ["LikelihoodRatioResult", "StandardErrors", "likelihood_ratio_test", "standard_errors"]

"""Multivariate t probabilities, truncated t moments and the SDB skew-t distribution."""

from msdbfa.stats._scale import FactorScale
from msdbfa.stats._skew_t import sdb_skew_t
from msdbfa.stats._t import t_cdf, t_logcdf, truncated_t_moments

__all__ = ["FactorScale", "sdb_skew_t", "t_cdf", "t_logcdf", "truncated_t_moments"]

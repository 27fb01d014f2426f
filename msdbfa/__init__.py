"""Clustering of skewed, heavy-tailed data with mixtures of SDB skew-t factor analyzers."""

from msdbfa import plot, stats
from msdbfa._config import __version__, show_config
from msdbfa._estimators import MCFUSTFA, MFA, MSDBFA, MSTFA, MTFA
from msdbfa._full_scale import SDBMixture
from msdbfa._loading import load
from msdbfa._search import ModelSearch

__all__ = [
    "MCFUSTFA",
    "MFA",
    "MSDBFA",
    "MSTFA",
    "MTFA",
    "ModelSearch",
    "SDBMixture",
    "__version__",
    "load",
    "plot",
    "show_config",
    "stats",
]

"""Clustering of skewed, heavy-tailed data with mixtures of SDB skew-t factor analyzers."""

from msdbfa._config import __version__, show_config
from msdbfa._estimators import MFA, MSDBFA, MTFA
from msdbfa._search import ModelSearch

__all__ = ["MFA", "MSDBFA", "MTFA", "ModelSearch", "__version__", "show_config"]

"""Clustering of skewed, heavy-tailed data with mixtures of SDB skew-t factor analyzers."""

from msdbfa._config import show_config

__all__ = ["show_config"]

"""Clustering of skewed, heavy-tailed data with mixtures of SDB skew-t factor analyzers."""

from msdbfa._config import __version__, show_config  # first: see ``_core.threads``

# isort: split
from msdbfa import inference, plot, stats
from msdbfa._estimators import (
    MCFUSTFA,
    MFA,
    MGHFA,
    MSDBFA,
    MSTFA,
    MTFA,
    AutoCluster,
    MatrixMixture,
    MixtureClassifier,
    ModelSearch,
    SDBMixture,
    load,
)
from msdbfa._estimators import View as View  # pickles of an AutoCluster name it
from msdbfa._html.report import report
from msdbfa._report.result_table import ResultTable as ResultTable  # pickles of a table name it

__all__ = [
    "MCFUSTFA",
    "MFA",
    "MGHFA",
    "MSDBFA",
    "MSTFA",
    "MTFA",
    "AutoCluster",
    "MatrixMixture",
    "MixtureClassifier",
    "ModelSearch",
    "SDBMixture",
    "__version__",
    "inference",
    "load",
    "plot",
    "report",
    "show_config",
    "stats",
]

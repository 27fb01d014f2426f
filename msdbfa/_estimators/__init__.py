"""One module for each public estimator, and their base classes."""

import sys
from os import PathLike
from typing import Any

from msdbfa._estimators.auto_cluster import AutoCluster
from msdbfa._estimators.matrix_mixture import MatrixMixture
from msdbfa._estimators.mcfustfa import MCFUSTFA
from msdbfa._estimators.mfa import MFA
from msdbfa._estimators.mghfa import MGHFA
from msdbfa._estimators.mixture_classifier import MixtureClassifier
from msdbfa._estimators.model_search import ModelSearch
from msdbfa._estimators.msdbfa import MSDBFA
from msdbfa._estimators.mstfa import MSTFA
from msdbfa._estimators.mtfa import MTFA
from msdbfa._estimators.sdb_mixture import SDBMixture
from msdbfa._estimators.view import View
from msdbfa._io.old_modules import OldModuleFinder
from msdbfa._io.stored import load_from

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
    "View",
    "load",
]

_CLASSES: dict[str, type] = {name: globals()[name] for name in __all__ if name != "load"}
for _cls in _CLASSES.values():
    _cls.__module__ = "msdbfa"  # the name that pickles record, which must never change
sys.meta_path.append(OldModuleFinder())  # old pickles name modules that no longer exist


def load(path: str | PathLike[str]) -> Any:
    """Read a model that ``save`` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The file that ``save`` wrote.

    Returns
    -------
    estimator
        The fitted object that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a model, or has a newer format than this release reads.
    """
    return load_from(path, _CLASSES)

"""Read a saved model."""

from os import PathLike
from typing import Any

from msdbfa._estimators import MCFUSTFA, MFA, MSDBFA, MSTFA, MTFA
from msdbfa._full_scale import SDBMixture
from msdbfa._search import ModelSearch
from msdbfa._storage import archive
from msdbfa._storage.state import restore
from msdbfa._storage.values import decode

_CLASSES: dict[str, type] = {
    cls.__name__: cls for cls in (MSDBFA, MFA, MTFA, MSTFA, MCFUSTFA, SDBMixture, ModelSearch)
}


def load(path: str | PathLike[str]) -> Any:
    """Read a model that ``save`` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    estimator or ModelSearch
        The fitted object that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, is not a model, or has a newer format than this release reads.
    """
    header, arrays = archive.read(path)
    with archive.blaming(path):
        mixture = restore(header, arrays, _CLASSES)
        if "search" not in header:
            return mixture
        search = decode(header["search"], _CLASSES)
        search._adopt(mixture, {name: arrays[f"results_{name}"] for name in header["results"]})
        return search

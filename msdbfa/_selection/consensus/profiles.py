"""The columns that set each cluster apart, in the user's units."""

from typing import NamedTuple

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.rows import Block
from msdbfa._selection.consensus import tuning
from msdbfa._typing import Floats, Ints


class Profiles(NamedTuple):
    """(G, k) arrays about each cluster's most telling columns. NaN marks an empty place."""

    columns: Ints
    higher: Floats  # the chance that a row of the cluster has a higher value than another row
    inside: Floats  # the cluster's median
    outside: Floats  # that of all the other rows


def _compare(values: Floats, weights: Floats, groups: Ints, G: int) -> Floats:
    """Return the (3, G) last fields of ``Profiles``, for one column.

    Parameters
    ----------
    values : ndarray
        The column, with NaN for missing values.
    weights : ndarray
        The rows' weights.
    groups : ndarray of int
        The rows' clusters.
    G : int
        The number of clusters.
    """
    seen = ~np.isnan(values)
    distinct, places = np.unique(values[seen], return_inverse=True)
    if not len(distinct):
        return np.full((3, G), np.nan)
    own = np.bincount(places * G + groups[seen], weights[seen], len(distinct) * G).reshape(-1, G)
    rest = own.sum(axis=1, keepdims=True) - own
    with np.errstate(invalid="ignore", divide="ignore"):  # a cluster may have no value
        own, rest = own / own.sum(axis=0), rest / rest.sum(axis=0)
    higher = np.sum(own * (rest.cumsum(axis=0) - rest / 2), axis=0)
    medians = [distinct[np.argmax(shares.cumsum(axis=0) >= 0.5, axis=0)] for shares in (own, rest)]
    return np.array([higher, *medians])


def profiles_of(block: Block, groups: Ints, G: int, columns: Columns) -> Profiles:
    """Compare each cluster with the rest, by ranks.

    Parameters
    ----------
    block : Block
        Some of the user's rows.
    groups : ndarray of int
        Their clusters.
    G : int
        The number of clusters.
    columns : Columns
        Only those that vary are compared.
    """
    varying = np.flatnonzero(columns.scale > 0)
    found = np.stack([_compare(block.X[:, j], block.row_weights, groups, G) for j in varying], -1)
    contrast = np.nan_to_num(np.abs(found[0] - 0.5), nan=-1)
    best = np.argsort(-contrast, axis=1, kind="stable")[:, : tuning.TELLING_COLUMNS]
    return Profiles(varying[best], *np.take_along_axis(found, best[None], axis=2))

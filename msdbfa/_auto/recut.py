"""Other clusters for a fitted ``AutoCluster``: another number of them, or merged and named."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._auto.describe.result import Description, required
from msdbfa._auto.fit import Target
from msdbfa._auto.propose.graph import renumbered
from msdbfa._auto.propose.views import SampleView
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block, join_blocks
from msdbfa._data.subsample import row_hashes
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._preprocess.transforms import Transform
from msdbfa._report.distinguishing_columns import Profiles, profiles_from_histograms
from msdbfa._typing import Floats, Ints

_WEIGHT_RTOL = 1e-6  # the order of a sum changes it by far less


def _rows_with_hashes(block: Block, transform: Transform, hashes: NDArray[np.uint64]) -> Block:
    """Return one row of a block for each of some hashes that it has."""
    distinct, rows = np.unique(row_hashes(transform.masked(block.X)), return_index=True)
    return Block(block.X[rows[np.isin(distinct, hashes)]])


def _total_weight(block: Block) -> Floats:
    return np.array(block.row_weights.sum())


def _sampled_rows(description: Description, data: Dataset, transform: Transform) -> Block:
    """Find the sampled rows in a table, which must be the one that was fitted."""
    voters, rows = required(description.voters, "candidates"), data.table.rows
    found = rows.reduce(join_blocks, _rows_with_hashes, transform, voters.row_hashes)
    hashes = row_hashes(transform.masked(found.X))
    if not np.isin(voters.row_hashes, hashes).all() or rows.count() != len(description.nearest):
        raise ValueError("X must be the table that was fitted, with all its rows and values.")
    total, fitted_total = float(rows.total(_total_weight)), description.sizes.sum()
    if not np.isclose(total, fitted_total, rtol=_WEIGHT_RTOL, atol=0):
        raise ValueError(
            f"The rows' weights sum to {total:.6g}, but summed to {fitted_total:.6g} in the fit. "
            "Pass the same sample_weight."
        )
    order = np.argsort(hashes)
    X = found.X[order[np.searchsorted(hashes[order], voters.row_hashes)]]
    return Block(X, voters.row_weights * (total if data.is_small else len(X)))


def _halve_largest(groups: Ints, G: int, points: Floats, weights: Floats) -> Ints:
    """Return G groups, by cutting the group with the most rows in two until there are enough."""
    groups, rng = renumbered(groups), np.random.default_rng(0)
    for new in range(groups.max() + 1, G):
        rows = np.flatnonzero(groups == np.bincount(groups).argmax())
        halves = Partitioner(points[rows], weights[rows]).k_means("raw", 2, rng)
        if not 0 < halves.sum() < len(rows):
            raise ValueError(f"n_clusters={G} is more than the distinct rows of X allow.")
        groups[rows[halves == 1]] = new
    return groups


def target_with(
    n_clusters: int | None, description: Description, data: Dataset, transform: Transform
) -> tuple[Target, Ints]:
    """Return the sampled rows in some number of clusters, or else in their subclusters.

    Each row's subcluster is returned too.
    """
    block = _sampled_rows(description, data, transform)
    rows = np.arange(len(block.X))
    metric = SampleView.of(block, rows, data.table, transform).metric
    subclusters = renumbered(description.sample_subclusters())
    target = Target(block, subclusters, metric)
    if n_clusters is None:
        return target, subclusters
    groups = subclusters
    if description.has_cut(n_clusters):
        groups = description.sample_labels_at(n_clusters)
    groups = _halve_largest(groups, n_clusters, target.points, target.row_weights)
    return replace(target, groups=groups), subclusters


def _members(name: Any, clusters: Any, names: list[str], G: int) -> list[int]:
    """Return the numbers of the clusters that one entry of ``merged`` lists."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"A merged cluster's name must be text; got {name!r}.")
    listed = (
        [clusters] if isinstance(clusters, str) or not np.iterable(clusters) else list(clusters)
    )
    numbers = [names.index(g) if isinstance(g, str) and g in names else g for g in listed]
    for g in numbers or [clusters]:
        if isinstance(g, bool) or not isinstance(g, Integral) or not 0 <= int(g) < G:
            known = f", or by their names {names}" if names else ""
            raise ValueError(
                f"{name!r} must list clusters by their numbers, 0 to {G - 1}{known}; got {g!r}."
            )
    return list(dict.fromkeys(map(int, numbers)))


def new_clusters_and_names(groups: Any, names: list[str], G: int) -> tuple[Ints, list[str]]:
    """Return each cluster's number after a merger, and the names of the first new clusters.

    The named groups come first. The other clusters follow in their order, with any names they had.
    """
    if not isinstance(groups, Mapping) or not groups:
        raise ValueError(
            f"groups must map names to lists of clusters, such as {{'T': [0, 3]}}; got {groups!r}."
        )
    new_clusters, new_names = np.full(G, -1), list(groups)
    for new, (name, clusters) in enumerate(groups.items()):
        for g in _members(name, clusters, names, G):
            if new_clusters[g] >= 0:
                raise ValueError(
                    f"Cluster {g} is in both {new_names[new_clusters[g]]!r} and {name!r}."
                )
            new_clusters[g] = new
    others = np.flatnonzero(new_clusters < 0).tolist()
    new_clusters[others] = len(groups) + np.arange(len(others))
    new_names += [names[g] for g in others if g < len(names)]
    if repeated := [name for name in groups if new_names.count(name) > 1]:
        raise ValueError(f"{repeated[0]!r} is already the name of a cluster that it does not list.")
    return new_clusters, new_names


def merged_description(
    description: Description, new_clusters: Ints, names: list[str], columns: Columns
) -> Description:
    """Return the description in which each cluster g is part of cluster ``new_clusters[g]``."""
    members = np.eye(new_clusters.max() + 1)[new_clusters].T
    voters, histograms = required(description.voters, "candidates"), description.histograms
    assert histograms is not None
    histograms = histograms._replace(masses=members @ histograms.masses)
    moments = required(description.moments, "moments").merged(members)
    profiles = profiles_from_histograms(histograms, moments, columns)
    # A cluster that was only named or renumbered keeps its medians.
    is_alone, first = members.sum(axis=1, keepdims=True) == 1, members.argmax(axis=1)
    pairs = zip(description.profiles, profiles, strict=True)
    groups = new_clusters[description.sample_groups]
    is_renamed = bool(is_alone.all())
    return replace(
        description,
        origin=description.origin if is_renamed else "merged",
        names=names,
        component_clusters=new_clusters[description.component_clusters],
        agreement=description.agreement
        if is_renamed
        else voters.given(len(members)).agreement(groups),
        sizes=members @ description.sizes,
        votes=np.minimum(description.votes @ members.T, 1),
        profiles=Profiles._make(np.where(is_alone, old[first], new) for old, new in pairs),
        hierarchy=description.tree.merged(new_clusters),
        moments=moments,
        histograms=histograms,
        importances=histograms.importances(),
    )

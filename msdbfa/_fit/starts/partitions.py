"""The rows on which starts are compared, and the first partitions of them."""

from collections.abc import Iterable, Iterator
from itertools import count, cycle, islice

import numpy as np
from scipy.optimize import linear_sum_assignment

from msdbfa._data.dataset import Dataset
from msdbfa._fit import tuning
from msdbfa._fit.settings import ALL_HEURISTICS, Heuristics, Settings
from msdbfa._fit.starts import merge_split
from msdbfa._fit.starts.distant_groups import mark_isolated
from msdbfa._fit.starts.levels import coordinates
from msdbfa._fit.starts.matrices import log_variances
from msdbfa._fit.starts.partitioner import Partitioner
from msdbfa._fit.starts.start import (
    Partition,
    SmallGroups,
    Start,
    disagreement,
    start_from_partition,
)
from msdbfa._model.model import Model
from msdbfa._preprocess.repeated_rows import capped_weights
from msdbfa._typing import Bools, Floats, Ints


class StartingPartitions:
    """The partitions of one data set's subsample, each made once and shared by all the models.

    ``is_thorough`` is as for ``Partitioner``, and is worth its time if there are many models.

    Attributes
    ----------
    block : Block
        The subsample, less a few outlying rows, and with heavy repeats capped.
    filled : Block
        ``block`` with 0 in its missing cells.
    n_set_aside, n_capped : int
        The numbers of rows that ``block`` leaves out, and of those whose weight it lowers.
    is_whole : bool
        Whether ``block`` is all of the data, unchanged.
    """

    def __init__(
        self, data: Dataset, heuristics: Heuristics = ALL_HEURISTICS, is_thorough: bool = False
    ) -> None:
        self.data = data
        self._is_thorough = is_thorough
        self._heuristics = heuristics
        block = data.subsample
        # Outliers are kept out of k-means and Ward's method, unless the user gave them a group.
        ordinary = ~data.outlying_rows(block.X) | (block.row_labels >= 0)
        if block.init is not None:
            ordinary |= _is_in_outlying_group(block.init, ordinary)
        if ordinary.sum() < max(len(ordinary) // 2, 2):
            ordinary[:] = True
        sets_aside = heuristics.sets_outliers_aside and (~ordinary).sum() < tuning.MIN_OUTLIERS_KEPT
        keep = ordinary if sets_aside else np.ones_like(ordinary)
        weights = block.row_weights
        caps_repeats = heuristics.caps_repeats and not data.is_discrete
        capped = capped_weights(weights) if caps_repeats else weights
        self.n_set_aside = int(np.sum(~keep))
        self.n_capped = int(np.sum(weights > capped))
        self.is_whole = data.is_small and not (self.n_set_aside or self.n_capped)
        self.block = block._replace(weights=capped).take(keep)
        self.filled = self.block._replace(X=np.nan_to_num(self.block.X))
        self.total_weight = float(self.block.row_weights.sum())
        self._ordinary = ordinary[keep]
        self._labels = self.block.row_labels
        points = np.nan_to_num(coordinates(self.block, data.kinds)[self._ordinary], copy=False)
        self._partitioner = Partitioner(points, self.block.row_weights[self._ordinary], is_thorough)
        self._initial: dict[tuple[int, str, int, int], list[Partition]] = {}

    def __reduce__(self) -> tuple[type, tuple[Dataset, Heuristics, bool]]:
        # A worker makes the rest again.
        return StartingPartitions, (self.data, self._heuristics, self._is_thorough)

    def initial(self, G: int, settings: Settings) -> list[Partition]:
        """Return the distinct partitions that a fit begins with."""
        if self.block.init is not None:
            sizes = np.bincount(self.block.init + 1, self.block.row_weights)[1:]
            return [Partition("given", self.block.init, SmallGroups.trusting_all(sizes))]
        key = (G, settings.init, settings.n_init, settings.seed)
        if key not in self._initial:
            distinct = self.distinct(self._proposals(G, settings), G)
            if not distinct:  # no proposal has G groups, so the rows are cut into G equal parts
                n = len(self._labels)
                groups = align_with_labels(np.arange(n, dtype=np.intp) * G // n, self._labels, G)
                distinct = [Partition("even", groups)]
            self._initial[key] = [mark_isolated(partition, self.filled) for partition in distinct]
        return self._initial[key]

    def starts(self, model: Model, partitions: Iterable[Partition]) -> list[Start]:
        """Return a symmetric model's start for each partition."""
        return [start_from_partition(model, self.data, self.filled, part) for part in partitions]

    def merge_split_moves(self, log_joint: Floats, rng: np.random.Generator) -> Iterator[Partition]:
        """Yield partitions that remove one component of a fit and split another."""
        groups = log_joint.argmax(axis=1)
        moves = merge_split.propose_moves(log_joint[self._ordinary], self._partitioner, rng)
        for move in moves:
            groups[self._ordinary] = move
            yield Partition("merge and split", groups.copy())

    def splits(self, groups: Ints, G: int, rng: np.random.Generator) -> Iterator[Partition]:
        """Yield partitions that halve one of G groups, and give one half the number G."""
        ordinary = groups[self._ordinary]
        for g in np.flatnonzero(np.bincount(ordinary) >= tuning.MIN_ROWS_TO_SPLIT):
            half, _ = self._partitioner.halve(np.flatnonzero(ordinary == g), rng)
            new_groups = groups.copy()
            new_groups[np.flatnonzero(self._ordinary)[half]] = G
            yield Partition("one group halved", new_groups)

    def distinct(self, proposals: Iterable[Partition], G: int) -> list[Partition]:
        """Return the proposals that have G groups and are new, with known labels restored."""
        accepted: list[Partition] = []
        for proposal in proposals:
            groups = align_with_labels(proposal.groups, self._labels, G)
            sizes = np.bincount(groups + 1, minlength=G + 1)[1:]
            # Partitions that differ in a few rows are distinct if those rows make a group.
            tolerance = min(tuning.SAME_PARTITION, sizes.min() / (2 * len(groups)))
            differences = (disagreement(groups, other.groups) for other in accepted)
            if sizes.all() and all(difference > tolerance for difference in differences):
                accepted.append(proposal._replace(groups=groups))
        return accepted

    def _proposals(self, G: int, settings: Settings) -> Iterator[Partition]:
        """Yield the known labels, ``n_init`` clusterings, and one with a group of outliers."""
        rng = np.random.default_rng([settings.seed, G])
        known = self._labels >= 0
        if G == 1 or known.all():
            yield Partition("one group" if G == 1 else "labels", np.maximum(self._labels, 0))
            return
        if known.any():
            yield Partition("labels", self._labels)
        clusterings = self._cluster_ordinary_rows(G, settings.init, rng)
        for name, groups in islice(clusterings, settings.n_init):
            yield Partition(name, self._with_outliers(groups, -1))
        if not self._ordinary.all():
            groups = self._partitioner.best_k_means("standardised", G - 1, rng)
            yield Partition("outliers apart", self._with_outliers(groups, G - 1))

    def _cluster_ordinary_rows(
        self, G: int, init: str, rng: np.random.Generator
    ) -> Iterator[tuple[str, Ints]]:
        """Yield named partitions of the rows that are not outliers, without end."""
        partitioner = self._partitioner
        if init == "kmeans":
            yield from (("k-means", partitioner.k_means("raw", G, rng)) for _ in count())
        if (shape := self.data.table.shape) is not None:
            for axis in (1, 0):
                features = log_variances(partitioner.X, shape, axis)
                by_spread = Partitioner(features, partitioner.weights)
                yield "k-means, spreads", by_spread.best_k_means("raw", G, rng)
        for method, metric in self._heuristics.first_partitions:
            if method == "Ward":
                yield f"Ward, {metric}", partitioner.ward(metric, G)
            else:
                yield f"k-means, {metric}", partitioner.best_k_means(metric, G, rng)
        for metric in cycle(dict.fromkeys(name for _, name in self._heuristics.first_partitions)):
            yield f"k-means, {metric}", partitioner.k_means(metric, G, rng)

    def _with_outliers(self, ordinary_groups: Ints, outlying_group: int) -> Ints:
        """Extend a partition of the ordinary rows to all the rows of ``block``."""
        groups = np.full(len(self._labels), outlying_group, dtype=np.intp)
        groups[self._ordinary] = ordinary_groups
        return groups


def align_with_labels(groups: Ints, labels: Ints, G: int) -> Ints:
    """Renumber G groups as the known labels do, and put each labelled row in its class."""
    known = (labels >= 0) & (groups >= 0)
    if not known.any():
        return groups
    table = np.bincount(groups[known] * G + labels[known], minlength=G * G).reshape(G, G)
    renamed = np.append(linear_sum_assignment(table, maximize=True)[1], -1)[groups]
    return np.where(labels >= 0, labels, renamed)


def _is_in_outlying_group(init: Ints, ordinary: Bools) -> Bools:
    """Mark the rows of starting groups that are mostly outlying, and so known to the user."""
    ordinary_fractions = np.bincount(init + 1, ordinary) / np.maximum(np.bincount(init + 1), 1)
    return (init >= 0) & (ordinary_fractions[init + 1] <= 0.5)

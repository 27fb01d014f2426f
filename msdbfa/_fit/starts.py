"""Starting parameters, from partitions of the pilot."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
from scipy.optimize import linear_sum_assignment

from msdbfa._core.partition import fill_from_groups
from msdbfa._fit import regroup
from msdbfa._fit.data import Data
from msdbfa._fit.model import Model, Settings
from msdbfa._fit.partitions import Partitioner, disagreement
from msdbfa._fit.rows import Block
from msdbfa._parameters import Parameters
from msdbfa._typing import Floats, Ints

_SAME_PARTITION = 0.02
_FEWEST_FAR_ROWS = 8  # fewer wild rows than this are errors; more may be a distant group
_MOST_REPEATS = 3.0  # times the median weight, so that a block of equal rows wins no race


@lru_cache(maxsize=8)
def _directions(q: int, p: int) -> Floats:
    return np.random.default_rng(0).standard_normal((q, p))


def from_groups(model: Model, X: Floats, weights: Floats, groups: Ints) -> Parameters:
    """Return symmetric parameters that fit each group of complete rows."""
    dimensions = model.dimensions(X.shape[1])._replace(r=0)
    start = Parameters.zeros(dimensions)
    shared, directions = model.shared_loadings, _directions(dimensions.q, dimensions.p)
    fill_from_groups(
        X, weights, groups, dimensions, shared, model.isotropic, directions, start.table
    )
    start.df[:] = model.start_df
    return start


class Starts:
    """The starts for one data set. Partitions are made once for each number of components.

    Attributes
    ----------
    track : Block
        The rows on which starts are raced: the pilot, less stray wild rows and heavy repeats.
    is_whole : bool
        Whether that is all of the data, unchanged.
    rearranged : dict
        Where races keep the partitions that they share.
    """

    def __init__(self, data: Data) -> None:
        self.data, pilot = data, data.pilot
        tame = data.tame | (pilot.labels >= 0)
        if tame.sum() < max(len(tame) // 2, 2):
            tame = np.ones_like(tame)
        keep = tame | ((~tame).sum() >= _FEWEST_FAR_ROWS)
        weights = np.minimum(pilot.weights, _MOST_REPEATS * np.quantile(pilot.weights, 0.9))
        self.is_whole = bool(pilot.complete and keep.all() and (weights == pilot.weights).all())
        self._labels, self._weights, self._tame = pilot.labels[keep], weights[keep], tame[keep]
        labels = self._labels if self._labels.max() >= 0 else None
        self.track = Block(pilot.X[keep], self._weights, labels)
        self._X = np.nan_to_num(self.track.X)
        self._partitioner = Partitioner(self._X[self._tame], self._weights[self._tame])
        self._partitions: dict[tuple[int, str, int, int], list[Ints]] = {}
        self.rearranged: dict[tuple[int, int, int], list[Ints]] = {}
        self.track_weight = float(self._weights.sum())

    def parameters(self, model: Model, settings: Settings) -> list[Parameters]:
        """Return distinct symmetric starts."""
        G, given = model.n_components, self.data.given_start
        if given is not None:
            return [from_groups(model, np.nan_to_num(given.X), given.weights, given.labels)]
        key = (G, settings.init, settings.n_init, settings.seed)
        if key not in self._partitions:
            self._partitions[key] = self._distinct(self._proposals(G, settings), G) or [
                self._follow_labels(np.arange(len(self._X)) * G // len(self._X), G)
            ]
        return [from_groups(model, self._X, self._weights, g) for g in self._partitions[key]]

    def fit_groups(self, model: Model, partitions: Iterable[Ints]) -> list[Parameters]:
        """Return the starts for the distinct ones of some partitions of the track."""
        distinct = self._distinct(partitions, model.n_components)
        return [from_groups(model, self._X, self._weights, groups) for groups in distinct]

    def splits(self, log_joint: Floats, rng: np.random.Generator) -> Iterator[Ints]:
        """Yield partitions that dissolve one component of a fit and split another."""
        groups = log_joint.argmax(axis=1)
        for move in regroup.splits(log_joint[self._tame], self._partitioner, rng):
            groups[self._tame] = move
            yield groups.copy()

    def _proposals(self, G: int, settings: Settings) -> Iterator[Ints]:
        rng, known = np.random.default_rng([settings.seed, G]), self._labels >= 0
        if G == 1 or known.all():
            yield np.maximum(self._labels, 0)
            return
        if known.any():
            yield self._labels
        if settings.init == "kmeans":
            proposals = (self._partitioner.k_means("raw", G, rng) for _ in range(settings.n_init))
        else:
            proposals = (
                groups for groups in islice(self._partitioner.varied(G, rng), settings.n_init)
            )
        for groups in proposals:
            yield self._with_far_rows(groups, -1)
        if not self._tame.all():
            yield self._with_far_rows(self._partitioner.k_means("plain", G - 1, rng, 4), G - 1)

    def _with_far_rows(self, tame_groups: Ints, far_group: int) -> Ints:
        groups = np.full(len(self._X), far_group, dtype=np.intp)
        groups[self._tame] = tame_groups
        return groups

    def _follow_labels(self, groups: Ints, G: int) -> Ints:
        """Renumber the groups as the known labels do, and put the labelled rows right."""
        known = (self._labels >= 0) & (groups >= 0)
        if not known.any():
            return groups
        table = np.bincount(groups[known] * G + self._labels[known], minlength=G * G).reshape(G, G)
        renamed = np.append(linear_sum_assignment(table, maximize=True)[1], -1)[groups]
        return np.where(self._labels >= 0, self._labels, renamed)

    def _distinct(self, proposals: Iterable[Ints], G: int) -> list[Ints]:
        kept: list[Ints] = []
        for proposal in proposals:
            groups = self._follow_labels(proposal, G)
            if np.bincount(groups + 1, minlength=G + 1)[1:].all() and all(
                disagreement(groups + 1, other + 1, G + 1) > _SAME_PARTITION for other in kept
            ):
                kept.append(groups)
        return kept

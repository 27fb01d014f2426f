"""The vote among clusterings: first for each number of clusters, and then between the numbers."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from msdbfa._selection.agreement import tuning
from msdbfa._selection.agreement.candidates import Candidate, Recipe
from msdbfa._selection.agreement.voters import Voters
from msdbfa._typing import Floats, Ints


def _tables(groups: Ints, others: Ints, shares: Floats) -> Floats:
    """Return the (m, groups, other groups) cross tables with each of (m, n) other clusterings."""
    m, G, K = len(others), groups.max() + 1, others.max() + 1
    cells = (np.arange(m)[:, None] * G + groups) * K + others
    sums: Any = np.bincount(cells.ravel(), np.tile(shares, m), m * G * K)
    return sums.reshape(m, G, K)


def rand_indices(groups: Ints, others: Ints, shares: Floats) -> Floats:
    """Return the adjusted Rand index (ARI) with each of (m, n) others, for weighted rows."""
    tables = _tables(groups, others, shares)
    both = np.sum(tables**2, axis=(1, 2))
    own, other = (np.sum(tables.sum(axis=axis) ** 2, axis=1) for axis in (2, 1))
    room = (own + other) / 2 - own * other
    return np.divide(both - own * other, room, out=np.ones(len(room)), where=room > 1e-12)


def _similarities(clusterings: Ints, shares: Floats) -> Floats:
    """Return the ARI of each pair, or 0 where that is negative."""
    upper = np.zeros((len(clusterings), len(clusterings)))
    for k, groups in enumerate(clusterings):
        upper[k, k:] = rand_indices(groups, clusterings[k:], shares)
    return np.clip(np.maximum(upper, upper.T), 0, 1)


class Rival(NamedTuple):
    """A clustering, with the share of the votes of those that are like it."""

    groups: Ints
    support: float


class Poll:
    """The candidates for one number of clusters. The leader is the one most like the others."""

    def __init__(self, G: int, candidates: list[Candidate], voters: Voters) -> None:
        self.G, self.candidates, self.shares = G, candidates, voters.shares
        self.clusterings = np.array([one.groups for one in candidates])
        kinds = [one.kind for one in candidates]
        self.weights = np.array([tuning.KIND_SHARES[kind] / kinds.count(kind) for kind in kinds])
        if G > 1:  # a boundary that runs along a valley is more likely a true one
            self.weights /= [voters.graphs[-1].cut(groups) for groups in self.clusterings]
        self.weights /= self.weights.sum()
        self.similarities = _similarities(self.clusterings, self.shares)
        closeness = np.sum(self.similarities**tuning.CLOSENESS_POWER * self.weights, axis=1)
        n_groups = [len(np.unique(groups)) for groups in self.clusterings]
        icl = np.array([one.icl for one in candidates])
        # Rounding would break ties at random, between candidates that are the same clustering.
        best = np.lexsort([icl, -closeness.round(9), np.negative(n_groups)])[0]
        self.leader, self.is_full = candidates[best], n_groups[best] == G
        self.agreement = float(np.sum(self.similarities[best] * self.weights))

    def joined_by(self, apart: Ints, shares: Floats) -> Self:
        """Return the poll with more voters, in groups of their own. -1 marks the present ones."""
        wider, own = copy.copy(self), self.candidates.index(self.leader)
        wider.G, wider.shares = self.G + int(apart.max()) + 1, shares
        wider.clusterings = np.tile(self.G + apart, (len(self.candidates), 1))
        wider.clusterings[:, apart < 0] = self.clusterings
        wider.leader = replace(self.leader, groups=wider.clusterings[own])
        return wider

    def agreement_with(self, groups: Ints) -> float:
        """Return the candidates' mean ARI with a clustering."""
        indices = rand_indices(groups, self.clusterings, self.shares)
        return float(np.clip(np.sum(np.maximum(indices, 0) * self.weights), 0, 1))

    def votes(self, groups: Ints) -> Floats:
        """Return the (n, G) shares of the candidates that put each voter in each of the groups.

        A candidate's cluster stands for the group that it overlaps most.
        """
        likeness = np.maximum(rand_indices(groups, self.clusterings, self.shares), 0)
        weights = self.weights * likeness**tuning.CERTAINTY_POWER + np.finfo(float).tiny
        meanings = _tables(groups, self.clusterings, self.shares).argmax(axis=1)
        votes, rows = np.zeros((len(groups), self.G)), np.arange(len(groups))
        for weight, meaning, own in zip(weights, meanings, self.clusterings, strict=True):
            votes[rows, meaning[own]] += weight
        return votes / votes.sum(axis=1, keepdims=True)

    def rivals(self) -> Iterator[Rival]:
        """Yield the distinct clusterings, the best supported first."""
        for k, support in _modes(self.similarities, self.weights):
            yield Rival(self.clusterings[k], support)


def _modes(similarities: Floats, weights: Floats) -> Iterator[tuple[int, float]]:
    """Yield clusterings that each take the votes of all like them, and those votes."""
    left = weights.copy()
    for _ in range(tuning.MOST_ALTERNATIVES + 1):
        if not left.any():
            return
        alike = similarities >= tuning.SAME_CLUSTERING
        k = int(np.argmax(np.sum(alike * similarities * left, axis=1) * (left > 0)))
        yield k, float(left[alike[k]].sum())
        left[alike[k]] = 0


def icl_shares(polls: Sequence[Poll]) -> Floats:
    """Return the share of the recipes whose best ICL is in each poll."""
    scores: dict[Recipe, Floats] = defaultdict(lambda: np.full(len(polls), np.inf))
    for k, poll in enumerate(polls):
        for one in poll.candidates:
            if np.isfinite(one.icl):
                scores[one.recipe][k] = one.icl
    choices = np.array([row.argmin() for row in scores.values()], dtype=np.intp)
    return np.bincount(choices, minlength=len(polls)) / max(len(choices), 1)


def credence(polls: Sequence[Poll]) -> Floats:
    """Return how far to believe each poll, in shares of 1."""
    agreement = np.array([poll.agreement for poll in polls])
    odds = np.exp(tuning.ICL_GAIN * icl_shares(polls) * agreement)
    odds *= agreement**tuning.AGREEMENT_POWER
    return odds / odds.sum()


def support(polls: Sequence[Poll], credences: Floats) -> Floats:
    """Return the ARI that each leader can expect, if each is the truth with its credence."""
    leaders = np.array([poll.leader.groups for poll in polls])
    likeness = tuning.OTHER_COUNT * _similarities(leaders, polls[0].shares)
    np.fill_diagonal(likeness, 1)
    return np.sum(likeness * credences, axis=1)


def alternatives(polls: Sequence[Poll], credences: Floats, chosen: Ints) -> list[Rival]:
    """Return the best supported clusterings that are unlike the chosen one, and each other."""
    pairs = zip(polls, credences, strict=True)
    pool = [(groups, share * weight) for poll, weight in pairs for groups, share in poll.rivals()]
    clusterings, weights = map(np.array, zip(*pool, strict=True))
    shares = polls[0].shares
    weights[rand_indices(chosen, clusterings, shares) >= tuning.SAME_CLUSTERING] = 0
    found = [
        Rival(clusterings[k], support)
        for k, support in _modes(_similarities(clusterings, shares), weights)
        if support >= tuning.LEAST_SUPPORT
    ]
    return sorted(found, key=lambda rival: -rival.support)[: tuning.MOST_ALTERNATIVES]

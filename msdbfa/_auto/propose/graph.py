"""The graph of nearest neighbours, and the clusterings that cut few of its links."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.spatial.distance import cdist

from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.modularity import move_nodes
from msdbfa._core.graph.neighbours import nearest_neighbours
from msdbfa._core.graph.saddles import RowGroups
from msdbfa._core.graph.spanning_tree import cut_longest_edges
from msdbfa._core.graph.ward import cut_tree
from msdbfa._core.threads import resolve_threads
from msdbfa._preprocess.metrics import evenly_spaced_rows
from msdbfa._typing import Floats, Ints

MAX_NEIGHBOURS, MIN_NEIGHBOURS, ROWS_PER_NEIGHBOUR = 15, 5, 20  # so few mostly share a group
PIECE_RESOLUTION = 1.5  # of the modularity: a few dozen pieces, of which few span two groups
MIN_LINKS = 0.002  # of the smaller piece's links; with fewer, two pieces do not touch
SHALLOW_SADDLE = 0.7  # of the lower peak; a higher saddle is no valley. 0.6 to 0.9 do as well.
LEVEL_SADDLE = 0.9  # above this, only chance separates two pieces
CORE_NEIGHBOUR = 4  # an edge is as long as its ends are from this neighbour, so strays join last
MIN_BRANCH = 0.25  # of the mean size of the clusters; a smaller branch of the tree is not cut off
BRIDGE_ROWS = 300  # among so many rows, the parts of a graph that has no link between them meet


def adjacency(neighbours: Ints, weights: Floats) -> csr_array:
    """Return the matrix of the links from each row to its (n, k) neighbours."""
    n, k = neighbours.shape
    # Before SciPy 1.15, its graph routines take only 32-bit indices.
    ends, starts = neighbours.ravel().astype(np.int32), np.arange(n + 1, dtype=np.int32) * k
    return csr_array((weights.ravel(), ends, starts), (n, n))


class Links(NamedTuple):
    """The links of a graph, in the order of their first nodes. Each is listed both ways."""

    first: Ints
    second: Ints
    weights: Floats

    def between(self, groups: Ints) -> Floats:
        """Return the summed weights of the links between each pair of groups of the nodes."""
        G = int(groups.max()) + 1
        cells = groups[self.first] * G + groups[self.second]
        return np.bincount(cells, self.weights, G * G).astype(float, copy=False).reshape(G, G)

    def of_groups(self, groups: Ints) -> "Links":
        """Return the links of the graph whose nodes are groups of these nodes."""
        table = self.between(groups)
        first, second = np.nonzero(table)
        return Links(first, second.copy(), table[first, second])


def communities(links: Links, resolution: float, rng: np.random.Generator) -> Ints:
    """Return each node's community by the Louvain method, numbered from 0."""
    groups = np.arange(links.first[-1] + 1)
    while True:
        n = int(groups.max()) + 1
        starts = np.searchsorted(links.first, np.arange(n + 1))
        moved = renumbered(
            move_nodes(starts, links.second, links.weights, rng.permutation(n), resolution)
        )
        if moved.max() + 1 == n:
            return groups
        groups, links = moved[groups], links.of_groups(moved)


def renumbered(groups: Ints) -> Ints:
    """Return some groups with consecutive numbers from 0, in the same order."""
    return (np.cumsum(np.bincount(groups) > 0) - 1)[groups]


def _merge_rows(table: Floats, a: int, b: int) -> None:
    """Add the links of group b to those of group a, in a symmetric table with a zero diagonal."""
    table[a] = table[:, a] = table[a] + table[b]
    table[b] = table[:, b] = table[a, a] = 0


@dataclass(frozen=True)
class NeighbourGraph:
    """Points that are linked to their nearest neighbours.

    Attributes
    ----------
    points : ndarray of shape (n, p)
        With a variance of about 1.
    counts : ndarray of shape (n,)
        The rows' weights, in units of independent rows.
    neighbours, distances : ndarray of shape (n, k)
        The nearest first.
    links : Links
        With a weight of 2 where each row is a neighbour of the other.
    pieces : ndarray of shape (n,)
        Each row's small community.
    """

    points: Floats
    counts: Floats
    neighbours: Ints
    distances: Floats
    links: Links
    pieces: Ints

    @classmethod
    def of(cls, points: Floats, counts: Floats, seed: int) -> Self:
        """Return the graph of two or more points."""
        n, centred = len(points), points - points.mean(axis=0)
        points = np.ascontiguousarray(centred / (centred.std() or 1))
        k = min(max(n // ROWS_PER_NEIGHBOUR, MIN_NEIGHBOURS), MAX_NEIGHBOURS, n - 1)
        neighbours, squares = nearest_neighbours(Points(points), k, resolve_threads())
        directed = adjacency(neighbours, np.ones((n, k)))
        both_ways = (directed + directed.T).tocoo()
        links = Links(both_ways.row.astype(np.intp), both_ways.col.astype(np.intp), both_ways.data)
        pieces = communities(links, PIECE_RESOLUTION, np.random.default_rng(seed))
        return cls(points, counts, neighbours, np.sqrt(squares), links, pieces)

    @cached_property
    def _piece_links(self) -> Links:
        return self.links.of_groups(self.pieces)

    def communities(self, resolution: float) -> Ints:
        """Return the communities that the pieces form at a lower resolution."""
        return communities(self._piece_links, resolution, np.random.default_rng(0))[self.pieces]

    def _links_and_volumes(self, groups: Ints) -> tuple[Floats, Floats]:
        """Return the links between different groups, and each group's total of all its links."""
        links = self.links.between(groups)
        return links - np.diag(np.diag(links)), links.sum(axis=1)

    def between_valleys(self) -> Ints:
        """Merge touching pieces until a valley of the density separates all that are left."""
        links, volumes = self._links_and_volumes(self.pieces)
        row_groups = RowGroups(self.points, self.counts, self.pieces)
        n_pieces, saddles, merges = len(links), np.zeros_like(links), []

        def update_saddles(a: int, others: Ints) -> None:
            touches = links[a, others] > MIN_LINKS * np.minimum(volumes[a], volumes[others])
            for b in others[touches].tolist():
                saddles[a, b] = saddles[b, a] = row_groups.saddle(a, b)

        for a in range(n_pieces):
            update_saddles(a, np.arange(a))
        # Two long, curved groups show a valley in any projection. So they are also merged if the
        # density is level between their first pieces along most of their border.
        level_links = links * (saddles > LEVEL_SADDLE)
        while (is_shallow := (saddles > SHALLOW_SADDLE) | (level_links > links / 2)).any():
            scores = np.where(is_shallow, saddles + links / np.minimum.outer(volumes, volumes), -1)
            a, b = divmod(int(scores.argmax()), n_pieces)
            merges.append((a, b))
            row_groups.merge(a, b)
            volumes[a] += volumes[b]
            _merge_rows(links, a, b)
            _merge_rows(level_links, a, b)
            saddles[[a, b]] = saddles[:, [a, b]] = 0
            update_saddles(a, np.arange(n_pieces))
        return cut_tree(np.array(merges, dtype=np.intp).reshape(-1, 2), n_pieces)[self.pieces]

    def mergers(self, groups: Ints, counts: Sequence[int]) -> Iterator[Ints]:
        """Yield each of the ``counts`` of clusters that merging the most linked groups leaves."""
        links, volumes = self._links_and_volumes(groups)
        n_groups = len(links)
        can_merge, merges = ~np.eye(n_groups, dtype=bool), np.empty((n_groups - 1, 2), np.intp)
        for merge in merges:
            # Of groups with no links at all, the smallest go first.
            strengths = (links + np.finfo(float).eps) / np.minimum.outer(volumes, volumes)
            merge[:] = a, b = divmod(int(np.argmax(strengths * can_merge)), n_groups)
            _merge_rows(links, a, b)
            volumes[a] += volumes[b]
            can_merge[b] = can_merge[:, b] = False
        for G in counts:
            if n_groups >= G:
                yield cut_tree(merges[: n_groups - G], n_groups)[groups]

    def _spanning_tree(self) -> csr_array:
        """Return the minimum spanning tree under the mutual reachability distance."""
        n, k = self.neighbours.shape
        core = self.distances[:, min(CORE_NEIGHBOUR, k) - 1]

        def lengths(first: Ints, second: Ints, distances: Floats) -> Floats:
            # A little of the distance breaks the ties, and SciPy takes a length of 0 for no edge.
            reach = np.maximum(distances, np.maximum(core[first], core[second]))
            return reach + 1e-3 * distances + np.finfo(float).eps

        rows = np.arange(n, dtype=np.intp)[:, None]
        edges = adjacency(self.neighbours, lengths(rows, self.neighbours, self.distances))
        parts = csgraph.connected_components(edges, directed=False)[1]
        ends = np.union1d(evenly_spaced_rows(n, BRIDGE_ROWS), np.unique(parts, True)[1])
        if parts.any():
            a, b = np.nonzero(parts[ends, None] < parts[ends])
            bridges = lengths(ends[a], ends[b], cdist(self.points[ends], self.points[ends])[a, b])
            edges = edges + csr_array((bridges, tuple(ends.astype(np.int32)[[a, b]])), (n, n))
        tree = csgraph.minimum_spanning_tree(edges)
        return csr_array(tree + tree.T)

    def spanning_tree_cuts(self, counts: Sequence[int]) -> Iterator[Ints]:
        """Yield a clustering for each of the ``counts``, by cutting the tree's longest edges."""
        tree = self._spanning_tree()
        order, predecessors = csgraph.breadth_first_order(tree, 0)
        places, parents = np.argsort(order), predecessors[order[1:]]
        lengths = np.append(0.0, tree[order[1:], parents])
        parents, weights = np.append(0, places[parents]), self.counts[order]
        for G in counts:
            min_size = MIN_BRANCH * weights.sum() / G
            yield cut_longest_edges(parents, lengths, weights, G, min_size)[places]

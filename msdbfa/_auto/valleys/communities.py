"""The graph of nearest neighbours, cut into pieces that each lie within one group."""

from typing import Any

import numpy as np
from scipy import sparse

from msdbfa._auto.valleys import tuning
from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.modularity import move_nodes
from msdbfa._core.graph.neighbours import nearest_neighbours
from msdbfa._core.threads import resolve_threads
from msdbfa._typing import Floats, Ints


def neighbours_of(X: Floats, k: int) -> Ints:
    """Return the (n, k) numbers of each row's nearest others."""
    return nearest_neighbours(Points(np.ascontiguousarray(X)), k, resolve_threads())[0]


def neighbour_graph(neighbours: Ints) -> Any:
    """Return the sparse, symmetric graph in which each row links to its neighbours."""
    n, k = neighbours.shape
    links = sparse.csr_array((np.ones(n * k), neighbours.ravel(), np.arange(n + 1) * k), (n, n))
    return sparse.csr_array(links + links.T)


def links_between(graph: Any, groups: Ints) -> Any:
    """Return the sparse graph whose nodes are groups of another's nodes."""
    members = sparse.csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
    return sparse.csr_array(members.T @ graph @ members)


def communities(graph: Any, resolution: float, rng: np.random.Generator) -> Ints:
    """Return each node's community by the Louvain method, numbered from 0."""
    groups = np.arange(graph.shape[0])
    while True:
        starts, ends = graph.indptr.astype(np.intp), graph.indices.astype(np.intp)
        moved = move_nodes(starts, ends, graph.data, rng.permutation(graph.shape[0]), resolution)
        moved = np.unique(moved, return_inverse=True)[1]
        if moved.max() + 1 == len(moved):
            return groups
        groups, graph = moved[groups], links_between(graph, moved)


def cut_into_pieces(X: Floats, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Return each row's piece, and the edges between the pieces as a matrix."""
    k = max(len(X) // tuning.ROWS_PER_NEIGHBOUR, tuning.MIN_NEIGHBOURS)
    graph = neighbour_graph(neighbours_of(X, min(k, tuning.MAX_NEIGHBOURS, len(X) - 1)))
    pieces = communities(graph, tuning.RESOLUTION, rng)
    return pieces, links_between(graph, pieces).toarray()

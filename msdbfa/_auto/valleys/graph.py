"""The graph of nearest neighbours, its communities, and the merging of groups that it links."""

import numpy as np
from scipy.sparse import csr_array

from msdbfa._auto.valleys import tuning
from msdbfa._core.graph.kmeans import Points
from msdbfa._core.graph.modularity import move_nodes
from msdbfa._core.graph.neighbours import nearest_neighbours
from msdbfa._core.graph.ward import cut_tree
from msdbfa._core.threads import resolve_threads
from msdbfa._typing import Floats, Ints

# The links between two groups count relative to the smaller size, or to the product of the sizes.
LINKAGES = (np.minimum, np.multiply)


def neighbour_graph(X: Floats) -> csr_array:
    """Return the symmetric adjacency matrix in which each row links to its nearest neighbours."""
    n = len(X)
    k = min(
        max(n // tuning.ROWS_PER_NEIGHBOUR, tuning.MIN_NEIGHBOURS), tuning.MAX_NEIGHBOURS, n - 1
    )
    neighbours = nearest_neighbours(Points(np.ascontiguousarray(X)), k, resolve_threads())[0]
    links = csr_array((np.ones(n * k), neighbours.ravel(), np.arange(n + 1) * k), (n, n))
    return csr_array(links + links.T)


def links_between(graph: csr_array, groups: Ints) -> csr_array:
    """Return the summed weights of the links between each pair of groups of a graph's nodes."""
    members = csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))
    return csr_array(members.T @ graph @ members)


def communities(graph: csr_array, resolution: float, rng: np.random.Generator) -> Ints:
    """Return each node's community by the Louvain method, numbered from 0."""
    groups = np.arange(graph.shape[0])
    while True:
        starts, ends = graph.indptr.astype(np.intp), graph.indices.astype(np.intp)
        moved = move_nodes(starts, ends, graph.data, rng.permutation(graph.shape[0]), resolution)
        moved = np.unique(moved, return_inverse=True)[1]
        if moved.max() + 1 == len(moved):
            return groups
        groups = moved[groups]
        graph = links_between(graph, moved)


def merge_linked(graph: csr_array, groups: Ints, G: int) -> list[Ints]:
    """Merge the two most linked groups of nodes until G are left, once for each of ``LINKAGES``."""
    groups = np.unique(groups, return_inverse=True)[1]
    first_links, clusterings = links_between(graph, groups).toarray(), []
    n_groups = len(first_links)
    for linkage in LINKAGES:
        links, sizes = first_links.copy(), np.bincount(groups)
        can_merge = ~np.eye(n_groups, dtype=bool)
        merges = np.empty((max(n_groups - G, 0), 2), dtype=np.intp)
        for merge in merges:
            # Of groups with no links at all, the smallest go together.
            strengths = (links + np.finfo(float).eps) / linkage.outer(sizes, sizes)
            merge[:] = a, b = divmod(int(np.argmax(strengths * can_merge)), n_groups)
            links[a] = links[:, a] = links[a] + links[b]
            sizes[a] += sizes[b]
            can_merge[b] = can_merge[:, b] = False
        clusterings.append(cut_tree(merges, n_groups)[groups])
    return clusterings

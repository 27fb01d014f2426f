"""Cutting a spanning tree at its longest edges, without cutting off only a few rows."""

import numpy as np

from msdbfa._core.common.buffers cimport Memory, doubles, integer_output, integers


def cut_longest_edges(parents, lengths, weights, Py_ssize_t n_groups, double min_size):
    """Return each node's group, after up to `n_groups` - 1 cuts of the longest edge allowed.

    Node 0 is the root. Every other node comes after its parent, and `lengths` has the edge to that
    parent. A cut is allowed if the nodes on each side of it weigh at least `min_size`.
    """
    cdef Py_ssize_t n = len(parents), i, best, n_found
    if not ((0 <= parents[1:]) & (parents[1:] < np.arange(1, n))).all():
        raise ValueError("Each node must come after its parent.")
    cdef Memory memory = Memory()
    cdef const Py_ssize_t* parent = integers(parents, (n,), "The parents", memory)
    cdef const double* length = doubles(lengths, (n,), "The lengths")
    cdef const double* weight = doubles(weights, (n,), "The weights")
    groups = np.zeros(n, dtype=np.intp)
    cdef Py_ssize_t* group = integer_output(groups)
    cdef double* below = memory.take(n)  # the weight of a node and its descendants in its group
    cdef double* size = memory.take(n_groups)
    with nogil:
        for n_found in range(1, n_groups):
            for i in range(n):
                below[i] = weight[i]
            for i in range(n - 1, -1, -1):
                if i and group[i] == group[parent[i]]:
                    below[parent[i]] += below[i]
                else:
                    size[group[i]] = below[i]
            best = 0
            for i in range(1, n):
                if (
                    group[i] == group[parent[i]] and (not best or length[i] > length[best])
                    and min(below[i], size[group[i]] - below[i]) >= min_size
                ):
                    best = i
            if not best:
                break
            group[best] = n_found
            for i in range(best + 1, n):
                if group[parent[i]] == n_found and group[i] == group[parent[best]]:
                    group[i] = n_found
    return groups

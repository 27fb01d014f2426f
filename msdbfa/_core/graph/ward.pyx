"""Ward's hierarchical clustering of weighted rows, and the cutting of a tree into groups.

SciPy's version takes no weights, and needs the matrix of all distances.
"""

import numpy as np

from cython cimport floating
from libc.math cimport INFINITY
from libc.string cimport memset

from msdbfa._core.common.buffers cimport Memory, doubles, integer_output, output


def ward_tree(X, sizes, bint single_precision=False):
    """Return Ward's (n - 1, 2) merges, and the sum of squares that each adds, the cheapest first.

    Row i of X is the mean of a group of `sizes[i]` rows. A merge names each of its two clusters by
    one row, and the first of those rows goes on to name the merged cluster.
    """
    cdef Py_ssize_t n = len(X), p = X.shape[1]
    cdef const double* rows = doubles(X, (n, p), "X")
    cdef const double* weights = doubles(sizes, (n,), "The sizes")
    merges, costs = np.empty((n - 1, 2), dtype=np.intp), np.empty(n - 1)
    cdef Py_ssize_t* merge = integer_output(merges)
    cdef double* cost = output(costs)
    cdef Memory memory = Memory()
    cdef double* workspace = memory.take((p + 2) * n)
    cdef Py_ssize_t* indices = <Py_ssize_t*> memory.take_items(2 * n, sizeof(Py_ssize_t))
    with nogil:
        if single_precision:
            merge_all(rows, weights, n, p, <float*> workspace, indices, merge, cost)
        else:
            merge_all(rows, weights, n, p, workspace, indices, merge, cost)
    order = np.argsort(costs, kind="stable")
    return merges[order], costs[order]


def cut_tree(merges, Py_ssize_t n_leaves):
    """Return each leaf's group, numbered from 0, after the (m, 2) first merges of a tree.

    As in `ward_tree`, the first leaf of a merge goes on to name the merged cluster.
    """
    roots = np.arange(n_leaves)
    roots[merges[:, 1]] = merges[:, 0]
    for _ in range(len(merges).bit_length()):  # each round halves every path to a root
        roots = roots[roots]
    return (np.cumsum(roots == np.arange(n_leaves)) - 1)[roots]


cdef void merge_all(
    const double* X, const double* weights, Py_ssize_t n, Py_ssize_t p, floating* workspace,
    Py_ssize_t* indices, Py_ssize_t* merge, double* cost,
) noexcept nogil:
    """Follow a chain of nearest neighbours, and merge two clusters when each is nearest the other.

    The clusters that remain fill the first `n_clusters` places of the arrays.
    """
    cdef floating* centres = workspace  # p x n
    cdef floating* size = centres + p * n
    cdef floating* cost_with = size + n  # of merging each cluster with the end of the chain
    cdef Py_ssize_t* name = indices
    cdef Py_ssize_t* chain = indices + n
    cdef Py_ssize_t n_clusters = n, depth = 0, a, b, i, j
    cdef floating coordinate, size_a, lowest_cost, fraction
    for i in range(n):
        name[i], size[i] = i, <floating> weights[i]
        for j in range(p):
            centres[j * n + i] = <floating> X[i * p + j]
    while n_clusters > 1:
        if depth == 0:
            chain[0], depth = 0, 1
        a = chain[depth - 1]
        memset(cost_with, 0, n_clusters * sizeof(floating))
        for j in range(p):
            coordinate = centres[j * n + a]
            for i in range(n_clusters):
                cost_with[i] += (
                    (centres[j * n + i] - coordinate) * (centres[j * n + i] - coordinate)
                )
        size_a = size[a]
        for i in range(n_clusters):
            cost_with[i] *= size[i] * size_a / (size[i] + size_a)
        # Only a strictly nearer cluster beats the previous link, or ties would make a cycle.
        b = chain[depth - 2] if depth > 1 else a == 0
        cost_with[a] = INFINITY
        lowest_cost = cost_with[b]
        for i in range(n_clusters):
            if cost_with[i] < lowest_cost:
                b, lowest_cost = i, cost_with[i]
        for i in range(depth):
            if chain[i] == b:  # the previous link, unless rounding has closed a longer loop
                depth = i
                break
        else:
            chain[depth] = b
            depth += 1
            continue
        a, b = min(a, b), max(a, b)
        merge[0], merge[1], cost[0] = name[a], name[b], lowest_cost
        merge += 2
        cost += 1
        n_clusters -= 1  # cluster a absorbs b, and the last cluster takes b's place
        fraction = size[b] / (size[a] + size[b])
        for j in range(p):
            centres[j * n + a] += fraction * (centres[j * n + b] - centres[j * n + a])
            centres[j * n + b] = centres[j * n + n_clusters]
        size[a] += size[b]
        size[b], name[b] = size[n_clusters], name[n_clusters]
        for i in range(depth):
            if chain[i] == n_clusters:
                chain[i] = b

"""Hartigan's method for k-means, which moves one row at a time.

Lloyd's method ignores that a row pulls its own centre, so it stops at any of many partitions that
differ in a few rows. Hartigan's method takes most of those to one partition.
"""

import numpy as np

from msdbfa._core.common.buffers cimport Memory, doubles, integer_output
from msdbfa._core.common.matrices cimport add_scaled, dot

cdef enum:
    MAX_SWEEPS = 30  # over the rows; only a large table without groups needs more

cdef double MIN_RELATIVE_GAIN = 1e-9  # of a move, so that rounding cannot move a row to and fro


def improve_groups(X, weights, groups, Py_ssize_t G):
    """Return groups that no move of one row improves, and their weighted sum of squares.

    `groups` holds a number below G for each row of X. No group gives up its last row.
    """
    cdef Py_ssize_t n = X.shape[0], p = X.shape[1], i, g, old, new, n_moves
    cdef const double* rows = doubles(X, (n, p), "X")
    cdef const double* weight = doubles(weights, (n,), "The weights")
    improved = np.array(groups, dtype=np.intp)
    if improved.shape != (n,) or ((improved < 0) | (improved >= G)).any():
        raise ValueError("Each row needs a group below G.")
    cdef Py_ssize_t* group = integer_output(improved)
    cdef Memory memory = Memory()
    cdef double* sums = memory.take(G * p)
    cdef double* sizes = memory.take(G)
    cdef double* squares = memory.take(G)  # the squared length of each group's sum
    cdef const double* row
    cdef double square, cost, lowest, total = 0
    with nogil:
        for i in range(n):
            add_row(rows + i * p, weight[i], group[i], p, sums, sizes, squares)
            total += weight[i] * dot(rows + i * p, rows + i * p, p)
        for _ in range(MAX_SWEEPS):
            n_moves = 0
            for i in range(n):
                row = rows + i * p
                old = group[i]
                if sizes[old] - weight[i] <= MIN_RELATIVE_GAIN * weight[i]:
                    continue
                square = dot(row, row, p)
                new = old
                lowest = distance(row, square, sums + old * p, squares[old], sizes[old], p)
                lowest *= (1 - MIN_RELATIVE_GAIN) * sizes[old] / (sizes[old] - weight[i])
                for g in range(G):
                    if g != old and sizes[g] > 0:
                        cost = distance(row, square, sums + g * p, squares[g], sizes[g], p)
                        cost *= sizes[g] / (sizes[g] + weight[i])
                        if cost < lowest:
                            new = g
                            lowest = cost
                if new != old:
                    add_row(row, -weight[i], old, p, sums, sizes, squares)
                    add_row(row, weight[i], new, p, sums, sizes, squares)
                    group[i] = new
                    n_moves += 1
            if n_moves == 0:
                break
        for g in range(G):
            if sizes[g] > 0:
                total -= squares[g] / sizes[g]
    return improved, total


cdef inline void add_row(
    const double* row, double weight, Py_ssize_t g, Py_ssize_t p,
    double* sums, double* sizes, double* squares,
) noexcept nogil:
    """Add a row to group g, or with a negative weight take it away."""
    add_scaled(sums + g * p, weight, row, p)
    sizes[g] += weight
    squares[g] = dot(sums + g * p, sums + g * p, p)


cdef inline double distance(
    const double* row, double row_square, const double* group_sum, double sum_square, double size,
    Py_ssize_t p,
) noexcept nogil:
    """Return the squared distance from a row to a group's centre, given two squared lengths."""
    return max(row_square + (sum_square / size - 2 * dot(row, group_sum, p)) / size, 0.0)

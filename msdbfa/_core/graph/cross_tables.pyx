"""The cross tables of many clusterings of the same rows, as the Rand index needs them."""

import numpy as np

from libc.string cimport memset

from msdbfa._core.common.buffers cimport Memory, doubles, integers, output


def squared_cell_sums(clusterings, weights):
    """Return the (m, m) sums of the squared cells in the cross table of each pair of clusterings.

    `clusterings` is (m, n), with clusters numbered from 0. A cell sums its rows' `weights`.
    """
    cdef Py_ssize_t m = len(clusterings), n = len(weights), a, b, i, n_cells
    if clusterings.min() < 0:
        raise ValueError("Clusters must be numbered from 0.")
    cdef Memory memory = Memory()
    counts = clusterings.max(axis=1).astype(np.intp) + 1
    cdef const Py_ssize_t* count = integers(counts, (m,), "The counts", memory)
    cdef const Py_ssize_t* cluster = integers(clusterings, (m, n), "The clusterings", memory)
    cdef const double* weight = doubles(weights, (n,), "The weights")
    sums = np.empty((m, m))
    cdef double* result = output(sums)
    cdef double* cells = memory.take(counts.max() ** 2)
    cdef double total
    with nogil:
        for a in range(m):
            for b in range(a + 1):
                n_cells = count[a] * count[b]
                memset(cells, 0, n_cells * sizeof(double))
                for i in range(n):
                    cells[cluster[a * n + i] * count[b] + cluster[b * n + i]] += weight[i]
                total = 0
                for i in range(n_cells):
                    total += cells[i] * cells[i]
                result[a * m + b] = result[b * m + a] = total
    return sums

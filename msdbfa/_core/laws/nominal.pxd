# Nominal columns, which are independent of all else within a component.
#
# A cell is the place of its level among the levels of all the columns, or -1 if it is missing.
# Tables have a first row for that -1, and hold the components in bundles, so that the innermost
# loops have a fixed length.

from libc.math cimport log
from libc.string cimport memset

from msdbfa._core.common.layout cimport Layout, blocks_of

cdef enum:
    BUNDLE = 4


cdef inline Py_ssize_t bundle_size(Layout at) noexcept nogil:
    return (at.n_levels + 1) * BUNDLE


cdef inline void fill_log_levels(Layout at, const double* table, double* logs) noexcept nogil:
    """Write the log probabilities, in one bundle_size for each bundle."""
    cdef Py_ssize_t g, k
    for g in range(at.G):
        for k in range(at.n_levels):
            logs[g // BUNDLE * bundle_size(at) + (k + 1) * BUNDLE + g % BUNDLE] = log(
                table[g * at.width + at.levels + k]
            )


cdef inline void add_log_levels(
    Layout at, const double* logs, const Py_ssize_t* cells, Py_ssize_t n, Py_ssize_t m,
    double* out, Py_ssize_t stride,
) noexcept nogil:
    """Add the log probabilities of n x m cells to G x stride values."""
    cdef Py_ssize_t bundle, i, j, a
    cdef const double* own
    cdef double sums[BUNDLE]
    for bundle in range(blocks_of(at.G, BUNDLE)):
        own = logs + bundle * bundle_size(at) + BUNDLE
        for i in range(n):
            for a in range(BUNDLE):
                sums[a] = 0
            for j in range(m):
                for a in range(BUNDLE):
                    sums[a] += own[cells[i * m + j] * BUNDLE + a]
            for a in range(min(BUNDLE, at.G - bundle * BUNDLE)):
                out[(bundle * BUNDLE + a) * stride + i] += sums[a]


cdef inline void count_levels(
    Layout at, const double* table, const Py_ssize_t* cells, Py_ssize_t n, Py_ssize_t m,
    const double* share, Py_ssize_t stride, double* counts, double* gradient,
) noexcept nogil:
    """Write the gradient by the probabilities. `counts` has room for one bundle."""
    cdef Py_ssize_t bundle, size, place, i, j, a
    cdef double shares[BUNDLE]
    for bundle in range(blocks_of(at.G, BUNDLE)):
        size = min(BUNDLE, at.G - bundle * BUNDLE)
        memset(counts, 0, bundle_size(at) * sizeof(double))
        for i in range(n):
            for a in range(BUNDLE):
                shares[a] = share[(bundle * BUNDLE + a) * stride + i] if a < size else 0
            for j in range(m):
                place = (cells[i * m + j] + 1) * BUNDLE
                for a in range(BUNDLE):
                    counts[place + a] += shares[a]
        for a in range(size):
            place = (bundle * BUNDLE + a) * at.width + at.levels
            for j in range(at.n_levels):
                gradient[place + j] = counts[(j + 1) * BUNDLE + a] / table[place + j]

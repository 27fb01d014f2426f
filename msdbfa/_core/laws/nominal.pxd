# The log probabilities of nominal columns, and their gradient. Within a component, such a column is
# independent of all the others.
#
# A cell holds the index of its level among the levels of all the columns, or -1 if it is missing.
# The components are handled in bundles of BUNDLE, so that the innermost loops have a fixed length.
# A bundle's lookup table is (1 + n_levels) x BUNDLE, and its first row serves the missing cells.

from libc.math cimport log
from libc.string cimport memset

from msdbfa._core.common.layout cimport Layout, blocks_of

cdef enum:
    BUNDLE = 4


cdef inline Py_ssize_t bundle_size(Layout layout) noexcept nogil:
    """Return the doubles in the lookup table of one bundle of components."""
    return (layout.n_levels + 1) * BUNDLE


cdef inline void fill_log_probabilities(
    Layout layout, const double* table, double* log_probabilities
) noexcept nogil:
    """Write the levels' log probabilities, as one lookup table for each bundle of components."""
    cdef Py_ssize_t g, k, place
    for g in range(layout.G):
        for k in range(layout.n_levels):
            place = g // BUNDLE * bundle_size(layout) + (k + 1) * BUNDLE + g % BUNDLE
            log_probabilities[place] = log(table[g * layout.width + layout.levels + k])


cdef inline void add_log_probabilities(
    Layout layout, const double* log_probabilities, const Py_ssize_t* cells, Py_ssize_t n,
    Py_ssize_t n_columns, double* out, Py_ssize_t stride,
) noexcept nogil:
    """Add the log probability of each row of the n x n_columns `cells` to `out`, G x stride."""
    cdef Py_ssize_t bundle, i, j, a
    cdef const double* lookup
    cdef double sums[BUNDLE]
    for bundle in range(blocks_of(layout.G, BUNDLE)):
        lookup = log_probabilities + bundle * bundle_size(layout) + BUNDLE
        for i in range(n):
            for a in range(BUNDLE):
                sums[a] = 0
            for j in range(n_columns):
                for a in range(BUNDLE):
                    sums[a] += lookup[cells[i * n_columns + j] * BUNDLE + a]
            for a in range(min(BUNDLE, layout.G - bundle * BUNDLE)):
                out[(bundle * BUNDLE + a) * stride + i] += sums[a]


cdef inline void write_level_gradient(
    Layout layout, const double* table, const Py_ssize_t* cells, Py_ssize_t n, Py_ssize_t n_columns,
    const double* memberships, Py_ssize_t stride, double* counts, double* gradient,
) noexcept nogil:
    """Write the gradient with respect to the levels' probabilities.

    The derivative for a level is its summed memberships over its probability. `counts` is workspace
    of `bundle_size` doubles.
    """
    cdef Py_ssize_t bundle, n_components, place, i, j, a
    cdef double row_memberships[BUNDLE]
    for bundle in range(blocks_of(layout.G, BUNDLE)):
        n_components = min(BUNDLE, layout.G - bundle * BUNDLE)
        memset(counts, 0, bundle_size(layout) * sizeof(double))
        for i in range(n):
            for a in range(BUNDLE):
                row_memberships[a] = (
                    memberships[(bundle * BUNDLE + a) * stride + i] if a < n_components else 0
                )
            for j in range(n_columns):
                place = (cells[i * n_columns + j] + 1) * BUNDLE
                for a in range(BUNDLE):
                    counts[place + a] += row_memberships[a]
        for a in range(n_components):
            place = (bundle * BUNDLE + a) * layout.width + layout.levels
            for j in range(layout.n_levels):
                gradient[place + j] = counts[(j + 1) * BUNDLE + a] / table[place + j]

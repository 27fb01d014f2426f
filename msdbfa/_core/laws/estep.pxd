from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Extras, Layout


# The rows that are worked on together. Arrays of (row, component) pairs are G x stride.
cdef struct Chunk:
    const double* X  # n x p; NaN is a missing value
    const double* ends  # n x ends_width, of which a law takes its first n_intervals pairs
    Py_ssize_t ends_width, n, stride
    int n_threads  # that the law may use within the chunk
    bint is_repeat  # whether the scratch was last used for these same rows
    double* log_prior  # from the mixing weight, the label and the nominal columns
    double* log_density
    double* share  # row weight times membership; exactly 0 for a negligible pair
    double* scratch  # the law's own; it lasts from log_densities to add_statistics


cdef class EStep:
    cdef Layout at
    cdef Memory memory
    cdef const double* table
    cdef Extras extras
    cdef Py_ssize_t extras_width
    cdef Py_ssize_t n_intervals  # the variables whose cells may be intervals
    cdef double cutoff  # a pair this far below its row's best, in logs, is negligible
    cdef double pair_cost  # rough nanoseconds for one pair
    cdef bint splits_columns  # whether it can spread one chunk over threads

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil
    cdef int load(self, table) except -1
    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil
    cdef void log_densities(self, Chunk* chunk) noexcept nogil
    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil

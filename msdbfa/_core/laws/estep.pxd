from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Extras, Layout


cdef enum:
    ROW_MULTIPLE = 16  # the most floats in a vector; a chunk's stride is a multiple of this


# The rows that are worked on together. An array with a value for each (row, component) pair is
# G x stride, where the stride is the most rows that a chunk can have.
cdef struct Chunk:
    const double* X  # n x p; NaN is a missing value
    # n x ends_width: the lower and upper ends of intervals. A law reads the first n_intervals.
    const double* ends
    Py_ssize_t ends_width, n, stride
    int n_threads  # the threads that the law may use within the chunk
    # Room for the rows in the law's own layout, and whether an earlier pass has left them there.
    double* arranged_rows
    bint is_arranged
    double* log_prior  # from the mixing weight, the label and the nominal columns
    double* log_density
    double* memberships  # times the row's weight; exactly 0 for a negligible pair
    double* scratch  # the law's workspace, which lasts from log_densities to add_statistics


cdef class EStep:
    cdef Layout layout
    cdef Memory memory
    cdef const double* table
    cdef Extras extras  # which statistics are wanted besides the gradient
    cdef Py_ssize_t extras_width  # the length of the extras of one component
    cdef Py_ssize_t n_intervals  # the number of variables whose cells may be intervals
    cdef double cutoff  # a log joint density this far below its row's highest is negligible
    cdef double pair_cost  # rough nanoseconds for one pair
    cdef bint splits_columns  # whether the law can spread one chunk over threads

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil
    cdef int load(self, table) except -1
    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil
    cdef Py_ssize_t arranged_size(self, Py_ssize_t stride) noexcept nogil
    cdef void log_densities(self, Chunk* chunk) noexcept nogil
    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil

from msdbfa._core.buffer cimport Buffer
from msdbfa._core.layout cimport Extras, Shape


# The rows that one thread takes at a time. Arrays of pairs are G x stride.
cdef struct Chunk:
    const double* X  # n x p; NaN is a missing value
    Py_ssize_t n, stride
    double* log_prior  # log of the mixing weight, or -inf where a label rules the pair out
    double* log_density
    double* share  # row weight times membership; exactly 0 for a negligible pair
    double* scratch  # the law's own; it lasts from log_densities to add_statistics


cdef class Law:
    cdef Shape shape
    cdef Buffer table_memory
    cdef const double* table
    cdef Extras extras
    cdef Py_ssize_t extras_width
    cdef double cutoff  # a pair this far below its row's best, in logs, is negligible
    cdef double pair_cost  # rough nanoseconds for one (row, component) pair

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride) noexcept nogil
    cdef void log_densities(self, Chunk* chunk) noexcept nogil
    cdef void add_statistics(
        self, Chunk* chunk, Py_ssize_t g, double* gradient, double* extras
    ) noexcept nogil

from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout


# A side is the factor scale of a matrix's rows or of its columns. Its `precision` is 1 / noise, and
# `pulled` is the side's inverse times its loadings.
cdef extern from "simd/laws/kronecker.h" nogil:
    ctypedef struct side_t:
        Py_ssize_t n, q, step
        const double* noise
        const double* loadings
        double* precision
        double* pulled
        double log_determinant


cdef class KroneckerScale:
    cdef Layout layout
    cdef Memory memory
    cdef side_t* sides  # G x 2: the rows' side and then the columns'
    cdef Py_ssize_t offsets[2]  # where each side's parameters begin in a row of a table
    cdef Py_ssize_t work_size  # the doubles of scratch that the methods need
    cdef double cost  # rough nanoseconds to solve one matrix
    cdef double* prepare_work

    cdef void set_parameters(self, const double* table) noexcept nogil
    cdef double log_determinant(self, Py_ssize_t g) noexcept nogil
    cdef void multiply(self, Py_ssize_t g, double* matrix, double* work) noexcept nogil
    cdef void solve(
        self, Py_ssize_t g, const double* matrices, Py_ssize_t n, double* out, double* work
    ) noexcept nogil
    cdef void add_gradient(
        self, Py_ssize_t g, const double* matrices, const double* multipliers, Py_ssize_t n,
        double* gradient, double* work,
    ) noexcept nogil


cdef inline double side_precision(const side_t* side, Py_ssize_t i, Py_ssize_t k) noexcept nogil:
    """Return entry (i, k) of the inverse of a side's scale."""
    cdef double value = i == k
    cdef Py_ssize_t a
    for a in range(side.q):
        value -= side.pulled[i * side.q + a] * side.loadings[k * side.q + a]
    return value * side.precision[k]


cdef inline double side_variance(const side_t* side, Py_ssize_t i) noexcept nogil:
    """Return entry (i, i) of a side's scale."""
    cdef double value = side.noise[i]
    cdef Py_ssize_t a
    for a in range(side.q):
        value += side.loadings[i * side.q + a] ** 2
    return value


cdef inline void add_log_determinant_gradient(
    const side_t* side, double weight, double* gradient
) noexcept nogil:
    """Add `weight` times the gradient of a side's log determinant: its noise, then its loadings."""
    cdef Py_ssize_t i
    for i in range(side.n):
        gradient[i] += weight * side_precision(side, i, i)
    for i in range(side.n * side.q):
        gradient[side.n + i] += 2 * weight * side.pulled[i]

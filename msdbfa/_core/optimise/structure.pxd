from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout

cdef enum SkewKind:
    NO_SKEW = 0
    DIAGONAL_SKEW = 1  # the table holds the diagonal of a p x p matrix
    DENSE_SKEW = 2  # the table holds a p x r matrix


cdef class Structure:
    cdef Layout at
    cdef SkewKind skew_kind
    cdef bint shared_loadings, shared_noise, isotropic
    cdef double skew_mean, skew_variance, skew_penalty
    cdef Memory memory
    cdef double* noise_floor

    cdef double subtract_penalty(
        self, const double* table, double* gradient, double* work
    ) noexcept nogil
    cdef double direction_alpha_squared(
        self, const double* row, Py_ssize_t k, double* work
    ) noexcept nogil
    cdef double by_direction(self, const double* row, double* gradient, double* work) noexcept nogil


cdef inline Py_ssize_t noise_owner(Structure model, Py_ssize_t g, Py_ssize_t j) noexcept nogil:
    """The place in the table of the first noise variance that is tied to (g, j)."""
    return ((0 if model.shared_noise else g * model.at.width) + model.at.noise
            + (0 if model.isotropic else j))

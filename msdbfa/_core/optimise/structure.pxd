from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout

cdef enum SkewKind:
    NO_SKEW = 0
    DIAGONAL_SKEW = 1  # the table holds the diagonal of a p x p matrix
    DENSE_SKEW = 2  # the table holds a p x r matrix


cdef class Structure:
    cdef Layout layout
    cdef SkewKind skew_kind
    cdef bint shared_loadings, shared_noise  # whether all the components have the same
    cdef bint isotropic  # whether all the variables of a component have the same noise
    cdef double skew_mean, skew_variance, skew_penalty
    cdef Memory memory
    cdef double* noise_floor  # p: the lower bound of each variable's noise

    cdef double subtract_penalty(
        self, const double* table, double* gradient, double* work
    ) noexcept nogil
    cdef double direction_alpha_squared(
        self, const double* row, Py_ssize_t k, double* work
    ) noexcept nogil
    cdef double subtract_dense_penalty(
        self, const double* row, double* gradient, double* work
    ) noexcept nogil


cdef inline Py_ssize_t noise_owner(Structure model, Py_ssize_t g, Py_ssize_t j) noexcept nogil:
    """Return the index in a table of the first noise variance tied to variable j of component g."""
    return (
        (0 if model.shared_noise else g * model.layout.width) + model.layout.noise
        + (0 if model.isotropic else j)
    )

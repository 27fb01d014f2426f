from msdbfa._core.buffer cimport Buffer
from msdbfa._core.layout cimport Shape

cdef enum SkewKind:
    NO_SKEW = 0
    DIAGONAL_SKEW = 1  # the table holds the diagonal of a p x p matrix
    DENSE_SKEW = 2  # the table holds a p x r matrix

cdef enum DfMode:
    FIXED_DF = 0
    SHARED_DF = 1
    FREE_DF = 2


cdef class Structure:
    cdef Shape shape
    cdef SkewKind skew_kind
    cdef DfMode df_mode
    cdef bint shared_loadings, shared_noise, isotropic
    cdef double skew_mean, skew_variance, skew_penalty, max_df
    cdef double* min_df  # for each component
    cdef Buffer floor_memory
    cdef const double* noise_floor

    cdef double df_span(self, Py_ssize_t g) noexcept nogil
    cdef Py_ssize_t noise_owner(self, Py_ssize_t g, Py_ssize_t j) noexcept nogil
    cdef double subtract_penalty(
        self, const double* table, double* gradient, double* work
    ) noexcept nogil
    cdef double direction_alpha_squared(
        self, const double* row, Py_ssize_t k, double* work
    ) noexcept nogil
    cdef double by_direction(self, const double* row, double* gradient, double* work) noexcept nogil

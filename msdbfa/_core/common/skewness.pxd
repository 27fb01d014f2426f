# Constants of the half-normal law, and Azzalini and Arellano-Valle's penalty.

from libc.math cimport log1p


cdef extern from "simd/half_normal.h":
    const double HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE, PENALTY_SIZE, PENALTY_RATE


cdef inline double penalty_at(double alpha_squared) noexcept nogil:
    return PENALTY_SIZE * log1p(PENALTY_RATE * alpha_squared)


cdef inline double penalty_slope(double alpha_squared) noexcept nogil:
    """The derivative with respect to alpha squared."""
    return PENALTY_SIZE * PENALTY_RATE / (1 + PENALTY_RATE * alpha_squared)

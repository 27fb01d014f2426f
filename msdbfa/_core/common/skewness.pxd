# Constants of the half-normal law, Azzalini and Arellano-Valle's penalty, and a bound on alpha.

from libc.math cimport log1p


cdef extern from "simd/half_normal.h":
    const double HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE, PENALTY_SIZE, PENALTY_RATE

# With a dense skewness, a log density is a difference of terms as large as alpha squared. Far above
# this, a fit would gain from their rounding errors. Real data stay a hundred times below it.
cdef enum:
    MAX_DIRECTION = 1000000000


cdef inline double penalty_at(double alpha_squared) noexcept nogil:
    return PENALTY_SIZE * log1p(PENALTY_RATE * alpha_squared)


cdef inline double penalty_slope(double alpha_squared) noexcept nogil:
    """The derivative with respect to alpha squared."""
    return PENALTY_SIZE * PENALTY_RATE / (1 + PENALTY_RATE * alpha_squared)


cdef inline double excess_length(double alpha_squared) noexcept nogil:
    """Return how far a direction's alpha squared is above its bound, as a share of that bound."""
    return max(alpha_squared / MAX_DIRECTION - 1, 0)


cdef inline double direction_penalty(double weight, double alpha_squared) noexcept nogil:
    """The penalty of one column of a dense skewness. The bound holds whatever the weight."""
    return weight * penalty_at(alpha_squared) + excess_length(alpha_squared) ** 2


cdef inline double direction_slope(double weight, double alpha_squared) noexcept nogil:
    """Its derivative with respect to alpha squared."""
    return (
        weight * penalty_slope(alpha_squared) + 2 * excess_length(alpha_squared) / MAX_DIRECTION
    )

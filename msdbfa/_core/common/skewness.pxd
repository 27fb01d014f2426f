# Constants of the half-normal law, Azzalini and Arellano-Valle's penalty, and a bound on alpha.
#
# alpha is the skewness in units of the noise. For a direction of skewness delta and the scale
# Sigma, alpha squared is delta' inverse(Sigma) delta.

from libc.math cimport log1p


cdef extern from "simd/half_normal.h":
    const double HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE, PENALTY_SIZE, PENALTY_RATE

# The bound on a direction's alpha squared. With a dense skewness, a log density is a difference of
# terms as large as alpha squared, so far above the bound a fit would gain from their rounding
# errors. Real data stay a hundred times below the bound.
cdef enum:
    MAX_DIRECTION = 1000000000


cdef inline double penalty_at(double alpha_squared) noexcept nogil:
    """Return Azzalini and Arellano-Valle's penalty, which keeps the estimate of alpha finite."""
    return PENALTY_SIZE * log1p(PENALTY_RATE * alpha_squared)


cdef inline double penalty_slope(double alpha_squared) noexcept nogil:
    """Return the derivative of `penalty_at` with respect to alpha squared."""
    return PENALTY_SIZE * PENALTY_RATE / (1 + PENALTY_RATE * alpha_squared)


cdef inline double relative_excess(double alpha_squared) noexcept nogil:
    """Return how far a direction's alpha squared is above its bound, as a fraction of the bound."""
    return max(alpha_squared / MAX_DIRECTION - 1, 0)


cdef inline double direction_penalty(double penalty_weight, double alpha_squared) noexcept nogil:
    """Return the penalty of one direction, which is one column of a dense skewness.

    The term that enforces the bound on alpha squared does not depend on `penalty_weight`.
    """
    return penalty_weight * penalty_at(alpha_squared) + relative_excess(alpha_squared) ** 2


cdef inline double direction_slope(double penalty_weight, double alpha_squared) noexcept nogil:
    """Return the derivative of `direction_penalty` with respect to alpha squared."""
    return (
        penalty_weight * penalty_slope(alpha_squared)
        + 2 * relative_excess(alpha_squared) / MAX_DIRECTION
    )

# Declarations and formulas for all the E-steps that use expectation propagation.

from libc.math cimport M_PI, copysign, log, sqrt

from msdbfa._core.common.special cimport stirling_remainder


cdef extern from "simd/laws/sdb.h" nogil:
    enum:
        MAX_SLOT_ROWS, TERMS_HEAD
    const double TINY_ALPHA, NORMAL_DF
    ctypedef struct sdb_t:
        Py_ssize_t p, q
        double df
        const double* loc
        const double* noise
        const double* skewness
        const double* loadings
        void* terms


cdef inline double nonzero_skewness(double skewness, double noise) noexcept nogil:
    """Return the skewness, moved just off 0 if need be, because the gradient divides by it."""
    if skewness ** 2 < TINY_ALPHA ** 2 * noise:
        return copysign(TINY_ALPHA * sqrt(noise), skewness)
    return skewness


cdef inline double log_t_constant(double df) noexcept nogil:
    """Return the log density of log t at 0, for the mixing variable t. A df of 0 means infinity."""
    return 0 if df == 0 else 0.5 * log(df / M_PI) - stirling_remainder(0.5 * df)


cdef inline void apply_skewness_chain_rule(
    const sdb_t* component, Py_ssize_t j, double d_log_slope, double* d_noise, double* d_skewness
) noexcept nogil:
    """Turn the kernels' derivatives for variable j into those for its noise and its skewness.

    The kernels use omega^2 = noise + skewness^2, and the slope alpha / omega of the factor
    Phi(slope y). `d_log_slope` is the derivative with respect to log(slope). On entry `d_noise`
    holds the derivative with respect to omega^2 at a fixed slope.
    """
    cdef double noise = component.noise[j], skewness = component.skewness[j]
    cdef double precision = 1 / (noise + skewness ** 2)
    d_skewness[0] = 2 * skewness * d_noise[0] + d_log_slope * noise * precision / skewness
    d_noise[0] -= 0.5 * d_log_slope * (1 / noise + precision)

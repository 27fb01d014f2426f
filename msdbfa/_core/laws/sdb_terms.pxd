# What the E-steps that propagate over skewed variables share.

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


cdef inline double away_from_zero(double skewness, double noise) noexcept nogil:
    if skewness ** 2 < TINY_ALPHA ** 2 * noise:
        return copysign(TINY_ALPHA * sqrt(noise), skewness)
    return skewness


cdef inline double log_t_constant(double df) noexcept nogil:
    """The log of the density of log t at 0. A df of 0 stands for infinity."""
    return 0 if df == 0 else 0.5 * log(df / M_PI) - stirling_remainder(0.5 * df)


cdef inline void add_skewness_slopes(
    const sdb_t* c, Py_ssize_t j, double by_log_slope, double* by_noise, double* by_skewness
) noexcept nogil:
    """On entry `by_noise` is the derivative by omega^2 = noise + skewness^2, at a held slope."""
    cdef double noise = c.noise[j], skewness = c.skewness[j]
    cdef double precision = 1 / (noise + skewness ** 2)
    by_skewness[0] = 2 * skewness * by_noise[0] + by_log_slope * noise * precision / skewness
    by_noise[0] -= 0.5 * by_log_slope * (1 / noise + precision)

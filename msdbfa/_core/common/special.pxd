# Gamma functions of x > 0, by recurrence and Stirling's series. Unlike libm's lgamma, they
# write no global, so threads can share them.

from libc.math cimport log, log1p


cdef inline double stirling_remainder(double x) noexcept nogil:
    """log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    cdef double start = x, product = 1, s, series
    while x < 12:
        product *= x
        x += 1
    s = 1 / (x * x)
    series = (1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s / 1188)))) / x
    if x == start:
        return series
    return series + (x - 0.5) * log(x) - (start - 0.5) * log(start) - (x - start) - log(product)


cdef inline double log_gamma(double x) noexcept nogil:
    return (x - 0.5) * log(x) - x + 0.9189385332046728 + stirling_remainder(x)


cdef inline double digamma(double x) noexcept nogil:
    cdef double shift = 0, s
    while x < 12:
        shift += 1 / x
        x += 1
    s = 1 / (x * x)
    return log(x) - 0.5 / x - shift - s * (
        1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s / 132)))
    )


cdef inline double log_t_mass(double df, double n) noexcept nogil:
    """log Gamma((df + n) / 2) - log Gamma(df / 2) - n / 2 log(df / 2), without cancellation."""
    if df == 0:  # which stands for infinity
        return 0
    return (0.5 * (df + n - 1) * log1p(n / df) - 0.5 * n
            + stirling_remainder(0.5 * (df + n)) - stirling_remainder(0.5 * df))

# Gamma functions of x > 0, by recurrence and Stirling's series. Unlike libm's lgamma, they
# write no global, so threads can share them.

from libc.math cimport log, log1p


cdef inline double stirling_remainder(double x) noexcept nogil:
    """Return log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2."""
    cdef double original_x = x, product = 1, inverse_square, series
    # The series is accurate from 12 on, and Gamma(x + 1) = x Gamma(x) leads there.
    while x < 12:
        product *= x
        x += 1
    inverse_square = 1 / (x * x)
    series = (
        (
            1. / 12
            - inverse_square
            * (
                1. / 360
                - inverse_square
                * (1. / 1260 - inverse_square * (1. / 1680 - inverse_square / 1188))
            )
        )
        / x
    )
    if x == original_x:
        return series
    return (
        series + (x - 0.5) * log(x) - (original_x - 0.5) * log(original_x) - (x - original_x)
        - log(product)
    )


cdef inline double log_gamma(double x) noexcept nogil:
    """Return log Gamma(x)."""
    return (x - 0.5) * log(x) - x + 0.9189385332046728 + stirling_remainder(x)


cdef inline double digamma(double x) noexcept nogil:
    """Return the derivative of log Gamma(x)."""
    cdef double recurrence_sum = 0, s
    while x < 12:
        recurrence_sum += 1 / x
        x += 1
    s = 1 / (x * x)
    return log(x) - 0.5 / x - recurrence_sum - s * (
        1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s / 132)))
    )


cdef inline double log_t_mass(double df, double n) noexcept nogil:
    """Return log Gamma((df + n) / 2) - log Gamma(df / 2) - n / 2 log(df / 2), without cancellation.

    This is log E[t^n], where df t^2 is chi-squared(df). It is also what the log normalising
    constant of an n-dimensional t density has over a normal's. A df of 0 stands for infinity.
    """
    if df == 0:
        return 0
    return (0.5 * (df + n - 1) * log1p(n / df) - 0.5 * n
            + stirling_remainder(0.5 * (df + n)) - stirling_remainder(0.5 * df))

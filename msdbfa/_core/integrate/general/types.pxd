# What the two integrators for a general scale matrix share.
#
# X = Y / t, with Y ~ N(0, scale) and W = t^2 ~ Gamma(df / 2, rate df / 2).

from libc.math cimport INFINITY


cdef extern from "simd/general/wanted.h":
    ctypedef enum Wanted:
        PROBABILITY  # log P alone
        MOMENTS  # also the mean and covariance of X in the box
        WEIGHTED  # also E[X], E[W], E[log W], E[W X] and E[W X X'] in the box


ctypedef struct Box:
    int d
    const double* lower
    const double* upper
    const double* scale  # d x d


# Moments of D = (X - anchor) / unit. An anchor near the mean keeps variances from cancelling,
# and the units keep squares from overflowing. V is W / mixing^2.
ctypedef struct Expectations:
    double log_p
    double error
    double work  # roughly in nanoseconds
    double mixing
    double weight  # E[V]
    double log_weight  # E[log V]
    double* anchor
    double* unit
    double* first  # E[D]
    double* weighted_first  # E[V D]
    double* second  # E[D D'], or E[V D D'] if WEIGHTED


cdef inline double clip(double x, double low, double high) noexcept nogil:
    return low if x < low else high if x > high else x


cdef inline bint is_bounded(const Box* box, int j) noexcept nogil:
    return box.lower[j] > -INFINITY and box.upper[j] < INFINITY


cdef inline double tail_index(const Box* box, double df) noexcept nogil:
    """Return the order from which moments of the unbounded coordinates are infinite."""
    cdef int j, bounded = 0
    for j in range(box.d):
        bounded += is_bounded(box, j)
    return df + bounded

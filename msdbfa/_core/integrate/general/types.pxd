# The types that the two integrators for a general scale matrix share: quadrature and the lattice.
#
# X = Y / t, with Y ~ N(0, scale) and W = t^2 ~ Gamma(df / 2, rate df / 2). t is called the
# mixing variable.

from libc.math cimport INFINITY


cdef extern from "simd/general/wanted.h":
    ctypedef enum Wanted:
        PROBABILITY  # log P alone
        MOMENTS  # also the mean and covariance of X in the box
        WEIGHTED  # also E[X], E[W], E[log W], E[W X] and E[W X X'] in the box


# The region lower < X < upper in d dimensions, with the scale matrix of X.
ctypedef struct Box:
    int d
    const double* lower
    const double* upper
    const double* scale  # d x d


# An integrator's result: the moments in the box of D = (X - anchor) / unit and V = W / mixing^2.
# An anchor near the mean keeps variances from cancelling, and the units keep squares from
# overflowing.
ctypedef struct CentredMoments:
    double log_p  # the log probability of the box
    double error  # relative
    double work  # the cost, roughly in nanoseconds
    double mixing  # a typical value of t in the box
    double weight  # E[V]
    double log_weight  # E[log V]
    double* anchor
    double* unit
    double* first  # E[D]
    double* weighted_first  # E[V D]
    double* second  # E[D D'], or E[V D D'] if WEIGHTED


cdef inline double clip(double x, double low, double high) noexcept nogil:
    """Return the point of [low, high] that is nearest to x."""
    return low if x < low else high if x > high else x


cdef inline bint is_bounded(const Box* box, int j) noexcept nogil:
    """Tell whether coordinate j has two finite limits."""
    return box.lower[j] > -INFINITY and box.upper[j] < INFINITY


cdef inline double tail_index(const Box* box, double df) noexcept nogil:
    """Return the order from which moments of the unbounded coordinates are infinite."""
    cdef int j, n_bounded = 0
    for j in range(box.d):
        n_bounded += is_bounded(box, j)
    return df + n_bounded

# The probability and moments of a multivariate t in one box, for loops that do not hold the GIL.
#
# X = Y / t, with Y ~ N(0, scale) and W = t^2 ~ Gamma(df / 2, rate df / 2). Call prepare_law (from
# quadrature) once for each df; threads may share the Law. Give each thread
# scratch_size(d) doubles. types.pxd has Box and Wanted.

from msdbfa._core.integrate.general.quadrature cimport Law
from msdbfa._core.integrate.general.types cimport Box, Wanted


# The result of `integrate_box`. The caller points the arrays that `wanted` needs at its own memory.
# Expectations are conditional on lower < X < upper.
ctypedef struct BoxResult:
    double log_p  # the log probability of the box
    double error  # relative
    double work  # the cost, roughly in nanoseconds, which paces the checks for Ctrl-C
    double weight  # WEIGHTED: E[W]
    double log_weight  # WEIGHTED: E[log W], which is 2 E[log t]
    double* mean  # d; MOMENTS and WEIGHTED: E[X]
    double* weighted_mean  # d; WEIGHTED: E[W X]
    double* second  # d x d; MOMENTS: the covariance; WEIGHTED: E[W X X']


cdef Py_ssize_t scratch_size(int d) noexcept nogil

# Up to three dimensions the result is smooth to well within rtol. Above that, the order of the
# variables and the number of points change in steps, unless fixed_points > 0: then that many
# points (rounded up to a power of two, 512 at least) are used in the given order, whatever rtol.
cdef void integrate_box(
    const Law* law, const Box* box, Wanted wanted, double rtol, int fixed_points,
    double* scratch, BoxResult* out,
) noexcept nogil

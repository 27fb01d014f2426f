# What rounding does to an E-step, where the factors nearly determine a variable.
#
# An E-step sums and inverts a row's precision matrix of the factors, I + loadings' W loadings,
# where W is diagonal and at most 1 / noise. The error in the row's log density is at least the
# machine epsilon times that matrix's condition number, and has no limit once that product nears 1.

from libc.math cimport INFINITY, log1p

from msdbfa._core.common.layout cimport Layout
from msdbfa._core.common.matrices cimport dot, factor_precision, invert


cdef enum:
    # Up to this condition number, single precision is off by under 0.005 in a row's log density.
    MAX_SINGLE_CONDITION = 100000


cdef inline bint is_ill_conditioned(Layout layout, const double* row, double* work) noexcept nogil:
    """Tell whether a component's condition number can exceed MAX_SINGLE_CONDITION in some row.

    `work` has 2 q^2 doubles.
    """
    cdef Py_ssize_t q = layout.q, j, a
    cdef const double* loadings = row + layout.loadings
    cdef double ratio, trace = 0, inverse_trace = 0
    if q < 2:
        return False
    for j in range(layout.p):
        # This is the condition number in a row whose other variables are missing or say little.
        ratio = dot(loadings + j * q, loadings + j * q, q) / row[layout.noise + j]
        if ratio > MAX_SINGLE_CONDITION:
            return True
        trace += ratio
    if trace <= MAX_SINGLE_CONDITION:
        return False
    # Many variables make a large trace, which does no harm if they determine every factor.
    factor_precision(loadings, row + layout.noise, layout.p, q, work)
    invert(work, work + q * q, q)
    for a in range(q):
        inverse_trace += work[q * q + a * q + a]
    return trace * inverse_trace / q > MAX_SINGLE_CONDITION


cdef inline bint needs_double(Layout layout, const double* table, double* work) noexcept nogil:
    """Tell whether some component is too ill-conditioned for sweeps in single precision."""
    cdef Py_ssize_t g
    for g in range(layout.G):
        if is_ill_conditioned(layout, table + g * layout.width, work):
            return True
    return False


cdef inline double max_log_t_moment(double df, Py_ssize_t p) noexcept nogil:
    """Return a bound on log E[t^n] for all n up to p. A df of 0 means infinity.

    That is the most by which a log density exceeds the logs of its variables' constants. The bound
    has a margin of 1 for the error of expectation propagation.
    """
    return 1 + (0 if df == 0 else 0.5 * p * log1p(p / df))


cdef inline double if_possible(double log_density, double bound) noexcept nogil:
    """Return a log density, or -inf if it is above its bound.

    Double precision too fails, at a condition number of about 1e13. An optimiser must be turned
    back from such a point, and not drawn to it.
    """
    return -INFINITY if log_density > bound else log_density

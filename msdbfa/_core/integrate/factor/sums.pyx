"""The weighted sums over nodes from which moments are read. sites.pxd gives their layout."""

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.integrate.factor.sites cimport BOX_MOMENTS, INVERSE_MOMENTS


cdef int max_inverse_power(const IntegralState* state) noexcept nogil:
    """Return the highest power of 1 / t in the moment sums."""
    return 2 if state.wanted == BOX_MOMENTS else 1 if state.wanted == INVERSE_MOMENTS else 0


cdef inline bint is_narrow(const IntegralState* state, Py_ssize_t j) noexcept nogil:
    """Tell whether site j's width would lose digits if computed as the difference of its limits."""
    return state.sites.two_sided and state.sites.width[j] < 1e-4 * fabs(state.sites.upper[j])


cdef void set_origin(IntegralState* state) noexcept nogil:
    """Choose the point from which each site's moments are measured.

    state.site_moments must be those at the peak. Where a limit binds, the origin is that limit, so
    that a tiny variance far from 0 keeps its digits.
    """
    cdef Py_ssize_t j
    for j in range(state.sites.stride):
        if is_narrow(state, j):
            state.origin[j] = state.sites.upper[j] * state.peak.t
        elif state.site_moments.variance[j] < 0.5:
            state.origin[j] = state.site_moments.limit[j]
        else:
            state.origin[j] = state.centres[j] + state.site_moments.mean[j]


cdef void clear_sums(IntegralState* state) noexcept nogil:
    """Set all the moment sums to zero."""
    memset(state.sums, 0, state.n_sums * sizeof(double))


cdef void add_box_moments(IntegralState* state, double t, double sqrt_weight) noexcept nogil:
    """Add one node's weighted E[x] and E[xx'] to state.site_sums, from state.site_moments.

    x is the vector of the sites' variables, measured from state.origin. Each factor of a product
    carries the square root of the node's weight, so that t^-2 cannot overflow.
    """
    cdef Py_ssize_t j, p = state.sites.p, stride = state.sites.stride
    cdef double* x = state.site_scratch
    cdef double scale = sqrt_weight * (state.peak.t / t), limit
    for j in range(p):
        # The three cases are those of `set_origin`: a narrow site, a binding limit, and the rest.
        if is_narrow(state, j):
            x[j] = scale * state.site_moments.offset[j]
            if state.site_moments.offset[j] > 0:
                x[j] -= sqrt_weight * state.sites.width[j] * state.peak.t
        elif state.site_moments.variance[j] < 0.5:
            limit = (
                state.sites.upper[j] if state.site_moments.offset[j] <= 0 else state.sites.lower[j]
            )
            x[j] = (
                sqrt_weight * (limit * state.peak.t - state.origin[j])
                + scale * state.site_moments.offset[j]
            )
        else:
            x[j] = (
                scale * (state.centres[j] + state.site_moments.mean[j])
                - sqrt_weight * state.origin[j]
            )
        state.site_sums[(j + 1) * stride + j] += scale * state.site_moments.variance[j] * scale
    memset(x + p, 0, (stride - p) * sizeof(double))
    state.sums[0] += sqrt_weight * sqrt_weight
    state.kernels.add_outer(1, stride, &sqrt_weight, x, state.site_sums)
    state.kernels.add_outer(p, stride, x, x, state.site_sums + stride)


cdef void add_node(
    IntegralState* state, double t, const double* w, double log_value
) noexcept nogil:
    """Add the node (t, w) to the moment sums, with the weight exp(log_value + state.log_weight)."""
    cdef Py_ssize_t k, q = state.sites.q, stride = state.sites.stride
    cdef double weight
    if state.wanted == BOX_MOMENTS:
        state.work += 2 * stride + 20 + state.n_sums / 8.0
        state.kernels.combine(q, stride, state.sites.slopes, w, state.centres)
        state.kernels.moments(&state.sites, t, state.centres, NULL, &state.site_moments)
        add_box_moments(state, t, exp(0.5 * (log_value + state.log_weight)))
        return
    weight = exp(log_value + state.log_weight)
    state.sums[0] += weight
    state.sums[1] += weight / t
    for k in range(q):
        state.sums[2 + k] += weight / t * w[k]


cdef void add_sigma_points(
    IntegralState* state, double t, const double* mean, double log_value
) noexcept nogil:
    """Add a Gaussian in w to the moment sums, approximated by two nodes on each of state.axes.

    The nodes have the Gaussian's mean and covariance, and `log_value` is the log of its mass.
    """
    cdef Py_ssize_t k, m, side, q = state.sites.q, n_axes = max(q, 1)
    cdef double* w = state.factor_scratch + 2 * (q + 1)
    for k in range(n_axes):
        for side in range(-1, 2, 2):
            for m in range(q):
                w[m] = mean[m] + side * sqrt(q) * state.axes[k * q + m]
            add_node(state, t, w, log_value - log(2 * n_axes))


cdef void save_sums(IntegralState* state) noexcept nogil:
    """Set the moment sums aside, and start new ones from zero."""
    memcpy(state.saved_sums, state.sums, state.n_sums * sizeof(double))
    clear_sums(state)


cdef void add_saved_sums(IntegralState* state) noexcept nogil:
    """Add the sums that `save_sums` set aside to the current moment sums."""
    cdef Py_ssize_t i
    for i in range(state.n_sums):
        state.sums[i] += state.saved_sums[i]


cdef inline bint is_unbounded(const IntegralState* state, Py_ssize_t j) noexcept nogil:
    """Tell whether site j lacks a finite limit on at least one side."""
    return not state.sites.two_sided or state.sites.width[j] == INFINITY


cdef void scale_sums(IntegralState* state, const double* multipliers) noexcept nogil:
    """Multiply each moment sum by multipliers[r], where the sum grows like t^-r as t falls to 0."""
    cdef Py_ssize_t i, j, stride = state.sites.stride
    state.sums[0] *= multipliers[0]
    if state.wanted != BOX_MOMENTS:
        for i in range(1, state.n_sums):
            state.sums[i] *= multipliers[max_inverse_power(state)]
        return
    for i in range(state.sites.p):
        state.site_sums[i] *= multipliers[is_unbounded(state, i)]
        for j in range(state.sites.p):
            state.site_sums[(i + 1) * stride + j] *= (
                multipliers[is_unbounded(state, i) + is_unbounded(state, j)]
            )

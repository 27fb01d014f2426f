"""Expectation propagation over the factors at one t: the method for many factors.

Each site is replaced by exp(shift y - precision y^2 / 2), where y = slopes . w. The second-order
term of the expansion in the sites' third and fourth cumulants (Opper, Paquet and Winther, 2013)
corrects the result, and its size gives the error estimate.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.matrices cimport cholesky, dot, log_det_inverse, solve_lower, solve_upper
from msdbfa._core.integrate.factor.sites cimport PROBABILITY, set_whitening_axes

cdef int MAX_SWEEPS = 60  # a sweep updates every site once
# With more sites than this, the second-order correction uses a sample of about this many.
cdef int MAX_CORRECTED_SITES = 128


# The cavity distributions: for each site, the Gaussian law of its y given all the other sites. The
# arrays are the first three rows of state.site_scratch.
cdef struct Cavity:
    double* mean
    double* variance
    double* inverse_sd  # of y + e, which is 1 / sqrt(1 + variance)


cdef void start_propagation(IntegralState* state) noexcept nogil:
    """Initialise each Gaussian site to the Taylor expansion of its log probability at the peak.

    state.site_moments must be those at the peak.
    """
    cdef Py_ssize_t j
    for j in range(state.sites.stride):
        state.site_precision[j] = state.site_moments.curvature[j]
        state.site_shift[j] = (
            state.site_moments.mean[j] + state.site_moments.curvature[j] * state.centres[j]
        )
        state.site_limit[j] = state.site_moments.limit[j]
    state.site_t = state.peak.t
    state.correction_t = 0


cdef double fit_gaussian(IntegralState* state, double t, const Cavity* cavity) noexcept nogil:
    """Combine the Gaussian sites, and return expectation propagation's estimate of the log
    integral.

    The Gaussian's mean and Cholesky root go in state.section_peak, and its axes in state.axes. Also
    fills `cavity`, and state.site_moments with each true site's moments under its cavity.
    """
    cdef Py_ssize_t j, q = state.sites.q, stride = state.sites.stride
    cdef double* w = state.section_peak.w
    cdef double* precision_ratio = state.site_scratch + 3 * stride
    cdef double* quadratic_term = state.site_scratch + 4 * stride
    cdef double site_gradient, variance
    state.work += stride * (6 + q * q / 8.0) + q * q * q / 4.0
    state.kernels.gram(&state.sites, state.site_precision, state.section_peak.root)
    cholesky(state.section_peak.root, q, q, 1)
    state.kernels.dots(q, stride, state.sites.slopes, state.site_shift, w)
    solve_lower(state.section_peak.root, q, q, w)
    solve_upper(state.section_peak.root, q, q, w)
    state.kernels.combine(q, stride, state.sites.slopes, w, state.centres)
    set_whitening_axes(state, state.section_peak.root)
    state.kernels.squares(q, stride, state.axis_slopes, cavity.variance)
    for j in range(stride):
        variance = cavity.variance[j] / max(1e-14, 1 - state.site_precision[j] * cavity.variance[j])
        site_gradient = state.site_shift[j] - state.site_precision[j] * state.centres[j]
        cavity.variance[j] = variance
        cavity.mean[j] = state.centres[j] - variance * site_gradient
        precision_ratio[j] = state.site_precision[j] * variance
        quadratic_term[j] = variance * site_gradient * site_gradient
    for j in range(stride):
        cavity.inverse_sd[j] = 1 / sqrt(1 + cavity.variance[j])
    return (
        state.kernels.moments(&state.sites, t, cavity.mean, cavity.inverse_sd, &state.site_moments)
        + 0.5 * (
            state.kernels.log1p_all(stride, precision_ratio)
            + state.kernels.total(stride, quadratic_term)
        )
        + log_det_inverse(state.section_peak.root, q) - 0.5 * dot(w, w, q)
    )


cdef double propose_sites(
    IntegralState* state, const Cavity* cavity, double* precisions, double* shifts
) noexcept nogil:
    """Write the Gaussian sites that match each true site's mean and variance under its cavity.

    Returns a squared distance between those sites and the current ones, which is 0 at convergence.
    """
    cdef Py_ssize_t j, stride = state.sites.stride
    cdef double* divergence = state.site_scratch + 5 * stride
    cdef double variance, gradient, mean, marginal_variance, precision_change, shift_change
    for j in range(stride):
        variance = cavity.variance[j]
        gradient = state.site_moments.mean[j] * cavity.inverse_sd[j]
        mean = cavity.mean[j] + variance * gradient
        precisions[j] = (
            state.site_moments.curvature[j] / (1 + variance * state.site_moments.variance[j])
        )
        shifts[j] = gradient + precisions[j] * mean
    for j in range(stride):
        marginal_variance = cavity.variance[j] / (1 + cavity.variance[j] * state.site_precision[j])
        precision_change = precisions[j] - state.site_precision[j]
        shift_change = shifts[j] - state.site_shift[j] - precision_change * state.centres[j]
        divergence[j] = marginal_variance * (
            shift_change * shift_change
            + 0.5 * marginal_variance * precision_change * precision_change
        )
    return state.kernels.total(stride, divergence)


cdef void find_cumulants(
    IntegralState* state, double t, const Cavity* cavity, double* third, double* fourth
) noexcept nogil:
    """Write the standardised third and fourth cumulants of each site's y under its tilted law.

    They are the first and second derivatives of the variance of e with respect to the cavity's
    mean, which are found by central differences.
    """
    cdef Py_ssize_t j, side, stride = state.sites.stride
    cdef double* shifted_mean = state.site_scratch + 5 * stride
    cdef double* variance = state.error_depths
    cdef double step = 0.2, scale
    memcpy(variance, state.site_moments.variance, stride * sizeof(double))
    # `third` and `fourth` first hold the variances one step below and one step above the mean.
    for side in range(2):
        for j in range(stride):
            shifted_mean[j] = cavity.mean[j] + (2 * side - 1) * step / cavity.inverse_sd[j]
        state.kernels.moments(&state.sites, t, shifted_mean, cavity.inverse_sd, &state.site_moments)
        memcpy(fourth if side else third, state.site_moments.variance, stride * sizeof(double))
    for j in range(stride):
        scale = cavity.variance[j] / (1 + cavity.variance[j] * variance[j])
        third[j], fourth[j] = (
            (fourth[j] - third[j]) / (2 * step) * scale * sqrt(scale),
            (fourth[j] + third[j] - 2 * variance[j]) / (step * step) * scale * scale,
        )


cdef void find_correction(IntegralState* state, double t, const Cavity* cavity) noexcept nogil:
    """Set state.correction to the second-order correction, which is a sum over pairs of sites.

    With many sites, the first of each pair comes from a systematic sample, with a probability that
    is proportional to the size of the site's cumulants.
    """
    cdef Py_ssize_t i, j, k, q = state.sites.q, stride = state.sites.stride
    cdef double* third = state.site_scratch + 3 * stride
    cdef double* fourth = state.site_scratch + 4 * stride
    cdef double* correlation = state.site_scratch + 5 * stride
    cdef double* inverse_sd = state.error_depths
    cdef double terms[3]
    cdef double third_order = 0
    cdef double fourth_order = 0
    cdef double absolute_third_order = 0
    cdef double total_cumulants = 0
    cdef double cumulative_probability = 0.5
    cdef double probability = 1
    state.work += min(state.sites.p, MAX_CORRECTED_SITES) * stride * (1 + q / 8.0) / 4
    find_cumulants(state, t, cavity, third, fourth)
    state.kernels.squares(q, stride, state.axis_slopes, inverse_sd)
    for j in range(stride):
        inverse_sd[j] = 1 / sqrt(inverse_sd[j] + 1e-200)
        total_cumulants += fabs(third[j]) + fabs(fourth[j])
    for i in range(state.sites.p):
        if state.sites.p > MAX_CORRECTED_SITES:
            probability = min(
                1.0, MAX_CORRECTED_SITES * (fabs(third[i]) + fabs(fourth[i])) / total_cumulants
            )
        cumulative_probability += probability
        if not (cumulative_probability >= 1 and total_cumulants > 0):
            continue
        cumulative_probability -= 1
        for k in range(q):
            state.factor_scratch[k] = state.axis_slopes[k * stride + i] * inverse_sd[i]
        state.kernels.combine(q, stride, state.axis_slopes, state.factor_scratch, correlation)
        for j in range(stride):
            correlation[j] *= inverse_sd[j]
        correlation[i] = 0
        state.kernels.pair_terms(stride, correlation, third, fourth, terms)
        third_order += third[i] * terms[0] / (12 * probability)
        fourth_order += fourth[i] * terms[1] / (48 * probability)
        absolute_third_order += fabs(third[i]) * terms[2] / (12 * probability)
    state.correction = Estimate(
        third_order + fourth_order, 0.3 * absolute_third_order + fabs(fourth_order)
    )
    state.correction_t = t


cdef void propagate(IntegralState* state, double t, double rtol, Estimate* out) noexcept nogil:
    """Integrate over w at t by expectation propagation, starting from the current Gaussian sites.

    Leaves the fitted Gaussian's mean and root in state.section_peak, and its axes in state.axes.
    """
    cdef Py_ssize_t j, stride = state.sites.stride
    cdef Cavity cavity = Cavity(
        state.site_scratch, state.site_scratch + stride, state.site_scratch + 2 * stride
    )
    cdef double* precisions = state.site_scratch + 3 * stride
    cdef double* shifts = state.site_scratch + 4 * stride
    cdef double damping = 1, distance = INFINITY, previous_distance
    # The integral's error is quadratic in the sites' errors, as the distance is. The moments'
    # errors are linear in them, so moments need the square of the tolerance.
    cdef double tolerance = 0.05 * rtol if state.wanted == PROBABILITY else 0.1 * rtol * rtol
    cdef int sweep
    for j in range(stride):  # move each Gaussian site as far as the new t moves its limit
        state.site_shift[j] += (
            state.site_precision[j] * state.site_limit[j] * (t / state.site_t - 1)
        )
    for sweep in range(MAX_SWEEPS):
        out.log_value = fit_gaussian(state, t, &cavity)
        previous_distance = distance
        distance = propose_sites(state, &cavity, precisions, shifts)
        if not distance > max(tolerance, 1e-15 * fabs(out.log_value)) or sweep == MAX_SWEEPS - 1:
            break
        if distance > 0.7 * previous_distance and sweep > 1:
            damping = max(0.7 * damping, 0.15)
        for j in range(stride):
            state.site_precision[j] += damping * (precisions[j] - state.site_precision[j])
            state.site_shift[j] += damping * (shifts[j] - state.site_shift[j])
    memcpy(state.site_limit, state.site_moments.limit, stride * sizeof(double))
    state.site_t = t
    # The correction changes slowly with t, so one from a nearby t is reused.
    if not 0.6 * t < state.correction_t < 1.6 * t:
        find_correction(state, t, &cavity)
    out.log_value += state.correction.log_value
    out.error = distance + state.correction.error

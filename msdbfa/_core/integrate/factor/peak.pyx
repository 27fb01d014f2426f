"""Find the maximum of a factor integrand by damped Newton steps.

The log integrand is concave in (t, w), so there is only one maximum.
"""

from libc.math cimport INFINITY, exp, expm1, fabs, hypot, log, log1p, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.matrices cimport cholesky, dot, solve_lower, solve_upper
from msdbfa._core.integrate.factor.sites cimport Peak

cdef int MAX_EVALUATIONS = 150  # of the integrand, in one search for a maximum


cdef double log_t_density(double df, double log_t) noexcept nogil:
    """Return the log density of log t, less its value at 0, where df t^2 is chi-squared(df)."""
    if df == INFINITY:
        return 0
    # Near 0 the closed form cancels, so its Taylor series is used.
    if fabs(log_t) < 1e-4:
        return -df * log_t * log_t * (1 + log_t * (2.0 / 3 + log_t / 3))
    return df * (log_t - 0.5 * expm1(2 * log_t))


cdef double log_integrand(
    IntegralState* state, const Sites* sites, double t, const double* w
) noexcept nogil:
    """Return the log integrand at (t, w), without the density of t.

    Leaves the sites' centres and moments at that point in the state.
    """
    state.work += 4 * sites.stride + 40
    state.kernels.combine(sites.q, sites.stride, sites.slopes, w, state.centres)
    return (
        state.kernels.moments(sites, t, state.centres, NULL, &state.site_moments)
        - 0.5 * dot(w, w, sites.q)
    )


cdef void find_derivatives(
    IntegralState* state, const Sites* sites, const double* w, Py_ssize_t n_free, double* root,
    double* gradient,
) noexcept nogil:
    """Write the gradient of the log integrand in w, and the Cholesky root of its curvature.

    The root covers the first n_free coordinates. state.site_moments must be those at w.
    """
    cdef Py_ssize_t k
    state.kernels.dots(sites.q, sites.stride, sites.slopes, state.site_moments.mean, gradient)
    for k in range(sites.q):
        gradient[k] -= w[k]
    if n_free:
        state.kernels.gram(sites, state.site_moments.curvature, root)
        cholesky(root, n_free, sites.q, 1)


cdef inline bint has_converged(
    double decrement, double squared_gradient, double log_height
) noexcept nogil:
    """Tell whether Newton's method can stop, given its squared Newton decrement."""
    # Next to a sharp limit the curvature is huge and hides a slope that continues beyond, so a
    # small decrement is not enough. The squared gradient bounds the gain that remains.
    return (
        (decrement < 2e-3 and squared_gradient < 0.2)
        or not decrement > 4e-16 * (1 + fabs(log_height))
    )


cdef inline double backtrack(
    double step_length, double decrement, double actual_gain
) noexcept nogil:
    """Return the step length to try after one that raised the log integrand by too little.

    The new length is the vertex of the interpolating parabola, but at least a fifth of the old.
    """
    cdef double vertex = 0.5 * decrement * step_length / (decrement * step_length - actual_gain)
    return step_length * (vertex if vertex > 0.2 else 0.2)


cdef double maximise_over_factors(
    IntegralState* state, const Sites* sites, double t, double* w, Py_ssize_t n_free, double* root,
    double* gradient,
) noexcept nogil:
    """Maximise the log integrand over the first n_free coordinates of w, and return the maximum.

    `w` holds the start and receives the maximiser. `gradient` and `root` receive the gradient and
    the Cholesky root of the curvature there.
    """
    cdef Py_ssize_t k, q = sites.q
    cdef double* step = state.factor_scratch
    cdef double* trial = state.factor_scratch + q
    cdef double log_height = log_integrand(state, sites, t, w), decrement, step_length, trial_height
    cdef int n_evaluations = 0
    while True:
        find_derivatives(state, sites, w, n_free, root, gradient)
        memcpy(step, gradient, n_free * sizeof(double))
        solve_lower(root, n_free, q, step)
        decrement = dot(step, step, n_free)
        if has_converged(decrement, dot(gradient, gradient, n_free), log_height):
            return log_height
        solve_upper(root, n_free, q, step)
        step_length = 1
        while True:
            for k in range(q):
                trial[k] = w[k] + step_length * step[k] if k < n_free else w[k]
            trial_height = log_integrand(state, sites, t, trial)
            n_evaluations += 1
            if trial_height >= log_height + 1e-4 * step_length * decrement:
                break
            if n_evaluations > MAX_EVALUATIONS:
                return log_integrand(state, sites, t, w)
            step_length = backtrack(step_length, decrement, trial_height - log_height)
        log_height = trial_height
        memcpy(w, trial, q * sizeof(double))


cdef double initial_log_t(IntegralState* state) noexcept nogil:
    """Return a log t at which no site's limits exclude w = 0 by very much."""
    cdef Py_ssize_t j
    cdef double max_violation = 0
    for j in range(state.sites.p):
        max_violation = max(max_violation, -state.sites.upper[j])
        if state.sites.two_sided:
            max_violation = max(max_violation, state.sites.lower[j])
    if max_violation * max_violation < 4 * state.df + 100:
        return 0
    return max(-700.0, -log(hypot(1, max_violation / sqrt(4 * state.df + 100))))


cdef void find_peak(IntegralState* state) noexcept nogil:
    """Fill state.peak with the maximum over t and w, and leave the sites' moments there in the
    state.
    """
    cdef Peak* peak = &state.peak
    cdef const Sites* sites = &state.sites
    cdef Py_ssize_t k, q = sites.q
    cdef double* step = state.factor_scratch
    cdef double* trial = state.factor_scratch + q
    cdef double df = state.df
    cdef double t_gradient, t_curvature, min_curvature, squared_gradient, decrement, t_step
    cdef double step_length, log_t, trial_height
    cdef int n_evaluations = 0
    memset(peak.w, 0, q * sizeof(double))
    if df == INFINITY:
        memset(peak.ridge_slope, 0, q * sizeof(double))
        peak.log_t = 0
        peak.t = 1
        peak.matched_df = INFINITY
        peak.log_height = maximise_over_factors(
            state, sites, 1, peak.w, q, peak.root, state.factor_scratch + 2 * q
        )
        return

    peak.log_t = initial_log_t(state)
    peak.t = exp(peak.log_t)
    peak.log_height = log_integrand(state, sites, peak.t, peak.w) + log_t_density(df, peak.log_t)
    while True:
        # Derivatives and steps in t are relative to t, so a step multiplies t by 1 + t_step.
        find_derivatives(state, sites, peak.w, q, peak.root, step)
        t_gradient = (
            state.kernels.total(sites.stride, state.site_moments.stretch)
            - df * expm1(2 * peak.log_t)
        )
        min_curvature = df * (1 + peak.t * peak.t)
        squared_gradient = dot(step, step, q) + t_gradient * t_gradient / min_curvature
        # Eliminate w from the Newton equations, which leaves one equation for t along the ridge.
        state.kernels.dots(
            q, sites.stride, sites.slopes, state.site_moments.cross, peak.ridge_slope
        )
        solve_lower(peak.root, q, q, step)
        solve_lower(peak.root, q, q, peak.ridge_slope)
        t_curvature = (
            state.kernels.total(sites.stride, state.site_moments.bend)
            - dot(peak.ridge_slope, peak.ridge_slope, q)
        )
        t_curvature = min_curvature + max(0.0, t_curvature)
        t_gradient += dot(peak.ridge_slope, step, q)
        t_step = t_gradient / t_curvature
        decrement = dot(step, step, q) + t_gradient * t_step
        solve_upper(peak.root, q, q, peak.ridge_slope)
        peak.matched_df = 0.5 * t_curvature
        if (
            has_converged(decrement, squared_gradient, peak.log_height)
            or n_evaluations > MAX_EVALUATIONS
        ):
            return
        solve_upper(peak.root, q, q, step)
        # One step may shrink t to a tenth at most, which keeps t positive.
        step_length = min(1.0, -0.9 / t_step) if t_step < 0 else 1.0
        while True:
            for k in range(q):
                trial[k] = peak.w[k] + step_length * (step[k] + t_step * peak.ridge_slope[k])
            log_t = max(-700.0, peak.log_t + log1p(step_length * t_step))
            trial_height = log_integrand(state, sites, exp(log_t), trial) + log_t_density(df, log_t)
            n_evaluations += 1
            if trial_height >= peak.log_height + 1e-4 * step_length * decrement:
                break
            if n_evaluations > MAX_EVALUATIONS:
                log_integrand(state, sites, peak.t, peak.w)
                return
            step_length = backtrack(step_length, decrement, trial_height - peak.log_height)
        peak.log_t = log_t
        peak.t = exp(log_t)
        peak.log_height = trial_height
        memcpy(peak.w, trial, q * sizeof(double))


cdef void find_section_peak(IntegralState* state, double log_t) noexcept nogil:
    """Fill state.section_peak with the maximum over w at one t, starting on the peak's ridge."""
    cdef Peak* section_peak = &state.section_peak
    cdef Py_ssize_t k, q = state.sites.q
    cdef double t_change = min(10.0, expm1(log_t - state.peak.log_t))
    for k in range(q):
        section_peak.w[k] = state.peak.w[k] + t_change * state.peak.ridge_slope[k]
    section_peak.log_t = log_t
    section_peak.t = exp(log_t)
    section_peak.matched_df = INFINITY
    section_peak.log_height = maximise_over_factors(
        state, &state.sites, section_peak.t, section_peak.w, q, section_peak.root,
        state.factor_scratch + 2 * q,
    )

"""Compute one factor integral: choose the method, and integrate its sections over t.

A section is the integral over the factors w at one t. sites.pxd defines the standard form.
"""

from libc.math cimport INFINITY, M_PI, atan, exp, expm1, fabs, hypot, log, log1p, sinh, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.matrices cimport log_det_inverse
from msdbfa._core.common.special cimport stirling_remainder
from msdbfa._core.integrate.factor.gauss cimport (
    MAX_NODES, MAX_PRODUCT_FACTORS, MixingRule, fit_error_model, hermite_weight, integrate_product,
    make_mixing_rule, min_rule_size, mixing_rule_error, next_rule_size, predict_rule_size,
    suits_mixing_rule,
)
from msdbfa._core.integrate.factor.nested cimport integrate_nested
from msdbfa._core.integrate.factor.peak cimport find_peak, find_section_peak, log_t_density
from msdbfa._core.integrate.factor.propagation cimport propagate, start_propagation
from msdbfa._core.integrate.factor.sampling cimport sample_on_lattice
from msdbfa._core.integrate.factor.sequential cimport sample_sequentially
from msdbfa._core.integrate.factor.sites cimport BOX_MOMENTS, PROBABILITY, set_whitening_axes
from msdbfa._core.integrate.factor.sums cimport (
    add_node, add_saved_sums, add_sigma_points, clear_sums, max_inverse_power, save_sums,
    scale_sums, set_origin,
)


# How a section, the integral over w at one t, is computed.
cdef enum Method:
    QUADRATURE
    PROPAGATION  # expectation propagation
    SAMPLING  # importance sampling


# The settings for one attempt at an integral.
cdef struct Plan:
    Method method
    double rtol
    double rounding_error  # the relative error that comes from rounding a large log integrand
    double log_unit  # Laplace's approximation of the log integral; masses are relative to it
    int n_mixing_nodes  # the predicted size of the Gauss rule in t, or 0 if no such rule suits
    double mixing_error  # the predicted error of that rule
    bint failed  # whether quadrature has exceeded the work limit


# The running sums of the trapezoid rule in log t.
cdef struct TrapezoidSums:
    double mass[2]  # the sums over the even nodes and over the odd nodes
    double moment_mass  # the sum of the masses times the highest power of 1 / t that is wanted
    double error  # the sum of the sections' absolute errors


cdef double MAX_SECTION_RTOL = 0.05  # the tolerance for a section of negligible weight
cdef double MAX_ROUNDING_ERROR = 0.01  # with more, only Laplace's approximation is used
cdef double MIN_SAMPLING_RTOL = 1e-5  # importance sampling is never asked for a smaller error
cdef int MAX_SECTIONS = 6000  # for the trapezoid rule in log t, on each side of the peak
# Sequential sampling has a dimension for each site, and the lattice has one for each factor. With
# more sites for each factor than this, the lattice converges sooner to a tight tolerance.
cdef int MAX_SITES_PER_FACTOR = 4
# With more sites, sequential sampling gets this fraction of the work before the lattice is tried.
cdef double SEQUENTIAL_WORK_FRACTION = 0.1


cdef Estimate importance_sample(
    IntegralState* state, double t, double log_guess, double rtol, double max_work
) noexcept nogil:
    """Integrate over w at t by the importance sampler that suits the sites.

    `log_guess` is expectation propagation's estimate of the log integral. The sequential sampler
    handles neither moments nor sites with two limits.
    """
    cdef Estimate sequential, on_lattice
    if state.collecting or state.sites.two_sided:
        return sample_on_lattice(state, t, log_guess, rtol, max_work)
    if state.sites.p <= MAX_SITES_PER_FACTOR * state.sites.q:
        return sample_sequentially(state, t, log_guess, rtol, max_work)
    sequential = sample_sequentially(state, t, log_guess, rtol, SEQUENTIAL_WORK_FRACTION * max_work)
    if sequential.error <= rtol:
        return sequential
    on_lattice = sample_on_lattice(state, t, log_guess, rtol, max_work)
    return sequential if sequential.error < on_lattice.error else on_lattice


cdef Estimate integrate_section(
    IntegralState* state, Plan* plan, double log_t, double log_weight, double rtol,
    double work_fraction,
) noexcept nogil:
    """Integrate over w at one t by the plan's method, and add to the moment sums if they are
    wanted.

    The result is multiplied by exp(log_weight), and is relative to exp(plan.log_unit). Sampling may
    spend `work_fraction` of the work that is left.
    """
    cdef Estimate out = Estimate(-INFINITY, 0)
    cdef double t = exp(log_t)
    state.log_weight = log_weight - plan.log_unit
    rtol = min(rtol, max(MAX_SECTION_RTOL, plan.rtol))
    if plan.method == SAMPLING:
        propagate(state, t, 0.1, &out)
        out = importance_sample(
            state, t, out.log_value, rtol, work_fraction * (state.work_limit - state.work)
        )
        state.n_sampled_sections += 1
    elif plan.method == PROPAGATION:
        propagate(state, t, rtol, &out)
        if state.wanted == BOX_MOMENTS:  # the large error makes `refine` sample the moments
            add_sigma_points(state, t, state.section_peak.w, out.log_value)
            out.error += 1
        elif state.collecting:
            add_node(state, t, state.section_peak.w, out.log_value)
    elif not plan.failed:
        find_section_peak(state, log_t)
        if state.sites.q == 0:
            out.log_value = state.section_peak.log_height
            if state.collecting:
                add_node(state, state.section_peak.t, state.section_peak.w, out.log_value)
        elif not integrate_product(state, &state.section_peak, rtol, &out):
            plan.failed = not integrate_nested(state, rtol, &out)
    out.log_value += state.log_weight
    return out


cdef bint sum_gauss_sections(IntegralState* state, Plan* plan, Estimate* out) noexcept nogil:
    """Integrate the sections over t by ever larger Gauss rules.

    Returns False if no rule was accurate enough. Running out of work returns True, with plan.failed
    set.
    """
    cdef MixingRule rule
    cdef double masses[MAX_NODES]
    cdef Estimate section
    cdef double total, error, section_error, weight, rtol_fraction
    cdef bint errors_are_independent = plan.method == SAMPLING
    cdef int i, n_done, n = plan.n_mixing_nodes
    while 0 < n <= 24:
        make_mixing_rule(state, &state.peak, n, &rule)
        clear_sums(state)
        total = section_error = 0
        for n_done in range(n):
            # Go from the middle node up, and then from the middle down.
            i = n // 2 + n_done if n_done < n - n // 2 else n - 1 - n_done
            weight = hermite_weight(n, i) * exp(
                max_inverse_power(state) * (state.peak.log_t - rule.log_t[i])
            )
            # A section of small weight may have a larger relative error.
            rtol_fraction = 0.6 / sqrt(weight if errors_are_independent else n * weight)
            section = integrate_section(
                state, plan, rule.log_t[i], rule.log_weight[i], rtol_fraction * plan.rtol,
                min(0.7, 1.5 * hermite_weight(n, i)),
            )
            masses[i] = exp(section.log_value)
            total += masses[i]
            if errors_are_independent:
                section_error = hypot(section_error, masses[i] * section.error)
            else:
                section_error += masses[i] * section.error
        error = max(plan.mixing_error, mixing_rule_error(state, &rule, masses))
        out[0] = Estimate(log(total), error + section_error / total)
        if plan.failed or error <= 0.4 * max(plan.rtol, section_error / total):
            return True
        for _ in range(max(1, min(n // 2, 4))):
            n = next_rule_size(n)
    return False


cdef double trapezoid_step(double df, double rtol) noexcept nogil:
    """Return the step in log t that integrates a chi density with this df to within rtol.

    The error of the step pi / y is the Fourier transform |Gamma(a + iy)| / Gamma(a), with a = df /
    2.
    """
    cdef double a = 0.5 * df
    cdef double log_accuracy = -log(0.1 * rtol)
    cdef double y = sqrt(2 * a * log_accuracy) + log_accuracy
    cdef int _
    for _ in range(4):  # Newton steps for y, with Stirling's formula for the error
        y -= (
            (y * atan(y / a) - 0.5 * (a - 0.5) * log1p(y * y / (a * a)) - log_accuracy)
            / atan(y / a)
        )
    return M_PI / y


cdef double summarise_limits(
    const IntegralState* state, double* max_width, int* n_bounded
) noexcept nogil:
    """Return the largest absolute value of a finite limit, or 1 if that is larger.

    `n_bounded` receives the number of sites with two finite limits, and `max_width` the largest
    width among those sites.
    """
    cdef Py_ssize_t j
    cdef double max_limit = 1
    max_width[0] = 0
    n_bounded[0] = 0
    for j in range(state.sites.p):
        if state.sites.upper[j] < INFINITY:
            max_limit = max(max_limit, fabs(state.sites.upper[j]))
        if state.sites.two_sided and state.sites.lower[j] > -INFINITY:
            max_limit = max(max_limit, fabs(state.sites.lower[j]))
            max_width[0] = max(max_width[0], state.sites.width[j])
            n_bounded[0] += 1
    return max_limit


cdef void add_trapezoid_side(
    IntegralState* state, Plan* plan, double step, TrapezoidSums* sums
) noexcept nogil:
    """Add trapezoid nodes in log t on one side of the peak, until the rest is known or negligible.

    The sign of `step` gives the side. Once t times every limit is tiny, the sections fall like a
    power of t, so the remaining ones are summed as a geometric series.
    """
    cdef int i, r, n_bounded, inverse_power = max_inverse_power(state)
    cdef double previous_log_mass = -INFINITY
    cdef double relative_mass = 1
    cdef double max_width, log_t, log_weight, mass, moment_mass, tail_power, decay_rate
    cdef double max_limit = summarise_limits(state, &max_width, &n_bounded)
    cdef double log_t_cutoff = max(
        -705.0, log(0.1 * plan.rtol / (state.sites.p + 1)) - log(max_limit)
    )
    cdef double tail_multipliers[3]
    cdef Estimate section
    cdef bint is_last
    # The node at the peak belongs to the side with the positive step.
    for i in range(step < 0, MAX_SECTIONS):
        log_t = state.peak.log_t + i * step
        log_weight = log(fabs(step)) + state.log_t_constant + log_t_density(state.df, log_t)
        is_last = step < 0 and log_t < log_t_cutoff
        if is_last:
            save_sums(state)
        section = integrate_section(
            state, plan, log_t, log_weight,
            0.3 * plan.rtol / (1 if is_last else sqrt(relative_mass)), 0.1 * relative_mass,
        )
        mass = exp(section.log_value)
        if is_last:
            for r in range(3):  # a moment that does not exist gets an arbitrary finite value
                tail_power = state.df + n_bounded - r
                tail_multipliers[r] = -1 / expm1(step * tail_power) if tail_power > 0 else 1
            scale_sums(state, tail_multipliers)
            add_saved_sums(state)
            sums.mass[i % 2] -= mass / expm1(2 * step * (state.df + n_bounded))
            sums.mass[1 - i % 2] += mass / (2 * sinh(-step * (state.df + n_bounded)))
            sums.error += mass * tail_multipliers[0] * section.error
            return
        moment_mass = exp(min(700.0, section.log_value - inverse_power * i * step))
        sums.mass[i % 2] += mass
        sums.moment_mass += moment_mass
        sums.error += mass * section.error
        relative_mass = max(mass / (sums.mass[0] + sums.mass[1]), moment_mass / sums.moment_mass)
        decay_rate = (previous_log_mass - section.log_value) / fabs(step)
        if step < 0:
            tail_power = state.df + (n_bounded if max_width * exp(log_t) < 1 else 0)
            decay_rate = min(decay_rate, tail_power) - inverse_power
        # Stop if the rest of the side, falling geometrically at this rate, is negligible.
        if (
            plan.failed
            or not relative_mass > 0.03 * plan.rtol * expm1(min(1.0, decay_rate * fabs(step)))
        ):
            return
        relative_mass = (
            min(1.0, relative_mass * 4 / fabs(step) / sqrt(state.peak.matched_df)) + 1e-300
        )
        previous_log_mass = section.log_value
    sums.error = INFINITY


cdef Estimate sum_trapezoid_sections(IntegralState* state, Plan* plan) noexcept nogil:
    """Integrate the sections over log t by the trapezoid rule, which suits any df.

    The integrand is a mixture of chi densities with df + p degrees of freedom, so the step for that
    many is always safe. With many sites a longer step is tried first, and checked by comparing the
    sums over the even and the odd nodes.
    """
    cdef double safe_df = state.df + state.sites.p
    cdef double step_df = min(safe_df, 1.5 * max(state.df, state.peak.matched_df) + 12)
    cdef double step, total, error
    cdef TrapezoidSums sums
    while True:
        step = trapezoid_step(step_df, plan.rtol)
        clear_sums(state)
        sums.mass[0] = sums.mass[1] = sums.moment_mass = sums.error = 0
        add_trapezoid_side(state, plan, step, &sums)
        add_trapezoid_side(state, plan, -step, &sums)
        total = sums.mass[0] + sums.mass[1]
        error = 0 if step_df >= safe_df else fabs((sums.mass[0] - sums.mass[1]) / total) ** 2.5
        if plan.failed or not error > 0.3 * max(plan.rtol, sums.error / total):
            return Estimate(log(total), 0.3 * plan.rtol + error + sums.error / total)
        step_df = min(safe_df, 4 * step_df)


cdef void plan_mixing_rule(IntegralState* state, Plan* plan) noexcept nogil:
    """Predict the size of the Gauss rule in t. state.site_moments must be those at the peak."""
    cdef int min_size = min_rule_size(state, plan.rtol)
    plan.n_mixing_nodes = 0
    if state.df < INFINITY and suits_mixing_rule(state):
        fit_error_model(state, &state.peak)
        plan.n_mixing_nodes = predict_rule_size(
            state, state.sites.q, min_size, 0.3 * plan.rtol, &plan.mixing_error
        )


cdef bint sum_sections(
    IntegralState* state, Plan* plan, Method method, Estimate* out
) noexcept nogil:
    """Integrate over t, with each section computed by `method`. Returns False on failure.

    state.site_moments must be those at the peak.
    """
    plan.method = method
    plan.failed = False
    if method != QUADRATURE:
        start_propagation(state)
    plan_mixing_rule(state, plan)
    if state.df == INFINITY:
        clear_sums(state)
        out[0] = integrate_section(state, plan, 0, 0, plan.rtol, 1)
    elif not sum_gauss_sections(state, plan, out):
        out[0] = sum_trapezoid_sections(state, plan)
    out.log_value += plan.log_unit
    out.error += plan.rounding_error
    return not plan.failed and fabs(out.log_value) < INFINITY


cdef double laplace_log_integral(const IntegralState* state) noexcept nogil:
    """Return Laplace's approximation of the log integral, from state.peak."""
    cdef double log_value = state.peak.log_height + log_det_inverse(state.peak.root, state.sites.q)
    if state.df == INFINITY:
        return log_value
    return log_value + state.log_t_constant + 0.5 * log(M_PI / state.peak.matched_df)


cdef void start_integral(
    IntegralState* state, Plan* plan, double rtol, double work_limit
) noexcept nogil:
    """Find the peak, allow `work_limit` more work, and set the plan's unit and tolerance."""
    state.work_limit = state.work + work_limit
    state.collecting = state.wanted != PROBABILITY
    state.n_sampled_sections = 0
    if state.df != state.df_of_constant and state.df < INFINITY:
        state.df_of_constant = state.df
        state.log_t_constant = 0.5 * log(state.df / M_PI) - stirling_remainder(0.5 * state.df)
    find_peak(state)
    if state.wanted == BOX_MOMENTS:
        set_origin(state)
    plan.log_unit = laplace_log_integral(state)
    plan.rounding_error = 1e-15 * fabs(state.peak.log_height)
    plan.rtol = min(max(rtol, 1e-12, 4 * plan.rounding_error), 0.3)


cdef Estimate integrate(IntegralState* state, double rtol, double work_limit) noexcept nogil:
    """Return the log probability of the sites' limits with its error, and fill the moment sums.

    Up to three factors, quadrature is tried first. Otherwise, or if that runs out of work,
    expectation propagation is used. The error can then exceed rtol, and `refine` may reduce it.
    """
    cdef Plan plan
    cdef Estimate out
    start_integral(state, &plan, rtol, work_limit)
    if plan.rounding_error < MAX_ROUNDING_ERROR:
        if state.sites.q <= MAX_PRODUCT_FACTORS:
            if state.df < INFINITY and suits_mixing_rule(state):
                clear_sums(state)
                state.log_weight = -plan.log_unit
                if integrate_product(state, &state.peak, plan.rtol, &out):
                    return Estimate(out.log_value, out.error + plan.rounding_error)
            if sum_sections(state, &plan, QUADRATURE, &out):
                return out
            if plan.rtol < 1e-3:  # a looser answer is better than none
                start_integral(state, &plan, min(1e-3, 1e3 * plan.rtol), 0.5 * work_limit)
                if sum_sections(state, &plan, QUADRATURE, &out):
                    return out
            start_integral(state, &plan, max(rtol, 1e-4), work_limit)
        if sum_sections(state, &plan, PROPAGATION, &out):
            return out
        find_peak(state)

    # Fall back on Laplace's approximation. This far in a tail, rounding hides the shape of the
    # integrand, and the peak gives all the digits of the logarithm that can be had.
    if state.collecting:
        set_whitening_axes(state, state.peak.root)
        clear_sums(state)
        state.log_weight = 0
        add_sigma_points(state, state.peak.t, state.peak.w, 0)
    if not state.peak.log_height > -INFINITY:
        return Estimate(-INFINITY, INFINITY)
    return Estimate(plan.log_unit, 1 + plan.rounding_error)


cdef Estimate refine(
    IntegralState* state, Estimate unrefined, double rtol, double work_limit
) noexcept nogil:
    """Try to improve the result of `integrate` by importance sampling, and return the better one.

    Nothing is sampled if the error already meets rtol, or if rounding would swamp the weights. The
    moment sums always belong to the estimate that is returned.
    """
    cdef Plan plan
    cdef Estimate out
    if (
        unrefined.error <= max(rtol, MIN_SAMPLING_RTOL)
        or not 1e-15 * fabs(unrefined.log_value) < 1e-4
    ):
        return unrefined
    start_integral(state, &plan, max(rtol, MIN_SAMPLING_RTOL), work_limit)
    if state.collecting:
        memcpy(state.unrefined_sums, state.sums, state.n_sums * sizeof(double))
    if sum_sections(state, &plan, SAMPLING, &out) and out.error < unrefined.error:
        return out
    if state.collecting:
        memcpy(state.sums, state.unrefined_sums, state.n_sums * sizeof(double))
    return unrefined

"""One factor integral: the choice of method, and the integral over t of sections in w."""

from libc.math cimport INFINITY, M_PI, atan, exp, expm1, fabs, hypot, log, log1p, sinh, sqrt
from libc.string cimport memcpy

from msdbfa._core.integrate.factor.propagation cimport propagate, start_propagation
from msdbfa._core.integrate.factor.gauss cimport (
    MAX_NODES, MAX_PRODUCT_FACTORS, ScaleRule, min_nodes, integrate_product, make_scale_rule,
    next_size, normal_weight, scale_rule_error, size_for_kinks, suits_scale_rule, survey_kinks,
)
from msdbfa._core.integrate.factor.nested cimport integrate_nested
from msdbfa._core.integrate.factor.peak cimport find_peak, find_section_peak, log_t_density
from msdbfa._core.integrate.factor.sampling cimport sample_section
from msdbfa._core.integrate.factor.sequential cimport sample_sequentially
from msdbfa._core.common.matrices cimport log_volume
from msdbfa._core.integrate.factor.sites cimport BOX_MOMENTS, PROBABILITY, whiten
from msdbfa._core.integrate.factor.sums cimport (
    add_axis_nodes, add_node, clear_sums, inverse_order, restore_sums, save_sums,
    scale_new_sums, set_origin,
)
from msdbfa._core.common.special cimport stirling_remainder


cdef enum Method:  # for the integral over w
    QUADRATURE
    PROPAGATION
    SAMPLING


cdef struct Plan:
    Method method
    double rtol
    double rounding  # the error that the size of the logarithm brings
    double log_unit  # Laplace's approximation; masses are given in this unit
    int n_scale_nodes  # 0 if Gauss nodes do not suit t
    double scale_error  # predicted for them
    bint failed  # out of work


cdef struct Tally:  # of the trapezoid rule in log t
    double mass[2]  # of even and of odd nodes
    double tilted  # the mass times the highest power of 1 / t that is wanted
    double error


cdef double LOOSEST = 0.05  # the tolerance for a section of negligible weight
cdef double MAX_ROUNDING = 0.01
cdef double SAMPLING_REACH = 1e-5
cdef int MAX_SECTIONS = 6000
# Sequential sampling has a dimension for each site, and the lattice one for each factor. With more
# sites for each factor than this, the lattice converges sooner to a tight tolerance.
cdef int FEW_SITES = 4
cdef double SEQUENTIAL_SHARE = 0.1  # of the work, before the lattice then takes over


cdef Estimate sample(Box* box, double t, double log_guess, double rtol, double work) noexcept nogil:
    """Integrate over w at t by the sampler that suits the sites."""
    cdef Estimate first, second
    if box.collecting or box.sites.two_sided:
        return sample_section(box, t, log_guess, rtol, work)
    if box.sites.p <= FEW_SITES * box.sites.q:
        return sample_sequentially(box, t, log_guess, rtol, work)
    first = sample_sequentially(box, t, log_guess, rtol, SEQUENTIAL_SHARE * work)
    if first.error <= rtol:
        return first
    second = sample_section(box, t, log_guess, rtol, work)
    return first if first.error < second.error else second


cdef Estimate integrate_section(
    Box* box, Plan* plan, double log_t, double log_weight, double rtol, double effort
) noexcept nogil:
    """Integrate over w at one t. The result includes the weight, and is in the plan's unit.

    Sampling may spend the share `effort` of the work that is left.
    """
    cdef Estimate out = Estimate(-INFINITY, 0)
    cdef double t = exp(log_t)
    box.log_weight = log_weight - plan.log_unit
    rtol = min(rtol, max(LOOSEST, plan.rtol))
    if plan.method == SAMPLING:
        propagate(box, t, 0.1, &out)
        out = sample(box, t, out.log_value, rtol, effort * (box.work_limit - box.work))
        box.n_sampled += 1
    elif plan.method == PROPAGATION:
        propagate(box, t, rtol, &out)
        if box.wanted == BOX_MOMENTS:  # only sampling gives these well
            add_axis_nodes(box, t, box.section.w, out.log_value)
            out.error += 1
        elif box.collecting:
            add_node(box, t, box.section.w, out.log_value)
    elif not plan.failed:
        find_section_peak(box, log_t)
        if box.sites.q == 0:
            out.log_value = box.section.height
            if box.collecting:
                add_node(box, box.section.t, box.section.w, out.log_value)
        elif not integrate_product(box, &box.section, rtol, &out):
            plan.failed = not integrate_nested(box, rtol, &out)
    out.log_value += box.log_weight
    return out


cdef bint sum_gauss_sections(Box* box, Plan* plan, Estimate* out) noexcept nogil:
    """Integrate over t by ever larger Gauss rules. False means that none sufficed."""
    cdef ScaleRule rule
    cdef double masses[MAX_NODES]
    cdef Estimate section
    cdef double total, error, section_error, weight, share
    cdef bint is_sampled = plan.method == SAMPLING  # so that the sections' errors add as squares
    cdef int i, turn, n = plan.n_scale_nodes
    while 0 < n <= 24:
        make_scale_rule(box, &box.peak, n, &rule)
        clear_sums(box)
        total = section_error = 0
        for turn in range(n):
            i = n // 2 + turn if turn < n - n // 2 else n - 1 - turn  # from the middle outwards
            weight = normal_weight(n, i) * exp(
                inverse_order(box) * (box.peak.log_t - rule.log_t[i])
            )
            share = 0.6 / sqrt(weight if is_sampled else n * weight)
            section = integrate_section(
                box, plan, rule.log_t[i], rule.log_weight[i], share * plan.rtol,
                min(0.7, 1.5 * normal_weight(n, i)),
            )
            masses[i] = exp(section.log_value)
            total += masses[i]
            if is_sampled:
                section_error = hypot(section_error, masses[i] * section.error)
            else:
                section_error += masses[i] * section.error
        error = max(plan.scale_error, scale_rule_error(box, &rule, masses))
        out[0] = Estimate(log(total), error + section_error / total)
        if plan.failed or error <= 0.4 * max(plan.rtol, section_error / total):
            return True
        for _ in range(max(1, min(n // 2, 4))):
            n = next_size(n)
    return False


cdef double trapezoid_step(double shape, double rtol) noexcept nogil:
    """Return the step in log t that integrates a chi density with this df to within rtol."""
    cdef double a = 0.5 * shape, depth = -log(0.1 * rtol), y = sqrt(2 * a * depth) + depth
    cdef int _
    for _ in range(4):  # Newton steps on |Gamma(a + iy)| / Gamma(a)
        y -= (y * atan(y / a) - 0.5 * (a - 0.5) * log1p(y * y / (a * a)) - depth) / atan(y / a)
    return M_PI / y


cdef double survey_limits(const Box* box, double* widest, int* n_closed) noexcept nogil:
    """Return the largest finite limit; count the sites with two, and find the widest of those."""
    cdef Py_ssize_t j
    cdef double largest = 1
    widest[0], n_closed[0] = 0, 0
    for j in range(box.sites.p):
        if box.sites.upper[j] < INFINITY:
            largest = max(largest, fabs(box.sites.upper[j]))
        if box.sites.two_sided and box.sites.lower[j] > -INFINITY:
            largest = max(largest, fabs(box.sites.lower[j]))
            widest[0] = max(widest[0], box.sites.width[j])
            n_closed[0] += 1
    return largest


cdef void walk(Box* box, Plan* plan, double step, Tally* tally) noexcept nogil:
    """Add trapezoid nodes in log t on one side of the peak, until the rest is known or negligible.

    Once t times every limit is tiny, the sections fall like a power of t and have a closed sum.
    """
    cdef int i, r, n_closed, order = inverse_order(box)
    cdef double widest, log_t, log_weight, mass, tilted, power, rate, last = -INFINITY, share = 1
    cdef double largest = survey_limits(box, &widest, &n_closed)
    cdef double floor = max(-705.0, log(0.1 * plan.rtol / (box.sites.p + 1)) - log(largest))
    cdef double factors[3]
    cdef Estimate section
    cdef bint is_last
    for i in range(step < 0, MAX_SECTIONS):
        log_t = box.peak.log_t + i * step
        log_weight = log(fabs(step)) + box.log_constant + log_t_density(box.df, log_t)
        is_last = step < 0 and log_t < floor
        if is_last:
            save_sums(box)
        section = integrate_section(
            box, plan, log_t, log_weight, 0.3 * plan.rtol / (1 if is_last else sqrt(share)),
            0.1 * share,
        )
        mass = exp(section.log_value)
        if is_last:
            for r in range(3):  # a moment that does not exist gets a finite stand-in
                power = box.df + n_closed - r
                factors[r] = -1 / expm1(step * power) if power > 0 else 1
            scale_new_sums(box, factors)
            restore_sums(box)
            tally.mass[i % 2] -= mass / expm1(2 * step * (box.df + n_closed))
            tally.mass[1 - i % 2] += mass / (2 * sinh(-step * (box.df + n_closed)))
            tally.error += mass * factors[0] * section.error
            return
        tilted = exp(min(700.0, section.log_value - order * i * step))
        tally.mass[i % 2] += mass
        tally.tilted += tilted
        tally.error += mass * section.error
        share = max(mass / (tally.mass[0] + tally.mass[1]), tilted / tally.tilted)
        rate = (last - section.log_value) / fabs(step)
        if step < 0:
            power = box.df + (n_closed if widest * exp(log_t) < 1 else 0)
            rate = min(rate, power) - order
        if plan.failed or not share > 0.03 * plan.rtol * expm1(min(1.0, rate * fabs(step))):
            return
        share = min(1.0, share * 4 / fabs(step) / sqrt(box.peak.shape)) + 1e-300
        last = section.log_value
    tally.error = INFINITY


cdef Estimate sum_trapezoid_sections(Box* box, Plan* plan) noexcept nogil:
    """Integrate over log t by the trapezoid rule, which suits any df.

    The integrand is a mixture of chi densities with df + p degrees of freedom, so a step for that
    shape is always safe. With many sites a longer one is tried, and checked on every other node.
    """
    cdef double safe = box.df + box.sites.p
    cdef double shape = min(safe, 1.5 * max(box.df, box.peak.shape) + 12), step, total, error
    cdef Tally tally
    while True:
        step = trapezoid_step(shape, plan.rtol)
        clear_sums(box)
        tally.mass[0] = tally.mass[1] = tally.tilted = tally.error = 0
        walk(box, plan, step, &tally)
        walk(box, plan, -step, &tally)
        total = tally.mass[0] + tally.mass[1]
        error = 0 if shape >= safe else fabs((tally.mass[0] - tally.mass[1]) / total) ** 2.5
        if plan.failed or not error > 0.3 * max(plan.rtol, tally.error / total):
            return Estimate(log(total), 0.3 * plan.rtol + error + tally.error / total)
        shape = min(safe, 4 * shape)


cdef void plan_scale_rule(Box* box, Plan* plan) noexcept nogil:
    """Predict the Gauss nodes that t needs. box.at must hold the sites' moments at the peak."""
    cdef int least = min_nodes(box, plan.rtol)
    plan.n_scale_nodes = 0
    if box.df < INFINITY and suits_scale_rule(box):
        survey_kinks(box, &box.peak)
        plan.n_scale_nodes = size_for_kinks(
            box, box.sites.q, least, 0.3 * plan.rtol, &plan.scale_error
        )


cdef bint sum_sections(Box* box, Plan* plan, Method method, Estimate* out) noexcept nogil:
    """Integrate over t. box.at must hold the sites' moments at the peak. False means failure."""
    plan.method, plan.failed = method, False
    if method != QUADRATURE:
        start_propagation(box)
    plan_scale_rule(box, plan)
    if box.df == INFINITY:
        clear_sums(box)
        out[0] = integrate_section(box, plan, 0, 0, plan.rtol, 1)
    elif not sum_gauss_sections(box, plan, out):
        out[0] = sum_trapezoid_sections(box, plan)
    out.log_value += plan.log_unit
    out.error += plan.rounding
    return not plan.failed and fabs(out.log_value) < INFINITY


cdef double laplace(const Box* box) noexcept nogil:
    cdef double log_value = box.peak.height + log_volume(box.peak.root, box.sites.q)
    if box.df == INFINITY:
        return log_value
    return log_value + box.log_constant + 0.5 * log(M_PI / box.peak.shape)


cdef void begin(Box* box, Plan* plan, double rtol, double work_limit) noexcept nogil:
    """Find the peak and plan around it."""
    box.work_limit = box.work + work_limit
    box.collecting, box.n_sampled = box.wanted != PROBABILITY, 0
    if box.df != box.constant_df and box.df < INFINITY:
        box.constant_df = box.df
        box.log_constant = 0.5 * log(box.df / M_PI) - stirling_remainder(0.5 * box.df)
    find_peak(box)
    if box.wanted == BOX_MOMENTS:
        set_origin(box)
    plan.log_unit = laplace(box)
    plan.rounding = 1e-15 * fabs(box.peak.height)
    plan.rtol = min(max(rtol, 1e-12, 4 * plan.rounding), 0.3)


cdef Estimate integrate(Box* box, double rtol, double work_limit) noexcept nogil:
    """Return the log probability of the box and its error, and fill the sums that are wanted.

    The error can exceed rtol: with many factors, and when the work runs out. See `refine`.
    """
    cdef Plan plan
    cdef Estimate out
    begin(box, &plan, rtol, work_limit)
    if plan.rounding < MAX_ROUNDING:
        if box.sites.q <= MAX_PRODUCT_FACTORS:
            if box.df < INFINITY and suits_scale_rule(box):
                clear_sums(box)
                box.log_weight = -plan.log_unit
                if integrate_product(box, &box.peak, plan.rtol, &out):
                    return Estimate(out.log_value, out.error + plan.rounding)
            if sum_sections(box, &plan, QUADRATURE, &out):
                return out
            if plan.rtol < 1e-3:  # a looser answer is better than none
                begin(box, &plan, min(1e-3, 1e3 * plan.rtol), 0.5 * work_limit)
                if sum_sections(box, &plan, QUADRATURE, &out):
                    return out
            begin(box, &plan, max(rtol, 1e-4), work_limit)
        if sum_sections(box, &plan, PROPAGATION, &out):
            return out
        find_peak(box)

    # So far out, rounding hides the shape of the integrand, and the peak gives all the digits.
    if box.collecting:
        whiten(box, box.peak.root)
        clear_sums(box)
        box.log_weight = 0
        add_axis_nodes(box, box.peak.t, box.peak.w, 0)
    if not box.peak.height > -INFINITY:
        return Estimate(-INFINITY, INFINITY)
    return Estimate(plan.log_unit, 1 + plan.rounding)


cdef Estimate refine(Box* box, Estimate rough, double rtol, double work_limit) noexcept nogil:
    """Try importance sampling, if what `integrate` returned is too rough and sampling may win."""
    cdef Plan plan
    cdef Estimate out
    if rough.error <= max(rtol, SAMPLING_REACH) or not 1e-15 * fabs(rough.log_value) < 1e-4:
        return rough
    begin(box, &plan, max(rtol, SAMPLING_REACH), work_limit)
    if box.collecting:
        memcpy(box.rough_sums, box.sums, box.n_sums * sizeof(double))
    if sum_sections(box, &plan, SAMPLING, &out) and out.error < rough.error:
        return out
    if box.collecting:
        memcpy(box.sums, box.rough_sums, box.n_sums * sizeof(double))
    return rough

"""Nested one-dimensional quadrature over up to three factors at one t, for sharp limits.

Each level of the nesting integrates along one axis, and level 0 is the innermost. The integrand is
a mixture of Gaussians in w that all have precision I + slopes slopes'. That bounds the relative
error of the trapezoid rule on each level, whatever the limits. Where the trapezoid rule's step
would be too short, adaptive panels are used instead.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, exp, fabs, log, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.matrices cimport cholesky, dot
from msdbfa._core.integrate.factor.gauss cimport MAX_PRODUCT_FACTORS
from msdbfa._core.integrate.factor.peak cimport maximise_over_factors
from msdbfa._core.integrate.factor.sites cimport BATCH, Sites
from msdbfa._core.integrate.factor.sums cimport add_node


cdef enum:
    Q = MAX_PRODUCT_FACTORS
    PANEL_NODES = 16  # the nodes of the Lobatto rule on one panel
    STRIP_NODES = 8  # the trapezoid nodes that are evaluated together on level 0
    MAX_SPLITS = 40  # the most times that a panel is halved


# What all the levels of one nested integral share.
cdef struct NestedRule:
    IntegralState* state
    Sites sites  # with their slopes along state.axes
    double t
    double log_height  # the log integrand at the peak; all values are relative to the peak
    double cutoff  # points whose log integrand is this far below the peak are left out
    double sqrt_precision[Q]  # the square root of the bound on each level's precision
    double x[Q]  # on outer levels the current node, and on inner levels the last mode found
    double profile_slope  # the derivative that `profile_log_height` found last


# The integral along one level, with the outer levels fixed.
cdef struct Line:
    int level
    double mode
    double log_height  # the log integrand at the mode, relative to the peak of the section
    double left, right  # the range of integration
    double tolerance  # the absolute error that one panel may have


# The Lobatto rule on [0, 1]. It has nodes at both ends, so it cannot miss a sharp limit there.
cdef double NODES[PANEL_NODES]
cdef double WEIGHTS[PANEL_NODES]
# Null rules give the three highest Legendre coefficients on a panel, which estimate its error.
cdef double NULL_RULES[3][PANEL_NODES]


cdef void tabulate_lobatto_rule():
    """Fill NODES, WEIGHTS and NULL_RULES."""
    legendre = np.polynomial.Legendre.basis
    nodes = np.r_[-1, legendre(PANEL_NODES - 1).deriv().roots().real, 1]
    weights = 1 / (PANEL_NODES * (PANEL_NODES - 1) * legendre(PANEL_NODES - 1)(nodes) ** 2)
    for i in range(PANEL_NODES):
        NODES[i] = (nodes[i] + 1) / 2
        WEIGHTS[i] = weights[i]
    for k in range(3):
        null_rule = weights * legendre(PANEL_NODES - 1 - k)(nodes) * sqrt(2 * PANEL_NODES)
        for i in range(PANEL_NODES):
            NULL_RULES[k][i] = null_rule[i]


tabulate_lobatto_rule()


cdef void choose_axes(NestedRule* rule) noexcept nogil:
    """Align the inner axes with the steepest sites, and bound the precision on each level.

    A site counts only if its limit crosses the region where the integrand is above the cutoff.
    """
    cdef IntegralState* state = rule.state
    cdef Py_ssize_t j, k, m, steepest, q = state.sites.q, stride = state.sites.stride
    cdef double* is_relevant = state.site_scratch
    # The squared slope outside the axes so far.
    cdef double* remaining = state.site_scratch + stride
    cdef double* axis
    cdef double squared_length
    state.kernels.squares(q, stride, state.sites.slopes, remaining)
    for j in range(stride):
        is_relevant[j] = state.site_moments.near[j] < sqrt(2 * rule.cutoff * (1 + remaining[j]))
        remaining[j] *= is_relevant[j]
    for k in range(q):
        axis = state.axes + k * q
        steepest = 0
        for j in range(state.sites.p):
            if remaining[j] > remaining[steepest]:
                steepest = j
        for m in range(q):
            axis[m] = state.sites.slopes[m * stride + steepest]
        squared_length = dot(axis, axis, q)
        m = 0
        # A site that adds no direction is replaced by a coordinate axis that does.
        while (
            not orthonormalise(state.axes, k, q, 1e-20 * squared_length if m == 0 else 0.1)
            and m < q
        ):
            memset(axis, 0, q * sizeof(double))
            axis[m] = 1
            m += 1
        state.kernels.combine(q, stride, state.sites.slopes, axis, state.axis_slopes + k * stride)
        for j in range(stride):
            remaining[j] -= is_relevant[j] * state.axis_slopes[k * stride + j] ** 2
        rule.x[k] = dot(axis, state.section_peak.w, q)
    rule.sites = state.sites
    rule.sites.slopes = state.axis_slopes
    state.kernels.gram(&rule.sites, is_relevant, state.matrix_scratch)
    cholesky(state.matrix_scratch, q, q, 1)
    for k in range(q):
        rule.sqrt_precision[k] = 1 / state.matrix_scratch[k * q + k]


cdef bint orthonormalise(
    double* axes, Py_ssize_t k, Py_ssize_t q, double min_squared_length
) noexcept nogil:
    """Make row k of `axes` a unit vector that is orthogonal to the rows before it.

    Returns False if its squared length after the projection is not above `min_squared_length`.
    """
    cdef double* axis = axes + k * q
    cdef Py_ssize_t i, m
    cdef double projection, squared_length
    for i in range(2 * k):  # a second pass removes the rounding of the first
        projection = dot(axis, axes + i % k * q, q)
        for m in range(q):
            axis[m] -= projection * axes[i % k * q + m]
    squared_length = dot(axis, axis, q)
    if not squared_length > max(min_squared_length, 1e-200):
        return False
    for m in range(q):
        axis[m] /= sqrt(squared_length)
    return True


cdef double profile_log_height(NestedRule* rule, int n_free, int level) noexcept nogil:
    """Maximise the log integrand over the first n_free levels, and return it relative to the peak.

    The maximiser is left in rule.x, and the derivative along `level` in rule.profile_slope.
    """
    cdef double root[Q * Q]
    cdef double gradient[Q]
    cdef double log_height = maximise_over_factors(
        rule.state, &rule.sites, rule.t, rule.x, n_free, root, gradient
    )
    rule.profile_slope = gradient[level]
    return log_height - rule.log_height


cdef double find_end(NestedRule* rule, const Line* line, double outside) noexcept nogil:
    """Return an end for the line's range, near where the profiled integrand falls to the cutoff.

    The search starts from `outside`, a point below the cutoff, and moves towards the line's mode.
    """
    cdef double inside = line.mode, x = outside, max_drop = rule.cutoff + line.log_height, drop
    cdef int _
    for _ in range(30):
        rule.x[line.level] = x
        drop = line.log_height - profile_log_height(rule, line.level, line.level)
        if drop < max_drop:
            inside = x
        else:
            outside = x
            if drop < 1.3 * max_drop + 1:
                break
        if fabs(outside - inside) < 0.03 * fabs(outside - line.mode):
            break
        # A Newton step on the square root of the drop, which is nearly linear beyond a limit.
        x += 2 * (drop - sqrt(max(drop, 0.0) * (1.1 * max_drop + 0.3))) / rule.profile_slope
        if not (x - inside) * (outside - x) > 0:
            x = 0.5 * (inside + outside)
    return outside


cdef void evaluate_points(
    NestedRule* rule, int level, int n, const double* points, const double* weights,
    double outer_weight, double* values,
) noexcept nogil:
    """Write to `values` the integrals over the inner levels at n points of `level`.

    `weights` are the points' quadrature weights, and `outer_weight` is the product of those of the
    outer levels. The nodes are added to the moment sums unless `outer_weight` is 0.
    """
    cdef IntegralState* state = rule.state
    cdef Py_ssize_t i, k, m, q = rule.sites.q
    cdef double w[Q]
    if level:
        for i in range(n):
            rule.x[level] = points[i]
            values[i] = integrate_level(
                rule, level - 1, outer_weight * weights[i] if outer_weight else 0
            )
        return
    for i in range(n):
        state.nodes[i] = rule.t
        state.nodes[BATCH + i] = points[i]
        values[i] = -rule.log_height
        for k in range(1, q):
            state.nodes[(k + 1) * BATCH + i] = rule.x[k]
    state.kernels.integrand(&rule.sites, n, state.nodes, values)
    state.work += n * (rule.sites.p + 4)
    for i in range(n if outer_weight else 0):
        if values[i] > 1e-16:
            for m in range(q):
                w[m] = points[i] * state.axes[m]
                for k in range(1, q):
                    w[m] += rule.x[k] * state.axes[k * q + m]
            add_node(state, rule.t, w, log(outer_weight * weights[i] * values[i]) + rule.log_height)


cdef double integrate_trapezoid(
    NestedRule* rule, const Line* line, double step, double outer_weight
) noexcept nogil:
    """Integrate a line by the trapezoid rule, outwards from its mode until the values are
    negligible.
    """
    cdef double points[STRIP_NODES]
    cdef double values[STRIP_NODES]
    cdef double weights[STRIP_NODES]
    cdef double start[Q]
    cdef int i, side, n = 1 if line.level else STRIP_NODES
    cdef double total = 0, x, min_value = 0 if line.level else line.tolerance
    memcpy(start, rule.x, sizeof(start))
    for side in range(-1, 2, 2):
        memcpy(rule.x, start, sizeof(start))
        x = line.mode + 0.5 * side * step
        while line.left - step < x < line.right + step:
            for i in range(n):
                points[i] = x
                weights[i] = step
                x += side * step
            evaluate_points(rule, line.level, n, points, weights, outer_weight, values)
            for i in range(n):
                total += values[i]
            if not values[n - 1] > min_value:
                break
    return total * step


cdef double integrate_panel(
    NestedRule* rule, const Line* line, double left, double right, double outer_weight, int n_splits
) noexcept nogil:
    """Integrate a line from `left` to `right` by the Lobatto rule, halving the panel as needed."""
    cdef double points[PANEL_NODES]
    cdef double values[PANEL_NODES]
    cdef double length = right - left, error_per_length = 0
    cdef int i
    for i in range(PANEL_NODES):
        points[i] = left + length * NODES[i]
    evaluate_points(rule, line.level, PANEL_NODES, points, WEIGHTS, 0, values)
    for i in range(3):
        error_per_length = max(error_per_length, fabs(dot(values, NULL_RULES[i], PANEL_NODES)))
    if (
        error_per_length * length > line.tolerance and n_splits < MAX_SPLITS
        and rule.state.work < rule.state.work_limit
    ):
        return (
            integrate_panel(rule, line, left, left + 0.5 * length, outer_weight, n_splits + 1)
            + integrate_panel(rule, line, left + 0.5 * length, right, outer_weight, n_splits + 1)
        )
    # The panel is accepted, so evaluate it again to add its nodes to the moment sums.
    if outer_weight:
        evaluate_points(
            rule, line.level, PANEL_NODES, points, WEIGHTS, outer_weight * length, values
        )
    return length * dot(values, WEIGHTS, PANEL_NODES)


cdef void find_smooth_range(NestedRule* rule, const Line* line, double* ends) noexcept nogil:
    """Write to `ends` the part of the line that is clear of all sharp limits, which may be empty.
    """
    cdef const Sites* sites = &rule.sites
    cdef Py_ssize_t j, k, side
    cdef double margin_in_sd = sqrt(2 * rule.cutoff) - 0.5
    cdef double slope, inner_variance, centre, margin, limit
    ends[0], ends[1] = line.left, line.right
    for j in range(sites.p):
        slope = sites.slopes[line.level * sites.stride + j]
        inner_variance = 1
        centre = 0
        for k in range(line.level):
            inner_variance += sites.slopes[k * sites.stride + j] ** 2
        margin = margin_in_sd * sqrt(inner_variance)
        # A site that changes slowly along the whole line is not sharp.
        if 6 * margin > fabs(slope) * (line.right - line.left):
            continue
        for k in range(line.level + 1, sites.q):
            centre += sites.slopes[k * sites.stride + j] * rule.x[k]
        for side in range(1 + sites.two_sided):
            limit = sites.lower[j] * rule.t + margin if side else sites.upper[j] * rule.t - margin
            if (slope > 0) == side:
                ends[0] = max(ends[0], (limit - centre) / slope)
            else:
                ends[1] = min(ends[1], (limit - centre) / slope)


cdef double integrate_panels(NestedRule* rule, Line* line, double outer_weight) noexcept nogil:
    """Integrate a line by adaptive panels, starting with cuts at the ends of its smooth range."""
    cdef double cuts[4]
    cdef double total = 0, relative_mass = 1
    cdef int i
    if line.level:
        evaluate_points(rule, line.level, 1, &line.mode, WEIGHTS, 0, &relative_mass)
        relative_mass /= exp(line.log_height)
    # Turn the tolerance on the integrand into a tolerance on the integral over a panel.
    line.tolerance *= relative_mass * (line.right - line.left) * 5
    find_smooth_range(rule, line, cuts + 1)
    cuts[0], cuts[3] = line.left, line.right
    if cuts[1] >= cuts[2]:
        cuts[1] = cuts[2] = line.mode
    for i in range(3):
        if cuts[i] < cuts[i + 1]:
            total += integrate_panel(rule, line, cuts[i], cuts[i + 1], outer_weight, 0)
    return total


cdef double integrate_level(NestedRule* rule, int level, double outer_weight) noexcept nogil:
    """Integrate over levels 0 to `level`, with the outer levels held at rule.x.

    The nodes are added to the moment sums, times `outer_weight`, unless that is 0.
    """
    cdef Line line
    cdef double at_mode[Q]
    cdef double max_drop, step, half_range, total
    cdef double max_steps = 160 if level else 128
    if rule.state.work > rule.state.work_limit:
        return 0
    line.level = level
    line.log_height = profile_log_height(rule, level + 1, level)
    max_drop = rule.cutoff + line.log_height
    if not max_drop > 0:
        return 0
    memcpy(at_mode, rule.x, sizeof(at_mode))
    line.mode = rule.x[level]
    line.tolerance = exp(-rule.cutoff)
    step = M_PI * sqrt(2 / max(max_drop, 3.0)) / rule.sqrt_precision[level]
    half_range = sqrt(2 * max_drop) + 0.5  # enough, since the curvature is at least 1
    line.left, line.right = line.mode - half_range, line.mode + half_range
    if 2 * half_range > max_steps * step:
        line.left = find_end(rule, &line, line.left)
        memcpy(rule.x, at_mode, sizeof(at_mode))
        line.right = find_end(rule, &line, line.right)
        memcpy(rule.x, at_mode, sizeof(at_mode))
    if line.right - line.left > max_steps * step:
        total = integrate_panels(rule, &line, outer_weight)
    else:
        total = integrate_trapezoid(rule, &line, step, outer_weight)
    memcpy(rule.x, at_mode, sizeof(at_mode))
    return total


cdef bint integrate_nested(IntegralState* state, double rtol, Estimate* out) noexcept nogil:
    """Integrate over w at the t of state.section_peak. Returns False if the work limit is exceeded.

    state.site_moments must be those at state.section_peak.
    """
    cdef NestedRule rule
    cdef Py_ssize_t q = state.sites.q
    cdef double normal_constant = (2 * M_PI) ** (-0.5 * q)
    memset(&rule, 0, sizeof(rule))
    rule.state = state
    rule.t = state.section_peak.t
    rule.log_height = state.section_peak.log_height
    rule.cutoff = 1.5 + q - log(rtol)
    choose_axes(&rule)
    out.log_value = rule.log_height + log(
        normal_constant * integrate_level(&rule, q - 1, normal_constant if state.collecting else 0)
    )
    out.error = rtol
    return state.work <= state.work_limit and out.log_value > -INFINITY

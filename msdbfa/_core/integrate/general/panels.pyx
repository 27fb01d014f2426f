"""Nested adaptive quadrature of the integrand that ``simd/general/panels.h`` describes.

With x measured from the mode in the box, the t density is proportional to b^(-power / 2), where b =
1 + (2 slope'x + |inverse(cholesky) x|^2) / power. A feature is one of the functions of x that are
integrated against that density: 1, x_i, x_i x_j and so on.

Each coordinate runs both ways from its conditional mode, through the map x = start + step sinh(v),
which turns power tails into exponential ones. The panels in v use a Lobatto rule. The integrand
along a line has one peak, so a rule with nodes at the peak and at both ends cannot miss a sudden
drop.
"""

from libc.math cimport INFINITY, asinh, cosh, expm1, fabs, hypot, isinf, log, sinh, sqrt
from libc.string cimport memset

from msdbfa._core.common.runtime cimport active_isa
from msdbfa._core.integrate.general.types cimport MOMENTS, PROBABILITY, WEIGHTED, clip


cdef extern from "simd/general/panels.h" nogil:
    enum:
        PANEL_NODES
    const double PANEL_NODE[]
    const double PANEL_WEIGHT[]

    ctypedef struct Line:
        int level
        double x[3]
        double centre[3]
        double norm, log_weight, start, step

    ctypedef void (*values_kernel)(
        const Integrand*, const Line*, double, double, double*
    ) noexcept nogil
    ctypedef void (*sums_kernel)(const double*, int, double, PanelSums*) noexcept nogil
    values_kernel panel_values[3]
    sums_kernel panel_sums[3]

cdef enum:
    MAX_PANELS = 96  # on one line
    PANEL_BUDGET = 400000  # for one box; once it is spent, no panel is split
    PANEL_NANOSECONDS = 400  # the rough cost of one innermost panel


# The piece of a line from v = begin to v = end, where x = start + step * sinh(v).
ctypedef struct Panel:
    double step, begin, end
    PanelSums sums  # each feature's integral over the panel, and the error of the panel's rule
    double inner_error[MAX_FEATURES]  # the error of the integrals nested in the panel


# What all the lines of one nested integral share.
ctypedef struct Quadrature:
    const Integrand* f
    int isa  # the instruction set
    int innermost  # the last coordinate that is integrated numerically
    int panels_used
    double rtol
    double cutoff  # the value of power * (b - 1) at which the density is negligible
    bint is_finite[MAX_FEATURES]  # whether each feature's integral exists
    double decay[3][MAX_FEATURES]  # far out along a coordinate, a feature is exp(-decay * v)
    double max_value[4][MAX_FEATURES]  # [k + 1]: the largest integrand met along coordinate k


cdef void set_feature_tails(
    Quadrature* quadrature, int feature, int i, int j, bint divided_by_b, double df,
    double tail_index,
) noexcept nogil:
    """Record how fast one feature decays along each coordinate, and whether its integral exists.

    The feature is x_i x_j, divided by b if `divided_by_b`. An index of -1 stands for a factor of 1.
    """
    cdef const Integrand* f = quadrature.f
    cdef int k, order = -2 * divided_by_b
    for k in range(f.d):
        quadrature.decay[k][feature] = df + k + 2 * divided_by_b - (i >= k) - (j >= k)
        if isinf(f.upper[k] - f.lower[k]):
            order += (i == k) + (j == k)
    quadrature.is_finite[feature] = order < tail_index


cdef void set_all_feature_tails(
    Quadrature* quadrature, double df, double tail_index
) noexcept nogil:
    """Call `set_feature_tails` for every wanted feature, in the order that panels.h gives them."""
    cdef int i, j, d = quadrature.f.d, feature = 1 + d
    cdef bint weighted = quadrature.f.wanted == WEIGHTED
    set_feature_tails(quadrature, 0, -1, -1, False, df, tail_index)
    if quadrature.f.wanted == PROBABILITY:
        return
    for i in range(d):
        set_feature_tails(quadrature, 1 + i, i, -1, False, df, tail_index)
        for j in range(i + 1):
            set_feature_tails(quadrature, feature, i, j, weighted, df, tail_index)
            feature += 1
    if weighted:
        for i in range(d):
            set_feature_tails(quadrature, feature + i, i, -1, True, df, tail_index)
        set_feature_tails(quadrature, feature + d, -1, -1, True, df, tail_index)
        set_feature_tails(quadrature, feature + d + 1, -1, -1, False, df, tail_index)


cdef double start_at_mode(const Integrand* f, Line* line, double* inflation) noexcept nogil:
    """Set line.start to the mode given the fixed coordinates, and return the slope of b there.

    The slope is per conditional standard deviation, and is 0 unless the mode is on a limit.
    `inflation` receives sqrt(b), the factor by which the conditional scale has grown.
    """
    cdef int k = line.level
    cdef double sd = f.cholesky[k][k]
    cdef double next_loading = 0
    cdef double next_sd = 1
    cdef double next_z = 0
    cdef double z, next_x, gradient
    if k == 0:
        line.start = 0
        inflation[0] = 1
        return fabs(f.slope[0]) * sd
    # z and next_z are this coordinate and the next one, whitened.
    z = -f.slope[k] * sd
    gradient = -z
    if k + 1 < f.d:
        # Minimise b over both coordinates. If the next one leaves its range, hold it at that limit.
        next_loading = f.cholesky[k + 1][k]
        next_sd = f.cholesky[k + 1][k + 1]
        z -= f.slope[k + 1] * next_loading
        next_x = line.centre[k + 1] + next_loading * z - f.slope[k + 1] * next_sd * next_sd
        if not f.lower[k + 1] <= next_x <= f.upper[k + 1]:
            next_x = clip(next_x, f.lower[k + 1], f.upper[k + 1]) - line.centre[k + 1]
            z = (
                (next_loading * next_x - gradient * next_sd * next_sd)
                / (next_loading * next_loading + next_sd * next_sd)
            )
    line.start = clip(line.centre[k] + sd * z, f.lower[k], f.upper[k])
    z = (line.start - line.centre[k]) / sd
    if k + 1 < f.d:
        next_x = line.centre[k + 1] + next_loading * z
        next_z = clip(
            -f.slope[k + 1] * next_sd,
            (f.lower[k + 1] - next_x) / next_sd,
            (f.upper[k + 1] - next_x) / next_sd,
        )
        gradient -= next_z * next_loading / next_sd
    inflation[0] = hypot(1, hypot(line.norm, fabs(z) + fabs(next_z)) / sqrt(f.power))
    return fabs(gradient + z) if line.start == f.lower[k] or line.start == f.upper[k] else 0


cdef inline double distance_to_rise(double slope, double rise) noexcept nogil:
    """Return the distance z >= 0 at which 2 slope z + z^2 equals `rise`."""
    return rise / (slope + (sqrt(slope * slope + rise) if slope < 1e100 else slope))


cdef void integrate_inner_coordinates(
    Quadrature* quadrature, const Line* line, Panel* panel, double* values
) noexcept nogil:
    """Write to `values`, for each feature and node of a panel, the integral over later coordinates.
    """
    cdef const Integrand* f = quadrature.f
    cdef int node, j, k = line.level
    cdef double v, x, z, length = panel.end - panel.begin
    cdef Line inner = line[0]
    cdef PanelSums result
    inner.level = k + 1
    for node in range(PANEL_NODES):
        v = panel.begin + length * PANEL_NODE[node]
        x = clip(line.start + line.step * sinh(v), f.lower[k], f.upper[k])
        z = (x - line.centre[k]) / f.cholesky[k][k]
        inner.x[k] = x
        for j in range(k + 1, f.d):
            inner.centre[j] = line.centre[j] + f.cholesky[j][k] * z
        inner.norm = hypot(hypot(line.norm, z), sqrt(2 * fabs(f.slope[k])) * sqrt(fabs(x)))
        inner.log_weight = line.log_weight + log(cosh(v))
        integrate_line(quadrature, inner, &result)
        for j in range(f.n_features):
            values[j * PANEL_NODES + node] = result.sum[j]
            panel.inner_error[j] += length * PANEL_WEIGHT[node] * result.error[j]
            quadrature.max_value[k + 1][j] = max(
                quadrature.max_value[k + 1][j], fabs(result.sum[j])
            )


cdef void evaluate_panel(
    Quadrature* quadrature, Line* line, Panel* panel, double* values
) noexcept nogil:
    """Integrate every feature over one panel, and leave the integrand at its nodes in `values`."""
    line.step = panel.step
    memset(panel.inner_error, 0, sizeof(panel.inner_error))
    if line.level == quadrature.innermost:
        panel_values[quadrature.isa](quadrature.f, line, panel.begin, panel.end, values)
        quadrature.panels_used += 1
    else:
        integrate_inner_coordinates(quadrature, line, panel, values)
    panel_sums[quadrature.isa](
        values, quadrature.f.n_features, panel.end - panel.begin, &panel.sums
    )


cdef void find_allowed_errors(
    const Quadrature* quadrature, int level, const Panel* panels, int n_panels, double* allowed
) noexcept nogil:
    """Write to `allowed` the absolute error that each feature may have on a line with these panels.
    """
    cdef int i, j
    cdef double magnitude, mass = 0, rtol = quadrature.rtol * (0.5 if level == 0 else 0.1)
    for j in range(quadrature.f.n_features):
        magnitude = 0.1 * quadrature.max_value[level][j]
        for i in range(n_panels):
            magnitude += fabs(panels[i].sums.sum[j])
        allowed[j] = rtol * (magnitude + mass) + 1e-300 if quadrature.is_finite[j] else INFINITY
        if j == 0:
            mass = magnitude


cdef int cover_side(
    Quadrature* quadrature, Line* line, double step, double cutoff_distance, double length,
    Panel* panels, int n_panels, PanelSums* tail,
) noexcept nogil:
    """Append ever longer panels on one side of the mode, until the rest of that side is negligible.

    The sign of `step` gives the side, and `length` is the distance to the limit. What lies beyond
    the last panel is added to `tail`, as an integral or as an error. Returns the new number of
    panels.
    """
    cdef const Integrand* f = quadrature.f
    cdef int j, k = line.level
    cdef double values[MAX_FEATURES * PANEL_NODES]
    cdef double allowed[MAX_FEATURES]
    cdef double remainder[MAX_FEATURES]
    cdef double begin = 0, end = min(asinh(cutoff_distance / fabs(step)), 3.0), max_v
    cdef bint is_infinite = isinf(length) != 0, is_negligible
    if is_infinite:
        # Far beyond every finite limit, the integrand is an exact power of x.
        length = 1 + line.norm + fabs(step)
        for j in range(k, f.d):
            length += 0 if isinf(f.lower[j]) else -f.lower[j]
            length += 0 if isinf(f.upper[j]) else f.upper[j]
        length = min(1e20 * length, 1e290)
    max_v = min(asinh(length / fabs(step)), 700.0)
    while True:
        panels[n_panels].step = step
        panels[n_panels].begin = begin
        panels[n_panels].end = min(end, max_v)
        evaluate_panel(quadrature, line, &panels[n_panels], values)
        n_panels += 1
        if end >= max_v:
            if is_infinite:
                for j in range(f.n_features):
                    tail.sum[j] += values[(j + 1) * PANEL_NODES - 1] / quadrature.decay[k][j]
            return n_panels
        find_allowed_errors(quadrature, k, panels, n_panels, allowed)
        is_negligible = True
        for j in range(f.n_features):
            remainder[j] = (
                fabs(values[(j + 1) * PANEL_NODES - 1]) / clip(quadrature.decay[k][j], 1e-300, 2)
            )
            if (
                quadrature.is_finite[j]
                and (quadrature.decay[k][j] <= 0 or remainder[j] > 0.1 * allowed[j])
            ):
                is_negligible = False
        if is_negligible:
            for j in range(f.n_features):
                tail.error[j] += remainder[j]
            return n_panels
        begin = end
        end = min(2.5 * end + 0.5, end + 80)


cdef int worst_panel(
    const Quadrature* quadrature, int level, const Panel* panels, int n_panels
) noexcept nogil:
    """Return the index of the panel to split next, or -1 if the line is accurate enough.

    The panel is the one with the largest error in the feature that most exceeds its allowed error.
    """
    cdef double allowed[MAX_FEATURES]
    cdef double total_error, worst_ratio = 1
    cdef int i, j, worst_feature = -1, worst = 0
    find_allowed_errors(quadrature, level, panels, n_panels, allowed)
    for j in range(quadrature.f.n_features):
        total_error = 0
        for i in range(n_panels):
            total_error += panels[i].sums.error[j]
        if total_error > worst_ratio * allowed[j]:
            worst_ratio = total_error / allowed[j]
            worst_feature = j
    if worst_feature < 0:
        return -1
    for i in range(n_panels):
        if panels[i].sums.error[worst_feature] > panels[worst].sums.error[worst_feature]:
            worst = i
    return worst


cdef void integrate_line(Quadrature* quadrature, Line line, PanelSums* out) noexcept nogil:
    """Integrate every feature over coordinate line.level and the later ones, and write to `out`.

    Panels are laid on both sides of the mode. The worst is then halved until the line is accurate
    enough, or the panels run out.
    """
    cdef const Integrand* f = quadrature.f
    cdef int i, j, k = line.level, n_panels = 0
    cdef Panel panels[MAX_PANELS]
    cdef double values[MAX_FEATURES * PANEL_NODES]
    cdef double inflation, slope = start_at_mode(f, &line, &inflation)
    cdef double sd = f.cholesky[k][k] * inflation
    cdef double step = sd * distance_to_rise(slope / inflation, min(f.power, 9.0))
    cdef double cutoff_distance = sd * distance_to_rise(slope / inflation, quadrature.cutoff)
    cdef double length_above = f.upper[k] - line.start, length_below = line.start - f.lower[k]
    step = min(step, f.upper[k] - f.lower[k])
    line.log_weight += log(step) - log(f.unit[k])
    memset(out, 0, sizeof(PanelSums))
    for j in range(f.n_features):
        quadrature.max_value[k + 1][j] = quadrature.max_value[k][j]
    if length_above > 0:
        n_panels = cover_side(
            quadrature, &line, step, cutoff_distance, length_above, panels, n_panels, out
        )
    if length_below > 0:
        n_panels = cover_side(
            quadrature, &line, -step, cutoff_distance, length_below, panels, n_panels, out
        )
    while n_panels < MAX_PANELS and quadrature.panels_used < PANEL_BUDGET:
        i = worst_panel(quadrature, k, panels, n_panels)
        if i < 0:
            break
        panels[n_panels].step = panels[i].step
        panels[n_panels].end = panels[i].end
        panels[n_panels].begin = panels[i].end = 0.5 * (panels[i].begin + panels[i].end)
        evaluate_panel(quadrature, &line, &panels[i], values)
        evaluate_panel(quadrature, &line, &panels[n_panels], values)
        n_panels += 1
    for i in range(n_panels):
        for j in range(f.n_features):
            out.sum[j] += panels[i].sums.sum[j]
            out.error[j] += panels[i].sums.error[j] + panels[i].inner_error[j]


cdef double integrate_features(
    const Integrand* f,  # IN: with the bounded coordinates first
    double df,
    double tail_index,
    double rtol,
    double* sums,  # OUT: the integral of each feature, with x in its units
    double* work,  # OUT: the cost, roughly in nanoseconds
) noexcept nogil:
    """Integrate every feature over the box, and return the largest relative error."""
    cdef Quadrature quadrature
    cdef Line line
    cdef PanelSums result
    cdef double error = 0
    cdef double error_unit[MAX_FEATURES]
    cdef double sd[3]
    cdef int i, j, feature = 1 + f.d
    memset(&line, 0, sizeof(Line))
    memset(quadrature.max_value[0], 0, sizeof(quadrature.max_value[0]))
    quadrature.f = f
    quadrature.isa = active_isa()
    quadrature.rtol = rtol
    quadrature.panels_used = 0
    quadrature.innermost = f.d - 1 - (f.tail != NULL)
    quadrature.cutoff = f.power * expm1(2 * (8 - log(rtol)) / f.power)
    set_all_feature_tails(&quadrature, df, tail_index)
    integrate_line(&quadrature, line, &result)
    for j in range(f.n_features):
        sums[j] = result.sum[j]
        error_unit[j] = fabs(sums[j]) + (sums[0] if j else 0)
    if f.wanted == MOMENTS:
        # Errors of means and covariances are measured in standard deviations, where those exist.
        for i in range(f.d):
            sd[i] = sqrt(error_unit[feature + i]) if quadrature.is_finite[feature + i] else 0
            error_unit[1 + i] += sd[i] * sqrt(sums[0])
            for j in range(i):
                error_unit[feature + j] += sd[i] * sd[j]
            feature += i + 1
    for j in range(f.n_features):
        if quadrature.is_finite[j] and result.error[j] / error_unit[j] > error:
            error = result.error[j] / error_unit[j]
    work[0] = <double> PANEL_NANOSECONDS * quadrature.panels_used
    return error

"""Nested adaptive quadrature of the integrand that ``simd/general/panels.h`` describes.

Each coordinate runs both ways from its conditional mode, through a sinh map that turns power
tails into exponential ones. The panels use a Lobatto rule: the integrand along a line has one
peak, so a cliff cannot hide from a rule that has nodes at the peak and at both ends.
"""

from libc.math cimport INFINITY, asinh, cosh, expm1, fabs, hypot, isinf, log, sinh, sqrt
from libc.string cimport memset

from msdbfa._core.integrate.general.types cimport MOMENTS, PROBABILITY, WEIGHTED, clip
from msdbfa._core.common.runtime cimport active_isa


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
    PANEL_WORK = 400


ctypedef struct Panel:
    double step, begin, end
    PanelSums own
    double inherited[MAX_FEATURES]  # the error of the integrals nested in this one


ctypedef struct Job:
    const Integrand* f
    int isa, innermost, panels_used
    double rtol
    double depth  # the value of power * (b - 1) at which the density is negligible
    bint exists[MAX_FEATURES]
    double decay[3][MAX_FEATURES]  # far out along a coordinate, a feature is exp(-decay * v)
    double peak[4][MAX_FEATURES]  # [k + 1]: the largest integrand met along coordinate k


cdef void describe_feature(
    Job* job, int feature, int i, int j, bint over_b, double df, double tail_index
) noexcept nogil:
    """Record the tails of x_i x_j, where an index of -1 stands for a factor of 1."""
    cdef const Integrand* f = job.f
    cdef int k, order = -2 * over_b
    for k in range(f.d):
        job.decay[k][feature] = df + k + 2 * over_b - (i >= k) - (j >= k)
        if isinf(f.upper[k] - f.lower[k]):
            order += (i == k) + (j == k)
    job.exists[feature] = order < tail_index


cdef void describe_features(Job* job, double df, double tail_index) noexcept nogil:
    cdef int i, j, d = job.f.d, feature = 1 + d
    cdef bint weighted = job.f.wanted == WEIGHTED
    describe_feature(job, 0, -1, -1, False, df, tail_index)
    if job.f.wanted == PROBABILITY:
        return
    for i in range(d):
        describe_feature(job, 1 + i, i, -1, False, df, tail_index)
        for j in range(i + 1):
            describe_feature(job, feature, i, j, weighted, df, tail_index)
            feature += 1
    if weighted:
        for i in range(d):
            describe_feature(job, feature + i, i, -1, True, df, tail_index)
        describe_feature(job, feature + d, -1, -1, True, df, tail_index)
        describe_feature(job, feature + d + 1, -1, -1, False, df, tail_index)


cdef double find_start(const Integrand* f, Line* line, double* inflation) noexcept nogil:
    """Start the line at the mode given the fixed coordinates; return the slope of b there.

    The slope is per conditional standard deviation, and `inflation` gets sqrt(b).
    """
    cdef int k = line.level
    cdef double sd = f.cholesky[k][k], link = 0, next_sd = 1, e, next_x, next_e = 0, gradient
    if k == 0:
        line.start = 0
        inflation[0] = 1
        return fabs(f.slope[0]) * sd
    e = -f.slope[k] * sd
    gradient = -e
    if k + 1 < f.d:
        # Minimise over both. If the next coordinate leaves its range, hold it at that end.
        link, next_sd = f.cholesky[k + 1][k], f.cholesky[k + 1][k + 1]
        e -= f.slope[k + 1] * link
        next_x = line.centre[k + 1] + link * e - f.slope[k + 1] * next_sd * next_sd
        if not f.lower[k + 1] <= next_x <= f.upper[k + 1]:
            next_x = clip(next_x, f.lower[k + 1], f.upper[k + 1]) - line.centre[k + 1]
            e = (link * next_x - gradient * next_sd * next_sd) / (link * link + next_sd * next_sd)
    line.start = clip(line.centre[k] + sd * e, f.lower[k], f.upper[k])
    e = (line.start - line.centre[k]) / sd
    if k + 1 < f.d:
        next_x = line.centre[k + 1] + link * e
        next_e = clip(
            -f.slope[k + 1] * next_sd,
            (f.lower[k + 1] - next_x) / next_sd,
            (f.upper[k + 1] - next_x) / next_sd,
        )
        gradient -= next_e * link / next_sd
    inflation[0] = hypot(1, hypot(line.norm, fabs(e) + fabs(next_e)) / sqrt(f.power))
    return fabs(gradient + e) if line.start == f.lower[k] or line.start == f.upper[k] else 0


cdef inline double distance_to_rise(double slope, double rise) noexcept nogil:
    """Solve 2 slope e + e^2 = rise."""
    return rise / (slope + (sqrt(slope * slope + rise) if slope < 1e100 else slope))


cdef void nested_values(
    Job* job, const Line* line, Panel* panel, double* values
) noexcept nogil:
    """Fill a panel's values with integrals over the later coordinates."""
    cdef const Integrand* f = job.f
    cdef int node, j, k = line.level
    cdef double v, x, e, length = panel.end - panel.begin
    cdef Line inner = line[0]
    cdef PanelSums result
    inner.level = k + 1
    for node in range(PANEL_NODES):
        v = panel.begin + length * PANEL_NODE[node]
        x = clip(line.start + line.step * sinh(v), f.lower[k], f.upper[k])
        e = (x - line.centre[k]) / f.cholesky[k][k]
        inner.x[k] = x
        for j in range(k + 1, f.d):
            inner.centre[j] = line.centre[j] + f.cholesky[j][k] * e
        inner.norm = hypot(hypot(line.norm, e), sqrt(2 * fabs(f.slope[k])) * sqrt(fabs(x)))
        inner.log_weight = line.log_weight + log(cosh(v))
        integrate_line(job, inner, &result)
        for j in range(f.n_features):
            values[j * PANEL_NODES + node] = result.sum[j]
            panel.inherited[j] += length * PANEL_WEIGHT[node] * result.error[j]
            job.peak[k + 1][j] = max(job.peak[k + 1][j], fabs(result.sum[j]))


cdef void evaluate(Job* job, Line* line, Panel* panel, double* values) noexcept nogil:
    line.step = panel.step
    memset(panel.inherited, 0, sizeof(panel.inherited))
    if line.level == job.innermost:
        panel_values[job.isa](job.f, line, panel.begin, panel.end, values)
        job.panels_used += 1
    else:
        nested_values(job, line, panel, values)
    panel_sums[job.isa](values, job.f.n_features, panel.end - panel.begin, &panel.own)


cdef void allowances(
    const Job* job, int level, const Panel* panels, int count, double* allowed
) noexcept nogil:
    """Set the absolute error that each feature may have on this line."""
    cdef int i, j
    cdef double size, mass = 0, rtol = job.rtol * (0.5 if level == 0 else 0.1)
    for j in range(job.f.n_features):
        size = 0.1 * job.peak[level][j]
        for i in range(count):
            size += fabs(panels[i].own.sum[j])
        allowed[j] = rtol * (size + mass) + 1e-300 if job.exists[j] else INFINITY
        if j == 0:
            mass = size


cdef int cover_side(
    Job* job, Line* line, double step, double reach, double length, Panel* panels, int count,
    PanelSums* beyond,
) noexcept nogil:
    """Lay ever longer panels outwards until the rest is negligible; return the new count."""
    cdef const Integrand* f = job.f
    cdef int j, k = line.level
    cdef double values[MAX_FEATURES * PANEL_NODES]
    cdef double allowed[MAX_FEATURES]
    cdef double rest[MAX_FEATURES]
    cdef double begin = 0, end = min(asinh(reach / fabs(step)), 3.0), last
    cdef bint endless = isinf(length), negligible
    if endless:
        # Far beyond every finite limit, the integrand is an exact power of x.
        length = 1 + line.norm + fabs(step)
        for j in range(k, f.d):
            length += 0 if isinf(f.lower[j]) else -f.lower[j]
            length += 0 if isinf(f.upper[j]) else f.upper[j]
        length = min(1e20 * length, 1e290)
    last = min(asinh(length / fabs(step)), 700.0)
    while True:
        panels[count].step, panels[count].begin, panels[count].end = step, begin, min(end, last)
        evaluate(job, line, &panels[count], values)
        count += 1
        if end >= last:
            if endless:
                for j in range(f.n_features):
                    beyond.sum[j] += values[(j + 1) * PANEL_NODES - 1] / job.decay[k][j]
            return count
        allowances(job, k, panels, count, allowed)
        negligible = True
        for j in range(f.n_features):
            rest[j] = fabs(values[(j + 1) * PANEL_NODES - 1]) / clip(job.decay[k][j], 1e-300, 2)
            if job.exists[j] and (job.decay[k][j] <= 0 or rest[j] > 0.1 * allowed[j]):
                negligible = False
        if negligible:
            for j in range(f.n_features):
                beyond.error[j] += rest[j]
            return count
        begin, end = end, min(2.5 * end + 0.5, end + 80)


cdef int worst_panel(const Job* job, int level, const Panel* panels, int count) noexcept nogil:
    """Return the panel to split next, or -1 if the line is accurate enough."""
    cdef double allowed[MAX_FEATURES]
    cdef double total, excess = 1
    cdef int i, j, feature = -1, worst = 0
    allowances(job, level, panels, count, allowed)
    for j in range(job.f.n_features):
        total = 0
        for i in range(count):
            total += panels[i].own.error[j]
        if total > excess * allowed[j]:
            excess, feature = total / allowed[j], j
    if feature < 0:
        return -1
    for i in range(count):
        if panels[i].own.error[feature] > panels[worst].own.error[feature]:
            worst = i
    return worst


cdef void integrate_line(Job* job, Line line, PanelSums* out) noexcept nogil:
    cdef const Integrand* f = job.f
    cdef int i, j, k = line.level, count = 0
    cdef Panel panels[MAX_PANELS]
    cdef double values[MAX_FEATURES * PANEL_NODES]
    cdef double inflation, slope = find_start(f, &line, &inflation)
    cdef double sd = f.cholesky[k][k] * inflation
    cdef double step = sd * distance_to_rise(slope / inflation, min(f.power, 9.0))
    cdef double reach = sd * distance_to_rise(slope / inflation, job.depth)
    cdef double above = f.upper[k] - line.start, below = line.start - f.lower[k]
    step = min(step, f.upper[k] - f.lower[k])
    line.log_weight += log(step) - log(f.unit[k])
    memset(out, 0, sizeof(PanelSums))
    for j in range(f.n_features):
        job.peak[k + 1][j] = job.peak[k][j]
    if above > 0:
        count = cover_side(job, &line, step, reach, above, panels, count, out)
    if below > 0:
        count = cover_side(job, &line, -step, reach, below, panels, count, out)
    while count < MAX_PANELS and job.panels_used < PANEL_BUDGET:
        i = worst_panel(job, k, panels, count)
        if i < 0:
            break
        panels[count].step, panels[count].end = panels[i].step, panels[i].end
        panels[count].begin = panels[i].end = 0.5 * (panels[i].begin + panels[i].end)
        evaluate(job, &line, &panels[i], values)
        evaluate(job, &line, &panels[count], values)
        count += 1
    for i in range(count):
        for j in range(f.n_features):
            out.sum[j] += panels[i].own.sum[j]
            out.error[j] += panels[i].own.error[j] + panels[i].inherited[j]


cdef double integrate_features(
    const Integrand* f,  # IN: bounded coordinates first
    double df,
    double tail_index,
    double rtol,
    double* sums,  # OUT: the integral of each feature, with x in its units
    double* work,  # OUT
) noexcept nogil:
    """Integrate every feature over the box, and return the largest relative error."""
    cdef Job job
    cdef Line line
    cdef PanelSums result
    cdef double error = 0
    cdef double size[MAX_FEATURES]
    cdef double sd[3]
    cdef int i, j, feature = 1 + f.d
    memset(&line, 0, sizeof(Line))
    memset(job.peak[0], 0, sizeof(job.peak[0]))
    job.f, job.isa, job.rtol, job.panels_used = f, active_isa(), rtol, 0
    job.innermost = f.d - 1 - (f.tail != NULL)
    job.depth = f.power * expm1(2 * (8 - log(rtol)) / f.power)
    describe_features(&job, df, tail_index)
    integrate_line(&job, line, &result)
    for j in range(f.n_features):
        sums[j] = result.sum[j]
        size[j] = fabs(sums[j]) + (sums[0] if j else 0)
    if f.wanted == MOMENTS:
        # Means and covariances count in standard deviations, where those exist.
        for i in range(f.d):
            sd[i] = sqrt(size[feature + i]) if job.exists[feature + i] else 0
            size[1 + i] += sd[i] * sqrt(sums[0])
            for j in range(i):
                size[feature + j] += sd[i] * sd[j]
            feature += i + 1
    for j in range(f.n_features):
        if job.exists[j] and result.error[j] / size[j] > error:
            error = result.error[j] / size[j]
    work[0] = <double> PANEL_WORK * job.panels_used
    return error

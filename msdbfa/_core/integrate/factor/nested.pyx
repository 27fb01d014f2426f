"""Nested one-dimensional quadrature over up to three factors at one t: the way for sharp limits.

The integrand is a mixture of Gaussians in w that all have precision I + slopes slopes'. That
bounds the relative error of the trapezoid rule on each level, whatever the limits. Where the step
would be too short, adaptive panels take over. Level 0 is the innermost.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, exp, fabs, log, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.integrate.factor.gauss cimport MAX_PRODUCT_FACTORS
from msdbfa._core.integrate.factor.peak cimport climb
from msdbfa._core.common.matrices cimport cholesky, dot
from msdbfa._core.integrate.factor.sites cimport BATCH, Sites
from msdbfa._core.integrate.factor.sums cimport add_node


cdef enum:
    Q = MAX_PRODUCT_FACTORS
    PANEL = 16  # nodes
    STRIP = 8  # trapezoid nodes evaluated together on level 0
    MAX_SPLITS = 40


cdef struct Nest:
    Box* box
    Sites sites  # in the turned axes
    double t
    double height  # values are in units of exp(height)
    double depth  # what lies this far below the height is left out
    double sharpness[Q]  # the root of the bound on each level's precision
    double x[Q]  # outer levels: the current node; inner levels: the last peak found
    double slope  # of the last profile


cdef struct Line:
    int level
    double peak, height, left, right
    double tolerance  # for one panel


# The Lobatto rule on [0, 1]. Its end nodes leave no gap for a sharp limit to hide in.
cdef double NODES[PANEL]
cdef double WEIGHTS[PANEL]
cdef double NULL_RULES[3][PANEL]


cdef void tabulate():
    legendre = np.polynomial.Legendre.basis
    nodes = np.r_[-1, legendre(PANEL - 1).deriv().roots().real, 1]
    weights = 1 / (PANEL * (PANEL - 1) * legendre(PANEL - 1)(nodes) ** 2)
    for i in range(PANEL):
        NODES[i], WEIGHTS[i] = (nodes[i] + 1) / 2, weights[i]
    for k in range(3):
        null_rule = weights * legendre(PANEL - 1 - k)(nodes) * sqrt(2 * PANEL)
        for i in range(PANEL):
            NULL_RULES[k][i] = null_rule[i]


tabulate()


cdef void choose_axes(Nest* nest) noexcept nogil:
    """Align the inner axes with the sharpest sites within reach, and bound each level."""
    cdef Box* box = nest.box
    cdef Py_ssize_t j, k, m, best, q = box.sites.q, stride = box.sites.stride
    cdef double* in_reach = box.spare
    cdef double* left = box.spare + stride  # the squared slope that no axis has taken yet
    cdef double* axis
    cdef double along
    box.kernels.squares(q, stride, box.sites.slopes, left)
    for j in range(stride):
        in_reach[j] = box.at.near[j] < sqrt(2 * nest.depth * (1 + left[j]))
        left[j] *= in_reach[j]
    for k in range(q):
        axis = box.axes + k * q
        best = 0
        for j in range(box.sites.p):
            if left[j] > left[best]:
                best = j
        for m in range(q):
            axis[m] = box.sites.slopes[m * stride + best]
        along = dot(axis, axis, q)
        m = 0
        # A site that adds no direction is replaced by a coordinate axis that does.
        while not orthonormalise(box.axes, k, q, 1e-20 * along if m == 0 else 0.1) and m < q:
            memset(axis, 0, q * sizeof(double))
            axis[m] = 1
            m += 1
        box.kernels.combine(q, stride, box.sites.slopes, axis, box.turned + k * stride)
        for j in range(stride):
            left[j] -= in_reach[j] * box.turned[k * stride + j] ** 2
        nest.x[k] = dot(axis, box.section.w, q)
    nest.sites = box.sites
    nest.sites.slopes = box.turned
    box.kernels.gram(&nest.sites, in_reach, box.square)
    cholesky(box.square, q, q, 1)
    for k in range(q):
        nest.sharpness[k] = 1 / box.square[k * q + k]


cdef bint orthonormalise(double* axes, Py_ssize_t k, Py_ssize_t q, double least) noexcept nogil:
    """Make row k a unit vector normal to the rows before, unless too little of it is left."""
    cdef double* axis = axes + k * q
    cdef Py_ssize_t i, m
    cdef double along
    for i in range(2 * k):  # a second pass removes the rounding of the first
        along = dot(axis, axes + i % k * q, q)
        for m in range(q):
            axis[m] -= along * axes[i % k * q + m]
    along = dot(axis, axis, q)
    if not along > max(least, 1e-200):
        return False
    for m in range(q):
        axis[m] /= sqrt(along)
    return True


cdef double profile(Nest* nest, int n_free, int level) noexcept nogil:
    """Maximise over the first n_free levels, and note the slope along `level`."""
    cdef double root[Q * Q]
    cdef double gradient[Q]
    cdef double height = climb(nest.box, &nest.sites, nest.t, nest.x, n_free, root, gradient)
    nest.slope = gradient[level]
    return height - nest.height


cdef double find_end(Nest* nest, const Line* line, double outside) noexcept nogil:
    """Move a point that is below the cut-off towards the line's peak, until it is nearly at it."""
    cdef double inside = line.peak, x = outside, depth = nest.depth + line.height, fall
    cdef int _
    for _ in range(30):
        nest.x[line.level] = x
        fall = line.height - profile(nest, line.level, line.level)
        if fall < depth:
            inside = x
        else:
            outside = x
            if fall < 1.3 * depth + 1:
                break
        if fabs(outside - inside) < 0.03 * fabs(outside - line.peak):
            break
        # The root of the fall is close to linear beyond a limit.
        x += 2 * (fall - sqrt(max(fall, 0.0) * (1.1 * depth + 0.3))) / nest.slope
        if not (x - inside) * (outside - x) > 0:
            x = 0.5 * (inside + outside)
    return outside


cdef void evaluate(
    Nest* nest, int level, int n, const double* xs, const double* weights, double weight,
    double* values,
) noexcept nogil:
    """Integrate the inner levels at n points. Nodes are collected unless `weight` is 0."""
    cdef Box* box = nest.box
    cdef Py_ssize_t i, k, m, q = nest.sites.q
    cdef double w[Q]
    if level:
        for i in range(n):
            nest.x[level] = xs[i]
            values[i] = integrate_level(nest, level - 1, weight * weights[i] if weight else 0)
        return
    for i in range(n):
        box.nodes[i], box.nodes[BATCH + i], values[i] = nest.t, xs[i], -nest.height
        for k in range(1, q):
            box.nodes[(k + 1) * BATCH + i] = nest.x[k]
    box.kernels.integrand(&nest.sites, n, box.nodes, values)
    box.work += n * (nest.sites.p + 4)
    for i in range(n if weight else 0):
        if values[i] > 1e-16:
            for m in range(q):
                w[m] = xs[i] * box.axes[m]
                for k in range(1, q):
                    w[m] += nest.x[k] * box.axes[k * q + m]
            add_node(box, nest.t, w, log(weight * weights[i] * values[i]) + nest.height)


cdef double march(Nest* nest, const Line* line, double step, double weight) noexcept nogil:
    """Apply the trapezoid rule outwards from the peak, until the values are below the cut-off."""
    cdef double xs[STRIP]
    cdef double values[STRIP]
    cdef double weights[STRIP]
    cdef double start[Q]
    cdef int i, side, n = 1 if line.level else STRIP
    cdef double total = 0, x, least = 0 if line.level else line.tolerance
    memcpy(start, nest.x, sizeof(start))
    for side in range(-1, 2, 2):
        memcpy(nest.x, start, sizeof(start))
        x = line.peak + 0.5 * side * step
        while line.left - step < x < line.right + step:
            for i in range(n):
                xs[i], weights[i] = x, step
                x += side * step
            evaluate(nest, line.level, n, xs, weights, weight, values)
            for i in range(n):
                total += values[i]
            if not values[n - 1] > least:
                break
    return total * step


cdef double bisect(
    Nest* nest, const Line* line, double left, double right, double weight, int splits
) noexcept nogil:
    cdef double xs[PANEL]
    cdef double values[PANEL]
    cdef double length = right - left, roughness = 0
    cdef int i
    for i in range(PANEL):
        xs[i] = left + length * NODES[i]
    evaluate(nest, line.level, PANEL, xs, WEIGHTS, 0, values)
    for i in range(3):
        roughness = max(roughness, fabs(dot(values, NULL_RULES[i], PANEL)))
    if (
        roughness * length > line.tolerance and splits < MAX_SPLITS
        and nest.box.work < nest.box.work_limit
    ):
        return (
            bisect(nest, line, left, left + 0.5 * length, weight, splits + 1)
            + bisect(nest, line, left + 0.5 * length, right, weight, splits + 1)
        )
    if weight:
        evaluate(nest, line.level, PANEL, xs, WEIGHTS, weight * length, values)
    return length * dot(values, WEIGHTS, PANEL)


cdef void find_plateau(Nest* nest, const Line* line, double* ends) noexcept nogil:
    """Find the part of the line on which no sharp site is felt. It may come out empty."""
    cdef const Sites* sites = &nest.sites
    cdef Py_ssize_t j, k, side
    cdef double slope, blur, centre, margin, limit, reach = sqrt(2 * nest.depth) - 0.5
    ends[0], ends[1] = line.left, line.right
    for j in range(sites.p):
        slope, blur, centre = sites.slopes[line.level * sites.stride + j], 1, 0
        for k in range(line.level):
            blur += sites.slopes[k * sites.stride + j] ** 2
        margin = reach * sqrt(blur)
        if 6 * margin > fabs(slope) * (line.right - line.left):
            continue
        for k in range(line.level + 1, sites.q):
            centre += sites.slopes[k * sites.stride + j] * nest.x[k]
        for side in range(1 + sites.two_sided):
            limit = sites.lower[j] * nest.t + margin if side else sites.upper[j] * nest.t - margin
            if (slope > 0) == side:
                ends[0] = max(ends[0], (limit - centre) / slope)
            else:
                ends[1] = min(ends[1], (limit - centre) / slope)


cdef double integrate_panels(Nest* nest, Line* line, double weight) noexcept nogil:
    cdef double cuts[4]
    cdef double total = 0, top = 1
    cdef int i
    if line.level:
        evaluate(nest, line.level, 1, &line.peak, WEIGHTS, 0, &top)
        top /= exp(line.height)
    line.tolerance *= top * (line.right - line.left) * 5
    find_plateau(nest, line, cuts + 1)
    cuts[0], cuts[3] = line.left, line.right
    if cuts[1] >= cuts[2]:
        cuts[1] = cuts[2] = line.peak
    for i in range(3):
        if cuts[i] < cuts[i + 1]:
            total += bisect(nest, line, cuts[i], cuts[i + 1], weight, 0)
    return total


cdef double integrate_level(Nest* nest, int level, double weight) noexcept nogil:
    """Integrate over levels 0 to `level`, with the outer ones held at nest.x."""
    cdef Line line
    cdef double at_peak[Q]
    cdef double depth, step, reach, total
    cdef double max_steps = 160 if level else 128
    if nest.box.work > nest.box.work_limit:
        return 0
    line.level = level
    line.height = profile(nest, level + 1, level)
    depth = nest.depth + line.height
    if not depth > 0:
        return 0
    memcpy(at_peak, nest.x, sizeof(at_peak))
    line.peak = nest.x[level]
    line.tolerance = exp(-nest.depth)
    step = M_PI * sqrt(2 / max(depth, 3.0)) / nest.sharpness[level]
    reach = sqrt(2 * depth) + 0.5  # the curvature is at least 1
    line.left, line.right = line.peak - reach, line.peak + reach
    if 2 * reach > max_steps * step:
        line.left = find_end(nest, &line, line.left)
        memcpy(nest.x, at_peak, sizeof(at_peak))
        line.right = find_end(nest, &line, line.right)
        memcpy(nest.x, at_peak, sizeof(at_peak))
    if line.right - line.left > max_steps * step:
        total = integrate_panels(nest, &line, weight)
    else:
        total = march(nest, &line, step, weight)
    memcpy(nest.x, at_peak, sizeof(at_peak))
    return total


cdef bint integrate_nested(Box* box, double rtol, Estimate* out) noexcept nogil:
    """Integrate over w at box.section, whose sites' moments are in box.at. False: out of work."""
    cdef Nest nest
    cdef Py_ssize_t q = box.sites.q
    cdef double volume = (2 * M_PI) ** (-0.5 * q)
    memset(&nest, 0, sizeof(nest))
    nest.box, nest.t, nest.height = box, box.section.t, box.section.height
    nest.depth = 1.5 + q - log(rtol)
    choose_axes(&nest)
    out.log_value = nest.height + log(
        volume * integrate_level(&nest, q - 1, volume if box.collecting else 0)
    )
    out.error = rtol
    return box.work <= box.work_limit and out.log_value > -INFINITY

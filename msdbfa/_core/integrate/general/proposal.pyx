"""The proposal for the mixing variable of a t vector in a box.

The saddle point bounds the probability of the box at each t. That bound times the density of t is
traced at knots, and its logarithm is joined by straight lines. So the proposal follows far tails,
narrow boxes and limits of very different sizes alike, and each knot gives the tilt near it.
"""

from libc.math cimport INFINITY, exp, expm1, fabs, isinf, log, sqrt
from libc.string cimport memcpy

from msdbfa._core.integrate.general.types cimport MOMENTS, PROBABILITY, clip
from msdbfa._core.integrate.general.tilt cimport mean_square, offset_tilt, solve_tilt

cdef enum:
    MIXING_STEPS = 12
    RIGID_MIXING_STEPS = 4  # all are taken, since stopping early would make a jump
    MAX_TRIALS = 100

# Knots end where the log density has fallen this far. Exponential tails cover the rest.
cdef double DEPTH = 7


ctypedef struct Knots:
    int first, last
    double at[MAX_KNOTS]  # log tau
    double log_height[MAX_KNOTS]
    double* tilts


cdef double typical_mixing(
    Separated* s, double df, double mixing, bint rigid, double* tilt
) noexcept nogil:
    """Improve a guess at the most probable t by EM steps, and solve for the tilt there."""
    cdef int _, k
    cdef double ratio
    solve_tilt(s, mixing, tilt)
    if isinf(df):
        return mixing
    for _ in range(RIGID_MIXING_STEPS if rigid else MIXING_STEPS):
        ratio = sqrt((df + s.d) / (df * mixing * mixing + max(mean_square(s), 0.0)))
        if not (rigid or fabs(log(ratio)) * sqrt(2 * (df + s.d)) > 0.05):
            break
        ratio = clip(ratio, 1e-8, 10)
        mixing *= ratio
        for k in range(s.d):
            s.centre[k] *= min(ratio, 1.0)
        solve_tilt(s, mixing, tilt)
    return mixing


cdef double knot_height(
    Separated* s, double df, double mixing, double at, double* tilt
) noexcept nogil:
    cdef double log_p = solve_tilt(s, mixing * exp(at), tilt)
    offset_tilt(s, tilt)
    return log_p + df * (at - 0.5 * (mixing * expm1(at)) * (mixing * (exp(at) + 1)))


cdef int march(
    Separated* s, const Sampler* sampler, double mixing, int side, double growth, bint rigid,
    Knots* knots,
) noexcept nogil:
    """Lay knots on one side of the typical mixing variable, and return the index of the outermost.

    What is integrated grows as tau^-growth. A step is lengthened where the trace is straight,
    and taken back where it bends too much.
    """
    cdef int _, i = SIDE_KNOTS
    cdef double step = side * 0.8 / sqrt(2 * sampler.df + 2), slope = 0, at, height, bend, fall
    cdef double top = knots.log_height[i]
    if rigid:
        return march_rigidly(s, sampler, mixing, side, step, knots)
    for _ in range(MAX_TRIALS):
        at = max(knots.at[i] + step, sampler.log_least)
        height = knot_height(s, sampler.df, mixing, at, knots.tilts + (i + side) * s.d)
        bend = fabs(height - knots.log_height[i] - slope * (at - knots.at[i]))
        fall = top - (knots.log_height[i] - growth * knots.at[i])
        if not bend < 2 + 0.5 * min(fall, 20.0) and fabs(step) * sqrt(sampler.df + s.d) > 0.2:
            step *= 0.4
            continue
        slope = (height - knots.log_height[i]) / (at - knots.at[i])
        i += side
        knots.at[i], knots.log_height[i] = at, height
        top = max(top, height - growth * at)
        if i == 0 or i == MAX_KNOTS - 1 or at == sampler.log_least:
            break
        # With few degrees of freedom, a moment can rise again at any distance.
        if height - growth * at < top - DEPTH and (growth == 0 or sampler.df > growth + 1):
            break
        step *= 3 if bend < 0.05 else 1.6 if bend < 0.4 else 1
    return i


cdef int march_rigidly(
    Separated* s, const Sampler* sampler, double mixing, int side, double step, Knots* knots
) noexcept nogil:
    """Lay knots at places that depend on df alone, so that the proposal is continuous."""
    cdef int i = SIDE_KNOTS, _
    for _ in range(5):
        i += side
        knots.at[i] = knots.at[i - side] + step
        knots.log_height[i] = knot_height(s, sampler.df, mixing, knots.at[i], knots.tilts + i * s.d)
        step *= 1.3 if side < 0 else 1
    return i


cdef double normalise(
    const Knots* knots, const double* log_height, double left_rate, double* height
) noexcept nogil:
    """Exponentiate a trace, and return the area under it."""
    cdef int i
    cdef double top = -INFINITY, area, rise
    for i in range(knots.first, knots.last + 1):
        top = max(top, log_height[i])
    for i in range(knots.first, knots.last + 1):
        height[i] = exp(max(log_height[i] - top, -600.0))
    area = height[knots.first] / left_rate
    for i in range(knots.first, knots.last):
        rise = max(fabs(log_height[i + 1] - log_height[i]), 1e-9)
        area -= max(height[i], height[i + 1]) * expm1(-rise) / rise * (
            knots.at[i + 1] - knots.at[i]
        )
    return area


cdef void widen_for_moments(
    const Separated* s, double mixing, int order, double left_rate, Knots* knots
) noexcept nogil:
    """Mix in, for each coordinate, the trace of its highest finite moment."""
    cdef double trace[MAX_KNOTS]
    cdef double height[MAX_KNOTS]
    cdef double mixture[MAX_KNOTS]
    cdef double area = normalise(knots, knots.log_height, left_rate + order, mixture), log_width
    cdef int i, k
    for i in range(knots.first, knots.last + 1):
        mixture[i] *= s.d / area
    for k in range(s.d):
        if k == 0 or s.width[k] != s.width[k - 1]:
            log_width = log(max(mixing * s.width[k], 1e-300) / sqrt(12 * s.gram[k * s.d + k]))
            for i in range(knots.first, knots.last + 1):
                trace[i] = knots.log_height[i] + (
                    -order * knots.at[i] if isinf(log_width) else 2 * min(log_width, -knots.at[i])
                )
            area = normalise(knots, trace, left_rate, height)
        for i in range(knots.first, knots.last + 1):
            mixture[i] += height[i] / area
    for i in range(knots.first, knots.last + 1):
        knots.log_height[i] = log(mixture[i])


cdef int join_knots(const Knots* knots, int d, double left_rate, Segment* segments) noexcept nogil:
    """Turn the knots into the segments of a density, and return their number."""
    cdef double height[MAX_KNOTS]
    cdef double total = 0, span, mass
    cdef int i, j, left, right, count = knots.last - knots.first + 2
    cdef Segment* segment
    normalise(knots, knots.log_height, left_rate, height)
    for j in range(count):
        segment = segments + j
        left, right = knots.first + max(j - 1, 0), min(knots.first + j, knots.last)
        segment.tau, segment.inverse_span = exp(knots.at[left]), 0
        segment.tilt, segment.next_tilt = knots.tilts + left * d, knots.tilts + right * d
        if j == 0:
            segment.rate, span = left_rate, INFINITY
        elif j == count - 1:
            segment.rate, span = min(segments[j - 1].rate, -1.0), INFINITY
        else:
            span = knots.at[right] - knots.at[left]
            segment.rate = log(height[right] / height[left]) / span
            if fabs(segment.rate) * span < 1e-6:
                segment.rate = 1e-6 / span
            segment.inverse_span = 1 / (exp(knots.at[right]) - segment.tau)
        i = right if segment.rate > 0 else left
        mass = -height[i] * expm1(-fabs(segment.rate) * span) / fabs(segment.rate)
        segment.at, segment.height, segment.begin = knots.at[i], height[i], total
        segment.below = total + (mass if segment.rate > 0 else 0)
        total += mass
    for j in range(count):
        segments[j].begin /= total
        segments[j].below /= total
        segments[j].height /= total
    return count


cdef void propose_mixing(
    Separated* s,  # IN: solved at `mixing`; its saddle point is overwritten
    double mixing,
    double tail_index,
    bint rigid,
    Sampler* sampler,  # IN: df and wanted; OUT: all about t but `spread`
    Segment* segments,  # OUT: MAX_KNOTS + 1
    double* memory,  # (MAX_KNOTS + 1) x d
) noexcept nogil:
    cdef Knots knots
    cdef int k, d = s.d, order = 0
    cdef int highest = 0 if sampler.wanted == PROBABILITY else 2 if sampler.wanted == MOMENTS else 1
    cdef double largest = 1, left_rate
    cdef double* centre = memory + MAX_KNOTS * d
    for k in range(d):
        if isinf(s.width[k]):
            order = min(highest, (tail_index > 1) + (tail_index > 2))
        largest = max(largest, 0 if isinf(s.lower[k]) else mixing * fabs(s.lower[k]))
        largest = max(largest, 0 if isinf(s.upper[k]) else mixing * fabs(s.upper[k]))
    sampler.log_least = -log(largest) - 23
    sampler.min_rate = left_rate = tail_index - order

    knots.tilts = memory
    knots.at[SIDE_KNOTS] = 0
    knots.log_height[SIDE_KNOTS] = knot_height(s, sampler.df, mixing, 0, memory + SIDE_KNOTS * d)
    memcpy(centre, s.centre, d * sizeof(double))
    knots.last = march(s, sampler, mixing, 1, 0, rigid, &knots)
    memcpy(s.centre, centre, d * sizeof(double))
    knots.first = march(s, sampler, mixing, -1, highest, rigid, &knots)
    if knots.at[knots.first] > sampler.log_least:
        # The tail must be no lighter than the trace, which is concave.
        k = knots.first
        left_rate = min(left_rate, max(
            (knots.log_height[k + 1] - knots.log_height[k]) / (knots.at[k + 1] - knots.at[k])
            - highest, 0.5 * min(sampler.df, 1.0),
        ))
    if highest:
        widen_for_moments(s, mixing, order, left_rate, &knots)
    sampler.segments = segments
    sampler.n_segments = join_knots(&knots, d, left_rate, segments)

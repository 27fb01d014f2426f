"""The importance sampling proposal for the mixing variable t of a t vector in a box.

The saddle point of the tilt bounds the probability of the box at each t. That bound times the
density of t is the target. The target is evaluated at knots, and its logarithm is interpolated
linearly in log tau, where tau is t divided by a typical value. So the proposal follows far tails,
narrow boxes and limits of very different sizes alike, and each knot gives the tilt near it.

With `continuous`, no choice depends on a threshold, so the proposal is continuous in the box.
"""

from libc.math cimport INFINITY, exp, expm1, fabs, isinf, log, sqrt
from libc.string cimport memcpy

from msdbfa._core.integrate.general.tilt cimport (
    mean_squared_distance, solve_tilt, tilt_to_intercept,
)
from msdbfa._core.integrate.general.types cimport MOMENTS, PROBABILITY, clip

cdef enum:
    MAX_EM_STEPS = 12  # in the search for the typical t
    FIXED_EM_STEPS = 4  # for a continuous proposal, where stopping early would make a jump
    MAX_TRIALS = 100  # the most places that are tried for the knots on one side

# Knots end where the log density has fallen this far. Exponential tails cover the rest.
cdef double MAX_LOG_DROP = 7


# The knots of the proposal. Index SIDE_KNOTS is the typical t, where tau is 1.
ctypedef struct Knots:
    int first, last  # the indices in use, both included
    double log_tau[MAX_KNOTS]
    double log_height[MAX_KNOTS]  # the log of the target, up to a constant
    double* tilts  # (MAX_KNOTS, d)


cdef double typical_mixing(
    SeparatedBox* separated, double df, double mixing, bint continuous, double* tilt
) noexcept nogil:
    """Improve the guess `mixing` at the most probable t by EM steps, and return the result.

    `tilt` and `separated` are left at the saddle point for that t.
    """
    cdef int _, k
    cdef double ratio
    solve_tilt(separated, mixing, tilt)
    if isinf(df):
        return mixing
    for _ in range(FIXED_EM_STEPS if continuous else MAX_EM_STEPS):
        ratio = sqrt(
            (df + separated.d) / (df * mixing * mixing + max(mean_squared_distance(separated), 0.0))
        )
        if not (continuous or fabs(log(ratio)) * sqrt(2 * (df + separated.d)) > 0.05):
            break
        ratio = clip(ratio, 1e-8, 10)
        mixing *= ratio
        for k in range(separated.d):
            separated.centre[k] *= min(ratio, 1.0)
        solve_tilt(separated, mixing, tilt)
    return mixing


cdef double log_target(
    SeparatedBox* separated, double df, double mixing, double log_tau, double* tilt
) noexcept nogil:
    """Return the log target, up to a constant, at t = mixing * tau, and write the tilt there."""
    cdef double log_p = solve_tilt(separated, mixing * exp(log_tau), tilt)
    tilt_to_intercept(separated, tilt)
    return log_p + df * (log_tau - 0.5 * (mixing * expm1(log_tau)) * (mixing * (exp(log_tau) + 1)))


cdef int place_knots(
    SeparatedBox* separated, const Sampler* sampler, double mixing, int side, double moment_order,
    bint continuous, Knots* knots,
) noexcept nogil:
    """Place knots on one side (1 or -1) of the typical t, and return the index of the outermost.

    The knots must also cover the target times tau^-moment_order. The step is lengthened where the
    log target is straight, and retried shorter where it bends too much.
    """
    cdef int _, i = SIDE_KNOTS
    cdef double step = side * 0.8 / sqrt(2 * sampler.df + 2)
    cdef double slope = 0
    cdef double log_tau, log_height, deviation_from_line, drop
    cdef double max_log_height = knots.log_height[i]
    if continuous:
        return place_fixed_knots(separated, sampler, mixing, side, step, knots)
    for _ in range(MAX_TRIALS):
        log_tau = max(knots.log_tau[i] + step, sampler.log_least)
        log_height = log_target(
            separated, sampler.df, mixing, log_tau, knots.tilts + (i + side) * separated.d
        )
        deviation_from_line = fabs(
            log_height - knots.log_height[i] - slope * (log_tau - knots.log_tau[i])
        )
        drop = max_log_height - (knots.log_height[i] - moment_order * knots.log_tau[i])
        if (
            not deviation_from_line < 2 + 0.5 * min(drop, 20.0)
            and fabs(step) * sqrt(sampler.df + separated.d) > 0.2
        ):
            step *= 0.4
            continue
        slope = (log_height - knots.log_height[i]) / (log_tau - knots.log_tau[i])
        i += side
        knots.log_tau[i] = log_tau
        knots.log_height[i] = log_height
        max_log_height = max(max_log_height, log_height - moment_order * log_tau)
        if i == 0 or i == MAX_KNOTS - 1 or log_tau == sampler.log_least:
            break
        # With few degrees of freedom, a moment can rise again at any distance.
        if (
            log_height - moment_order * log_tau < max_log_height - MAX_LOG_DROP
            and (moment_order == 0 or sampler.df > moment_order + 1)
        ):
            break
        step *= 3 if deviation_from_line < 0.05 else 1.6 if deviation_from_line < 0.4 else 1
    return i


cdef int place_fixed_knots(
    SeparatedBox* separated, const Sampler* sampler, double mixing, int side, double step,
    Knots* knots,
) noexcept nogil:
    """Place five knots on one side of the typical t, and return the index of the outermost.

    Their positions depend on df alone, so that the proposal is continuous in the box.
    """
    cdef int i = SIDE_KNOTS, _
    for _ in range(5):
        i += side
        knots.log_tau[i] = knots.log_tau[i - side] + step
        knots.log_height[i] = log_target(
            separated, sampler.df, mixing, knots.log_tau[i], knots.tilts + i * separated.d
        )
        step *= 1.3 if side < 0 else 1
    return i


cdef double exponentiate_and_integrate(
    const Knots* knots, const double* log_height, double left_rate, double* height
) noexcept nogil:
    """Write exp(log_height) at the knots to `height`, scaled to a maximum of 1, and return its
    area.

    The curve is exponential between knots, and has a left tail with the rate `left_rate`.
    """
    cdef int i
    cdef double max_log_height = -INFINITY, area, rise
    for i in range(knots.first, knots.last + 1):
        max_log_height = max(max_log_height, log_height[i])
    for i in range(knots.first, knots.last + 1):
        height[i] = exp(max(log_height[i] - max_log_height, -600.0))
    area = height[knots.first] / left_rate
    for i in range(knots.first, knots.last):
        rise = max(fabs(log_height[i + 1] - log_height[i]), 1e-9)
        area -= max(height[i], height[i + 1]) * expm1(-rise) / rise * (
            knots.log_tau[i + 1] - knots.log_tau[i]
        )
    return area


cdef void widen_for_moments(
    const SeparatedBox* separated, double mixing, int moment_order, double left_rate, Knots* knots
) noexcept nogil:
    """Replace the knots' heights by a mixture that also suits the moments.

    Half the mixture is the target of the probability. The other half has, for each coordinate, the
    target times the size of the coordinate's highest finite moment at that t.
    """
    cdef double log_moment_target[MAX_KNOTS]
    cdef double height[MAX_KNOTS]
    cdef double mixture[MAX_KNOTS]
    cdef double area = exponentiate_and_integrate(
        knots, knots.log_height, left_rate + moment_order, mixture
    )
    cdef double log_width
    cdef int i, k
    for i in range(knots.first, knots.last + 1):
        mixture[i] *= separated.d / area
    for k in range(separated.d):
        if k == 0 or separated.width[k] != separated.width[k - 1]:
            log_width = log(
                max(mixing * separated.width[k], 1e-300)
                / sqrt(12 * separated.gram[k * separated.d + k])
            )
            for i in range(knots.first, knots.last + 1):
                log_moment_target[i] = (
                    knots.log_height[i]
                    + (
                        -moment_order * knots.log_tau[i] if isinf(log_width)
                        else 2 * min(log_width, -knots.log_tau[i])
                    )
                )
            area = exponentiate_and_integrate(knots, log_moment_target, left_rate, height)
        for i in range(knots.first, knots.last + 1):
            mixture[i] += height[i] / area
    for i in range(knots.first, knots.last + 1):
        knots.log_height[i] = log(mixture[i])


cdef int make_segments(
    const Knots* knots, int d, double left_rate, Segment* segments
) noexcept nogil:
    """Turn the knots into the segments of a piecewise exponential density, and return their number.

    The first and the last segment are the tails beyond the knots.
    """
    cdef double height[MAX_KNOTS]
    cdef double total = 0, span, mass
    cdef int i, j, left, right, n_segments = knots.last - knots.first + 2
    cdef Segment* segment
    exponentiate_and_integrate(knots, knots.log_height, left_rate, height)
    for j in range(n_segments):
        segment = segments + j
        left, right = knots.first + max(j - 1, 0), min(knots.first + j, knots.last)
        segment.tau = exp(knots.log_tau[left])
        segment.inverse_span = 0
        segment.tilt = knots.tilts + left * d
        segment.next_tilt = knots.tilts + right * d
        if j == 0:
            segment.rate = left_rate
            span = INFINITY
        elif j == n_segments - 1:
            segment.rate = min(segments[j - 1].rate, -1.0)
            span = INFINITY
        else:
            span = knots.log_tau[right] - knots.log_tau[left]
            segment.rate = log(height[right] / height[left]) / span
            if fabs(segment.rate) * span < 1e-6:
                segment.rate = 1e-6 / span
            segment.inverse_span = 1 / (exp(knots.log_tau[right]) - segment.tau)
        # A segment is described from its higher end, so that its exponential cannot overflow.
        i = right if segment.rate > 0 else left
        mass = -height[i] * expm1(-fabs(segment.rate) * span) / fabs(segment.rate)
        segment.at = knots.log_tau[i]
        segment.height = height[i]
        segment.begin = total
        segment.below = total + (mass if segment.rate > 0 else 0)
        total += mass
    for j in range(n_segments):
        segments[j].begin /= total
        segments[j].below /= total
        segments[j].height /= total
    return n_segments


cdef void propose_mixing(
    SeparatedBox* separated,  # IN: solved at `mixing`; its saddle point is overwritten
    double mixing,
    double tail_index,
    bint continuous,
    Sampler* sampler,  # IN: df and wanted; OUT: the segments, log_least and min_rate
    Segment* segments,  # OUT: room for MAX_KNOTS + 1
    double* memory,  # room for (MAX_KNOTS + 1) x d; the segments point into it
) noexcept nogil:
    """Build the proposal for t around its typical value `mixing`, and attach it to the sampler."""
    cdef Knots knots
    cdef int k, d = separated.d, finite_order = 0
    cdef int wanted_order = (
        0 if sampler.wanted == PROBABILITY else 2 if sampler.wanted == MOMENTS else 1
    )
    cdef double max_limit = 1, left_rate
    cdef double* saved_centre = memory + MAX_KNOTS * d
    for k in range(d):
        if isinf(separated.width[k]):
            finite_order = min(wanted_order, (tail_index > 1) + (tail_index > 2))
        max_limit = max(
            max_limit, 0 if isinf(separated.lower[k]) else mixing * fabs(separated.lower[k])
        )
        max_limit = max(
            max_limit, 0 if isinf(separated.upper[k]) else mixing * fabs(separated.upper[k])
        )
    # Below this log tau, t times every finite limit is under 1e-10, so the target is a power of t.
    sampler.log_least = -log(max_limit) - 23
    sampler.min_rate = left_rate = tail_index - finite_order

    knots.tilts = memory
    knots.log_tau[SIDE_KNOTS] = 0
    knots.log_height[SIDE_KNOTS] = log_target(
        separated, sampler.df, mixing, 0, memory + SIDE_KNOTS * d
    )
    memcpy(saved_centre, separated.centre, d * sizeof(double))
    knots.last = place_knots(separated, sampler, mixing, 1, 0, continuous, &knots)
    memcpy(separated.centre, saved_centre, d * sizeof(double))
    knots.first = place_knots(separated, sampler, mixing, -1, wanted_order, continuous, &knots)
    if knots.log_tau[knots.first] > sampler.log_least:
        # The tail must be no lighter than the target, whose logarithm is concave.
        k = knots.first
        left_rate = min(
            left_rate,
            max(
                (knots.log_height[k + 1] - knots.log_height[k])
                / (knots.log_tau[k + 1] - knots.log_tau[k])
                - wanted_order,
                0.5 * min(sampler.df, 1.0),
            ),
        )
    if wanted_order:
        widen_for_moments(separated, mixing, finite_order, left_rate, &knots)
    sampler.segments = segments
    sampler.n_segments = make_segments(&knots, d, left_rate, segments)

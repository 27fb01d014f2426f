"""Variable reordering and minimax tilting for a normal vector in a box scaled by a mixing variable.

The order is Genz and Bretz's: the least probable interval comes next. The tilt is Botev's: it
shifts each conditional normal so as to minimise the largest importance weight, which is a saddle
point problem. Any tilt leaves the estimate unbiased, so a few digits are enough here.
"""

import numpy as np

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, expm1, fabs, isinf, log, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.matrices cimport cholesky, cholesky_solve, dot
from msdbfa._core.integrate.general.types cimport clip

cdef double LOG_SQRT_2PI = 0.9189385332046727
cdef double MAX_DISTANCE = 1e280  # standardised finite limits are clipped here, to avoid overflow
cdef double MIN_PIVOT = 1e-14  # bounds a Newton step where the box has almost no width
# A proposal's variance moves only this fraction of the way from 1 to its target's variance. At a
# half, the weights could have an infinite variance.
cdef double NARROWING = 0.3

cdef enum:
    MAX_NEWTON_STEPS = 40
    MAX_STEP_HALVINGS = 6


ctypedef struct TruncatedNormal:
    double log_p, mean, variance


cdef TruncatedNormal truncated_normal(double a, double b, double width) noexcept nogil:
    """Return the log probability, mean and variance of a standard normal truncated to [a, b].

    The width is passed separately, since b - a may cancel.
    """
    cdef TruncatedNormal out
    cdef double sign = 1, rate, mass, density_a = 0, density_b, scaled_width
    if a + b > 0:  # mirror the interval to the left, where the distribution function is accurate
        a, b, sign = -b, -a, -1
    width = max(width, 1e-300)
    if b > 9:  # the truncation is negligible
        out.log_p = 0
        out.mean = 0
        out.variance = 1
    elif width * (fabs(b) + 1) < 0.02:  # nearly uniform
        b -= 0.5 * width
        out.log_p = log(width) - 0.5 * b * b - LOG_SQRT_2PI
        out.variance = width * width / 12
        out.mean = b - b * out.variance
    elif b < -25:  # nearly exponential
        rate = -b - 2 / b
        scaled_width = min(rate * width, 100.0)
        mass = -expm1(-scaled_width)
        out.log_p = log(mass / (-b - 1 / b)) - 0.5 * b * b - LOG_SQRT_2PI
        out.mean = b - (1 - scaled_width * (1 - mass) / mass) / rate
        out.variance = (
            (1 - scaled_width * scaled_width * (1 - mass) / (mass * mass)) / (rate * rate)
        )
    else:
        mass = 0.5 * erfc(-b * M_SQRT1_2)
        density_b = exp(-0.5 * b * b - LOG_SQRT_2PI)
        if a > -37:
            mass -= 0.5 * erfc(-a * M_SQRT1_2)
            density_a = exp(-0.5 * a * a - LOG_SQRT_2PI)
        out.log_p = log(mass)
        out.mean = (density_a - density_b) / mass
        out.variance = 1 + (max(a, -37.0) * density_a - b * density_b) / mass - out.mean * out.mean
    out.mean *= sign
    out.variance = clip(out.variance, 1e-14, 1)
    return out


cdef inline double standardise(double limit, double sd) noexcept nogil:
    """Return limit / sd, clipped so that a finite limit stays finite. `sd` may be negative."""
    return limit * sd if isinf(limit) else clip(limit / sd, -MAX_DISTANCE, MAX_DISTANCE)


cdef Py_ssize_t separated_size(int d) noexcept nogil:
    """Return the number of doubles that `place_separated` needs for a box of d dimensions."""
    return 4 * d * d + 14 * d


cdef void place_separated(SeparatedBox* separated, int d, double* memory) noexcept nogil:
    """Point the arrays of a SeparatedBox of d dimensions into `memory`."""
    separated.d = d
    separated.order = <int*> memory
    separated.sd = memory + d
    separated.lower = memory + 2 * d
    separated.upper = memory + 3 * d
    separated.width = memory + 4 * d
    separated.centre = memory + 5 * d
    separated.mean_shift = memory + 6 * d
    separated.variance = memory + 7 * d
    separated.factor = memory + 8 * d
    separated.gram = separated.factor + d * d
    separated.gain = separated.gram + d * d
    separated.proposal_sd = separated.gain + d * d
    separated.scratch = separated.proposal_sd + d


cdef void separate_variables(
    SeparatedBox* separated, const Box* box, double mixing, bint reorder
) noexcept nogil:
    """Fill `separated` from a box, and set its centres to those of no tilt.

    The limits are multiplied by `mixing` wherever probabilities are compared. With `reorder`, each
    step of the Cholesky factorisation takes the coordinate whose interval is least probable, given
    the earlier ones at their truncated means.
    """
    cdef int i, j, k, best, later, d = separated.d
    cdef double* root_rows = separated.scratch  # the Cholesky factor, by original coordinate
    cdef double* mean = root_rows + d * d
    cdef double* variance = mean + d
    cdef double sd, entry
    cdef TruncatedNormal candidate, chosen
    for j in range(d):
        separated.order[j] = j
        mean[j] = 0
        variance[j] = box.scale[j * d + j]
    for k in range(d):
        best = k
        chosen.log_p = INFINITY
        chosen.mean = 0
        for i in range(k, d if reorder else k + 1):
            j = separated.order[i]
            sd = sqrt(variance[j])
            candidate = truncated_normal(
                mixing * standardise(box.lower[j], sd) - mean[j] / sd,
                mixing * standardise(box.upper[j], sd) - mean[j] / sd,
                mixing * standardise(box.upper[j] - box.lower[j], sd),
            )
            if candidate.log_p < chosen.log_p:
                best = i
                chosen = candidate
        separated.order[k], separated.order[best] = separated.order[best], separated.order[k]
        j = separated.order[k]
        sd = sqrt(variance[j])
        if isinf(box.upper[j]):
            sd = -sd
            chosen.mean = -chosen.mean
        separated.sd[k] = sd
        separated.centre[k] = mean[j] / sd
        separated.lower[k] = standardise(box.lower[j] if sd > 0 else box.upper[j], sd)
        separated.upper[k] = standardise(box.upper[j] if sd > 0 else box.lower[j], sd)
        separated.width[k] = standardise(box.upper[j] - box.lower[j], fabs(sd))
        for i in range(d):
            separated.factor[k * d + i] = root_rows[j * d + i] / sd if i < k else i == k
        for i in range(k + 1, d):
            later = separated.order[i]
            entry = (
                (box.scale[later * d + j] - dot(root_rows + later * d, root_rows + j * d, k)) / sd
            )
            root_rows[later * d + k] = entry
            mean[later] += entry * chosen.mean
            variance[later] = max(
                variance[later] - entry * entry, 1e-17 * box.scale[later * (d + 1)]
            )
    for k in range(d):
        for j in range(k + 1):
            separated.gram[k * d + j] = separated.gram[j * d + k] = dot(
                separated.factor + k * d, separated.factor + j * d, j + 1
            )


cdef double saddle_residuals(
    SeparatedBox* separated, double mixing, double* out, double* log_p
) noexcept nogil:
    """Write to `out` the residuals of the saddle point equations, and return their squared norm.

    The residuals are centre + mean_shift - gram mean_shift. The mean shifts and variances are first
    updated for the current centres, and `log_p` receives the sum of the intervals' log
    probabilities.
    """
    cdef int k, d = separated.d
    cdef TruncatedNormal truncated
    cdef double squared_norm = 0
    log_p[0] = 0
    for k in range(d):
        truncated = truncated_normal(
            mixing * separated.lower[k] - separated.centre[k],
            mixing * separated.upper[k] - separated.centre[k], mixing * separated.width[k],
        )
        separated.mean_shift[k] = truncated.mean
        separated.variance[k] = truncated.variance
        log_p[0] += truncated.log_p
    for k in range(d):
        out[k] = (
            separated.centre[k] + separated.mean_shift[k]
            - dot(separated.gram + k * d, separated.mean_shift, d)
        )
        squared_norm += out[k] * out[k] / separated.gram[k * d + k]
    return squared_norm


cdef void newton_step(SeparatedBox* separated, const double* residual, double* step) noexcept nogil:
    """Write the Newton step for the saddle point equations.

    The step solves (I + (gram - I) D) step = residual, with D = diag(1 - variance). The system is
    made symmetric with the square root of D, so that a Cholesky factorisation can solve it.
    """
    cdef int i, j, d = separated.d
    cdef double* matrix = separated.scratch
    cdef double* sqrt_curvature = matrix + d * d
    cdef double* y = sqrt_curvature + d
    for i in range(d):
        sqrt_curvature[i] = sqrt(1 - separated.variance[i])
        for j in range(i + 1):
            matrix[i * d + j] = sqrt_curvature[i] * separated.gram[i * d + j] * sqrt_curvature[j]
        matrix[i * d + i] += separated.variance[i]
        y[i] = sqrt_curvature[i] * residual[i]
    cholesky(matrix, d, d, MIN_PIVOT)
    cholesky_solve(matrix, d, y)
    for i in range(d):
        y[i] *= sqrt_curvature[i]
    for i in range(d):
        step[i] = residual[i] + y[i] - dot(separated.gram + i * d, y, d)


cdef double solve_tilt(SeparatedBox* separated, double mixing, double* tilt) noexcept nogil:
    """Move the centres to the saddle point by damped Newton steps, and write the tilt there.

    Returns the log of the largest importance weight, which bounds the log probability of the box at
    t = `mixing`.
    """
    cdef int _, j, k, d = separated.d
    cdef double* residual = separated.scratch + d * d + 2 * d
    cdef double* step = residual + d
    cdef double* start = step + d
    cdef double log_p, step_length, previous_norm
    cdef double squared_norm = saddle_residuals(separated, mixing, residual, &log_p)
    for _ in range(MAX_NEWTON_STEPS):
        if not 1e-9 + 1e-29 * dot(separated.centre, separated.centre, d) < squared_norm < INFINITY:
            break
        newton_step(separated, residual, step)
        memcpy(start, separated.centre, d * sizeof(double))
        previous_norm = squared_norm
        step_length = 1
        for _ in range(MAX_STEP_HALVINGS):
            for k in range(d):
                separated.centre[k] = start[k] - step_length * step[k]
            squared_norm = saddle_residuals(separated, mixing, residual, &log_p)
            if squared_norm < previous_norm:
                break
            step_length *= 0.5
    for j in range(d):
        tilt[j] = 0
        for k in range(j + 1, d):
            tilt[j] += separated.factor[k * d + j] * separated.mean_shift[k]
        log_p -= tilt[j] * (0.5 * tilt[j] + separated.mean_shift[j])
    return log_p


cdef void allow_for_later_limits(SeparatedBox* separated) noexcept nogil:
    """Set `gain` and `proposal_sd`, so that each proposal allows for the limits that come later.

    Near the saddle point a limit acts like a normal factor. Integrating those factors out, from the
    last coordinate backwards, gives the curvature that they add to the earlier coordinates.
    """
    cdef int i, j, k, d = separated.d
    cdef double* curvature = separated.scratch
    cdef double* effective_row = curvature + d * d
    cdef const double* row
    cdef double precision, limit_precision
    memset(curvature, 0, d * d * sizeof(double))
    for k in range(d - 1, -1, -1):
        row = separated.factor + k * d
        precision = 1 + curvature[k * d + k]
        separated.proposal_sd[k] = sqrt(1 - NARROWING + NARROWING / precision)
        limit_precision = (
            1 / (1 / precision + separated.variance[k] / max(1 - separated.variance[k], 1e-300))
        )
        for j in range(k):
            separated.gain[k * d + j] = -curvature[k * d + j] / precision
            effective_row[j] = row[j] + separated.gain[k * d + j]
        for i in range(k):
            for j in range(i + 1):
                curvature[i * d + j] += (
                    limit_precision * effective_row[i] * effective_row[j]
                    + curvature[k * d + i] * separated.gain[k * d + j]
                )


cdef void tilt_to_intercept(const SeparatedBox* separated, double* tilt) noexcept nogil:
    """Replace the saddle point's tilt by the intercept of a tilt that is linear in the earlier
    draws.

    The slopes of that linear function are `separated.gain`.
    """
    cdef int j, k, d = separated.d
    for k in range(d - 1, -1, -1):
        tilt[k] += (
            separated.mean_shift[k] * (1 - separated.proposal_sd[k] * separated.proposal_sd[k])
        )
        for j in range(k):
            tilt[k] -= separated.gain[k * d + j] * (tilt[j] + separated.mean_shift[j])


cdef double mean_squared_distance(const SeparatedBox* separated) noexcept nogil:
    """Return the saddle point's estimate of the mean squared Mahalanobis distance in the box."""
    cdef int k
    cdef double total = 0
    for k in range(separated.d):
        total += (
            separated.variance[k]
            + separated.mean_shift[k] * (separated.centre[k] + separated.mean_shift[k])
        )
    return total


def saddle_shifts(gram, lower, upper, mixings):
    """Return the (m, d) mean shifts at the saddle point, for each of m values of t.

    The arguments are those of a SeparatedBox, but `gram` may be singular.
    """
    cdef int i, k, d = len(gram), m = len(mixings)
    cdef Memory memory = Memory()
    cdef SeparatedBox separated
    cdef double* unused_tilt = memory.take(d)
    cdef const double* mixing = doubles(mixings, (m,), "mixings")
    shifts = np.empty((m, d))
    cdef double* shift = output(shifts)
    place_separated(&separated, d, memory.take(separated_size(d)))
    memcpy(separated.gram, doubles(gram, (d, d), "gram"), d * d * sizeof(double))
    memcpy(separated.lower, doubles(lower, (d,), "lower"), d * sizeof(double))
    memcpy(separated.upper, doubles(upper, (d,), "upper"), d * sizeof(double))
    for k in range(d):
        separated.width[k] = separated.upper[k] - separated.lower[k]
    for i in range(m):
        memset(separated.centre, 0, d * sizeof(double))
        solve_tilt(&separated, mixing[i], unused_tilt)
        memcpy(shift + i * d, separated.mean_shift, d * sizeof(double))
    return shifts

"""Variable reordering and minimax tilting for a normal vector in a box scaled by a mixing variable.

The order is Genz and Bretz's: the least probable interval comes next. The tilt is Botev's: it
shifts each conditional normal so that the largest importance weight is least. Any tilt leaves the
estimate unbiased, so a few digits are enough here.
"""

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, expm1, fabs, isinf, log, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.integrate.general.types cimport clip
from msdbfa._core.common.matrices cimport cholesky, cholesky_solve, dot

cdef double LOG_SQRT_2PI = 0.9189385332046727
cdef double FARTHEST = 1e280
cdef double MIN_PIVOT = 1e-14  # bounds a Newton step where the box is all but flat
# A proposal narrows only this share of the way to its target. At a half, the weights could have
# an infinite variance.
cdef double NARROWING = 0.3

cdef enum:
    NEWTON_STEPS = 40
    HALVINGS = 6


ctypedef struct Truncated:
    double log_p, mean, variance


cdef Truncated truncate(double a, double b, double width) noexcept nogil:
    """Describe a standard normal on [a, b]. The width comes apart, since b - a may cancel."""
    cdef Truncated out
    cdef double sign = 1, rate, mass, at_a = 0, at_b, cut
    if a + b > 0:
        a, b, sign = -b, -a, -1
    width = max(width, 1e-300)
    if b > 9:
        out.log_p, out.mean, out.variance = 0, 0, 1
    elif width * (fabs(b) + 1) < 0.02:
        b -= 0.5 * width
        out.log_p = log(width) - 0.5 * b * b - LOG_SQRT_2PI
        out.variance = width * width / 12
        out.mean = b - b * out.variance
    elif b < -25:
        rate = -b - 2 / b
        cut = min(rate * width, 100.0)
        mass = -expm1(-cut)
        out.log_p = log(mass / (-b - 1 / b)) - 0.5 * b * b - LOG_SQRT_2PI
        out.mean = b - (1 - cut * (1 - mass) / mass) / rate
        out.variance = (1 - cut * cut * (1 - mass) / (mass * mass)) / (rate * rate)
    else:
        mass = 0.5 * erfc(-b * M_SQRT1_2)
        at_b = exp(-0.5 * b * b - LOG_SQRT_2PI)
        if a > -37:
            mass -= 0.5 * erfc(-a * M_SQRT1_2)
            at_a = exp(-0.5 * a * a - LOG_SQRT_2PI)
        out.log_p = log(mass)
        out.mean = (at_a - at_b) / mass
        out.variance = 1 + (max(a, -37.0) * at_a - b * at_b) / mass - out.mean * out.mean
    out.mean *= sign
    out.variance = clip(out.variance, 1e-14, 1)
    return out


cdef inline double scaled(double limit, double sd) noexcept nogil:
    return limit * sd if isinf(limit) else clip(limit / sd, -FARTHEST, FARTHEST)


cdef Py_ssize_t separated_size(int d) noexcept nogil:
    return 4 * d * d + 14 * d


cdef void place_separated(Separated* s, int d, double* memory) noexcept nogil:
    s.d, s.order = d, <int*> memory
    s.sd, s.lower, s.upper, s.width = memory + d, memory + 2 * d, memory + 3 * d, memory + 4 * d
    s.centre, s.shift, s.variance = memory + 5 * d, memory + 6 * d, memory + 7 * d
    s.factor = memory + 8 * d
    s.gram = s.factor + d * d
    s.gain = s.gram + d * d
    s.spread = s.gain + d * d
    s.scratch = s.spread + d


cdef void separate(Separated* s, const Box* box, double mixing, bint reorder) noexcept nogil:
    """Order and factorise the box, and start the saddle point from no tilt."""
    cdef int i, j, k, best, d = s.d
    cdef double* rows = s.scratch  # the Cholesky factor, by original coordinate
    cdef double* mean = rows + d * d
    cdef double* variance = mean + d
    cdef double sd, entry
    cdef Truncated trial, chosen
    for j in range(d):
        s.order[j], mean[j], variance[j] = j, 0, box.scale[j * d + j]
    for k in range(d):
        best, chosen.log_p, chosen.mean = k, INFINITY, 0
        for i in range(k, d if reorder else k + 1):
            j = s.order[i]
            sd = sqrt(variance[j])
            trial = truncate(
                mixing * scaled(box.lower[j], sd) - mean[j] / sd,
                mixing * scaled(box.upper[j], sd) - mean[j] / sd,
                mixing * scaled(box.upper[j] - box.lower[j], sd),
            )
            if trial.log_p < chosen.log_p:
                best, chosen = i, trial
        s.order[k], s.order[best] = s.order[best], s.order[k]
        j = s.order[k]
        sd = sqrt(variance[j])
        if isinf(box.upper[j]):
            sd, chosen.mean = -sd, -chosen.mean
        s.sd[k], s.centre[k] = sd, mean[j] / sd
        s.lower[k] = scaled(box.lower[j] if sd > 0 else box.upper[j], sd)
        s.upper[k] = scaled(box.upper[j] if sd > 0 else box.lower[j], sd)
        s.width[k] = scaled(box.upper[j] - box.lower[j], fabs(sd))
        for i in range(d):
            s.factor[k * d + i] = rows[j * d + i] / sd if i < k else i == k
        for i in range(k + 1, d):
            best = s.order[i]
            entry = (box.scale[best * d + j] - dot(rows + best * d, rows + j * d, k)) / sd
            rows[best * d + k] = entry
            mean[best] += entry * chosen.mean
            variance[best] = max(variance[best] - entry * entry, 1e-17 * box.scale[best * (d + 1)])
    for k in range(d):
        for j in range(k + 1):
            s.gram[k * d + j] = s.gram[j * d + k] = dot(s.factor + k * d, s.factor + j * d, j + 1)


cdef double residuals(Separated* s, double mixing, double* out, double* log_p) noexcept nogil:
    """Evaluate centre + shift - gram shift, which is 0 at the saddle; return its squared size."""
    cdef int k, d = s.d
    cdef Truncated part
    cdef double size = 0
    log_p[0] = 0
    for k in range(d):
        part = truncate(
            mixing * s.lower[k] - s.centre[k], mixing * s.upper[k] - s.centre[k],
            mixing * s.width[k],
        )
        s.shift[k], s.variance[k] = part.mean, part.variance
        log_p[0] += part.log_p
    for k in range(d):
        out[k] = s.centre[k] + s.shift[k] - dot(s.gram + k * d, s.shift, d)
        size += out[k] * out[k] / s.gram[k * d + k]
    return size


cdef void newton_step(Separated* s, const double* residual, double* step) noexcept nogil:
    """Solve (I + (gram - I) D) step = residual, D = 1 - variance, in its symmetric form."""
    cdef int i, j, d = s.d
    cdef double* lower = s.scratch
    cdef double* root = lower + d * d
    cdef double* y = root + d
    for i in range(d):
        root[i] = sqrt(1 - s.variance[i])
        for j in range(i + 1):
            lower[i * d + j] = root[i] * s.gram[i * d + j] * root[j]
        lower[i * d + i] += s.variance[i]
        y[i] = root[i] * residual[i]
    cholesky(lower, d, d, MIN_PIVOT)
    cholesky_solve(lower, d, y)
    for i in range(d):
        y[i] *= root[i]
    for i in range(d):
        step[i] = residual[i] + y[i] - dot(s.gram + i * d, y, d)


cdef double solve_tilt(Separated* s, double mixing, double* tilt) noexcept nogil:
    """Move from the current centres to the saddle point; return the log of the largest weight."""
    cdef int _, j, k, d = s.d
    cdef double* residual = s.scratch + d * d + 2 * d
    cdef double* step = residual + d
    cdef double* start = step + d
    cdef double log_p, length, before, size = residuals(s, mixing, residual, &log_p)
    for _ in range(NEWTON_STEPS):
        if not 1e-9 + 1e-29 * dot(s.centre, s.centre, d) < size < INFINITY:
            break
        newton_step(s, residual, step)
        memcpy(start, s.centre, d * sizeof(double))
        before, length = size, 1
        for _ in range(HALVINGS):
            for k in range(d):
                s.centre[k] = start[k] - length * step[k]
            size = residuals(s, mixing, residual, &log_p)
            if size < before:
                break
            length *= 0.5
    for j in range(d):
        tilt[j] = 0
        for k in range(j + 1, d):
            tilt[j] += s.factor[k * d + j] * s.shift[k]
        log_p -= tilt[j] * (0.5 * tilt[j] + s.shift[j])
    return log_p


cdef void look_ahead(Separated* s) noexcept nogil:
    """Let each proposal allow for the limits still to come.

    Near the saddle point a limit acts like a normal factor. Integrating these out from the last
    coordinate backwards gives the curvature that they add to the earlier ones.
    """
    cdef int i, j, k, d = s.d
    cdef double* curvature = s.scratch
    cdef double* pull = curvature + d * d
    cdef const double* row
    cdef double precision, held
    memset(curvature, 0, d * d * sizeof(double))
    for k in range(d - 1, -1, -1):
        row, precision = s.factor + k * d, 1 + curvature[k * d + k]
        s.spread[k] = sqrt(1 - NARROWING + NARROWING / precision)
        held = 1 / (1 / precision + s.variance[k] / max(1 - s.variance[k], 1e-300))
        for j in range(k):
            s.gain[k * d + j] = -curvature[k * d + j] / precision
            pull[j] = row[j] + s.gain[k * d + j]
        for i in range(k):
            for j in range(i + 1):
                curvature[i * d + j] += (
                    held * pull[i] * pull[j] + curvature[k * d + i] * s.gain[k * d + j]
                )


cdef void offset_tilt(const Separated* s, double* tilt) noexcept nogil:
    """Turn the saddle point's tilt into the intercept of a tilt that has the gains."""
    cdef int j, k, d = s.d
    for k in range(d - 1, -1, -1):
        tilt[k] += s.shift[k] * (1 - s.spread[k] * s.spread[k])
        for j in range(k):
            tilt[k] -= s.gain[k * d + j] * (tilt[j] + s.shift[j])


cdef double mean_square(const Separated* s) noexcept nogil:
    """Return the saddle point's estimate of the mean squared Mahalanobis length in the box."""
    cdef int k
    cdef double total = 0
    for k in range(s.d):
        total += s.variance[k] + s.shift[k] * (s.centre[k] + s.shift[k])
    return total

"""A t distribution on a box in one to three dimensions, by deterministic quadrature.

The problem is centred on the highest point of the box and scaled by the spread there, so a far
tail looks like the bulk. The last coordinate has a closed form in the univariate t tail.
"""

from libc.math cimport INFINITY, M_PI, cos, fabs, hypot, isinf, log, log1p, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.matrices cimport cholesky
from msdbfa._core.common.special cimport log_gamma
from msdbfa._core.integrate.general.panels cimport (
    MAX_FEATURES, TAIL_TERMS, Integrand, integrate_features,
)
from msdbfa._core.integrate.general.types cimport MOMENTS, PROBABILITY, WEIGHTED, clip, tail_index

# Around its highest point, a t density with this power is normal to the last bit.
cdef double NORMAL_POWER = 1e20
cdef double FARTHEST = 1e280
cdef double NARROWEST = 1e-290
cdef double MIN_PIVOT = 1e-17  # of a correlation matrix: below it, only rounding is left


ctypedef struct Conditional:
    double mean[3]
    double cov[3][3]


cdef inline int count_features(int d, Wanted wanted) noexcept nogil:
    if wanted == PROBABILITY:
        return 1
    return 1 + d + d * (d + 1) // 2 + (d + 2 if wanted == WEIGHTED else 0)


cdef double digamma_minus_log(double x) noexcept nogil:
    cdef double y = x, total = 0, s
    while y < 16:
        total -= 1 / y
        y += 1
    s = 1 / (y * y)
    total -= 0.5 / y + s * (1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s / 132))))
    return total + log(y / x)


cdef void fit_tail_series(TailSeries* tail, double power) noexcept nogil:
    """Interpolate the univariate tail at Chebyshev points, each found by quadrature."""
    cdef Integrand f
    cdef double sums[MAX_FEATURES]
    cdef double w, k, c, norm, mass, log_b, term, previous, work
    cdef int i, j
    memset(&f, 0, sizeof(Integrand))
    memset(tail, 0, sizeof(TailSeries))
    f.d, f.wanted, f.n_features, f.power = 1, WEIGHTED, count_features(1, WEIGHTED), power
    f.upper[0], f.unit[0], f.cholesky[0][0] = INFINITY, 1, 1
    tail.stretch = 1 / sqrt(1 + (power - 1) / 20)
    for i in range(TAIL_TERMS):
        w = cos(M_PI * (i + 0.5) / TAIL_TERMS)
        k, c = 1 + w, 1 - w
        norm = sqrt(power) / hypot(k, c / tail.stretch)
        f.slope[0] = k * norm
        integrate_features(&f, power - 1, 1, 1e-13, sums, &work)
        mass, log_b = sums[0] * 2 * norm / power, sums[f.n_features - 1] / sums[0]
        term, previous = 2.0 / TAIL_TERMS, 2.0 * w / TAIL_TERMS
        for j in range(TAIL_TERMS):
            tail.mass[j] += mass * term * (1 if j else 0.5)
            tail.log_b[j] += log_b * term * (1 if j else 0.5)
            term, previous = 2 * w * term - previous, term
    for j in range(TAIL_TERMS):
        tail.mass_at_centre += tail.mass[j] * (-1 if j % 2 else 1)
        tail.log_b_at_centre += tail.log_b[j] * (-1 if j % 2 else 1)


cdef void prepare_law(Law* law, double df, int max_dimension) noexcept nogil:
    """Set up `law` for boxes of up to `max_dimension` coordinates."""
    cdef double s = 1 / (df * df), univariate
    cdef int d
    if df < 50:
        univariate = log_gamma(0.5 * df + 0.5) - log_gamma(0.5 * df) - 0.5 * log(df * M_PI)
    else:
        univariate = -0.5 * log(2 * M_PI) - (0.25 - s * (1. / 24 - s * (0.05 - s * 17 / 112))) / df
    law.df = df
    law.log_constant[1] = univariate
    law.log_constant[2] = -log(2 * M_PI)
    law.log_constant[3] = univariate + log1p(1 / df) - log(2 * M_PI)
    for d in range(1, min(max_dimension, 3) + 1):
        law.log_weight_gap[d] = digamma_minus_log(0.5 * min(df + d, NORMAL_POWER))
        if d > 1:
            fit_tail_series(&law.tail[d - 2], min(df + d, NORMAL_POWER))


cdef void find_mode(
    int k, int d, const Conditional* given, const double* lower, const double* upper,
    double* x, double* slope,
) noexcept nogil:
    """Minimise x' cov^-1 x under the limits from k on; `slope` gets cov^-1 x.

    If the minimum without limit k breaks that limit, the minimum with it lies on it.
    """
    cdef Conditional held = given[0]
    cdef double limit
    cdef int i, j
    if k >= min(d, 3):
        for i in range(d):
            x[i], slope[i] = given.mean[i], 0
        return
    find_mode(k + 1, d, given, lower, upper, x, slope)
    limit = clip(x[k], lower[k], upper[k])
    if limit == x[k]:
        return
    for i in range(d):
        held.mean[i] = given.mean[i] + given.cov[i][k] / given.cov[k][k] * (limit - given.mean[k])
        for j in range(d):
            held.cov[i][j] = given.cov[i][j] - given.cov[i][k] * given.cov[k][j] / given.cov[k][k]
        held.cov[i][i] = max(held.cov[i][i], 1e-17)
    find_mode(k + 1, d, &held, lower, upper, x, slope)
    x[k] = limit
    slope[k] = limit - given.mean[k]
    for j in range(k + 1, d):
        slope[k] -= given.cov[k][j] * slope[j]
    slope[k] /= given.cov[k][k]


cdef void order_by_width(const Box* box, int* order, double* sd) noexcept nogil:
    """Put the narrowest coordinate first, since the closed form for the last one subtracts."""
    cdef double width[3]
    cdef int i, j
    for i in range(box.d):
        sd[i] = sqrt(box.scale[i * box.d + i])
        if isinf(box.lower[i]) or isinf(box.upper[i]):
            width[i] = INFINITY
        else:
            width[i] = min((box.upper[i] - box.lower[i]) / sd[i], FARTHEST)
        j = i
        while j > 0 and width[order[j - 1]] > width[i]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = i


cdef void factorise(const Conditional* law, Integrand* f) noexcept nogil:
    cdef int i
    memcpy(f.cholesky, law.cov, sizeof(f.cholesky))
    cholesky(&f.cholesky[0][0], f.d, 3, MIN_PIVOT)
    for i in range(f.d):
        f.cholesky[i][i] = 1 / f.cholesky[i][i]


cdef bint closed_form_is_safe(const Integrand* f, double inflation, double df) noexcept nogil:
    """Tell whether the closed form for the last coordinate keeps about ten digits."""
    cdef int last = f.d - 1
    cdef double sd = f.cholesky[last][last], width = (f.upper[last] - f.lower[last]) / sd
    cdef double steepness = fabs(f.slope[last]) * sd
    if f.d == 1 or width < (1e-3 if f.wanted == PROBABILITY else 0.2):
        return False
    if f.wanted == PROBABILITY:
        return True
    if steepness > 12 or (f.power < 3.05 and not isinf(width)):
        return False
    return f.wanted == MOMENTS or inflation * inflation < 1e4 * min(df, 1.0)


cdef inline double offset(double limit, double anchor, double unit) noexcept nogil:
    return limit if isinf(limit) else clip((limit - anchor) / unit, -FARTHEST, FARTHEST)


cdef void integrate_by_quadrature(
    const Law* law, const Box* box, Wanted wanted, double rtol, Expectations* out
) noexcept nogil:
    """Integrate over a box of one to three dimensions."""
    cdef Integrand f
    cdef Conditional whole
    cdef int order[3]
    cdef double sd[3]
    cdef double lower[3]
    cdef double upper[3]
    cdef double mode[3]
    cdef double sums[MAX_FEATURES]
    cdef int i, j, k, d = box.d, feature = 1 + d
    cdef double df = law.df, size = 1, distance = 0, inflation = 1, log_p, ratio, width

    order_by_width(box, order, sd)
    for i in range(d):
        k = order[i]
        lower[i], upper[i] = offset(box.lower[k], 0, sd[k]), offset(box.upper[k], 0, sd[k])
        size = max(size, lower[i], -upper[i])
        whole.mean[i] = 0
        for j in range(d):
            whole.cov[i][j] = box.scale[k * d + order[j]] / sd[k] / sd[order[j]]
    for i in range(d):
        lower[i] /= size
        upper[i] /= size
    find_mode(0, d, &whole, lower, upper, mode, f.slope)
    for i in range(d):
        distance += mode[i] * f.slope[i]
    distance = size * sqrt(max(distance, 0.0))
    if isinf(df):
        log_p = -0.5 * distance * distance
    else:
        inflation = hypot(sqrt(df), distance) / sqrt(df + d)
        ratio = distance / sqrt(df)
        log_p = -(df + d) * (0.5 * log1p(ratio * ratio) if ratio < 1e100 else log(ratio))

    f.d, f.wanted, f.n_features = d, wanted, count_features(d, wanted)
    f.power = min(df + d, NORMAL_POWER)
    factorise(&whole, &f)
    for i in range(d):
        k = order[i]
        f.slope[i] = clip(f.slope[i] * (size / inflation), -1e200, 1e200)
        if f.slope[i] == 0:
            out.anchor[k] = clip(mode[i] * size * sd[k], box.lower[k], box.upper[k])
        else:
            out.anchor[k] = box.lower[k] if f.slope[i] > 0 else box.upper[k]
        f.lower[i] = offset(box.lower[k], out.anchor[k], sd[k] * inflation)
        f.upper[i] = offset(box.upper[k], out.anchor[k], sd[k] * inflation)
        width = f.upper[i] - f.lower[i]
        if width < NARROWEST:
            f.lower[i] = -NARROWEST if f.slope[i] < 0 else 0
            f.upper[i] = f.lower[i] + NARROWEST
            f.unit[i] = NARROWEST
            out.unit[k] = box.upper[k] - box.lower[k]
            log_p += log(out.unit[k]) - log(sd[k] * f.cholesky[i][i])
        else:
            f.unit[i] = min(width, 1 / (fabs(f.slope[i]) + 1 / f.cholesky[d - 1][d - 1]))
            out.unit[k] = f.unit[i] * inflation * sd[k]
            log_p += log(f.unit[i] * inflation / f.cholesky[i][i])
    f.tail = NULL
    if closed_form_is_safe(&f, inflation, df):
        f.tail = &law.tail[d - 2]

    out.error = integrate_features(
        &f, df, tail_index(box, df), clip(rtol, 1e-13, 1e-3), sums, &out.work
    )
    out.error += 1e-14 if f.tail == NULL else 1e-13 if wanted == PROBABILITY else 1e-11
    out.log_p = log_p + law.log_constant[d] + log(sums[0])
    out.mixing = 1 / inflation
    if wanted == PROBABILITY:
        return
    for i in range(d):
        out.first[order[i]] = sums[1 + i] / sums[0]
        for j in range(i + 1):
            out.second[order[i] * d + order[j]] = sums[feature] / sums[0]
            out.second[order[j] * d + order[i]] = sums[feature] / sums[0]
            feature += 1
    if wanted == WEIGHTED:
        for i in range(d):
            out.weighted_first[order[i]] = sums[feature + i] / sums[0]
        out.weight = sums[feature + d] / sums[0]
        out.log_weight = law.log_weight_gap[d] - sums[feature + d + 1] / sums[0]

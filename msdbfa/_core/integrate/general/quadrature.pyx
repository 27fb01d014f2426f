"""A t distribution on a box in one to three dimensions, by deterministic quadrature.

The problem is centred on the mode of the density in the box, and scaled by the spread there, so
that a far tail is as easy as the bulk. The integral over the last coordinate has a closed form in
the univariate t tail.
"""

from libc.math cimport INFINITY, M_PI, cos, fabs, hypot, isinf, log, log1p, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.matrices cimport cholesky
from msdbfa._core.common.special cimport log_gamma
from msdbfa._core.integrate.general.panels cimport (
    MAX_FEATURES, TAIL_TERMS, Integrand, integrate_features,
)
from msdbfa._core.integrate.general.types cimport MOMENTS, PROBABILITY, WEIGHTED, clip, tail_index

# Around its mode, a t density whose df + d is this large is normal to the last bit.
cdef double NORMAL_POWER = 1e20
cdef double MAX_DISTANCE = 1e280  # standardised finite limits are clipped here, to avoid overflow
cdef double MIN_WIDTH = 1e-290  # a narrower standardised interval is widened, to avoid underflow
cdef double MIN_PIVOT = 1e-17  # a smaller pivot of a correlation matrix is only rounding error


# A normal law in up to three dimensions.
ctypedef struct Normal:
    double mean[3]
    double cov[3][3]


cdef inline int count_features(int d, Wanted wanted) noexcept nogil:
    """Return the number of functions of x that must be integrated for what is wanted."""
    if wanted == PROBABILITY:
        return 1
    return 1 + d + d * (d + 1) // 2 + (d + 2 if wanted == WEIGHTED else 0)


cdef double digamma_minus_log(double x) noexcept nogil:
    """Return digamma(x) - log(x), without the cancellation of subtracting the two for large x."""
    cdef double y = x, total = 0, s
    while y < 16:
        total -= 1 / y
        y += 1
    s = 1 / (y * y)
    total -= 0.5 / y + s * (1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s / 132))))
    return total + log(y / x)


cdef void fit_tail_series(TailSeries* tail, double power) noexcept nogil:
    """Fit the Chebyshev series of the univariate t tail, for a density with df + d = `power`.

    The tail is found by quadrature at each Chebyshev point w. TailSeries, in simd/general/panels.h,
    defines w, k, c and the two series.
    """
    cdef Integrand f
    cdef double sums[MAX_FEATURES]
    cdef double w, k, c, norm, mass, log_b, chebyshev, previous_chebyshev, work
    cdef int i, j
    memset(&f, 0, sizeof(Integrand))
    memset(tail, 0, sizeof(TailSeries))
    f.d = 1
    f.wanted = WEIGHTED
    f.n_features = count_features(1, WEIGHTED)
    f.power = power
    f.upper[0] = INFINITY
    f.unit[0] = 1
    f.cholesky[0][0] = 1
    tail.stretch = 1 / sqrt(1 + (power - 1) / 20)
    for i in range(TAIL_TERMS):
        w = cos(M_PI * (i + 0.5) / TAIL_TERMS)
        k = 1 + w
        c = 1 - w
        norm = sqrt(power) / hypot(k, c / tail.stretch)
        f.slope[0] = k * norm
        integrate_features(&f, power - 1, 1, 1e-13, sums, &work)
        mass = sums[0] * 2 * norm / power
        log_b = sums[f.n_features - 1] / sums[0]
        chebyshev = 2.0 / TAIL_TERMS
        previous_chebyshev = 2.0 * w / TAIL_TERMS
        for j in range(TAIL_TERMS):
            tail.mass[j] += mass * chebyshev * (1 if j else 0.5)
            tail.log_b[j] += log_b * chebyshev * (1 if j else 0.5)
            chebyshev, previous_chebyshev = 2 * w * chebyshev - previous_chebyshev, chebyshev
    for j in range(TAIL_TERMS):
        tail.mass_at_centre += tail.mass[j] * (-1 if j % 2 else 1)
        tail.log_b_at_centre += tail.log_b[j] * (-1 if j % 2 else 1)


cdef void prepare_law(Law* law, double df, int max_dimension) noexcept nogil:
    """Fill `law` with the constants for this df, for boxes of up to `max_dimension` coordinates."""
    cdef double s = 1 / (df * df), univariate_log_constant
    cdef int d
    # For a large df the log gammas cancel, so their asymptotic series is used.
    if df < 50:
        univariate_log_constant = (
            log_gamma(0.5 * df + 0.5) - log_gamma(0.5 * df) - 0.5 * log(df * M_PI)
        )
    else:
        univariate_log_constant = (
            -0.5 * log(2 * M_PI) - (0.25 - s * (1. / 24 - s * (0.05 - s * 17 / 112))) / df
        )
    law.df = df
    law.log_constant[1] = univariate_log_constant
    law.log_constant[2] = -log(2 * M_PI)
    law.log_constant[3] = univariate_log_constant + log1p(1 / df) - log(2 * M_PI)
    for d in range(1, min(max_dimension, 3) + 1):
        law.log_weight_offset[d] = digamma_minus_log(0.5 * min(df + d, NORMAL_POWER))
        if d > 1:
            fit_tail_series(&law.tail[d - 2], min(df + d, NORMAL_POWER))


cdef void find_mode(
    int k, int d, const Normal* normal, const double* lower, const double* upper,
    double* x, double* slope,
) noexcept nogil:
    """Write to x the mode of a normal law within the limits of the coordinates from k on.

    `slope` receives inverse(cov) (x - mean). If the mode without coordinate k's limits violates one
    of them, the mode with them lies on that limit, so the search recurses on the law given it.
    """
    cdef Normal conditional = normal[0]
    cdef double limit
    cdef int i, j
    if k >= min(d, 3):
        for i in range(d):
            x[i] = normal.mean[i]
            slope[i] = 0
        return
    find_mode(k + 1, d, normal, lower, upper, x, slope)
    limit = clip(x[k], lower[k], upper[k])
    if limit == x[k]:
        return
    for i in range(d):
        conditional.mean[i] = (
            normal.mean[i] + normal.cov[i][k] / normal.cov[k][k] * (limit - normal.mean[k])
        )
        for j in range(d):
            conditional.cov[i][j] = (
                normal.cov[i][j] - normal.cov[i][k] * normal.cov[k][j] / normal.cov[k][k]
            )
        conditional.cov[i][i] = max(conditional.cov[i][i], 1e-17)
    find_mode(k + 1, d, &conditional, lower, upper, x, slope)
    x[k] = limit
    slope[k] = limit - normal.mean[k]
    for j in range(k + 1, d):
        slope[k] -= normal.cov[k][j] * slope[j]
    slope[k] /= normal.cov[k][k]


cdef void order_by_width(const Box* box, int* order, double* sd) noexcept nogil:
    """Write to `order` the coordinates from narrowest to widest, and to `sd` their scales.

    The closed form for the last coordinate is a difference of two tails, which would cancel on a
    narrow interval.
    """
    cdef double width[3]
    cdef int i, j
    for i in range(box.d):
        sd[i] = sqrt(box.scale[i * box.d + i])
        if isinf(box.lower[i]) or isinf(box.upper[i]):
            width[i] = INFINITY
        else:
            width[i] = min((box.upper[i] - box.lower[i]) / sd[i], MAX_DISTANCE)
        j = i
        while j > 0 and width[order[j - 1]] > width[i]:
            order[j] = order[j - 1]
            j -= 1
        order[j] = i


cdef void set_cholesky(const Normal* normal, Integrand* f) noexcept nogil:
    """Set f.cholesky to the Cholesky factor of the covariance, with its diagonal not inverted."""
    cdef int i
    memcpy(f.cholesky, normal.cov, sizeof(f.cholesky))
    cholesky(&f.cholesky[0][0], f.d, 3, MIN_PIVOT)
    for i in range(f.d):
        f.cholesky[i][i] = 1 / f.cholesky[i][i]


cdef bint closed_form_is_accurate(const Integrand* f, double inflation, double df) noexcept nogil:
    """Tell whether the closed form for the last coordinate keeps about ten digits.

    `inflation` is the factor by which the t law's scale has grown at the mode in the box.
    """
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


cdef inline double standardise(double limit, double anchor, double unit) noexcept nogil:
    """Return (limit - anchor) / unit, clipped so that a finite limit stays finite."""
    return limit if isinf(limit) else clip((limit - anchor) / unit, -MAX_DISTANCE, MAX_DISTANCE)


cdef void integrate_by_quadrature(
    const Law* law, const Box* box, Wanted wanted, double rtol, CentredMoments* out
) noexcept nogil:
    """Integrate over a box of one to three dimensions, and write the results to `out`."""
    cdef Integrand f
    cdef Normal standardised
    cdef int order[3]
    cdef double sd[3]
    cdef double lower[3]
    cdef double upper[3]
    cdef double mode[3]
    cdef double sums[MAX_FEATURES]
    cdef int i, j, k, d = box.d, feature = 1 + d
    cdef double df = law.df, limit_unit = 1, distance = 0, inflation = 1, log_p, ratio, width

    # Find the mode in the box, on the scale of the correlations and with huge limits scaled down.
    order_by_width(box, order, sd)
    for i in range(d):
        k = order[i]
        lower[i] = standardise(box.lower[k], 0, sd[k])
        upper[i] = standardise(box.upper[k], 0, sd[k])
        limit_unit = max(limit_unit, lower[i], -upper[i])
        standardised.mean[i] = 0
        for j in range(d):
            standardised.cov[i][j] = box.scale[k * d + order[j]] / sd[k] / sd[order[j]]
    for i in range(d):
        lower[i] /= limit_unit
        upper[i] /= limit_unit
    find_mode(0, d, &standardised, lower, upper, mode, f.slope)
    for i in range(d):
        distance += mode[i] * f.slope[i]
    distance = limit_unit * sqrt(max(distance, 0.0))
    # log_p starts as the log density at the mode, without its normalising constant.
    if isinf(df):
        log_p = -0.5 * distance * distance
    else:
        inflation = hypot(sqrt(df), distance) / sqrt(df + d)
        ratio = distance / sqrt(df)
        log_p = -(df + d) * (0.5 * log1p(ratio * ratio) if ratio < 1e100 else log(ratio))

    # Measure each coordinate from the mode, which lies on a limit wherever its slope is not 0.
    f.d = d
    f.wanted = wanted
    f.n_features = count_features(d, wanted)
    f.power = min(df + d, NORMAL_POWER)
    set_cholesky(&standardised, &f)
    for i in range(d):
        k = order[i]
        f.slope[i] = clip(f.slope[i] * (limit_unit / inflation), -1e200, 1e200)
        if f.slope[i] == 0:
            out.anchor[k] = clip(mode[i] * limit_unit * sd[k], box.lower[k], box.upper[k])
        else:
            out.anchor[k] = box.lower[k] if f.slope[i] > 0 else box.upper[k]
        f.lower[i] = standardise(box.lower[k], out.anchor[k], sd[k] * inflation)
        f.upper[i] = standardise(box.upper[k], out.anchor[k], sd[k] * inflation)
        width = f.upper[i] - f.lower[i]
        if width < MIN_WIDTH:
            f.lower[i] = -MIN_WIDTH if f.slope[i] < 0 else 0
            f.upper[i] = f.lower[i] + MIN_WIDTH
            f.unit[i] = MIN_WIDTH
            out.unit[k] = box.upper[k] - box.lower[k]
            log_p += log(out.unit[k]) - log(sd[k] * f.cholesky[i][i])
        else:
            f.unit[i] = min(width, 1 / (fabs(f.slope[i]) + 1 / f.cholesky[d - 1][d - 1]))
            out.unit[k] = f.unit[i] * inflation * sd[k]
            log_p += log(f.unit[i] * inflation / f.cholesky[i][i])
    f.tail = NULL
    if closed_form_is_accurate(&f, inflation, df):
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
        out.log_weight = law.log_weight_offset[d] - sums[feature + d + 1] / sums[0]

"""A t distribution on a box of any dimension, by importance sampling on a fixed lattice.

One shifted rank-1 lattice is doubled until the tolerance is met. Its cosets are smaller lattices,
and their spread gives the error. That errs on the safe side, since together they do better
than independent copies would.
"""

from libc.math cimport INFINITY, M_PI, expm1, fabs, hypot, isinf, log, sqrt
from libc.stdint cimport uint64_t, uintptr_t
from libc.string cimport memset

from msdbfa._core.common.special cimport log_gamma
from msdbfa._core.integrate.general.types cimport MOMENTS, PROBABILITY, clip, is_bounded, tail_index
from msdbfa._core.integrate.general.proposal cimport (
    MAX_KNOTS, Sampler, Segment, propose_mixing, typical_mixing,
)
from msdbfa._core.integrate.general.tilt cimport (
    Separated, look_ahead, offset_tilt, place_separated, separate, separated_size,
)
from msdbfa._core.common.runtime cimport active_isa


cdef extern from "simd/general/lattice.h" nogil:
    enum:
        BLOCK
        LATTICE_COORDINATES
        LATTICE_MAX
    const int LATTICE_VECTOR[]

    ctypedef struct Block:
        double* log_weight
        double* tau
        double* log_tau
        double* whitened
        double* point

    ctypedef void (*draw_kernel)(
        const Sampler*, const double*, const double*, Block*
    ) noexcept nogil
    ctypedef void (*add_kernel)(const Sampler*, Block*, double*, double*) noexcept nogil
    draw_kernel draw_block[3]
    add_kernel add_block[3]

cdef enum:
    PARTS = 8
    FIRST_SIZE = 256  # points in each part; fewer can miss a rare region unawares

cdef double WORK_LIMIT = 2.5e8
# Student's t with PARTS - 1 degrees of freedom exceeds this size once in a hundred.
cdef double STANDARD_ERRORS = 3.5
# Beyond this df, the mixing variable is taken as fixed at its mode.
cdef double FIXED_MIXING_DF = 1e9
# Beyond this many standard deviations, rounding swamps a normal's spread.
cdef double NORMAL_REACH = 1e11
# From this tolerance up, draws are made in single precision.
cdef double ROUGH_RTOL = 2e-5
cdef double NARROWEST = 1e-270


ctypedef struct Workspace:
    Block block
    double* lower
    double* upper
    double* anchor
    double* unit
    double* tilt
    double* start
    double* stride
    double* sums  # one row of 3 + 3 d for each part, and one for their total
    double* second
    double* knots
    double* steering
    double* drift
    double* separated


cdef int lattice_max_dimension() noexcept nogil:
    return LATTICE_COORDINATES - 1


cdef Py_ssize_t lattice_scratch_size(int d) noexcept nogil:
    return (
        8 + BLOCK * (3 + 2 * d) + 7 * (d + 1) + (PARTS + 1) * (3 + 3 * d) + d * d
        + (MAX_KNOTS + 1) * d + d * d + d + separated_size(d)
    )


cdef void place_workspace(Workspace* w, int d, double* memory) noexcept nogil:
    w.block.log_weight = <double*> ((<uintptr_t> memory + 63) & ~(<uintptr_t> 63))
    w.block.tau = w.block.log_weight + BLOCK
    w.block.log_tau = w.block.tau + BLOCK
    w.block.whitened = w.block.log_tau + BLOCK
    w.block.point = w.block.whitened + d * BLOCK
    w.lower = w.block.point + d * BLOCK
    w.upper, w.anchor, w.unit = w.lower + d, w.lower + 2 * d, w.lower + 3 * d
    w.tilt, w.start, w.stride = w.lower + 4 * d, w.lower + 5 * d, w.lower + 6 * d + 1
    w.sums = w.stride + d + 1
    w.second = w.sums + (PARTS + 1) * (3 + 3 * d)
    w.knots = w.second + d * d
    w.steering = w.knots + (MAX_KNOTS + 1) * d
    w.drift = w.steering + d * d
    w.separated = w.drift + d


cdef inline double scramble(int index) noexcept nogil:
    """Return a fixed, well-scrambled number in [0, 1), by the SplitMix64 mixer."""
    cdef uint64_t x = <uint64_t> (index + 1)
    x *= 0x9e3779b97f4a7c15ULL
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL
    return <double> (x >> 32) / 4294967296.0


cdef void add_points(const Sampler* sampler, Workspace* w, int size, bint doubling) noexcept nogil:
    """Bring every part to `size` points.

    Part c has the points whose index is c modulo PARTS. When the lattice doubles, the old points
    take the even indices, so the old parts pair up and the odd parts are new.
    """
    cdef int part, _, k, isa = active_isa(), d = sampler.d, row = 3 + 3 * d
    cdef double merged[PARTS]
    if doubling:
        for k in range(row):
            for part in range(PARTS // 2):
                merged[part] = w.sums[part * row + k] + w.sums[(part + PARTS // 2) * row + k]
            for part in range(PARTS):
                w.sums[part * row + k] = 0 if part % 2 else merged[part // 2]
    for part in range(PARTS):
        if doubling and part % 2 == 0:
            continue
        for k in range(d + 1):
            w.stride[k] = <double> (LATTICE_VECTOR[k] % size) / size
            w.start[k] = scramble(k) + <double> (part * LATTICE_VECTOR[k]) / (size * PARTS)
        for _ in range(size // BLOCK):
            draw_block[isa](sampler, w.start, w.stride, &w.block)
            add_block[isa](sampler, &w.block, w.sums + part * row, w.second)
            for k in range(d + 1):
                w.start[k] += BLOCK * w.stride[k]  # exact: 32 bits of fraction, 17 of integer


cdef double ratio_error(const double* sums, int d, int index) noexcept nogil:
    """Return the standard error of a mean, or the relative one of the mass if index is 0."""
    cdef int part, row = 3 + 3 * d
    cdef const double* total = sums + PARTS * row
    cdef double size = 0, expected
    for part in range(PARTS):
        expected = total[index] * (sums[part * row] / total[0] if index else 1.0 / PARTS)
        size = hypot(size, (sums[part * row + index] - expected) / total[0])
    return size * sqrt(PARTS / (PARTS - 1.0))


cdef double total_and_error(
    const Box* box, const Separated* s, Wanted wanted, double df, double* sums
) noexcept nogil:
    """Total the parts, and return the error of P, or of the moments if they are wanted.

    A mean's error is in standard deviations. A variance's is relative, and counts a quarter.
    """
    cdef int part, j, k, d = box.d, row = 3 + 3 * d
    cdef double* total = sums + PARTS * row
    cdef double error, mean, square, own, index = tail_index(box, df)
    for j in range(row):
        total[j] = 0
        for part in range(PARTS):
            total[j] += sums[part * row + j]
    if not total[0] > 0:
        return INFINITY
    error = ratio_error(sums, d, 0)
    if wanted == PROBABILITY:
        return STANDARD_ERRORS * error
    if wanted == MOMENTS:
        error = 0
    for k in range(d):
        mean, square = total[3 + k] / total[0], total[3 + 2 * d + k] / total[0]
        if wanted != MOMENTS or index > 2 or is_bounded(box, s.order[k]):
            own = 0.25 * ratio_error(sums, d, 3 + 2 * d + k) / square
            if index > 1:
                own = max(own, ratio_error(sums, d, 3 + k) / sqrt(square))
        else:
            own = ratio_error(sums, d, 3 + k) / (1 + fabs(mean)) if index > 1 else 0
        if own > error:
            error = own
    return STANDARD_ERRORS * error


cdef double first_mixing(const Box* box, double df) noexcept nogil:
    """Guess the mixing variable from the coordinate whose interval is farthest from the centre."""
    cdef int k
    cdef double distance = 0, sd
    for k in range(box.d):
        sd = sqrt(box.scale[k * box.d + k])
        distance = max(distance, box.lower[k] / sd, -box.upper[k] / sd)
    distance = min(distance, 1e280)
    if isinf(df):
        return min(1.0, NORMAL_REACH / distance)
    return min(sqrt(df + 1) / hypot(sqrt(df + 1), distance), NORMAL_REACH / distance)


cdef double log_mixing_density(double df, double mixing) noexcept nogil:
    """Return the density of log t at t = mixing; for a fixed t, its Laplace integral."""
    cdef double at = log(mixing), half = 0.5 * df, shape = at - 0.5 * expm1(2 * at)
    if fabs(at) < 1e-4:
        shape = -at * at * (1 + at * (2. / 3 + at / 3))
    if df > FIXED_MIXING_DF:
        return df * shape
    if df > 1000:
        return df * shape + 0.5 * log(df / M_PI) - 1 / (6 * df)
    return df * shape + log(2.0) + half * (log(half) - 1) - log_gamma(half)


cdef double centre_on_saddle(
    const Box* box, const Separated* s, double mixing, Workspace* w, Expectations* out
) noexcept nogil:
    """Measure the box from the saddle point; return the log of the factor that this takes out."""
    cdef int i, j, k, d = box.d
    cdef double unit, low, high, anchor, log_factor = 0
    for k in range(d):
        j, unit = s.order[k], s.sd[k] / mixing
        low, high = box.lower[j], box.upper[j]
        anchor = clip((s.centre[k] + s.shift[k]) * unit, low, high)
        if fabs(s.shift[k]) > 1e4:
            anchor = low if s.shift[k] * unit > 0 else high
        out.anchor[j] = anchor
        if unit < 0:
            low, high = high, low
        w.lower[k] = -INFINITY if isinf(low) else max((low - anchor) / unit, -1e280)
        w.upper[k] = min((high - anchor) / unit, 1e290 if isinf(high) else 1e280)
        w.unit[k] = min(w.upper[k] - w.lower[k], 1.0)
        out.unit[j] = w.unit[k] * unit
        if w.unit[k] < NARROWEST:
            w.lower[k], w.upper[k], w.unit[k] = 0, NARROWEST, NARROWEST
            out.anchor[j], out.unit[j] = low, high - low
            log_factor += log(high - low) - log(unit) - log(NARROWEST)
        w.anchor[k] = anchor / unit
        for i in range(k):
            w.anchor[k] -= s.factor[k * d + i] * w.anchor[i]
    return log_factor


cdef void steer(Separated* s, Workspace* w) noexcept nogil:
    """Express each proposal's centre in the draws as the kernel measures them, from the anchor."""
    cdef int j, k, d = s.d
    look_ahead(s)
    offset_tilt(s, w.tilt)
    for k in range(d):
        w.drift[k] = w.anchor[k]
        for j in range(k):
            w.steering[k * d + j] = s.factor[k * d + j] + s.gain[k * d + j]
            w.drift[k] -= s.gain[k * d + j] * w.anchor[j]


cdef double typical_log_weight(Sampler* sampler, Workspace* w) noexcept nogil:
    """Return the largest log weight in one block at the typical mixing variable."""
    cdef int k
    cdef double top = -INFINITY
    sampler.n_segments, sampler.log_scale = 0, 0
    for k in range(sampler.d + 1):
        w.start[k], w.stride[k] = scramble(k), scramble(k + LATTICE_COORDINATES)
    draw_block[active_isa()](sampler, w.start, w.stride, &w.block)
    for k in range(BLOCK):
        top = max(top, w.block.log_weight[k])
    return top


cdef void collect(const Separated* s, const Workspace* w, Expectations* out) noexcept nogil:
    cdef int i, j, d = s.d
    cdef const double* total = w.sums + PARTS * (3 + 3 * d)
    out.weight, out.log_weight = total[1] / total[0], total[2] / total[0]
    for i in range(d):
        out.first[s.order[i]] = total[3 + i] / total[0]
        out.weighted_first[s.order[i]] = total[3 + d + i] / total[0]
        for j in range(i + 1):
            out.second[s.order[i] * d + s.order[j]] = w.second[i * d + j] / total[0]
            out.second[s.order[j] * d + s.order[i]] = w.second[i * d + j] / total[0]


cdef void integrate_on_lattice(
    double df, const Box* box, Wanted wanted, double rtol, int fixed_points, double* scratch,
    Expectations* out,
) noexcept nogil:
    """Integrate to `rtol`, or, if fixed_points > 0, by a rule that is continuous in the box."""
    cdef Workspace w
    cdef Separated s
    cdef Sampler sampler
    cdef Segment segments[MAX_KNOTS + 1]
    cdef int k, d = box.d, size = FIRST_SIZE
    cdef bint rigid = fixed_points > 0
    cdef double guess = first_mixing(box, df), mixing, log_factor, square = 0
    cdef double point_work = 20 + 6 * d + d * d * (0.05 if wanted == PROBABILITY else 0.5)

    place_workspace(&w, d, scratch)
    place_separated(&s, d, w.separated)
    separate(&s, box, guess, not rigid)
    mixing = typical_mixing(&s, df, guess, rigid, w.tilt)
    if not rigid and not 0.7 < mixing / guess < 1.4:
        separate(&s, box, mixing, True)
        mixing = typical_mixing(&s, df, mixing, False, w.tilt)
    log_factor = centre_on_saddle(box, &s, mixing, &w, out)
    steer(&s, &w)
    for k in range(d):
        square += w.anchor[k] * w.anchor[k]

    sampler.d, sampler.wanted, sampler.df, sampler.factor = d, wanted, df, s.factor
    sampler.lower, sampler.upper, sampler.anchor = w.lower, w.upper, w.anchor
    sampler.unit, sampler.tilt = w.unit, w.tilt
    sampler.steering, sampler.drift, sampler.sd = w.steering, w.drift, s.spread
    sampler.rough = not rigid and rtol >= max(ROUGH_RTOL, 1e-6 * d)
    cdef double rounding = 2e-7 * d if sampler.rough else 1e-10
    sampler.log_scale = typical_log_weight(&sampler, &w)
    if df <= FIXED_MIXING_DF:
        sampler.spread = df * mixing * mixing + square
        propose_mixing(&s, mixing, tail_index(box, df), rigid, &sampler, segments, w.knots)

    memset(w.sums, 0, (w.knots - w.sums) * sizeof(double))
    if rigid:
        size = BLOCK
        while size * PARTS < fixed_points and size < LATTICE_MAX // PARTS:
            size *= 2
    add_points(&sampler, &w, size, False)
    while True:
        out.error = total_and_error(box, &s, wanted, df, w.sums) + rounding
        out.work = point_work * size * PARTS
        if rigid or out.error <= rtol or size == LATTICE_MAX // PARTS or 2 * out.work > WORK_LIMIT:
            break
        size *= 2
        add_points(&sampler, &w, size, True)
    out.work += 10.0 * d * d * d

    out.mixing = mixing
    out.log_p = log_factor + sampler.log_scale - 0.5 * square + log(
        w.sums[PARTS * (3 + 3 * d)] / (size * PARTS)
    )
    if not isinf(df):
        out.log_p += log_mixing_density(df, mixing)
    elif mixing < 1:
        # The box was brought within reach. Only the leading term of log P scales back.
        out.log_p, out.mixing = out.log_p / mixing / mixing, 1
        if wanted != PROBABILITY:
            out.error = INFINITY
    if wanted != PROBABILITY:
        collect(&s, &w, out)

"""A t distribution on a box of any dimension, by importance sampling on a fixed lattice.

Shifted copies of one rank-1 lattice are doubled until their spread meets the tolerance.
"""

from libc.math cimport INFINITY, M_PI, expm1, fabs, hypot, isinf, lgamma, log, sqrt
from libc.stdint cimport uint64_t, uintptr_t
from libc.string cimport memset

from msdbfa._core.general_types cimport MOMENTS, PROBABILITY, clip, is_bounded, tail_index
from msdbfa._core.lattice_radius cimport (
    MAX_KNOTS, Sampler, Segment, propose_radius, typical_radius,
)
from msdbfa._core.lattice_tilt cimport Separated, place_separated, separate, separated_size
from msdbfa._core.runtime cimport active_isa


cdef extern from "simd/lattice.h" nogil:
    enum:
        BLOCK
        LATTICE_COORDINATES
        LATTICE_SHIFTS
        LATTICE_LEAST
        LATTICE_MOST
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

cdef double WORK_LIMIT = 2.5e8
# Student's t with LATTICE_SHIFTS - 1 degrees of freedom exceeds this once in a hundred.
cdef double STANDARD_ERRORS = 3.5
# Beyond this df, the radius is taken as fixed at its mode.
cdef double FIXED_RADIUS_DF = 1e9
# Beyond this many standard deviations, rounding swamps a normal's spread.
cdef double NORMAL_REACH = 1e11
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
    double* sums  # one row of 3 + 3 d for each shift, and one for their total
    double* second
    double* knots
    double* separated


cdef int lattice_max_dimension() noexcept nogil:
    return LATTICE_COORDINATES - 1


cdef Py_ssize_t lattice_scratch_size(int d) noexcept nogil:
    return (
        8 + BLOCK * (3 + 2 * d) + 7 * (d + 1) + (LATTICE_SHIFTS + 1) * (3 + 3 * d) + d * d
        + (MAX_KNOTS + 1) * d + separated_size(d)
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
    w.second = w.sums + (LATTICE_SHIFTS + 1) * (3 + 3 * d)
    w.knots = w.second + d * d
    w.separated = w.knots + (MAX_KNOTS + 1) * d


cdef inline double lattice_shift(int copy, int coordinate) noexcept nogil:
    """Return a fixed, well-scrambled number in [0, 1), by the SplitMix64 mixer."""
    cdef uint64_t x = <uint64_t> (copy * LATTICE_COORDINATES + coordinate + 1)
    x *= 0x9e3779b97f4a7c15ULL
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL
    return <double> (x >> 32) / 4294967296.0


cdef void add_points(
    const Sampler* sampler, Workspace* w, int size, bint odd_only
) noexcept nogil:
    """Add the lattice of `size` points, or only those that the one half its size lacks."""
    cdef int copy, _, k, isa = active_isa(), d = sampler.d, step = 1 + odd_only
    for k in range(d + 1):
        w.stride[k] = <double> (step * LATTICE_VECTOR[k] & (size - 1)) / size
    for copy in range(LATTICE_SHIFTS):
        for k in range(d + 1):
            w.start[k] = lattice_shift(copy, k) + <double> (odd_only * LATTICE_VECTOR[k]) / size
        for _ in range(size // (step * BLOCK)):
            draw_block[isa](sampler, w.start, w.stride, &w.block)
            add_block[isa](sampler, &w.block, w.sums + copy * (3 + 3 * d), w.second)
            for k in range(d + 1):
                w.start[k] += BLOCK * w.stride[k]  # exact: 32 bits of fraction, 18 of integer


cdef double ratio_error(const double* sums, int d, int index) noexcept nogil:
    """Return the standard error of a mean, or the relative one of the mass if index is 0."""
    cdef int copy, row = 3 + 3 * d
    cdef const double* total = sums + LATTICE_SHIFTS * row
    cdef double size = 0, expected
    for copy in range(LATTICE_SHIFTS):
        expected = total[index] * (sums[copy * row] / total[0] if index else 1.0 / LATTICE_SHIFTS)
        size = hypot(size, (sums[copy * row + index] - expected) / total[0])
    return size * sqrt(LATTICE_SHIFTS / (LATTICE_SHIFTS - 1.0))


cdef double total_and_error(
    const Box* box, const Separated* s, Wanted wanted, double df, double* sums
) noexcept nogil:
    """Total the copies, and return the error of P, or of the moments if they are wanted.

    A mean's error is in standard deviations. A variance's is relative, and counts a quarter.
    """
    cdef int copy, j, k, d = box.d, row = 3 + 3 * d
    cdef double* total = sums + LATTICE_SHIFTS * row
    cdef double error, mean, square, part, index = tail_index(box, df)
    for j in range(row):
        total[j] = 0
        for copy in range(LATTICE_SHIFTS):
            total[j] += sums[copy * row + j]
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
            part = 0.25 * ratio_error(sums, d, 3 + 2 * d + k) / square
            if index > 1:
                part = max(part, ratio_error(sums, d, 3 + k) / sqrt(square))
        else:
            part = ratio_error(sums, d, 3 + k) / (1 + fabs(mean)) if index > 1 else 0
        if part > error:
            error = part
    return STANDARD_ERRORS * error


cdef double first_radius(const Box* box, double df) noexcept nogil:
    """Guess the radius from the coordinate whose interval is farthest from the centre."""
    cdef int k
    cdef double distance = 0
    for k in range(box.d):
        distance = max(distance, max(box.lower[k], -box.upper[k]) / sqrt(box.scale[k * (box.d + 1)]))
    distance = min(distance, 1e280)
    if isinf(df):
        return min(1.0, NORMAL_REACH / distance)
    return min(sqrt(df + 1) / hypot(sqrt(df + 1), distance), NORMAL_REACH / distance)


cdef double log_radius_density(double df, double radius) noexcept nogil:
    """Return the density of log t at t = radius; for a fixed radius, its Laplace integral."""
    cdef double at = log(radius), half = 0.5 * df, shape = at - 0.5 * expm1(2 * at)
    if fabs(at) < 1e-4:
        shape = -at * at * (1 + at * (2. / 3 + at / 3))
    if df > FIXED_RADIUS_DF:
        return df * shape
    if df > 1000:
        return df * shape + 0.5 * log(df / M_PI) - 1 / (6 * df)
    return df * shape + log(2.0) + half * (log(half) - 1) - lgamma(half)


cdef double centre_on_saddle(
    const Box* box, const Separated* s, double radius, Workspace* w, Expectations* out
) noexcept nogil:
    """Measure the box from the saddle point; return the log of the factor that this takes out."""
    cdef int i, j, k, d = box.d
    cdef double unit, low, high, anchor, log_factor = 0
    for k in range(d):
        j, unit = s.order[k], s.sd[k] / radius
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


cdef double typical_log_weight(Sampler* sampler, Workspace* w) noexcept nogil:
    """Return the largest log weight in one block at the typical radius."""
    cdef int k
    cdef double top = -INFINITY
    sampler.n_segments, sampler.log_scale = 0, 0
    for k in range(sampler.d + 1):
        w.start[k], w.stride[k] = lattice_shift(0, k), lattice_shift(1, k)
    draw_block[active_isa()](sampler, w.start, w.stride, &w.block)
    for k in range(BLOCK):
        top = max(top, w.block.log_weight[k])
    return top


cdef void collect(const Separated* s, const Workspace* w, Expectations* out) noexcept nogil:
    cdef int i, j, d = s.d
    cdef const double* total = w.sums + LATTICE_SHIFTS * (3 + 3 * d)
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
    cdef int k, d = box.d, size = 2 * LATTICE_LEAST
    cdef bint rigid = fixed_points > 0
    cdef double guess = first_radius(box, df), radius, log_factor, square = 0
    cdef double point_work = 20 + 6 * d + d * d * (0.05 if wanted == PROBABILITY else 0.5)

    place_workspace(&w, d, scratch)
    place_separated(&s, d, w.separated)
    separate(&s, box, guess, not rigid)
    radius = typical_radius(&s, df, guess, w.tilt)
    if not rigid and not 0.7 < radius / guess < 1.4:
        separate(&s, box, radius, True)
        radius = typical_radius(&s, df, radius, w.tilt)
    log_factor = centre_on_saddle(box, &s, radius, &w, out)
    for k in range(d):
        square += w.anchor[k] * w.anchor[k]

    sampler.d, sampler.wanted, sampler.df, sampler.factor = d, wanted, df, s.factor
    sampler.lower, sampler.upper, sampler.anchor = w.lower, w.upper, w.anchor
    sampler.unit, sampler.tilt = w.unit, w.tilt
    sampler.log_scale = typical_log_weight(&sampler, &w)
    if df <= FIXED_RADIUS_DF:
        sampler.spread = df * radius * radius + square
        propose_radius(&s, radius, tail_index(box, df), rigid, &sampler, segments, w.knots)

    memset(w.sums, 0, (w.knots - w.sums) * sizeof(double))
    if rigid:
        size = BLOCK
        while size * LATTICE_SHIFTS < fixed_points and size < LATTICE_MOST:
            size *= 2
    add_points(&sampler, &w, size, False)
    while True:
        out.error = total_and_error(box, &s, wanted, df, w.sums)
        out.work = point_work * size * LATTICE_SHIFTS
        if rigid or out.error <= rtol or size == LATTICE_MOST or 2 * out.work > WORK_LIMIT:
            break
        size *= 2
        add_points(&sampler, &w, size, True)
    out.work += 10.0 * d * d * d
    out.error += 1e-10

    out.radius = radius
    out.log_p = log_factor + sampler.log_scale - 0.5 * square + log(
        w.sums[LATTICE_SHIFTS * (3 + 3 * d)] / (size * LATTICE_SHIFTS)
    )
    if not isinf(df):
        out.log_p += log_radius_density(df, radius)
    elif radius < 1:
        # The box was brought within reach. Only the leading term of log P scales back.
        out.log_p, out.radius = out.log_p / radius / radius, 1
        if wanted != PROBABILITY:
            out.error = INFINITY
    if wanted != PROBABILITY:
        collect(&s, &w, out)

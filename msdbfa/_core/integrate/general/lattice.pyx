"""A t distribution on a box of any dimension, by importance sampling on a fixed lattice.

One shifted rank-1 lattice is doubled until the tolerance is met. Its cosets are smaller lattices,
and the spread of their results gives the error. That estimate is conservative, since together the
cosets do better than independent copies would.
"""

from libc.math cimport INFINITY, M_PI, expm1, fabs, hypot, isinf, log, sqrt
from libc.stdint cimport uint64_t, uintptr_t
from libc.string cimport memset

from msdbfa._core.common.runtime cimport active_isa
from msdbfa._core.common.special cimport log_gamma
from msdbfa._core.integrate.general.proposal cimport (
    MAX_KNOTS, Sampler, Segment, propose_mixing, typical_mixing,
)
from msdbfa._core.integrate.general.tilt cimport (
    SeparatedBox, allow_for_later_limits, place_separated, separate_variables, separated_size,
    tilt_to_intercept,
)
from msdbfa._core.integrate.general.types cimport MOMENTS, PROBABILITY, clip, is_bounded, tail_index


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
    N_COSETS = 8
    MIN_COSET_SIZE = 256  # fewer points can miss a rare region without showing an error

cdef double WORK_LIMIT = 2.5e8  # for one box, roughly in nanoseconds
# A reported error is this many standard errors. Student's t with N_COSETS - 1 degrees of freedom
# exceeds this in absolute value once in a hundred.
cdef double STANDARD_ERRORS = 3.5
# Beyond this df, the mixing variable is taken as fixed at its mode.
cdef double FIXED_MIXING_DF = 1e9
# Beyond this many standard deviations, rounding swamps a normal's spread.
cdef double MAX_NORMAL_DISTANCE = 1e11
# From this tolerance up, draws are made in single precision.
cdef double SINGLE_PRECISION_RTOL = 2e-5
# A narrower standardised interval is widened to this, and the probability is scaled back.
cdef double MIN_WIDTH = 1e-270


# The arrays for one box. Sampler, in simd/general/lattice.h, explains those that it points at.
ctypedef struct Workspace:
    Block block
    double* lower
    double* upper
    double* anchor
    double* unit
    double* tilt
    double* start  # (d + 1,): the first lattice point of the next block
    double* stride  # (d + 1,): the difference between successive lattice points
    double* sums  # one row of `sums_per_coset(d)` for each coset, and one row for their total
    double* second  # (d, d): the sums of D D', or of V D D', over all cosets
    double* knots  # memory for `propose_mixing`
    double* steering
    double* drift
    double* separated  # memory for the SeparatedBox


cdef inline int sums_per_coset(int d) noexcept nogil:
    """Return the length of a row of Workspace.sums, which holds weighted sums over the points.

    The first three are of 1, V and log V, in the notation of CentredMoments. Then come d each of
    D, of V D, and of the diagonal of Workspace.second.
    """
    return 3 + 3 * d


cdef int lattice_max_dimension() noexcept nogil:
    """Return the largest dimension of a box. The mixing variable takes one lattice coordinate."""
    return LATTICE_COORDINATES - 1


cdef Py_ssize_t lattice_scratch_size(int d) noexcept nogil:
    """Return the number of doubles that `place_workspace` needs for a box of d dimensions."""
    return (
        8 + BLOCK * (3 + 2 * d) + 7 * (d + 1) + (N_COSETS + 1) * sums_per_coset(d) + d * d
        + (MAX_KNOTS + 1) * d + d * d + d + separated_size(d)
    )


cdef void place_workspace(Workspace* workspace, int d, double* memory) noexcept nogil:
    """Point the workspace's arrays into `memory`, with the block aligned to 64 bytes."""
    workspace.block.log_weight = <double*> ((<uintptr_t> memory + 63) & ~(<uintptr_t> 63))
    workspace.block.tau = workspace.block.log_weight + BLOCK
    workspace.block.log_tau = workspace.block.tau + BLOCK
    workspace.block.whitened = workspace.block.log_tau + BLOCK
    workspace.block.point = workspace.block.whitened + d * BLOCK
    workspace.lower = workspace.block.point + d * BLOCK
    workspace.upper = workspace.lower + d
    workspace.anchor = workspace.lower + 2 * d
    workspace.unit = workspace.lower + 3 * d
    workspace.tilt = workspace.lower + 4 * d
    workspace.start = workspace.lower + 5 * d
    workspace.stride = workspace.lower + 6 * d + 1
    workspace.sums = workspace.stride + d + 1
    workspace.second = workspace.sums + (N_COSETS + 1) * sums_per_coset(d)
    workspace.knots = workspace.second + d * d
    workspace.steering = workspace.knots + (MAX_KNOTS + 1) * d
    workspace.drift = workspace.steering + d * d
    workspace.separated = workspace.drift + d


cdef inline double hash_to_uniform(int index) noexcept nogil:
    """Return a pseudo-random number in [0, 1) that depends only on `index`, by SplitMix64's mixer.
    """
    cdef uint64_t x = <uint64_t> (index + 1)
    x *= 0x9e3779b97f4a7c15ULL
    x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9ULL
    x = (x ^ (x >> 27)) * 0x94d049bb133111ebULL
    return <double> (x >> 32) / 4294967296.0


cdef void add_points(
    const Sampler* sampler, Workspace* workspace, int coset_size, bint is_doubling
) noexcept nogil:
    """Bring every coset to `coset_size` points, and add the new points to its sums.

    Coset c has the points whose index is c modulo N_COSETS. When the lattice doubles, the old
    points take the even indices, so the old cosets merge in pairs and the odd cosets are new.
    """
    cdef int coset, _, k, isa = active_isa(), d = sampler.d, n_sums = sums_per_coset(d)
    cdef double merged[N_COSETS]
    if is_doubling:
        for k in range(n_sums):
            for coset in range(N_COSETS // 2):
                merged[coset] = (
                    workspace.sums[coset * n_sums + k]
                    + workspace.sums[(coset + N_COSETS // 2) * n_sums + k]
                )
            for coset in range(N_COSETS):
                workspace.sums[coset * n_sums + k] = 0 if coset % 2 else merged[coset // 2]
    for coset in range(N_COSETS):
        if is_doubling and coset % 2 == 0:
            continue
        for k in range(d + 1):
            workspace.stride[k] = <double> (LATTICE_VECTOR[k] % coset_size) / coset_size
            workspace.start[k] = (
                hash_to_uniform(k) + <double> (coset * LATTICE_VECTOR[k]) / (coset_size * N_COSETS)
            )
        for _ in range(coset_size // BLOCK):
            draw_block[isa](sampler, workspace.start, workspace.stride, &workspace.block)
            add_block[isa](
                sampler, &workspace.block, workspace.sums + coset * n_sums, workspace.second
            )
            for k in range(d + 1):
                # Exact: 32 bits of fraction, 17 of integer.
                workspace.start[k] += BLOCK * workspace.stride[k]


cdef double standard_error(const double* sums, int d, int index) noexcept nogil:
    """Return the standard error of the mean sums[index] / sums[0], from the spread of the cosets.

    If `index` is 0, the result is the relative standard error of the probability.
    """
    cdef int coset, n_sums = sums_per_coset(d)
    cdef const double* total = sums + N_COSETS * n_sums
    cdef double residual_norm = 0, expected
    for coset in range(N_COSETS):
        expected = total[index] * (sums[coset * n_sums] / total[0] if index else 1.0 / N_COSETS)
        residual_norm = hypot(residual_norm, (sums[coset * n_sums + index] - expected) / total[0])
    return residual_norm * sqrt(N_COSETS / (N_COSETS - 1.0))


cdef double total_cosets(
    const Box* box, const SeparatedBox* separated, Wanted wanted, double df, double* sums
) noexcept nogil:
    """Add up the cosets in the last row of `sums`, and return the largest error of what is wanted.

    The probability's error is relative. A mean's is in standard deviations. A variance's is
    relative, and counts a quarter. Moments that do not exist are ignored.
    """
    cdef int coset, j, k, d = box.d, n_sums = sums_per_coset(d)
    cdef double* total = sums + N_COSETS * n_sums
    cdef double error, mean, second_moment, coordinate_error, moment_bound = tail_index(box, df)
    for j in range(n_sums):
        total[j] = 0
        for coset in range(N_COSETS):
            total[j] += sums[coset * n_sums + j]
    if not total[0] > 0:
        return INFINITY
    error = standard_error(sums, d, 0)
    if wanted == PROBABILITY:
        return STANDARD_ERRORS * error
    if wanted == MOMENTS:
        error = 0
    for k in range(d):
        mean = total[3 + k] / total[0]
        second_moment = total[3 + 2 * d + k] / total[0]
        if wanted != MOMENTS or moment_bound > 2 or is_bounded(box, separated.order[k]):
            coordinate_error = 0.25 * standard_error(sums, d, 3 + 2 * d + k) / second_moment
            if moment_bound > 1:
                coordinate_error = max(
                    coordinate_error, standard_error(sums, d, 3 + k) / sqrt(second_moment)
                )
        else:
            coordinate_error = (
                standard_error(sums, d, 3 + k) / (1 + fabs(mean)) if moment_bound > 1 else 0
            )
        if coordinate_error > error:
            error = coordinate_error
    return STANDARD_ERRORS * error


cdef double initial_mixing(const Box* box, double df) noexcept nogil:
    """Guess the mixing variable t from the coordinate whose interval is farthest from 0."""
    cdef int k
    cdef double distance = 0, sd
    for k in range(box.d):
        sd = sqrt(box.scale[k * box.d + k])
        distance = max(distance, box.lower[k] / sd, -box.upper[k] / sd)
    distance = min(distance, 1e280)
    if isinf(df):
        return min(1.0, MAX_NORMAL_DISTANCE / distance)
    return min(sqrt(df + 1) / hypot(sqrt(df + 1), distance), MAX_NORMAL_DISTANCE / distance)


cdef double log_mixing_density(double df, double mixing) noexcept nogil:
    """Return the log density of log t at t = mixing.

    Above FIXED_MIXING_DF, t is not sampled, so the result is instead Laplace's approximation of the
    log integral over log t.
    """
    cdef double log_t = log(mixing), half_df = 0.5 * df, log_kernel = log_t - 0.5 * expm1(2 * log_t)
    if fabs(log_t) < 1e-4:
        log_kernel = -log_t * log_t * (1 + log_t * (2. / 3 + log_t / 3))
    if df > FIXED_MIXING_DF:
        return df * log_kernel
    if df > 1000:
        return df * log_kernel + 0.5 * log(df / M_PI) - 1 / (6 * df)
    return df * log_kernel + log(2.0) + half_df * (log(half_df) - 1) - log_gamma(half_df)


cdef double centre_on_saddle(
    const Box* box, const SeparatedBox* separated, double mixing, Workspace* workspace,
    CentredMoments* out,
) noexcept nogil:
    """Choose the anchor at the saddle point, and put the limits relative to it in the workspace.

    Also sets out.anchor and out.unit. Returns the log of the factor that corrects the probability
    for intervals that had to be widened to MIN_WIDTH.
    """
    cdef int i, j, k, d = box.d
    cdef double unit, low, high, anchor, log_factor = 0
    for k in range(d):
        j = separated.order[k]
        unit = separated.sd[k] / mixing
        low, high = box.lower[j], box.upper[j]
        anchor = clip((separated.centre[k] + separated.mean_shift[k]) * unit, low, high)
        # This far in a tail the mass lies at the limit, which centre + shift would give inexactly.
        if fabs(separated.mean_shift[k]) > 1e4:
            anchor = low if separated.mean_shift[k] * unit > 0 else high
        out.anchor[j] = anchor
        if unit < 0:
            low, high = high, low
        workspace.lower[k] = -INFINITY if isinf(low) else max((low - anchor) / unit, -1e280)
        workspace.upper[k] = min((high - anchor) / unit, 1e290 if isinf(high) else 1e280)
        workspace.unit[k] = min(workspace.upper[k] - workspace.lower[k], 1.0)
        out.unit[j] = workspace.unit[k] * unit
        if workspace.unit[k] < MIN_WIDTH:
            workspace.lower[k] = 0
            workspace.upper[k] = MIN_WIDTH
            workspace.unit[k] = MIN_WIDTH
            out.anchor[j] = low
            out.unit[j] = high - low
            log_factor += log(high - low) - log(unit) - log(MIN_WIDTH)
        # The sampler takes the anchor whitened, which is a forward substitution.
        workspace.anchor[k] = anchor / unit
        for i in range(k):
            workspace.anchor[k] -= separated.factor[k * d + i] * workspace.anchor[i]
    return log_factor


cdef void set_proposal_centres(SeparatedBox* separated, Workspace* workspace) noexcept nogil:
    """Set the workspace's tilt, steering and drift, which give the centre of each proposal.

    The kernel measures the earlier draws from the anchor, so the drift corrects for the anchor.
    """
    cdef int j, k, d = separated.d
    allow_for_later_limits(separated)
    tilt_to_intercept(separated, workspace.tilt)
    for k in range(d):
        workspace.drift[k] = workspace.anchor[k]
        for j in range(k):
            workspace.steering[k * d + j] = separated.factor[k * d + j] + separated.gain[k * d + j]
            workspace.drift[k] -= separated.gain[k * d + j] * workspace.anchor[j]


cdef double typical_log_weight(Sampler* sampler, Workspace* workspace) noexcept nogil:
    """Return the largest log weight in a trial block, drawn with t fixed at its typical value."""
    cdef int k
    cdef double max_log_weight = -INFINITY
    sampler.n_segments = 0
    sampler.log_scale = 0
    for k in range(sampler.d + 1):
        workspace.start[k] = hash_to_uniform(k)
        workspace.stride[k] = hash_to_uniform(k + LATTICE_COORDINATES)
    draw_block[active_isa()](sampler, workspace.start, workspace.stride, &workspace.block)
    for k in range(BLOCK):
        max_log_weight = max(max_log_weight, workspace.block.log_weight[k])
    return max_log_weight


cdef void store_sampled_moments(
    const SeparatedBox* separated, const Workspace* workspace, CentredMoments* out
) noexcept nogil:
    """Divide the total sums by the total weight, and write the moments in the box's own order."""
    cdef int i, j, d = separated.d
    cdef const double* total = workspace.sums + N_COSETS * sums_per_coset(d)
    out.weight = total[1] / total[0]
    out.log_weight = total[2] / total[0]
    for i in range(d):
        out.first[separated.order[i]] = total[3 + i] / total[0]
        out.weighted_first[separated.order[i]] = total[3 + d + i] / total[0]
        for j in range(i + 1):
            out.second[separated.order[i] * d + separated.order[j]] = (
                workspace.second[i * d + j] / total[0]
            )
            out.second[separated.order[j] * d + separated.order[i]] = (
                workspace.second[i * d + j] / total[0]
            )


cdef void integrate_on_lattice(
    double df, const Box* box, Wanted wanted, double rtol, int fixed_points, double* scratch,
    CentredMoments* out,
) noexcept nogil:
    """Integrate over a box to within `rtol`, or until the work limit is reached.

    If fixed_points > 0, `rtol` is ignored. The number of points and the order of the variables are
    then fixed, so that the result is a continuous function of the box.
    """
    cdef Workspace workspace
    cdef SeparatedBox separated
    cdef Sampler sampler
    cdef Segment segments[MAX_KNOTS + 1]
    cdef int k, d = box.d, coset_size = MIN_COSET_SIZE
    cdef bint continuous = fixed_points > 0
    cdef double mixing_guess = initial_mixing(box, df), mixing, log_factor, squared_distance = 0
    cdef double work_per_point = 20 + 6 * d + d * d * (0.05 if wanted == PROBABILITY else 0.5)

    place_workspace(&workspace, d, scratch)
    place_separated(&separated, d, workspace.separated)
    separate_variables(&separated, box, mixing_guess, not continuous)
    mixing = typical_mixing(&separated, df, mixing_guess, continuous, workspace.tilt)
    # The best order depends on t, so reorder if the guess was far off.
    if not continuous and not 0.7 < mixing / mixing_guess < 1.4:
        separate_variables(&separated, box, mixing, True)
        mixing = typical_mixing(&separated, df, mixing, False, workspace.tilt)
    log_factor = centre_on_saddle(box, &separated, mixing, &workspace, out)
    set_proposal_centres(&separated, &workspace)
    for k in range(d):
        squared_distance += workspace.anchor[k] * workspace.anchor[k]

    sampler.d = d
    sampler.wanted = wanted
    sampler.df = df
    sampler.factor = separated.factor
    sampler.lower = workspace.lower
    sampler.upper = workspace.upper
    sampler.anchor = workspace.anchor
    sampler.unit = workspace.unit
    sampler.tilt = workspace.tilt
    sampler.steering = workspace.steering
    sampler.drift = workspace.drift
    sampler.sd = separated.proposal_sd
    sampler.rough = not continuous and rtol >= max(SINGLE_PRECISION_RTOL, 1e-6 * d)
    cdef double rounding_error = 2e-7 * d if sampler.rough else 1e-10
    sampler.log_scale = typical_log_weight(&sampler, &workspace)
    if df <= FIXED_MIXING_DF:
        sampler.spread = df * mixing * mixing + squared_distance
        propose_mixing(
            &separated, mixing, tail_index(box, df), continuous, &sampler, segments, workspace.knots
        )

    memset(workspace.sums, 0, (workspace.knots - workspace.sums) * sizeof(double))
    if continuous:
        coset_size = BLOCK
        while coset_size * N_COSETS < fixed_points and coset_size < LATTICE_MAX // N_COSETS:
            coset_size *= 2
    add_points(&sampler, &workspace, coset_size, False)
    while True:
        out.error = total_cosets(box, &separated, wanted, df, workspace.sums) + rounding_error
        out.work = work_per_point * coset_size * N_COSETS
        if (
            continuous or out.error <= rtol or coset_size == LATTICE_MAX // N_COSETS
            or 2 * out.work > WORK_LIMIT
        ):
            break
        coset_size *= 2
        add_points(&sampler, &workspace, coset_size, True)
    out.work += 10.0 * d * d * d

    out.mixing = mixing
    out.log_p = log_factor + sampler.log_scale - 0.5 * squared_distance + log(
        workspace.sums[N_COSETS * sums_per_coset(d)] / (coset_size * N_COSETS)
    )
    if not isinf(df):
        out.log_p += log_mixing_density(df, mixing)
    elif mixing < 1:
        # A normal's box was too far out, and was scaled towards 0 by `mixing`. Only the leading
        # term of log P can be scaled back.
        out.log_p = out.log_p / mixing / mixing
        out.mixing = 1
        if wanted != PROBABILITY:
            out.error = INFINITY
    if wanted != PROBABILITY:
        store_sampled_moments(&separated, &workspace, out)

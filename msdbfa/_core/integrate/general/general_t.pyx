"""Box probabilities and truncated moments of a multivariate t with a general scale matrix."""

import numpy as np

from libc.math cimport INFINITY, NAN, isinf, log

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.threads cimport run_interruptibly
from msdbfa._core.integrate.general.lattice cimport (
    integrate_on_lattice, lattice_max_dimension, lattice_scratch_size,
)
from msdbfa._core.integrate.general.quadrature cimport integrate_by_quadrature, prepare_law
from msdbfa._core.integrate.general.types cimport (
    MOMENTS, PROBABILITY, WEIGHTED, CentredMoments, clip, is_bounded, tail_index,
)

MAX_DIMENSION = lattice_max_dimension()

# Quadrature gains digits so cheaply that its tolerance is never looser than this.
cdef double MAX_QUADRATURE_RTOL = 1e-7


# The inputs and outputs of one call, which all threads share. BoxResult explains the outputs.
ctypedef struct Batch:
    Law law
    Wanted wanted
    int d, fixed_points
    Py_ssize_t n
    double rtol
    const double* lower
    const double* upper
    const double* scale
    double* scalars  # 4 x n: log P, error, E[W] and E[log W]
    double* mean
    double* weighted_mean
    double* second
    double* scratch  # scratch_size(d) doubles for each thread


cdef Py_ssize_t scratch_size(int d) noexcept nogil:
    """Return the number of doubles of scratch space that `integrate_box` needs in d dimensions."""
    return 7 * d + 2 * d * d + lattice_scratch_size(d)


cdef inline bint is_unlimited(const Box* box, int j) noexcept nogil:
    """Tell whether coordinate j has no finite limit."""
    return box.lower[j] == -INFINITY and box.upper[j] == INFINITY


cdef void regress_unlimited_coordinates(
    const Box* box, const int* order, int n_limited, double df, double* scratch, BoxResult* out
) noexcept nogil:
    """Fill in the moments of the coordinates without limits, from those of the limited ones.

    `order` lists the n_limited limited coordinates first. Given those, the others have a t law
    whose mean is linear in them, and whose scale grows with their Mahalanobis distance.
    """
    cdef int i, j, k, d = box.d
    cdef double* swept = scratch
    cdef double pivot, multiplier, total, inflation, mean_squared_distance = 0
    for i in range(d):
        for j in range(d):
            swept[i * d + j] = box.scale[order[i] * d + order[j]]
    # The sweep operator turns the scale [[A, B], [B', C]] into [[-A^-1, A^-1 B], [B' A^-1, C - B'
    # A^-1 B]], where A belongs to the limited coordinates.
    for k in range(n_limited):
        pivot = max(swept[k * d + k], 1e-17 * box.scale[order[k] * (d + 1)])
        for i in range(d):
            if i != k:
                multiplier = swept[i * d + k] / pivot
                for j in range(d):
                    swept[i * d + j] -= multiplier * swept[k * d + j]
                swept[i * d + k] = multiplier
        for j in range(d):
            swept[k * d + j] = swept[j * d + k]
        swept[k * d + k] = -1 / pivot
    for i in range(n_limited):
        for j in range(n_limited):
            mean_squared_distance -= swept[i * d + j] * out.second[order[i] * d + order[j]]
            mean_squared_distance -= swept[i * d + j] * out.mean[order[i]] * out.mean[order[j]]
    if not mean_squared_distance < INFINITY:
        mean_squared_distance = INFINITY
    inflation = 1 if isinf(df) else (df + mean_squared_distance) / (df + n_limited - 2)
    for i in range(n_limited, d):
        total = 0
        for k in range(n_limited):
            total += swept[i * d + k] * out.mean[order[k]]
        out.mean[order[i]] = total
        for j in range(i + 1):
            total = inflation * swept[i * d + j] if j >= n_limited and swept[i * d + j] != 0 else 0
            for k in range(n_limited):
                if swept[i * d + k] != 0:
                    total += swept[i * d + k] * out.second[order[j] * d + order[k]]
            out.second[order[i] * d + order[j]] = out.second[order[j] * d + order[i]] = total
        if inflation == INFINITY:
            out.second[order[i] * (d + 1)] = INFINITY


cdef void store_moments(
    const Box* box, const int* order, int n_integrated, const CentredMoments* centred,
    Wanted wanted, BoxResult* out,
) noexcept nogil:
    """Convert an integrator's centred moments to moments of X, and write them to `out`.

    Coordinate i of `centred` is coordinate order[i] of the box.
    """
    cdef int i, j, k, d = box.d
    cdef double value, anchor_i, anchor_j, unit_i, unit_j
    for i in range(n_integrated):
        k = order[i]
        out.mean[k] = clip(
            centred.anchor[i] + centred.unit[i] * centred.first[i], box.lower[k], box.upper[k]
        )
        anchor_i = centred.mixing * centred.anchor[i]
        unit_i = centred.mixing * centred.unit[i]
        for j in range(i + 1):
            value = centred.second[i * n_integrated + j]
            if wanted == MOMENTS:
                if not isinf(value):
                    value -= centred.first[i] * centred.first[j]
                value = (max(value, 0.0) if i == j else value) * centred.unit[i] * centred.unit[j]
            else:
                anchor_j = centred.mixing * centred.anchor[j]
                unit_j = centred.mixing * centred.unit[j]
                value = (
                    unit_i * (unit_j * value + anchor_j * centred.weighted_first[i])
                    + anchor_i * (unit_j * centred.weighted_first[j] + anchor_j * centred.weight)
                )
            out.second[k * d + order[j]] = out.second[order[j] * d + k] = value
        if wanted == WEIGHTED:
            out.weighted_mean[k] = (
                centred.mixing * (anchor_i * centred.weight + unit_i * centred.weighted_first[i])
            )
    if wanted == WEIGHTED:
        out.weight = centred.mixing * centred.mixing * centred.weight
        out.log_weight = 2 * log(centred.mixing) + centred.log_weight


cdef void mark_undefined_moments(
    const Box* box, double moment_bound, Wanted wanted, BoxResult* out
) noexcept nogil:
    """Put NaN where a moment is undefined, and infinity where a variance is infinite.

    `moment_bound` is the order from which moments of the unbounded coordinates are infinite.
    """
    cdef int i, j, d = box.d
    for i in range(d):
        if moment_bound <= (not is_bounded(box, i)):
            out.mean[i] = NAN
        if wanted == MOMENTS:
            for j in range(d):
                if moment_bound <= 2 - is_bounded(box, i) - is_bounded(box, j):
                    out.second[i * d + j] = INFINITY if i == j and moment_bound > 1 else NAN


cdef void store_nan_moments(int d, Wanted wanted, BoxResult* out) noexcept nogil:
    """Set all the wanted moments to NaN."""
    cdef int i
    out.weight = out.log_weight = NAN
    if wanted != PROBABILITY:
        for i in range(d * d):
            out.second[i] = out.mean[i // d] = NAN
            if wanted == WEIGHTED:
                out.weighted_mean[i // d] = NAN


cdef void integrate_box(
    const Law* law, const Box* box, Wanted wanted, double rtol, int fixed_points,
    double* scratch, BoxResult* out,
) noexcept nogil:
    """Write to `out` the probability of one box, and the moments that are wanted.

    Coordinates without limits are left out of the integral, unless WEIGHTED moments are wanted. Up
    to three remaining coordinates are integrated by quadrature, and more on a lattice. Limits that
    are NaN or in the wrong order give NaN.
    """
    cdef int i, j, d = box.d, n_integrated = 0, first_unlimited = d
    cdef int* order = <int*> scratch
    cdef double* lower = scratch + d
    cdef double* upper = lower + d
    cdef double* scale = upper + d
    cdef Box reduced
    cdef CentredMoments centred
    cdef bint has_zero_width = False
    centred.anchor = scale + d * d
    centred.unit = centred.anchor + d
    centred.first = centred.anchor + 2 * d
    centred.weighted_first = centred.anchor + 3 * d
    centred.second = centred.anchor + 4 * d
    scratch = centred.second + d * d
    out.log_p = out.error = 0
    out.work = 100 + d * d

    for j in range(d):
        if not box.lower[j] <= box.upper[j]:
            out.log_p = out.error = NAN
            store_nan_moments(d, wanted, out)
            return
        if box.lower[j] == box.upper[j]:
            has_zero_width = True
            out.log_p = -INFINITY
            if wanted == PROBABILITY or isinf(box.lower[j]):
                store_nan_moments(d, wanted, out)
                return
        if is_unlimited(box, j) and wanted != WEIGHTED:
            first_unlimited -= 1
            order[first_unlimited] = j
        else:
            order[n_integrated] = j
            lower[n_integrated] = box.lower[j]
            upper[n_integrated] = box.upper[j]
            n_integrated += 1
    for i in range(n_integrated):
        for j in range(n_integrated):
            scale[i * n_integrated + j] = box.scale[order[i] * d + order[j]]
    reduced.d = n_integrated
    reduced.lower = lower
    reduced.upper = upper
    reduced.scale = scale
    if n_integrated:
        if n_integrated <= 3:
            integrate_by_quadrature(law, &reduced, wanted, rtol, &centred)
        else:
            integrate_on_lattice(law.df, &reduced, wanted, rtol, fixed_points, scratch, &centred)
        out.log_p = -INFINITY if has_zero_width else 0 if centred.log_p > 0 else centred.log_p
        out.error = centred.error
        out.work += centred.work
    if wanted == PROBABILITY:
        return
    store_moments(box, order, n_integrated, &centred, wanted, out)
    if n_integrated < d:
        regress_unlimited_coordinates(box, order, n_integrated, law.df, scratch, out)
        out.work += <double> d * d * d
    mark_undefined_moments(box, tail_index(box, law.df), wanted, out)


cdef double integrate_row(void* context, Py_ssize_t row, int thread) noexcept nogil:
    """Integrate one row of the Batch that `context` points at, and return the cost in nanoseconds.
    """
    cdef const Batch* batch = <const Batch*> context
    cdef int j, n_limited = 0, d = batch.d
    cdef Box box = Box(d, batch.lower + row * d, batch.upper + row * d, batch.scale)
    cdef BoxResult result
    cdef double rtol = batch.rtol
    result.weight = result.log_weight = NAN
    if batch.wanted != PROBABILITY:
        result.mean = batch.mean + row * d
        result.second = batch.second + row * d * d
        result.weighted_mean = batch.weighted_mean + row * d
    for j in range(d):
        n_limited += not is_unlimited(&box, j)
    if n_limited <= 3 and batch.wanted != WEIGHTED:
        rtol = min(rtol, MAX_QUADRATURE_RTOL)
    integrate_box(&batch.law, &box, batch.wanted, rtol, batch.fixed_points,
                  batch.scratch + thread * scratch_size(d), &result)
    batch.scalars[row] = result.log_p
    batch.scalars[batch.n + row] = result.error
    batch.scalars[2 * batch.n + row] = result.weight
    batch.scalars[3 * batch.n + row] = result.log_weight
    return result.work


cdef tuple integrate_rows(
    lower, upper, scale, double df, double rtol, int n_threads, Wanted wanted, int fixed_points
):
    """Check the arguments, and integrate each row's box in parallel.

    Returns the arrays `scalars`, `mean`, `weighted_mean` and `second` that Batch describes.
    """
    n, d = lower.shape
    if not 1 <= d <= MAX_DIMENSION:
        raise ValueError(f"A general scale matrix needs 1 to {MAX_DIMENSION} dimensions; got {d}.")
    if not (df > 0 and rtol >= 0 and n_threads > 0):
        raise ValueError("df and n_threads must be positive, and rtol must not be negative.")
    n_moment_rows = 0 if wanted == PROBABILITY else n
    results = tuple(
        map(np.empty, [(4, n), (n_moment_rows, d), (n_moment_rows, d), (n_moment_rows, d, d)])
    )
    cdef Memory memory = Memory()
    cdef Batch batch
    batch.wanted = wanted
    batch.d = d
    batch.n = n
    batch.rtol = rtol
    batch.fixed_points = fixed_points
    batch.lower, batch.upper = doubles(lower, (n, d), "lower"), doubles(upper, (n, d), "upper")
    batch.scale = doubles(scale, (d, d), "scale")
    batch.scalars = output(results[0])
    batch.mean = output(results[1])
    batch.weighted_mean = output(results[2])
    batch.second = output(results[3])
    n_threads = min(n_threads, batch.n)
    batch.scratch = memory.take(n_threads * scratch_size(batch.d))
    prepare_law(&batch.law, df, batch.d)
    with nogil:
        run_interruptibly(integrate_row, &batch, 0, batch.n, n_threads)
    return results


def log_probability(lower, upper, scale, df, rtol, n_threads):
    """Return log P(lower < X < upper) for each row, and the estimated relative error of P."""
    scalars = integrate_rows(lower, upper, scale, df, rtol, n_threads, PROBABILITY, 0)[0]
    return scalars[0], scalars[1]


def moments(lower, upper, scale, df, rtol, n_threads):
    """Return the mean and covariance of X in each row's box, and their estimated error.

    An undefined moment is NaN and an infinite variance is inf. Where lower equals upper, the
    moments are those given that value.
    """
    scalars, mean, _, cov = integrate_rows(lower, upper, scale, df, rtol, n_threads, MOMENTS, 0)
    return mean, cov, scalars[1]


def weighted_moments(lower, upper, scale, df, rtol, n_threads, fixed_points=0):
    """Return log P, E[W], E[log W], E[X], E[W X], E[W X X'] and the error, for each row's box."""
    scalars, mean, weighted_mean, second = integrate_rows(
        lower, upper, scale, df, rtol, n_threads, WEIGHTED, fixed_points
    )
    return scalars[0], scalars[2], scalars[3], mean, weighted_mean, second, scalars[1]

"""Box probabilities and truncated moments of a multivariate t with a general scale matrix."""

import numpy as np

from libc.math cimport INFINITY, NAN, isinf, log

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.threads cimport run_interruptibly
from msdbfa._core.integrate.general.quadrature cimport integrate_by_quadrature, prepare_law
from msdbfa._core.integrate.general.types cimport (
    MOMENTS, PROBABILITY, WEIGHTED, Expectations, clip, is_bounded, tail_index,
)
from msdbfa._core.integrate.general.lattice cimport (
    integrate_on_lattice, lattice_max_dimension, lattice_scratch_size,
)

MAX_DIMENSION = lattice_max_dimension()

# Quadrature gains digits so cheaply that it never aims lower than this.
cdef double QUADRATURE_RTOL = 1e-7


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
    double* scratch  # of all the threads


cdef Py_ssize_t scratch_size(int d) noexcept nogil:
    return 7 * d + 2 * d * d + lattice_scratch_size(d)


cdef inline bint is_free(const Box* box, int j) noexcept nogil:
    return box.lower[j] == -INFINITY and box.upper[j] == INFINITY


cdef void regress_free_coordinates(
    const Box* box, const int* order, int kept, double df, double* scratch, BoxResult* out
) noexcept nogil:
    """Fill in the moments of the coordinates without limits, which follow `kept` in `order`.

    Given the others they are t, with a linear mean and a scale that grows with the distance.
    """
    cdef int i, j, k, d = box.d
    cdef double* swept = scratch  # ends as [[-A^-1, A^-1 B], [B' A^-1, C - B' A^-1 B]]
    cdef double pivot, total, inflation = 0
    for i in range(d):
        for j in range(d):
            swept[i * d + j] = box.scale[order[i] * d + order[j]]
    for k in range(kept):
        pivot = max(swept[k * d + k], 1e-17 * box.scale[order[k] * (d + 1)])
        for i in range(d):
            if i != k:
                total = swept[i * d + k] / pivot
                for j in range(d):
                    swept[i * d + j] -= total * swept[k * d + j]
                swept[i * d + k] = total
        for j in range(d):
            swept[k * d + j] = swept[j * d + k]
        swept[k * d + k] = -1 / pivot
    for i in range(kept):
        for j in range(kept):
            inflation -= swept[i * d + j] * out.second[order[i] * d + order[j]]
            inflation -= swept[i * d + j] * out.mean[order[i]] * out.mean[order[j]]
    if not inflation < INFINITY:
        inflation = INFINITY
    inflation = 1 if isinf(df) else (df + inflation) / (df + kept - 2)
    for i in range(kept, d):
        total = 0
        for k in range(kept):
            total += swept[i * d + k] * out.mean[order[k]]
        out.mean[order[i]] = total
        for j in range(i + 1):
            total = inflation * swept[i * d + j] if j >= kept and swept[i * d + j] != 0 else 0
            for k in range(kept):
                if swept[i * d + k] != 0:
                    total += swept[i * d + k] * out.second[order[j] * d + order[k]]
            out.second[order[i] * d + order[j]] = out.second[order[j] * d + order[i]] = total
        if inflation == INFINITY:
            out.second[order[i] * (d + 1)] = INFINITY


cdef void store_moments(
    const Box* box, const int* order, int kept, const Expectations* e, Wanted wanted,
    BoxResult* out,
) noexcept nogil:
    cdef int i, j, k, d = box.d
    cdef double value, at_i, at_j, unit_i, unit_j
    for i in range(kept):
        k = order[i]
        out.mean[k] = clip(e.anchor[i] + e.unit[i] * e.first[i], box.lower[k], box.upper[k])
        at_i, unit_i = e.mixing * e.anchor[i], e.mixing * e.unit[i]
        for j in range(i + 1):
            value = e.second[i * kept + j]
            if wanted == MOMENTS:
                if not isinf(value):
                    value -= e.first[i] * e.first[j]
                value = (max(value, 0.0) if i == j else value) * e.unit[i] * e.unit[j]
            else:
                at_j, unit_j = e.mixing * e.anchor[j], e.mixing * e.unit[j]
                value = (
                    unit_i * (unit_j * value + at_j * e.weighted_first[i])
                    + at_i * (unit_j * e.weighted_first[j] + at_j * e.weight)
                )
            out.second[k * d + order[j]] = out.second[order[j] * d + k] = value
        if wanted == WEIGHTED:
            out.weighted_mean[k] = e.mixing * (at_i * e.weight + unit_i * e.weighted_first[i])
    if wanted == WEIGHTED:
        out.weight = e.mixing * e.mixing * e.weight
        out.log_weight = 2 * log(e.mixing) + e.log_weight


cdef void mark_missing(const Box* box, double index, Wanted wanted, BoxResult* out) noexcept nogil:
    """Put NaN where a moment is undefined, and infinity where a variance is infinite."""
    cdef int i, j, d = box.d
    for i in range(d):
        if index <= (not is_bounded(box, i)):
            out.mean[i] = NAN
        if wanted == MOMENTS:
            for j in range(d):
                if index <= 2 - is_bounded(box, i) - is_bounded(box, j):
                    out.second[i * d + j] = INFINITY if i == j and index > 1 else NAN


cdef void store_nothing(int d, Wanted wanted, BoxResult* out) noexcept nogil:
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
    cdef int i, j, d = box.d, kept = 0, dropped = d
    cdef int* order = <int*> scratch
    cdef double* lower = scratch + d
    cdef double* upper = lower + d
    cdef double* scale = upper + d
    cdef Box reduced
    cdef Expectations e
    cdef bint flat = False
    e.anchor = scale + d * d
    e.unit, e.first, e.weighted_first = e.anchor + d, e.anchor + 2 * d, e.anchor + 3 * d
    e.second = e.anchor + 4 * d
    scratch = e.second + d * d
    out.log_p = out.error = 0
    out.work = 100 + d * d

    for j in range(d):
        if not box.lower[j] <= box.upper[j]:
            out.log_p = out.error = NAN
            store_nothing(d, wanted, out)
            return
        if box.lower[j] == box.upper[j]:
            flat, out.log_p = True, -INFINITY
            if wanted == PROBABILITY or isinf(box.lower[j]):
                store_nothing(d, wanted, out)
                return
        if is_free(box, j) and wanted != WEIGHTED:
            dropped -= 1
            order[dropped] = j
        else:
            order[kept], lower[kept], upper[kept] = j, box.lower[j], box.upper[j]
            kept += 1
    for i in range(kept):
        for j in range(kept):
            scale[i * kept + j] = box.scale[order[i] * d + order[j]]
    reduced.d, reduced.lower, reduced.upper, reduced.scale = kept, lower, upper, scale
    if kept:
        if kept <= 3:
            integrate_by_quadrature(law, &reduced, wanted, rtol, &e)
        else:
            integrate_on_lattice(law.df, &reduced, wanted, rtol, fixed_points, scratch, &e)
        out.log_p = -INFINITY if flat else 0 if e.log_p > 0 else e.log_p
        out.error = e.error
        out.work += e.work
    if wanted == PROBABILITY:
        return
    store_moments(box, order, kept, &e, wanted, out)
    if kept < d:
        regress_free_coordinates(box, order, kept, law.df, scratch, out)
        out.work += <double> d * d * d
    mark_missing(box, tail_index(box, law.df), wanted, out)


cdef double integrate_row(void* context, Py_ssize_t row, int thread) noexcept nogil:
    cdef const Batch* batch = <const Batch*> context
    cdef int j, limited = 0, d = batch.d
    cdef Box box = Box(d, batch.lower + row * d, batch.upper + row * d, batch.scale)
    cdef BoxResult result
    cdef double rtol = batch.rtol
    result.weight = result.log_weight = NAN
    if batch.wanted != PROBABILITY:
        result.mean, result.second = batch.mean + row * d, batch.second + row * d * d
        result.weighted_mean = batch.weighted_mean + row * d
    for j in range(d):
        limited += not is_free(&box, j)
    if limited <= 3 and batch.wanted != WEIGHTED:
        rtol = min(rtol, QUADRATURE_RTOL)
    integrate_box(&batch.law, &box, batch.wanted, rtol, batch.fixed_points,
                  batch.scratch + thread * scratch_size(d), &result)
    batch.scalars[row], batch.scalars[batch.n + row] = result.log_p, result.error
    batch.scalars[2 * batch.n + row] = result.weight
    batch.scalars[3 * batch.n + row] = result.log_weight
    return result.work


cdef tuple integrate_rows(
    lower, upper, scale, double df, double rtol, int n_threads, Wanted wanted, int fixed_points
):
    n, d = lower.shape
    if not 1 <= d <= MAX_DIMENSION:
        raise ValueError(f"A general scale matrix needs 1 to {MAX_DIMENSION} dimensions; got {d}.")
    if not (df > 0 and rtol >= 0 and n_threads > 0):
        raise ValueError("df and n_threads must be positive, and rtol must not be negative.")
    stored = 0 if wanted == PROBABILITY else n
    results = tuple(map(np.empty, [(4, n), (stored, d), (stored, d), (stored, d, d)]))
    cdef Memory memory = Memory()
    cdef Batch batch
    batch.wanted, batch.d, batch.n = wanted, d, n
    batch.rtol, batch.fixed_points = rtol, fixed_points
    batch.lower, batch.upper = doubles(lower, (n, d), "lower"), doubles(upper, (n, d), "upper")
    batch.scale = doubles(scale, (d, d), "scale")
    batch.scalars, batch.mean = output(results[0]), output(results[1])
    batch.weighted_mean, batch.second = output(results[2]), output(results[3])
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

"""Importance sampling over the factors at one t, on shifted copies of a fixed lattice.

The proposal is the Gaussian that expectation propagation has left in the box, given exponential
tails. The lattice is doubled until the spread of its copies meets the tolerance.
"""

from libc.math cimport floor, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

from msdbfa._core.common.matrices cimport dot, log_volume
from msdbfa._core.integrate.factor.sites cimport BATCH, COPIES
from msdbfa._core.integrate.factor.sums cimport add_node


cdef extern from "simd/general/lattice_tables.h" nogil:
    enum:
        LATTICE_COORDINATES
        LATTICE_MAX
    const int LATTICE_VECTOR[]

# x = LOGIT * logit(u) + LINEAR * (u - 1/2) is a little wider than the normal quantile of u.
cdef double LOGIT = 0.5, LINEAR = 0.6
cdef double STANDARD_ERRORS = 3.5
cdef double LOG_ROOT_2PI = 0.9189385332046727


cdef double copy_shift(const Box* box, Py_ssize_t coordinate, int copy) noexcept nogil:
    """Return a fixed, irregular number in (0, 1) that is never a lattice coordinate.

    It differs between the sections of one integral, so that their errors are independent.
    """
    cdef uint64_t key = COPIES * (coordinate + (<uint64_t> box.n_sampled << 32)) + copy
    cdef int _
    for _ in range(3):
        key = ((key + 1) ^ (key >> 29)) * 0x9E3779B97F4A7C15ULL
    return ((key >> 32) + 0.5) / 4294967296.0


cdef double draw(Box* box, double t, int copy, int first, int step, int size) noexcept nogil:
    """Fill a batch with lattice points first, first + step and so on, and their log weights.

    Returns the sum of the weights that the Gaussian itself would get.
    """
    cdef Py_ssize_t k, m, q = box.sites.q
    cdef double* x
    cdef double u[BATCH]
    cdef double slope[BATCH]
    cdef double depth[BATCH]
    cdef double start, stride
    cdef int i
    for i in range(BATCH):
        box.nodes[i], box.values[i], depth[i] = t, 0, 0
    for k in range(q):
        x = box.draws + k * BATCH
        stride = <double> LATTICE_VECTOR[k % LATTICE_COORDINATES] / size
        start = copy_shift(box, k, copy) + first * stride
        start -= floor(start)
        stride = step * stride - floor(step * stride)
        for i in range(BATCH):
            u[i] = start + i * stride
            u[i] -= <int> u[i]
            slope[i] = 1 / (u[i] * (1 - u[i]))
            x[i] = u[i] * u[i] * slope[i] - 1
            slope[i] = LOGIT * slope[i] + (LINEAR - 1)
        box.kernels.log1p_all(BATCH, x)
        box.kernels.log1p_all(BATCH, slope)
        for i in range(BATCH):
            x[i] = LOGIT * x[i] + LINEAR * (u[i] - 0.5)
            box.values[i] += slope[i] - LOG_ROOT_2PI
            depth[i] += 0.5 * x[i] * x[i]
    for m in range(q):
        for k in range(q):
            box.small[k] = box.axes[k * q + m]
        x = box.nodes + (m + 1) * BATCH
        box.kernels.combine(q, BATCH, box.draws, box.small, x)
        for i in range(BATCH):
            x[i] += box.section.w[m]
    for i in range(BATCH):
        depth[i] -= box.values[i]
    return box.kernels.decayed_sum(BATCH, depth, depth, 0)


cdef double weigh(
    Box* box, double t, double level, int copy, int first, int step, int size
) noexcept nogil:
    """Draw a batch, and leave its weights over exp(level) in box.values."""
    cdef double gaussian = draw(box, t, copy, first, step, size)
    cdef int i
    for i in range(BATCH):
        box.values[i] -= level
    box.kernels.integrand(&box.sites, BATCH, box.nodes, box.values)
    return gaussian


cdef double sum_of(const double* copies) noexcept nogil:
    cdef double total = 0
    cdef int copy
    for copy in range(COPIES):
        total += copies[copy]
    return total


cdef double spread(const double* top, const double* bottom) noexcept nogil:
    """Return the error of a ratio of sums over the copies, in several standard errors."""
    cdef double top_sum = sum_of(top), bottom_sum = sum_of(bottom), square = 0
    cdef int copy
    for copy in range(COPIES):
        square += (top[copy] - top_sum / bottom_sum * bottom[copy]) ** 2
    return STANDARD_ERRORS * sqrt(square * COPIES / (COPIES - 1)) / bottom_sum


cdef double relative_spread(const double* copies) noexcept nogil:
    """Return the relative error of a sum over the copies, in several standard errors."""
    cdef double ones[COPIES]
    cdef int copy
    for copy in range(COPIES):
        ones[copy] = 1
    return spread(copies, ones) * COPIES / sum_of(copies)


cdef void collect(Box* box, double t, double level, double log_unit, int size) noexcept nogil:
    cdef Py_ssize_t k, q = box.sites.q
    cdef double* w = box.small + 2 * (q + 1)
    cdef int copy, batch, i
    for copy in range(COPIES):
        for batch in range(size // BATCH):
            weigh(box, t, level, copy, batch * BATCH, 1, size)
            for i in range(BATCH):
                if box.values[i] > 1e-9:
                    for k in range(q):
                        w[k] = box.nodes[(k + 1) * BATCH + i]
                    add_node(box, t, w, log(box.values[i]) + log_unit)


cdef Estimate sample_section(
    Box* box, double t, double log_guess, double rtol, double work
) noexcept nogil:
    """Integrate over w at t, within about the given amount of work."""
    cdef Py_ssize_t i, k, p = box.sites.p, q = box.sites.q
    cdef double mass[COPIES]
    cdef double gaussian[COPIES]
    cdef double* x
    cdef double level = log_guess - log_volume(box.section.root, q)
    cdef double cost = COPIES * (p + 3 * q) * (1 + q / 20.0)
    cdef int copy, batch, size = BATCH, step = 1
    cdef Estimate out
    if box.collecting:
        cost = 5 * cost + COPIES * box.n_sums / 8.0
    memset(mass, 0, sizeof(mass))
    memset(gaussian, 0, sizeof(gaussian))
    memset(box.copy_sums, 0, 2 * q * COPIES * sizeof(double))
    while True:
        for copy in range(COPIES):
            for batch in range(size // (step * BATCH)):
                gaussian[copy] += weigh(
                    box, t, level, copy, step * (batch * BATCH + 1) - 1, step, size
                )
                mass[copy] += box.kernels.total(BATCH, box.values)
                for k in range(q if box.collecting else 0):
                    x = box.draws + k * BATCH
                    box.copy_sums[2 * k * COPIES + copy] += dot(box.values, x, BATCH)
                    for i in range(BATCH):
                        box.copy_sums[(2 * k + 1) * COPIES + copy] += box.values[i] * x[i] * x[i]
        out.error = spread(mass, gaussian) * sum_of(gaussian) / sum_of(mass)
        for k in range(2 * q if box.collecting else 0):
            out.error = max(out.error, spread(box.copy_sums + k * COPIES, mass) / (1 + 4 * (k % 2)))
        # The spread of a few points can miss a rare, heavy weight.
        out.error = max(out.error, 0.1 / size)
        if out.error <= rtol or size == LATTICE_MAX or 2 * size * cost > work:
            break
        size, step = 2 * size, 2
    box.work += size * cost
    out.log_value = log_guess + log(sum_of(mass) / sum_of(gaussian))
    if box.collecting:
        collect(box, t, level, log_guess - log(sum_of(gaussian)), size)
    return out

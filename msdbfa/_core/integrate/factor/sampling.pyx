"""Importance sampling over the factors at one t, on shifted copies of a fixed lattice.

The proposal is the Gaussian that expectation propagation has left in the state, but with
exponential tails. The lattice is doubled until the spread of its copies meets the tolerance.
"""

from libc.math cimport floor, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

from msdbfa._core.common.matrices cimport dot, log_det_inverse
from msdbfa._core.integrate.factor.sites cimport BATCH, N_COPIES
from msdbfa._core.integrate.factor.sums cimport add_node


cdef extern from "simd/general/lattice_tables.h" nogil:
    enum:
        LATTICE_COORDINATES
        LATTICE_MAX
    const int LATTICE_VECTOR[]

# The proposal's quantile function is x = LOGIT_SCALE * logit(u) + LINEAR_SCALE * (u - 1/2), which
# is a little wider than the standard normal's.
cdef double LOGIT_SCALE = 0.5, LINEAR_SCALE = 0.6
cdef double STANDARD_ERRORS = 3.5  # a reported error is this many standard errors
cdef double LOG_SQRT_2PI = 0.9189385332046727


cdef double copy_shift(const IntegralState* state, Py_ssize_t coordinate, int copy) noexcept nogil:
    """Return the shift of one coordinate in one copy of the points: a hash that lies in (0, 1).

    The shift is never a lattice coordinate. It differs between the sections of one integral, so
    that their errors are independent.
    """
    cdef uint64_t key = N_COPIES * (coordinate + (<uint64_t> state.n_sampled_sections << 32)) + copy
    cdef int _
    for _ in range(3):
        key = ((key + 1) ^ (key >> 29)) * 0x9E3779B97F4A7C15ULL
    return ((key >> 32) + 0.5) / 4294967296.0


cdef double draw_batch(
    IntegralState* state, double t, int copy, int first, int step, int n_points
) noexcept nogil:
    """Fill state.nodes with the points first, first + step, ... of one copy of the lattice.

    state.values receives the log of 1 / proposal density, with the normal's constant. Returns the
    sum of the importance weights that the fitted Gaussian would get as the integrand.
    """
    cdef Py_ssize_t k, m, q = state.sites.q
    cdef double* x
    cdef double u[BATCH]
    cdef double jacobian[BATCH]
    cdef double minus_log_weight[BATCH]
    cdef double start, increment
    cdef int i
    for i in range(BATCH):
        state.nodes[i] = t
        state.values[i] = 0
        minus_log_weight[i] = 0
    for k in range(q):
        x = state.draws + k * BATCH
        increment = <double> LATTICE_VECTOR[k % LATTICE_COORDINATES] / n_points
        start = copy_shift(state, k, copy) + first * increment
        start -= floor(start)
        increment = step * increment - floor(step * increment)
        for i in range(BATCH):
            u[i] = start + i * increment
            u[i] -= <int> u[i]
            jacobian[i] = 1 / (u[i] * (1 - u[i]))
            # Both are stored less 1, so that log1p gives logit(u) and log dx/du.
            x[i] = u[i] * u[i] * jacobian[i] - 1
            jacobian[i] = LOGIT_SCALE * jacobian[i] + (LINEAR_SCALE - 1)
        state.kernels.log1p_all(BATCH, x)
        state.kernels.log1p_all(BATCH, jacobian)
        for i in range(BATCH):
            x[i] = LOGIT_SCALE * x[i] + LINEAR_SCALE * (u[i] - 0.5)
            state.values[i] += jacobian[i] - LOG_SQRT_2PI
            minus_log_weight[i] += 0.5 * x[i] * x[i]
    # Map the draws to w, along the Gaussian's axes.
    for m in range(q):
        for k in range(q):
            state.factor_scratch[k] = state.axes[k * q + m]
        x = state.nodes + (m + 1) * BATCH
        state.kernels.combine(q, BATCH, state.draws, state.factor_scratch, x)
        for i in range(BATCH):
            x[i] += state.section_peak.w[m]
    for i in range(BATCH):
        minus_log_weight[i] -= state.values[i]
    return state.kernels.decayed_sum(BATCH, minus_log_weight, minus_log_weight, 0)


cdef double weigh_batch(
    IntegralState* state, double t, double log_unit, int copy, int first, int step, int n_points
) noexcept nogil:
    """Draw a batch, and leave its importance weights, divided by exp(log_unit), in state.values.

    Returns the sum of the weights that the fitted Gaussian would get as the integrand.
    """
    cdef double gaussian_mass = draw_batch(state, t, copy, first, step, n_points)
    cdef int i
    for i in range(BATCH):
        state.values[i] -= log_unit
    state.kernels.integrand(&state.sites, BATCH, state.nodes, state.values)
    return gaussian_mass


cdef double sum_over_copies(const double* values) noexcept nogil:
    """Return the sum of N_COPIES values."""
    cdef double total = 0
    cdef int copy
    for copy in range(N_COPIES):
        total += values[copy]
    return total


cdef double ratio_error(const double* numerators, const double* denominators) noexcept nogil:
    """Return STANDARD_ERRORS times the standard error of a ratio of two sums over the copies."""
    cdef double numerator = sum_over_copies(numerators)
    cdef double denominator = sum_over_copies(denominators)
    cdef double sum_of_squares = 0
    cdef int copy
    for copy in range(N_COPIES):
        sum_of_squares += (numerators[copy] - numerator / denominator * denominators[copy]) ** 2
    return STANDARD_ERRORS * sqrt(sum_of_squares * N_COPIES / (N_COPIES - 1)) / denominator


cdef double relative_error_of_sum(const double* values) noexcept nogil:
    """Return STANDARD_ERRORS times the relative standard error of a sum over the copies."""
    cdef double ones[N_COPIES]
    cdef int copy
    for copy in range(N_COPIES):
        ones[copy] = 1
    return ratio_error(values, ones) * N_COPIES / sum_over_copies(values)


cdef void add_sampled_moments(
    IntegralState* state, double t, double log_unit, double log_normaliser, int n_points
) noexcept nogil:
    """Draw all the points again, and add those of non-negligible weight to the moment sums.

    A point's weight is that of `weigh_batch` with `log_unit`, times exp(log_normaliser).
    """
    cdef Py_ssize_t k, q = state.sites.q
    cdef double* w = state.factor_scratch + 2 * (q + 1)
    cdef int copy, batch, i
    for copy in range(N_COPIES):
        for batch in range(n_points // BATCH):
            weigh_batch(state, t, log_unit, copy, batch * BATCH, 1, n_points)
            for i in range(BATCH):
                if state.values[i] > 1e-9:
                    for k in range(q):
                        w[k] = state.nodes[(k + 1) * BATCH + i]
                    add_node(state, t, w, log(state.values[i]) + log_normaliser)


cdef Estimate sample_on_lattice(
    IntegralState* state, double t, double log_guess, double rtol, double max_work
) noexcept nogil:
    """Integrate over w at t, to within rtol or until about `max_work` is spent.

    `propagate` must have just run, and `log_guess` is its estimate. The result is the ratio of the
    integrand's weights to the fitted Gaussian's, whose integral is known, so that much of the
    sampling error cancels.
    """
    cdef Py_ssize_t i, k, p = state.sites.p, q = state.sites.q
    cdef double mass[N_COPIES]
    cdef double gaussian_mass[N_COPIES]
    cdef double* x
    cdef double log_unit = log_guess - log_det_inverse(state.section_peak.root, q)
    cdef double work_per_point = N_COPIES * (p + 3 * q) * (1 + q / 20.0)
    cdef int copy, batch, n_points = BATCH, step = 1
    cdef Estimate out
    if state.collecting:
        work_per_point = 5 * work_per_point + N_COPIES * state.n_sums / 8.0
    memset(mass, 0, sizeof(mass))
    memset(gaussian_mass, 0, sizeof(gaussian_mass))
    memset(state.copy_sums, 0, 2 * q * N_COPIES * sizeof(double))
    while True:
        for copy in range(N_COPIES):
            for batch in range(n_points // (step * BATCH)):
                gaussian_mass[copy] += weigh_batch(
                    state, t, log_unit, copy, step * (batch * BATCH + 1) - 1, step, n_points
                )
                mass[copy] += state.kernels.total(BATCH, state.values)
                for k in range(q if state.collecting else 0):
                    x = state.draws + k * BATCH
                    state.copy_sums[2 * k * N_COPIES + copy] += dot(state.values, x, BATCH)
                    for i in range(BATCH):
                        state.copy_sums[(2 * k + 1) * N_COPIES + copy] += (
                            state.values[i] * x[i] * x[i]
                        )
        out.error = (
            ratio_error(mass, gaussian_mass) * sum_over_copies(gaussian_mass)
            / sum_over_copies(mass)
        )
        # With moments, the errors of the draws' means count too, and a fifth of those of their
        # squares.
        for k in range(2 * q if state.collecting else 0):
            out.error = max(
                out.error, ratio_error(state.copy_sums + k * N_COPIES, mass) / (1 + 4 * (k % 2))
            )
        # The spread of a few points can miss a rare, heavy weight.
        out.error = max(out.error, 0.1 / n_points)
        if out.error <= rtol or n_points == LATTICE_MAX or 2 * n_points * work_per_point > max_work:
            break
        # The doubled lattice has the old points at its even indices, so only the odd ones are
        # drawn.
        n_points = 2 * n_points
        step = 2
    state.work += n_points * work_per_point
    out.log_value = log_guess + log(sum_over_copies(mass) / sum_over_copies(gaussian_mass))
    if state.collecting:
        add_sampled_moments(
            state, t, log_unit, log_guess - log(sum_over_copies(gaussian_mass)), n_points
        )
    return out

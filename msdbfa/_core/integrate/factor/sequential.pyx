"""Sequential importance sampling of one-sided sites at one t, guided by expectation propagation.

The sites are taken in turn. Each site's Gaussian approximation is removed, its variable is drawn
within its limit, and the Gaussian of the factors is conditioned on that draw. So a sharp limit is
integrated exactly, and the weights vary only as far as the sites interact.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.string cimport memset

from msdbfa._core.common.matrices cimport dot, log_det_inverse, total
from msdbfa._core.common.runtime cimport active_isa
from msdbfa._core.integrate.factor.sampling cimport copy_shift, relative_error_of_sum
from msdbfa._core.integrate.factor.sites cimport N_COPIES, STEP_HEADER_SIZE


cdef extern from "simd/factor/sequential.h" nogil:
    enum:
        POINTS_PER_COPY
    ctypedef struct step_t:
        double limit, precision, pull, variance, unit, generator
        double shift[N_COPIES]
    ctypedef void (*sequence_kernel)(
        const double*, Py_ssize_t, Py_ssize_t, int, double, double*, double*
    ) noexcept nogil
    sequence_kernel weigh_sequences[3]

cdef enum:
    N_GENERATORS = 54  # one for each prime below 256; later sites, which matter least, reuse them

cdef double GENERATORS[N_GENERATORS]  # of the Kronecker sequence that gives the points
# A limit that is this many standard deviations away cuts off under 2e-8, and is ignored.
cdef double MAX_LIMIT_DISTANCE = 5.5
# Divided by the points in a copy, this is the error that a rare, heavy weight may add unseen.
cdef double MISSED_WEIGHT = 0.01
cdef double STEP_WORK = 2  # the cost of one site at one point, in evaluations of a site
cdef int MAX_POINTS = 1 << 20  # in one copy


cdef void tabulate_generators():
    """Fill GENERATORS with the fractional parts of the square roots of the primes."""
    primes = [n for n in range(2, 256) if all(n % k for k in range(2, n))]
    for k, root in enumerate(np.sqrt(primes)):
        GENERATORS[k] = root % 1


tabulate_generators()


cdef void score_sites(IntegralState* state, double t, double* scores) noexcept nogil:
    """Score how far from Gaussian each site is. A site whose limit is too far to matter gets -1."""
    cdef Py_ssize_t j, q = state.sites.q, stride = state.sites.stride
    cdef double* prior_variance = state.site_scratch
    cdef double* posterior_variance = state.site_scratch + stride
    cdef double precision, cavity_variance, factor_fraction
    state.kernels.squares(q, stride, state.sites.slopes, prior_variance)
    state.kernels.squares(q, stride, state.axis_slopes, posterior_variance)
    for j in range(state.sites.p):
        precision = state.site_precision[j]
        cavity_variance = posterior_variance[j] / max(1e-14, 1 - precision * posterior_variance[j])
        factor_fraction = cavity_variance / (1 + cavity_variance)
        # The site's third cumulant grows with the fraction of its variance that comes from the
        # factors, and with the curvature of log Phi.
        scores[j] = max(
            0.0,
            factor_fraction * sqrt(factor_fraction) * precision
            / (1 - factor_fraction + precision * factor_fraction),
        )
        if (
            state.sites.upper[j] * t
            - state.centres[j] > MAX_LIMIT_DISTANCE * sqrt(1 + prior_variance[j])
        ):
            scores[j] = -1


cdef double plan_step(IntegralState* state, double t, Py_ssize_t j, double* record) noexcept nogil:
    """Write site j's step to `record`, and condition the factors' covariance on the site's
    variable.

    The covariance is in state.matrix_scratch. A record is a step_t, then the site's slope and its
    gain, which is how the factors' mean responds to the draw. Returns the log of the factor that
    the step contributes to every weight.
    """
    cdef Py_ssize_t k, m, q = state.sites.q
    cdef step_t* step = <step_t*> record
    cdef double* slope = record + STEP_HEADER_SIZE
    cdef double* gain = slope + q
    cdef double variance, cavity_fraction, downdate
    for k in range(q):
        slope[k] = state.axis_slopes[k * state.sites.stride + j]
    for k in range(q):
        gain[k] = dot(state.matrix_scratch + k * q, slope, q)
    variance = max(0.0, dot(slope, gain, q))
    step.precision = state.site_precision[j]
    step.limit = state.sites.upper[j] * t - state.centres[j]
    step.pull = state.site_shift[j] - step.precision * state.centres[j]
    # The fraction of the precision of the site's centre that remains without its Gaussian site.
    cavity_fraction = max(1e-14, 1 - step.precision * variance)
    step.variance = variance / cavity_fraction
    step.unit = 1 / sqrt(1 + step.variance)
    downdate = (1 - step.precision) / (cavity_fraction + variance)
    for k in range(q):
        for m in range(q):
            state.matrix_scratch[k * q + m] -= downdate * gain[k] * gain[m]
    for k in range(q):
        gain[k] /= cavity_fraction
    return -0.5 * log(cavity_fraction)


cdef Py_ssize_t plan_steps(IntegralState* state, double t, double* log_factor) noexcept nogil:
    """Fill state.steps, starting with the least Gaussian site, and return the number of steps.

    Each step's constant contribution to the log weights is added to `log_factor`.
    """
    cdef Py_ssize_t j, n, best, p = state.sites.p, q = state.sites.q
    cdef double* scores = state.site_scratch + 2 * state.sites.stride
    cdef double* record = state.steps
    cdef int copy
    score_sites(state, t, scores)
    memset(state.matrix_scratch, 0, q * q * sizeof(double))
    for j in range(q):
        state.matrix_scratch[j * q + j] = 1
    for n in range(p):
        best = 0
        for j in range(p):
            if scores[j] > scores[best]:
                best = j
        if not scores[best] >= 0:
            return n
        scores[best] = -1
        log_factor[0] += plan_step(state, t, best, record)
        (<step_t*> record).generator = GENERATORS[n % N_GENERATORS]
        for copy in range(N_COPIES):
            (<step_t*> record).shift[copy] = copy_shift(state, n, copy)
        record += STEP_HEADER_SIZE + 2 * q
    return p


cdef Estimate sample_sequentially(
    IntegralState* state, double t, double log_guess, double rtol, double max_work
) noexcept nogil:
    """Integrate over w at t, to within rtol or until about `max_work` is spent.

    `propagate` must have just run, and `log_guess` is its estimate of the log integral.
    """
    cdef Py_ssize_t q = state.sites.q
    cdef double* w = state.section_peak.w
    cdef double log_factor = (
        log_det_inverse(state.section_peak.root, q) - 0.5 * dot(w, w, q) - log_guess
    )
    cdef Py_ssize_t n_steps = plan_steps(state, t, &log_factor)
    cdef double work_per_point = N_COPIES * (1 + n_steps) * (STEP_WORK + q / 10.0)
    cdef double masses[N_COPIES]
    cdef int n_done = 0, n_points = POINTS_PER_COPY
    cdef Estimate out
    memset(masses, 0, sizeof(masses))
    while True:
        while n_done < n_points:
            weigh_sequences[active_isa()](
                state.steps, n_steps, q, n_done, log_factor, state.draws, masses
            )
            n_done += POINTS_PER_COPY
        out.error = max(relative_error_of_sum(masses), MISSED_WEIGHT / n_done)
        n_points = n_done + max(<int> POINTS_PER_COPY, n_done // 2)
        if out.error <= rtol or n_points > MAX_POINTS or n_points * work_per_point > max_work:
            break
    state.work += n_done * work_per_point
    out.log_value = log_guess + log(total(masses, N_COPIES) / (N_COPIES * n_done))
    return out

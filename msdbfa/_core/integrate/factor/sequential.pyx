"""Sequential importance sampling of one-sided sites at one t, guided by expectation propagation.

The sites are taken in turn. Each one's Gaussian stand-in is taken out, its variable is drawn
within its limit, and the Gaussian of the factors is conditioned on that draw. So a sharp limit
is integrated exactly, and the weights vary only as far as the sites interact.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.string cimport memset

from msdbfa._core.common.matrices cimport dot, log_volume, total
from msdbfa._core.common.runtime cimport active_isa
from msdbfa._core.integrate.factor.sampling cimport copy_shift, relative_spread
from msdbfa._core.integrate.factor.sites cimport COPIES, STEP_HEAD


cdef extern from "simd/factor/sequential.h" nogil:
    enum:
        POINTS_PER_COPY
    ctypedef struct step_t:
        double limit, precision, pull, variance, unit, generator
        double shift[COPIES]
    ctypedef void (*sequence_kernel)(
        const double*, Py_ssize_t, Py_ssize_t, int, double, double*, double*
    ) noexcept nogil
    sequence_kernel weigh_sequences[3]

cdef enum:
    N_GENERATORS = 54  # the primes below 256; later sites, which matter least, use them again

cdef double GENERATORS[N_GENERATORS]
cdef double OUT_OF_REACH = 5.5  # deviations: a limit so far away cuts off under 2e-8
cdef double MISSED_WEIGHT = 0.01  # over the points of a copy: what a rare, heavy weight may add
cdef double STEP_WORK = 2  # for one site at one point, in evaluations of a site
cdef int MAX_POINTS = 1 << 20  # of one copy


cdef void tabulate():
    primes = [n for n in range(2, 256) if all(n % k for k in range(2, n))]
    for k, root in enumerate(np.sqrt(primes)):
        GENERATORS[k] = root % 1


tabulate()


cdef void rate_sites(Box* box, double t, double* scores) noexcept nogil:
    """Score how far from Gaussian each site is, or give it -1 if it is out of reach."""
    cdef Py_ssize_t j, q = box.sites.q, stride = box.sites.stride
    cdef double* prior = box.spare
    cdef double* posterior = box.spare + stride
    cdef double precision, variance, share
    box.kernels.squares(q, stride, box.sites.slopes, prior)
    box.kernels.squares(q, stride, box.turned, posterior)
    for j in range(box.sites.p):
        precision = box.site_precision[j]
        variance = posterior[j] / max(1e-14, 1 - precision * posterior[j])
        share = variance / (1 + variance)
        # The site's third cumulant grows with that share and with the curvature of log Phi.
        scores[j] = max(0.0, share * sqrt(share) * precision / (1 - share + precision * share))
        if box.sites.upper[j] * t - box.centres[j] > OUT_OF_REACH * sqrt(1 + prior[j]):
            scores[j] = -1


cdef double plan_step(Box* box, double t, Py_ssize_t j, double* place) noexcept nogil:
    """Write site j's step, and condition the covariance in box.square on its variable.

    Returns the log of the factor that the step gives to every weight.
    """
    cdef Py_ssize_t k, m, q = box.sites.q
    cdef step_t* step = <step_t*> place
    cdef double* slope = place + STEP_HEAD
    cdef double* gain = slope + q
    cdef double variance, left, shrink
    for k in range(q):
        slope[k] = box.turned[k * box.sites.stride + j]
    for k in range(q):
        gain[k] = dot(box.square + k * q, slope, q)
    variance = max(0.0, dot(slope, gain, q))
    step.precision = box.site_precision[j]
    step.limit = box.sites.upper[j] * t - box.centres[j]
    step.pull = box.site_shift[j] - step.precision * box.centres[j]
    left = max(1e-14, 1 - step.precision * variance)
    step.variance = variance / left
    step.unit = 1 / sqrt(1 + step.variance)
    shrink = (1 - step.precision) / (left + variance)
    for k in range(q):
        for m in range(q):
            box.square[k * q + m] -= shrink * gain[k] * gain[m]
    for k in range(q):
        gain[k] /= left
    return -0.5 * log(left)


cdef Py_ssize_t plan_steps(Box* box, double t, double* log_factor) noexcept nogil:
    """Fill box.steps, the least Gaussian site first, and count them."""
    cdef Py_ssize_t j, n, best, p = box.sites.p, q = box.sites.q
    cdef double* scores = box.spare + 2 * box.sites.stride
    cdef double* place = box.steps
    cdef int copy
    rate_sites(box, t, scores)
    memset(box.square, 0, q * q * sizeof(double))
    for j in range(q):
        box.square[j * q + j] = 1
    for n in range(p):
        best = 0
        for j in range(p):
            if scores[j] > scores[best]:
                best = j
        if not scores[best] >= 0:
            return n
        scores[best] = -1
        log_factor[0] += plan_step(box, t, best, place)
        (<step_t*> place).generator = GENERATORS[n % N_GENERATORS]
        for copy in range(COPIES):
            (<step_t*> place).shift[copy] = copy_shift(box, n, copy)
        place += STEP_HEAD + 2 * q
    return p


cdef Estimate sample_sequentially(
    Box* box, double t, double log_guess, double rtol, double work
) noexcept nogil:
    """Integrate over w at t, within about the given work. `propagate` must have just run."""
    cdef Py_ssize_t q = box.sites.q
    cdef double* w = box.section.w
    cdef double log_factor = log_volume(box.section.root, q) - 0.5 * dot(w, w, q) - log_guess
    cdef Py_ssize_t n_steps = plan_steps(box, t, &log_factor)
    cdef double cost = COPIES * (1 + n_steps) * (STEP_WORK + q / 10.0)
    cdef double masses[COPIES]
    cdef int done = 0, size = POINTS_PER_COPY
    cdef Estimate out
    memset(masses, 0, sizeof(masses))
    while True:
        while done < size:
            weigh_sequences[active_isa()](
                box.steps, n_steps, q, done, log_factor, box.draws, masses
            )
            done += POINTS_PER_COPY
        out.error = max(relative_spread(masses), MISSED_WEIGHT / done)
        size = done + max(<int> POINTS_PER_COPY, done // 2)
        if out.error <= rtol or size > MAX_POINTS or size * cost > work:
            break
    box.work += done * cost
    out.log_value = log_guess + log(total(masses, COPIES) / (COPIES * done))
    return out

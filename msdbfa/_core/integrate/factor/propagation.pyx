"""Expectation propagation over the factors at one t: the way for many factors.

Each site is replaced by exp(shift y - precision y^2 / 2), where y = slopes . w. The second-order
term of the expansion in the sites' third and fourth cumulants (Opper, Paquet and Winther, 2013)
corrects the result, and its size gives the error estimate.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.matrices cimport cholesky, dot, log_volume, solve_lower, solve_upper
from msdbfa._core.integrate.factor.sites cimport PROBABILITY, whiten

cdef int MAX_SWEEPS = 60
cdef int MAX_CORRECTED_SITES = 128


# Each site's view of y, given all the other sites. The arrays are rows of box.spare.
cdef struct Cavity:
    double* mean
    double* variance
    double* unit  # 1 / sqrt(1 + variance)


cdef void start_propagation(Box* box) noexcept nogil:
    """Start from each site's Taylor expansion at the peak, where box.at must have been found."""
    cdef Py_ssize_t j
    for j in range(box.sites.stride):
        box.site_precision[j] = box.at.curvature[j]
        box.site_shift[j] = box.at.mean[j] + box.at.curvature[j] * box.centres[j]
        box.site_limit[j] = box.at.limit[j]
    box.site_t, box.corrected_t = box.peak.t, 0


cdef double fit_gaussian(Box* box, double t, const Cavity* cavity) noexcept nogil:
    """Combine the sites into box.section, find each one's moments, and return the log integral."""
    cdef Py_ssize_t j, q = box.sites.q, stride = box.sites.stride
    cdef double* w = box.section.w
    cdef double* gain = box.spare + 3 * stride
    cdef double* energy = box.spare + 4 * stride
    cdef double pull, variance
    box.work += stride * (6 + q * q / 8.0) + q * q * q / 4.0
    box.kernels.gram(&box.sites, box.site_precision, box.section.root)
    cholesky(box.section.root, q, q, 1)
    box.kernels.dots(q, stride, box.sites.slopes, box.site_shift, w)
    solve_lower(box.section.root, q, q, w)
    solve_upper(box.section.root, q, q, w)
    box.kernels.combine(q, stride, box.sites.slopes, w, box.centres)
    whiten(box, box.section.root)
    box.kernels.squares(q, stride, box.turned, cavity.variance)
    for j in range(stride):
        variance = cavity.variance[j] / max(1e-14, 1 - box.site_precision[j] * cavity.variance[j])
        pull = box.site_shift[j] - box.site_precision[j] * box.centres[j]
        cavity.variance[j] = variance
        cavity.mean[j] = box.centres[j] - variance * pull
        gain[j] = box.site_precision[j] * variance
        energy[j] = variance * pull * pull
    for j in range(stride):
        cavity.unit[j] = 1 / sqrt(1 + cavity.variance[j])
    return (
        box.kernels.moments(&box.sites, t, cavity.mean, cavity.unit, &box.at)
        + 0.5 * (box.kernels.log1p_all(stride, gain) + box.kernels.total(stride, energy))
        + log_volume(box.section.root, q) - 0.5 * dot(w, w, q)
    )


cdef double propose_sites(
    Box* box, const Cavity* cavity, double* precisions, double* shifts
) noexcept nogil:
    """Match each site's moments; return the squared distance from the present Gaussian."""
    cdef Py_ssize_t j, stride = box.sites.stride
    cdef double* distance = box.spare + 5 * stride
    cdef double variance, pull, mean, spread, change
    for j in range(stride):
        variance, pull = cavity.variance[j], box.at.mean[j] * cavity.unit[j]
        mean = cavity.mean[j] + variance * pull
        precisions[j] = box.at.curvature[j] / (1 + variance * box.at.variance[j])
        shifts[j] = pull + precisions[j] * mean
    for j in range(stride):
        spread = cavity.variance[j] / (1 + cavity.variance[j] * box.site_precision[j])
        change = precisions[j] - box.site_precision[j]
        pull = shifts[j] - box.site_shift[j] - change * box.centres[j]
        distance[j] = spread * (pull * pull + 0.5 * spread * change * change)
    return box.kernels.total(stride, distance)


cdef void find_cumulants(
    Box* box, double t, const Cavity* cavity, double* third, double* fourth
) noexcept nogil:
    """Find the standardised cumulants of each y, as differences of the variance of e."""
    cdef Py_ssize_t j, side, stride = box.sites.stride
    cdef double* moved = box.spare + 5 * stride
    cdef double* variance = box.depths
    cdef double step = 0.2, share
    memcpy(variance, box.at.variance, stride * sizeof(double))
    for side in range(2):
        for j in range(stride):
            moved[j] = cavity.mean[j] + (2 * side - 1) * step / cavity.unit[j]
        box.kernels.moments(&box.sites, t, moved, cavity.unit, &box.at)
        memcpy(fourth if side else third, box.at.variance, stride * sizeof(double))
    for j in range(stride):
        share = cavity.variance[j] / (1 + cavity.variance[j] * variance[j])
        third[j], fourth[j] = (
            (fourth[j] - third[j]) / (2 * step) * share * sqrt(share),
            (fourth[j] + third[j] - 2 * variance[j]) / (step * step) * share * share,
        )


cdef void correct(Box* box, double t, const Cavity* cavity) noexcept nogil:
    """Sum over pairs of sites. Of many sites, a sample that favours large ones is paired."""
    cdef Py_ssize_t i, j, k, q = box.sites.q, stride = box.sites.stride
    cdef double* third = box.spare + 3 * stride
    cdef double* fourth = box.spare + 4 * stride
    cdef double* correlation = box.spare + 5 * stride
    cdef double* unit = box.depths
    cdef double terms[3]
    cdef double cubic = 0, quartic = 0, size = 0, total = 0, due = 0.5, chance = 1
    box.work += min(box.sites.p, MAX_CORRECTED_SITES) * stride * (1 + q / 8.0) / 4
    find_cumulants(box, t, cavity, third, fourth)
    box.kernels.squares(q, stride, box.turned, unit)
    for j in range(stride):
        unit[j] = 1 / sqrt(unit[j] + 1e-200)
        total += fabs(third[j]) + fabs(fourth[j])
    for i in range(box.sites.p):
        if box.sites.p > MAX_CORRECTED_SITES:
            chance = min(1.0, MAX_CORRECTED_SITES * (fabs(third[i]) + fabs(fourth[i])) / total)
        due += chance
        if not (due >= 1 and total > 0):
            continue
        due -= 1
        for k in range(q):
            box.small[k] = box.turned[k * stride + i] * unit[i]
        box.kernels.combine(q, stride, box.turned, box.small, correlation)
        for j in range(stride):
            correlation[j] *= unit[j]
        correlation[i] = 0
        box.kernels.pair_terms(stride, correlation, third, fourth, terms)
        cubic += third[i] * terms[0] / (12 * chance)
        quartic += fourth[i] * terms[1] / (48 * chance)
        size += fabs(third[i]) * terms[2] / (12 * chance)
    box.correction = Estimate(cubic + quartic, 0.3 * size + fabs(quartic))
    box.corrected_t = t


cdef void propagate(Box* box, double t, double rtol, Estimate* out) noexcept nogil:
    """Integrate over w at t. Leaves the Gaussian's mean in box.section, and its axes in the box."""
    cdef Py_ssize_t j, stride = box.sites.stride
    cdef Cavity cavity = Cavity(box.spare, box.spare + stride, box.spare + 2 * stride)
    cdef double* precisions = box.spare + 3 * stride
    cdef double* shifts = box.spare + 4 * stride
    cdef double damping = 1, distance = INFINITY, before
    # The integral is stationary in the sites, and moments are not.
    cdef double goal = 0.05 * rtol if box.wanted == PROBABILITY else 0.1 * rtol * rtol
    cdef int sweep
    for j in range(stride):  # each site moves with its limit
        box.site_shift[j] += box.site_precision[j] * box.site_limit[j] * (t / box.site_t - 1)
    for sweep in range(MAX_SWEEPS):
        out.log_value = fit_gaussian(box, t, &cavity)
        before, distance = distance, propose_sites(box, &cavity, precisions, shifts)
        if not distance > max(goal, 1e-15 * fabs(out.log_value)) or sweep == MAX_SWEEPS - 1:
            break
        if distance > 0.7 * before and sweep > 1:
            damping = max(0.7 * damping, 0.15)
        for j in range(stride):
            box.site_precision[j] += damping * (precisions[j] - box.site_precision[j])
            box.site_shift[j] += damping * (shifts[j] - box.site_shift[j])
    memcpy(box.site_limit, box.at.limit, stride * sizeof(double))
    box.site_t = t
    # The correction changes slowly with t.
    if not 0.6 * t < box.corrected_t < 1.6 * t:
        correct(box, t, &cavity)
    out.log_value += box.correction.log_value
    out.error = distance + box.correction.error

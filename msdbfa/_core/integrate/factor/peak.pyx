"""The maximum of a factor integrand, by damped Newton steps. Its logarithm is concave in (t, w)."""

from libc.math cimport INFINITY, exp, expm1, fabs, hypot, log, log1p, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.matrices cimport cholesky, dot, solve_lower, solve_upper
from msdbfa._core.integrate.factor.sites cimport Peak

cdef int MAX_EVALUATIONS = 150


cdef double log_t_density(double df, double log_t) noexcept nogil:
    """Return the log density of log t, less its value at 0."""
    if df == INFINITY:
        return 0
    if fabs(log_t) < 1e-4:
        return -df * log_t * log_t * (1 + log_t * (2.0 / 3 + log_t / 3))
    return df * (log_t - 0.5 * expm1(2 * log_t))


cdef double height_at(Box* box, const Sites* sites, double t, const double* w) noexcept nogil:
    box.work += 4 * sites.stride + 40
    box.kernels.combine(sites.q, sites.stride, sites.slopes, w, box.centres)
    return box.kernels.moments(sites, t, box.centres, NULL, &box.at) - 0.5 * dot(w, w, sites.q)


cdef void differentiate(
    Box* box, const Sites* sites, const double* w, Py_ssize_t n_free, double* root, double* gradient
) noexcept nogil:
    """Find the gradient in w, and factor the curvature in its first n_free coordinates."""
    cdef Py_ssize_t k
    box.kernels.dots(sites.q, sites.stride, sites.slopes, box.at.mean, gradient)
    for k in range(sites.q):
        gradient[k] -= w[k]
    if n_free:
        box.kernels.gram(sites, box.at.curvature, root)
        cholesky(root, n_free, sites.q, 1)


cdef inline bint is_settled(double gain, double steepness, double height) noexcept nogil:
    # Next to a sharp limit the curvature is huge and hides a slope that goes on, so a small
    # Newton gain is not enough. The steepness bounds the gain that remains.
    return (gain < 2e-3 and steepness < 0.2) or not gain > 4e-16 * (1 + fabs(height))


cdef inline double shorter(double length, double gain, double change) noexcept nogil:
    """Return the step length to try after one that changed the height by too little."""
    cdef double vertex = 0.5 * gain * length / (gain * length - change)
    return length * (vertex if vertex > 0.2 else 0.2)


cdef double climb(
    Box* box, const Sites* sites, double t, double* w, Py_ssize_t n_free, double* root,
    double* gradient,
) noexcept nogil:
    """Maximise over the first n_free coordinates of w, in place, and return the height."""
    cdef Py_ssize_t k, q = sites.q
    cdef double* step = box.small
    cdef double* trial = box.small + q
    cdef double height = height_at(box, sites, t, w), gain, length, reached
    cdef int evaluations = 0
    while True:
        differentiate(box, sites, w, n_free, root, gradient)
        memcpy(step, gradient, n_free * sizeof(double))
        solve_lower(root, n_free, q, step)
        gain = dot(step, step, n_free)
        if is_settled(gain, dot(gradient, gradient, n_free), height):
            return height
        solve_upper(root, n_free, q, step)
        length = 1
        while True:
            for k in range(q):
                trial[k] = w[k] + length * step[k] if k < n_free else w[k]
            reached = height_at(box, sites, t, trial)
            evaluations += 1
            if reached >= height + 1e-4 * length * gain:
                break
            if evaluations > MAX_EVALUATIONS:
                return height_at(box, sites, t, w)
            length = shorter(length, gain, reached - height)
        height = reached
        memcpy(w, trial, q * sizeof(double))


cdef double first_log_t(Box* box) noexcept nogil:
    """Return a log t at which no limit excludes the origin by very much."""
    cdef Py_ssize_t j
    cdef double worst = 0
    for j in range(box.sites.p):
        worst = max(worst, -box.sites.upper[j])
        if box.sites.two_sided:
            worst = max(worst, box.sites.lower[j])
    if worst * worst < 4 * box.df + 100:
        return 0
    return max(-700.0, -log(hypot(1, worst / sqrt(4 * box.df + 100))))


cdef void find_peak(Box* box) noexcept nogil:
    """Fill box.peak, and leave the sites' moments there in box.at."""
    cdef Peak* peak = &box.peak
    cdef const Sites* sites = &box.sites
    cdef Py_ssize_t k, q = sites.q
    cdef double* step = box.small
    cdef double* trial = box.small + q
    cdef double df = box.df, slope, bend, floor, steepness, gain, growth, length, log_t, reached
    cdef int evaluations = 0
    memset(peak.w, 0, q * sizeof(double))
    if df == INFINITY:
        memset(peak.drift, 0, q * sizeof(double))
        peak.log_t, peak.t, peak.shape = 0, 1, INFINITY
        peak.height = climb(box, sites, 1, peak.w, q, peak.root, box.small + 2 * q)
        return

    peak.log_t = first_log_t(box)
    peak.t = exp(peak.log_t)
    peak.height = height_at(box, sites, peak.t, peak.w) + log_t_density(df, peak.log_t)
    while True:
        differentiate(box, sites, peak.w, q, peak.root, step)
        slope = box.kernels.total(sites.stride, box.at.stretch) - df * expm1(2 * peak.log_t)
        floor = df * (1 + peak.t * peak.t)
        steepness = dot(step, step, q) + slope * slope / floor
        box.kernels.dots(q, sites.stride, sites.slopes, box.at.cross, peak.drift)
        solve_lower(peak.root, q, q, step)
        solve_lower(peak.root, q, q, peak.drift)
        bend = box.kernels.total(sites.stride, box.at.bend) - dot(peak.drift, peak.drift, q)
        bend = floor + max(0.0, bend)
        slope += dot(peak.drift, step, q)
        growth = slope / bend
        gain = dot(step, step, q) + slope * growth
        solve_upper(peak.root, q, q, peak.drift)
        peak.shape = 0.5 * bend
        if is_settled(gain, steepness, peak.height) or evaluations > MAX_EVALUATIONS:
            return
        solve_upper(peak.root, q, q, step)
        length = min(1.0, -0.9 / growth) if growth < 0 else 1.0
        while True:
            for k in range(q):
                trial[k] = peak.w[k] + length * (step[k] + growth * peak.drift[k])
            log_t = max(-700.0, peak.log_t + log1p(length * growth))
            reached = height_at(box, sites, exp(log_t), trial) + log_t_density(df, log_t)
            evaluations += 1
            if reached >= peak.height + 1e-4 * length * gain:
                break
            if evaluations > MAX_EVALUATIONS:
                height_at(box, sites, peak.t, peak.w)
                return
            length = shorter(length, gain, reached - peak.height)
        peak.log_t, peak.t, peak.height = log_t, exp(log_t), reached
        memcpy(peak.w, trial, q * sizeof(double))


cdef void find_section_peak(Box* box, double log_t) noexcept nogil:
    """Fill box.section with the maximum over w at one t, starting from the ridge of box.peak."""
    cdef Peak* section = &box.section
    cdef Py_ssize_t k, q = box.sites.q
    cdef double growth = min(10.0, expm1(log_t - box.peak.log_t))
    for k in range(q):
        section.w[k] = box.peak.w[k] + growth * box.peak.drift[k]
    section.log_t, section.t, section.shape = log_t, exp(log_t), INFINITY
    section.height = climb(
        box, &box.sites, section.t, section.w, q, section.root, box.small + 2 * q
    )

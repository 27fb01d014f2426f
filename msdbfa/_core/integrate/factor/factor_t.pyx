"""Box probabilities and truncated moments of a multivariate t whose scale has factor form."""

import numpy as np

from libc.math cimport INFINITY, fabs

from msdbfa._core.integrate.factor.integral cimport integrate, refine
from msdbfa._core.integrate.factor.rows cimport open_boxes, run_rows
from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.integrate.factor.sites cimport (
    BOX_MOMENTS, PROBABILITY, Box, Estimate, Wanted, pad_sites, padded,
)

cdef double WORK_LIMIT = 1e8


cdef struct Task:
    Py_ssize_t d, q
    double df, rtol
    const double* lower
    const double* upper
    const double* loc
    const double* loadings
    const double* deviation  # the root of the noise
    double* log_probability
    double* error
    double* mean
    double* cov


cdef inline double signed_deviation(const Task* task, Py_ssize_t row, Py_ssize_t j) noexcept nogil:
    """Return a coordinate's unit, mirrored if need be so that a lone limit is an upper one."""
    return -task.deviation[j] if task.upper[row * task.d + j] == INFINITY else task.deviation[j]


cdef inline double standardise(double limit, double loc, double unit) noexcept nogil:
    if fabs(limit) == INFINITY:
        return limit / unit
    return min(max((limit - loc) / unit, -1e305), 1e305)


cdef bint set_sites(Box* box, const Task* task, Py_ssize_t row) noexcept nogil:
    """Bring a row to the standard form. False means that its box is empty."""
    cdef const double* lower = task.lower + row * task.d
    cdef const double* upper = task.upper + row * task.d
    cdef Py_ssize_t i = 0, j, k, n_sites = 0
    cdef bint keep_all = box.wanted == BOX_MOMENTS
    cdef double unit, first, second
    box.sites.two_sided = False
    for j in range(task.d):
        if not lower[j] < upper[j]:
            return False
        n_sites += keep_all or lower[j] > -INFINITY or upper[j] < INFINITY
        box.sites.two_sided |= lower[j] > -INFINITY and upper[j] < INFINITY
    box.sites.p, box.sites.stride, box.df = n_sites, padded(n_sites), task.df
    for j in range(task.d):
        if keep_all or lower[j] > -INFINITY or upper[j] < INFINITY:
            unit = signed_deviation(task, row, j)
            first = standardise(lower[j], task.loc[j], unit)
            second = standardise(upper[j], task.loc[j], unit)
            box.sites.lower[i], box.sites.upper[i] = min(first, second), max(first, second)
            box.sites.width[i] = INFINITY
            if lower[j] > -INFINITY and upper[j] < INFINITY:
                box.sites.width[i] = max(standardise(upper[j], lower[j], unit), 1e-300)
            for k in range(task.q):
                box.sites.slopes[k * box.sites.stride + i] = task.loadings[j * task.q + k] / unit
            i += 1
    pad_sites(&box.sites)
    return True


cdef void write_moments(Box* box, const Task* task, Py_ssize_t row) noexcept nogil:
    cdef Py_ssize_t i, j, d = task.d, stride = box.sites.stride
    cdef double* first = box.site_sums
    cdef double* unit = box.spare
    cdef double* cov = task.cov + row * d * d
    for i in range(d):
        first[i] /= box.sums[0]
        unit[i] = signed_deviation(task, row, i) / box.peak.t
        task.mean[row * d + i] = task.loc[i] + unit[i] * (box.origin[i] + first[i])
        for j in range(i + 1):
            cov[i * d + j] = cov[j * d + i] = (
                box.site_sums[(i + 1) * stride + j] / box.sums[0] - first[i] * first[j]
            ) * unit[i] * unit[j]


cdef void integrate_row(Box* box, Py_ssize_t row, const void* shared) noexcept nogil:
    cdef const Task* task = <const Task*> shared
    cdef Estimate estimate
    if not set_sites(box, task, row):
        task.log_probability[row] = -INFINITY
    elif box.sites.p:
        estimate = refine(box, integrate(box, task.rtol, WORK_LIMIT), task.rtol, WORK_LIMIT)
        task.log_probability[row] = 0 if estimate.log_value > 0 else estimate.log_value
        task.error[row] = estimate.error
        if box.wanted == BOX_MOMENTS:
            write_moments(box, task, row)


cdef tuple run(
    Task* task, Wanted wanted, lower, upper, loc, loadings, noise, double df, double rtol,
    int n_threads,
):
    """Check the arguments, fill in the task's inputs, and return (log probability, error)."""
    if not (df > 0 and rtol > 0 and (noise > 0).all()):
        raise ValueError("df, rtol and noise must be positive.")
    n, d = upper.shape
    deviation, log_probabilities, errors = np.sqrt(noise), np.zeros(n), np.zeros(n)
    task.d, task.q, task.df, task.rtol = d, loadings.shape[1], df, rtol
    task.lower, task.upper = doubles(lower, (n, d), "lower"), doubles(upper, (n, d), "upper")
    task.loc, task.deviation = doubles(loc, (d,), "loc"), doubles(deviation, (d,), "noise")
    task.loadings = doubles(loadings, (d, task.q), "loadings")
    task.log_probability, task.error = output(log_probabilities), output(errors)
    cdef Memory memory = Memory()
    if n and d:
        n_threads = min(n_threads, n)
        run_rows(integrate_row, task, n, open_boxes(d, task.q, wanted, n_threads, memory),
                 n_threads)
    return log_probabilities, errors


def log_probability(lower, upper, loc, loadings, noise, df, rtol, n_threads):
    """Return log P(lower < X < upper) for each row, and the estimated relative error of P."""
    cdef Task task
    return run(&task, PROBABILITY, lower, upper, loc, loadings, noise, df, rtol, n_threads)


def moments(lower, upper, loc, loadings, noise, df, rtol, n_threads):
    """Return the mean and covariance of X in each row's box, and their estimated error.

    An empty box gives NaN. A moment that does not exist gets a meaningless value.
    """
    cdef Task task
    n, d = upper.shape
    mean, cov = np.full((n, d), np.nan), np.full((n, d, d), np.nan)
    task.mean, task.cov = output(mean), output(cov)
    _, errors = run(&task, BOX_MOMENTS, lower, upper, loc, loadings, noise, df, rtol, n_threads)
    return mean, cov, errors

"""The SDB skew-t density and its latent means, for one component, to a stated tolerance.

Completing the square in the factors z turns a row into the standard form of `sites`, with
df + p degrees of freedom: t = shrink t' and z = mean t + inverse(root') w. NaN marks a missing
value. With four or more factors, a tolerance below 1e-3 counts as 1e-3.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, exp, fabs, isnan, log, log1p, sqrt

from msdbfa._core.integrate.factor.gauss cimport MAX_PRODUCT_FACTORS
from msdbfa._core.integrate.factor.grid cimport GridRows, integrate_on_grid
from msdbfa._core.integrate.factor.integral cimport integrate, refine
from msdbfa._core.integrate.factor.rows cimport open_boxes, run_rows
from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.matrices cimport cholesky, dot, log_volume, solve_lower, solve_upper, total
from msdbfa._core.integrate.factor.sites cimport (
    INVERSE_MOMENTS, PROBABILITY, Box, Estimate, Wanted, pad_sites, padded, whiten,
)
from msdbfa._core.common.special cimport log_t_mass, stirling_remainder

cdef double WORK_LIMIT = 6e7
cdef double SAMPLING_LIMIT = 1e7


cdef struct Task:
    Py_ssize_t p, q
    double df
    const double* X
    const double* rtol
    const double* loc
    const double* loadings  # (p, q), over omega = sqrt(noise + skewness^2)
    const double* inverse_omega
    const double* log_omega
    const double* alpha
    double* log_density
    double* error
    double* scores  # E[z / t]
    double* inverse_t  # E[1 / t]


cdef inline double* completed_root(Box* box) noexcept nogil:
    return box.frame


cdef inline double* completed_mean(Box* box) noexcept nogil:
    return box.frame + box.sites.q * box.sites.q


cdef void set_slopes(Box* box, const Task* task, const double* x, Py_ssize_t seen) noexcept nogil:
    """Prepare all that depends only on which values of the row are observed."""
    cdef Py_ssize_t i = 0, j, k, q = task.q, stride = padded(seen)
    cdef double* ones = box.spare
    cdef double half = 0.5 * task.df, constant = seen * (log(2) - 0.5 * log(2 * M_PI))
    box.sites.p, box.sites.stride, box.df = seen, stride, task.df + seen
    for j in range(task.p):
        if not isnan(x[j]):
            constant -= task.log_omega[j]
            for k in range(q):
                box.sites.slopes[k * stride + i] = task.loadings[j * q + k]
            i += 1
    pad_sites(&box.sites)
    for i in range(stride):
        ones[i] = 1
    box.kernels.gram(&box.sites, ones, completed_root(box))
    cholesky(completed_root(box), q, q, 1)
    constant += log_volume(completed_root(box), q)
    whiten(box, completed_root(box))
    i = 0
    for j in range(task.p):
        if not isnan(x[j]):
            for k in range(q):
                box.sites.slopes[k * stride + i] = task.alpha[j] * box.turned[k * stride + i]
            i += 1
    if task.df < INFINITY:
        constant += (
            (half + 0.5 * seen - 0.5) * log1p(seen / task.df) - 0.5 * seen
            + stirling_remainder(half + 0.5 * seen) - stirling_remainder(half)
        )
    box.frame_constant = constant


cdef double set_limits(Box* box, const Task* task, const double* x, double* shrink) noexcept nogil:
    """Set the row's limits and mean * shrink; return the log of 2^p times its t density."""
    cdef Py_ssize_t i = 0, j, k, q = task.q
    cdef double* mean = completed_mean(box)
    cdef double* residual = box.sites.upper
    cdef double size = 1, distance, log_kernel, stretch, inverse_size
    for j in range(task.p):
        if not isnan(x[j]):
            residual[i] = min(max((x[j] - task.loc[j]) * task.inverse_omega[j], -1e300), 1e300)
            size = max(size, fabs(residual[i]))
            i += 1
    if size < 1e100:  # otherwise residuals are in units of `size`, so that squares stay finite
        size = 1
    inverse_size = 1 / size
    for k in range(q):
        mean[k] = 0
    i = 0
    for j in range(task.p):
        if not isnan(x[j]):
            residual[i] *= inverse_size
            for k in range(q):
                mean[k] += task.loadings[j * q + k] * residual[i]
            i += 1
    solve_lower(completed_root(box), q, q, mean)
    solve_upper(completed_root(box), q, q, mean)
    distance = dot(mean, mean, q)
    i = 0
    for j in range(task.p):
        if not isnan(x[j]):
            residual[i] -= dot(task.loadings + j * q, mean, q)
            distance += residual[i] * residual[i]
            residual[i] *= task.alpha[j]
            i += 1

    if task.df == INFINITY:
        stretch, log_kernel = size, -0.5 * distance * size * size
    elif size == 1:
        stretch = sqrt(box.df / (task.df + distance))
        log_kernel = -0.5 * box.df * log1p(distance / task.df)
    else:
        distance += task.df / size / size
        stretch = sqrt(box.df / distance)
        log_kernel = -box.df * (log(size) + 0.5 * (log(distance) - log(task.df)))
    shrink[0] = stretch / size
    for i in range(box.sites.p):
        residual[i] *= stretch
    for k in range(q):
        mean[k] *= stretch
    return box.frame_constant + log_kernel


cdef void write_inverse_moments(
    Box* box, const Task* task, Py_ssize_t row, double shrink
) noexcept nogil:
    cdef Py_ssize_t k, q = task.q
    solve_upper(completed_root(box), q, q, box.sums + 2)
    task.inverse_t[row] = box.sums[1] / box.sums[0] / shrink
    for k in range(q):
        task.scores[row * q + k] = (completed_mean(box)[k] + box.sums[2 + k] / box.sums[0]) / shrink


cdef void integrate_row(Box* box, Py_ssize_t row, const void* shared) noexcept nogil:
    cdef const Task* task = <const Task*> shared
    cdef const double* x = task.X + row * task.p
    cdef Py_ssize_t j, seen = 0
    cdef double shrink, log_front, rtol = task.rtol[row]
    cdef Estimate estimate
    if task.error[row] < INFINITY:  # the grid has done it
        return
    task.error[row] = 0
    for j in range(task.p):
        seen += not isnan(x[j])
    if not seen:  # the outputs already hold the prior's values
        return
    if seen < task.p or box.sites.p < task.p:
        set_slopes(box, task, x, seen)
    log_front = set_limits(box, task, x, &shrink)
    if task.q > MAX_PRODUCT_FACTORS:
        rtol = max(rtol, 1e-3)
    estimate = integrate(box, rtol, WORK_LIMIT)
    # Sampling is costly, so it is kept for errors that are large beside the log density too.
    rtol = max(rtol, 1e-3 * max(1.0, 0.5 * fabs(log_front + estimate.log_value)))
    estimate = refine(box, estimate, rtol, SAMPLING_LIMIT)
    task.log_density[row] = log_front + estimate.log_value
    task.error[row] = estimate.error
    if box.wanted == INVERSE_MOMENTS:
        write_inverse_moments(box, task, row, shrink)


cdef double set_complete_row(Box* box, Py_ssize_t row, const void* task) noexcept nogil:
    cdef double shrink
    return set_limits(box, <const Task*> task, (<const Task*> task).X + row * box.sites.p, &shrink)


cdef int integrate_complete_rows(Task* task, Py_ssize_t n, Box** boxes, int n_threads) except -1:
    """Offer the grid the rows without holes, which share their slopes."""
    cdef GridRows rows = GridRows(
        n, boxes, set_complete_row, task, task.rtol, task.log_density, task.error
    )
    cdef Py_ssize_t row
    cdef int thread
    for thread in range(n_threads):
        set_slopes(boxes[thread], task, task.loc, task.p)
    for row in range(n):
        if not isnan(total(task.X + row * task.p, task.p)):
            task.error[row] = NAN
    return integrate_on_grid(&rows, n_threads)


cdef tuple run(
    Task* task, Wanted wanted, X, loc, skewness, loadings, noise, double df, rtol, int n_threads
):
    """Check the arguments, fill in the task's inputs, and return (log density, error)."""
    n, p = X.shape
    if not p == len(loc) == len(skewness) == len(loadings) == len(noise):
        raise ValueError(f"loc, skewness, loadings and noise must each have length {p}.")
    if not (df > 0 and np.all(noise > 0) and np.all(rtol > 0)):
        raise ValueError("df, noise and rtol must be positive.")
    deviation = np.sqrt(noise)
    omega = np.hypot(deviation, skewness)
    scaled = np.ascontiguousarray(loadings / omega[:, None])
    by_variable = np.array([loc, 1 / omega, np.log(omega), skewness / deviation])
    log_densities, errors = np.zeros(n), np.zeros(n)
    task.p, task.q, task.df = p, loadings.shape[1], df
    task.X, task.rtol = doubles(X, (n, p), "X"), doubles(rtol, (n,), "rtol")
    task.loadings, task.loc = output(scaled), output(by_variable)
    task.inverse_omega, task.log_omega = task.loc + task.p, task.loc + 2 * task.p
    task.alpha = task.loc + 3 * task.p
    task.log_density, task.error = output(log_densities), output(errors)
    if not (n and p):
        return log_densities, errors
    n_threads = min(n_threads, n)
    cdef Memory memory = Memory()
    cdef Box** boxes = open_boxes(p, task.q, wanted, n_threads, memory)
    errors.fill(INFINITY)
    if wanted == PROBABILITY:
        integrate_complete_rows(task, n, boxes, n_threads)
    run_rows(integrate_row, task, n, boxes, n_threads)
    return log_densities, errors


cdef double prior_inverse_t(double df) noexcept:
    """Return E[1 / t]."""
    if df == INFINITY:
        return 1
    return exp(log_t_mass(df, -1)) if df > 1 else INFINITY


def log_density(X, loc, skewness, loadings, noise, df, rtol, n_threads):
    """Return each row's log density, and an estimate of its absolute error."""
    cdef Task task
    return run(&task, PROBABILITY, X, loc, skewness, loadings, noise, df, rtol, n_threads)


def latent_means(X, loc, skewness, loadings, noise, df, rtol, n_threads):
    """Return E[z / t] and E[1 / t] for each row. The latter is inf where it does not exist."""
    cdef Task task
    scores = np.zeros((len(X), loadings.shape[1]))
    inverse_t = np.full(len(X), prior_inverse_t(df))
    task.scores, task.inverse_t = output(scores), output(inverse_t)
    run(&task, INVERSE_MOMENTS, X, loc, skewness, loadings, noise, df, rtol, n_threads)
    return scores, inverse_t

"""Box probabilities and truncated moments of a multivariate t whose scale has factor form."""

import numpy as np

from libc.math cimport INFINITY, fabs

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.integrate.factor.integral cimport integrate, refine
from msdbfa._core.integrate.factor.rows cimport allocate_states, run_rows
from msdbfa._core.integrate.factor.sites cimport (
    BOX_MOMENTS, PROBABILITY, Estimate, IntegralState, Wanted, pad_sites, padded_length,
)

cdef double WORK_LIMIT = 1e8  # for one row, in evaluations of one site at one node


# The inputs and outputs of one call, which all threads share. X has d coordinates and q factors.
cdef struct Task:
    Py_ssize_t d, q
    double df, rtol
    const double* lower
    const double* upper
    const double* loc
    const double* loadings
    const double* noise_sd  # the square root of the noise variance
    double* log_probability
    double* error
    double* mean
    double* cov


cdef inline double signed_noise_sd(const Task* task, Py_ssize_t row, Py_ssize_t j) noexcept nogil:
    """Return coordinate j's noise standard deviation, negated if the row has no upper limit there.

    Dividing by the result turns a single finite limit into an upper limit.
    """
    return -task.noise_sd[j] if task.upper[row * task.d + j] == INFINITY else task.noise_sd[j]


cdef inline double standardise(double limit, double loc, double unit) noexcept nogil:
    """Return (limit - loc) / unit, without letting a finite limit overflow to infinity."""
    if fabs(limit) == INFINITY:
        return limit / unit
    return min(max((limit - loc) / unit, -1e305), 1e305)


cdef bint set_sites(IntegralState* state, const Task* task, Py_ssize_t row) noexcept nogil:
    """Put a row's limits and slopes in state.sites, in the standard form of sites.pxd.

    A coordinate without limits gets a site only if moments are wanted. Returns False if the row's
    box is empty.
    """
    cdef const double* lower = task.lower + row * task.d
    cdef const double* upper = task.upper + row * task.d
    cdef Py_ssize_t site = 0, j, k, n_sites = 0
    cdef bint keep_unlimited = state.wanted == BOX_MOMENTS
    cdef double unit, from_lower, from_upper
    state.sites.two_sided = False
    for j in range(task.d):
        if not lower[j] < upper[j]:
            return False
        n_sites += keep_unlimited or lower[j] > -INFINITY or upper[j] < INFINITY
        state.sites.two_sided |= lower[j] > -INFINITY and upper[j] < INFINITY
    state.sites.p = n_sites
    state.sites.stride = padded_length(n_sites)
    state.df = task.df
    for j in range(task.d):
        if keep_unlimited or lower[j] > -INFINITY or upper[j] < INFINITY:
            unit = signed_noise_sd(task, row, j)
            from_lower = standardise(lower[j], task.loc[j], unit)
            from_upper = standardise(upper[j], task.loc[j], unit)
            state.sites.lower[site] = min(from_lower, from_upper)
            state.sites.upper[site] = max(from_lower, from_upper)
            state.sites.width[site] = INFINITY
            if lower[j] > -INFINITY and upper[j] < INFINITY:
                state.sites.width[site] = max(standardise(upper[j], lower[j], unit), 1e-300)
            for k in range(task.q):
                state.sites.slopes[k * state.sites.stride + site] = (
                    task.loadings[j * task.q + k] / unit
                )
            site += 1
    pad_sites(&state.sites)
    return True


cdef void write_moments(IntegralState* state, const Task* task, Py_ssize_t row) noexcept nogil:
    """Convert the state's moment sums to the row's mean and covariance, in the units of X."""
    cdef Py_ssize_t i, j, d = task.d, stride = state.sites.stride
    cdef double* mean_offset = state.site_sums
    cdef double* unit = state.site_scratch
    cdef double* cov = task.cov + row * d * d
    for i in range(d):
        mean_offset[i] /= state.sums[0]
        unit[i] = signed_noise_sd(task, row, i) / state.peak.t
        task.mean[row * d + i] = task.loc[i] + unit[i] * (state.origin[i] + mean_offset[i])
        for j in range(i + 1):
            cov[i * d + j] = cov[j * d + i] = (
                (
                    state.site_sums[(i + 1) * stride + j] / state.sums[0]
                    - mean_offset[i] * mean_offset[j]
                )
                * unit[i] * unit[j]
            )


cdef void integrate_row(IntegralState* state, Py_ssize_t row, const void* context) noexcept nogil:
    """Integrate over one row's box, and write the results to the Task that `context` points at."""
    cdef const Task* task = <const Task*> context
    cdef Estimate estimate
    if not set_sites(state, task, row):
        task.log_probability[row] = -INFINITY
    elif state.sites.p:
        estimate = refine(state, integrate(state, task.rtol, WORK_LIMIT), task.rtol, WORK_LIMIT)
        task.log_probability[row] = 0 if estimate.log_value > 0 else estimate.log_value
        task.error[row] = estimate.error
        if state.wanted == BOX_MOMENTS:
            write_moments(state, task, row)


cdef tuple integrate_rows(
    Task* task, Wanted wanted, lower, upper, loc, loadings, noise, double df, double rtol,
    int n_threads,
):
    """Check the arguments, complete `task`, and return each row's log probability and its error."""
    if not (df > 0 and rtol > 0 and (noise > 0).all()):
        raise ValueError("df, rtol and noise must be positive.")
    n, d = upper.shape
    noise_sd = np.sqrt(noise)
    log_probabilities = np.zeros(n)
    errors = np.zeros(n)
    task.d = d
    task.q = loadings.shape[1]
    task.df = df
    task.rtol = rtol
    task.lower, task.upper = doubles(lower, (n, d), "lower"), doubles(upper, (n, d), "upper")
    task.loc = doubles(loc, (d,), "loc")
    task.noise_sd = doubles(noise_sd, (d,), "noise")
    task.loadings = doubles(loadings, (d, task.q), "loadings")
    task.log_probability = output(log_probabilities)
    task.error = output(errors)
    cdef Memory memory = Memory()
    if n and d:
        n_threads = min(n_threads, n)
        run_rows(integrate_row, task, n, allocate_states(d, task.q, wanted, n_threads, memory),
                 n_threads)
    return log_probabilities, errors


def log_probability(lower, upper, loc, loadings, noise, df, rtol, n_threads):
    """Return log P(lower < X < upper) for each row, and the estimated relative error of P."""
    cdef Task task
    return integrate_rows(
        &task, PROBABILITY, lower, upper, loc, loadings, noise, df, rtol, n_threads
    )


def moments(lower, upper, loc, loadings, noise, df, rtol, n_threads):
    """Return the mean and covariance of X in each row's box, and their estimated error.

    An empty box gives NaN. A moment that does not exist gets a meaningless value.
    """
    cdef Task task
    n, d = upper.shape
    mean = np.full((n, d), np.nan)
    cov = np.full((n, d, d), np.nan)
    task.mean = output(mean)
    task.cov = output(cov)
    _, errors = integrate_rows(
        &task, BOX_MOMENTS, lower, upper, loc, loadings, noise, df, rtol, n_threads
    )
    return mean, cov, errors

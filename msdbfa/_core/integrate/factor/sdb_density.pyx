"""The SDB skew-t density and its latent means, for one component, to a stated tolerance.

Completing the square in the factors z turns a row into the standard form of sites.pxd, with df + p
degrees of freedom. If (t', w) are the variables of that form, the model's are t = t_scale t' and z
= mean t + inverse(root') w. Here `mean` and `root` describe the normal law that the factors would
have given the row, if the sites were left out.

NaN marks a missing value. With four or more factors, a tolerance below 1e-3 counts as 1e-3.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, exp, fabs, isnan, log, log1p, sqrt

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.matrices cimport (
    cholesky, dot, log_det_inverse, solve_lower, solve_upper, total,
)
from msdbfa._core.common.special cimport log_t_mass, stirling_remainder
from msdbfa._core.integrate.factor.gauss cimport MAX_PRODUCT_FACTORS
from msdbfa._core.integrate.factor.grid cimport GridRows, integrate_on_grid
from msdbfa._core.integrate.factor.integral cimport integrate, refine
from msdbfa._core.integrate.factor.rows cimport allocate_states, run_rows
from msdbfa._core.integrate.factor.sites cimport (
    INVERSE_MOMENTS, PROBABILITY, Estimate, IntegralState, Wanted, pad_sites, padded_length,
    set_whitening_axes,
)

# The work that one row may take, in evaluations of one site at one node.
cdef double WORK_LIMIT = 6e7  # for quadrature and expectation propagation
cdef double SAMPLING_WORK_LIMIT = 1e7  # for importance sampling afterwards


# The inputs and outputs of one call, which all threads share.
cdef struct Task:
    Py_ssize_t p, q
    double df
    const double* X
    const double* rtol
    const double* loc
    const double* loadings  # (p, q), divided by omega = sqrt(noise + skewness^2)
    const double* inverse_omega
    const double* log_omega
    const double* alpha  # skewness / sqrt(noise)
    double* log_density
    double* error  # inf or NaN until the row has been integrated
    double* scores  # E[z / t]
    double* inverse_t  # E[1 / t]


cdef inline double* factor_root(IntegralState* state) noexcept nogil:
    """Return where the state keeps the Cholesky root of the factors' precision given the row."""
    return state.caller_scratch


cdef inline double* factor_mean(IntegralState* state) noexcept nogil:
    """Return where the state keeps the factors' mean given the row, multiplied by t_scale."""
    return state.caller_scratch + state.sites.q * state.sites.q


cdef void set_slopes(
    IntegralState* state, const Task* task, const double* x, Py_ssize_t n_observed
) noexcept nogil:
    """Set the parts of the state that depend only on which values of the row x are observed.

    Those are the df, the sites' slopes, `factor_root` and the log normalising constant.
    """
    cdef Py_ssize_t site = 0, j, k, q = task.q, stride = padded_length(n_observed)
    cdef double* ones = state.site_scratch
    cdef double half_df = 0.5 * task.df, log_constant = n_observed * (log(2) - 0.5 * log(2 * M_PI))
    # The slopes first hold the loadings, from which the factors' precision is computed.
    state.sites.p = n_observed
    state.sites.stride = stride
    state.df = task.df + n_observed
    for j in range(task.p):
        if not isnan(x[j]):
            log_constant -= task.log_omega[j]
            for k in range(q):
                state.sites.slopes[k * stride + site] = task.loadings[j * q + k]
            site += 1
    pad_sites(&state.sites)
    for site in range(stride):
        ones[site] = 1
    state.kernels.gram(&state.sites, ones, factor_root(state))
    cholesky(factor_root(state), q, q, 1)
    log_constant += log_det_inverse(factor_root(state), q)
    set_whitening_axes(state, factor_root(state))
    site = 0
    for j in range(task.p):
        if not isnan(x[j]):
            for k in range(q):
                state.sites.slopes[k * stride + site] = (
                    task.alpha[j] * state.axis_slopes[k * stride + site]
                )
            site += 1
    if task.df < INFINITY:
        log_constant += (
            (half_df + 0.5 * n_observed - 0.5) * log1p(n_observed / task.df) - 0.5 * n_observed
            + stirling_remainder(half_df + 0.5 * n_observed) - stirling_remainder(half_df)
        )
    state.caller_constant = log_constant


cdef double set_limits(
    IntegralState* state, const Task* task, const double* x, double* t_scale
) noexcept nogil:
    """Set the sites' limits, `factor_mean` and `t_scale` for the row x, after `set_slopes`.

    Returns the log of 2^p times the row's symmetric t density, which is the factor in front of the
    integral.
    """
    cdef Py_ssize_t site = 0, j, k, q = task.q
    cdef double* mean = factor_mean(state)
    cdef double* residual = state.sites.upper
    cdef double residual_unit = 1, squared_distance, log_kernel, multiplier, inverse_unit
    for j in range(task.p):
        if not isnan(x[j]):
            residual[site] = min(max((x[j] - task.loc[j]) * task.inverse_omega[j], -1e300), 1e300)
            residual_unit = max(residual_unit, fabs(residual[site]))
            site += 1
    # Huge residuals are measured in units of the largest, so that their squares stay finite.
    if residual_unit < 1e100:
        residual_unit = 1
    inverse_unit = 1 / residual_unit
    for k in range(q):
        mean[k] = 0
    site = 0
    for j in range(task.p):
        if not isnan(x[j]):
            residual[site] *= inverse_unit
            for k in range(q):
                mean[k] += task.loadings[j * q + k] * residual[site]
            site += 1
    solve_lower(factor_root(state), q, q, mean)
    solve_upper(factor_root(state), q, q, mean)
    squared_distance = dot(mean, mean, q)
    site = 0
    for j in range(task.p):
        if not isnan(x[j]):
            residual[site] -= dot(task.loadings + j * q, mean, q)
            squared_distance += residual[site] * residual[site]
            residual[site] *= task.alpha[j]
            site += 1

    if task.df == INFINITY:
        multiplier = residual_unit
        log_kernel = -0.5 * squared_distance * residual_unit * residual_unit
    elif residual_unit == 1:
        multiplier = sqrt(state.df / (task.df + squared_distance))
        log_kernel = -0.5 * state.df * log1p(squared_distance / task.df)
    else:
        squared_distance += task.df / residual_unit / residual_unit
        multiplier = sqrt(state.df / squared_distance)
        log_kernel = -state.df * (log(residual_unit) + 0.5 * (log(squared_distance) - log(task.df)))
    t_scale[0] = multiplier / residual_unit
    for site in range(state.sites.p):
        residual[site] *= multiplier
    for k in range(q):
        mean[k] *= multiplier
    return state.caller_constant + log_kernel


cdef void write_inverse_moments(
    IntegralState* state, const Task* task, Py_ssize_t row, double t_scale
) noexcept nogil:
    """Convert the state's moment sums to the row's E[1 / t] and E[z / t]."""
    cdef Py_ssize_t k, q = task.q
    solve_upper(factor_root(state), q, q, state.sums + 2)
    task.inverse_t[row] = state.sums[1] / state.sums[0] / t_scale
    for k in range(q):
        task.scores[row * q + k] = (
            (factor_mean(state)[k] + state.sums[2 + k] / state.sums[0]) / t_scale
        )


cdef void integrate_row(IntegralState* state, Py_ssize_t row, const void* context) noexcept nogil:
    """Find one row's log density, and write it to the Task that `context` points at."""
    cdef const Task* task = <const Task*> context
    cdef const double* x = task.X + row * task.p
    cdef Py_ssize_t j, n_observed = 0
    cdef double t_scale, log_prefactor, rtol = task.rtol[row]
    cdef Estimate estimate
    if task.error[row] < INFINITY:  # `integrate_on_grid` has already done this row
        return
    task.error[row] = 0
    for j in range(task.p):
        n_observed += not isnan(x[j])
    if not n_observed:  # the outputs already hold the prior's values
        return
    # The slopes of the previous row can be reused if both rows are complete.
    if n_observed < task.p or state.sites.p < task.p:
        set_slopes(state, task, x, n_observed)
    log_prefactor = set_limits(state, task, x, &t_scale)
    if task.q > MAX_PRODUCT_FACTORS:
        rtol = max(rtol, 1e-3)
    estimate = integrate(state, rtol, WORK_LIMIT)
    # Sampling is costly, so it is used only if the error is also large relative to the log density.
    rtol = max(rtol, 1e-3 * max(1.0, 0.5 * fabs(log_prefactor + estimate.log_value)))
    estimate = refine(state, estimate, rtol, SAMPLING_WORK_LIMIT)
    task.log_density[row] = log_prefactor + estimate.log_value
    task.error[row] = estimate.error
    if state.wanted == INVERSE_MOMENTS:
        write_inverse_moments(state, task, row, t_scale)


cdef double set_complete_row(IntegralState* state, Py_ssize_t row, const void* task) noexcept nogil:
    """Call `set_limits` for a row without missing values, as GridRows.set_limits."""
    cdef double t_scale
    return set_limits(
        state, <const Task*> task, (<const Task*> task).X + row * state.sites.p, &t_scale
    )


cdef int integrate_complete_rows(
    Task* task, Py_ssize_t n, IntegralState** states, int n_threads
) except -1:
    """Try `integrate_on_grid` on the rows without missing values, which share their slopes."""
    cdef GridRows rows = GridRows(
        n, states, set_complete_row, task, task.rtol, task.log_density, task.error
    )
    cdef Py_ssize_t row
    cdef int thread
    # `loc` serves as a row in which every value is observed.
    for thread in range(n_threads):
        set_slopes(states[thread], task, task.loc, task.p)
    for row in range(n):
        if not isnan(total(task.X + row * task.p, task.p)):
            task.error[row] = NAN  # marks the row for `integrate_on_grid`
    return integrate_on_grid(&rows, n_threads)


cdef tuple integrate_rows(
    Task* task, Wanted wanted, X, loc, skewness, loadings, noise, double df, rtol, int n_threads
):
    """Check the arguments, complete `task`, and return each row's log density and its error."""
    n, p = X.shape
    if not p == len(loc) == len(skewness) == len(loadings) == len(noise):
        raise ValueError(f"loc, skewness, loadings and noise must each have length {p}.")
    if not (df > 0 and np.all(noise > 0) and np.all(rtol > 0)):
        raise ValueError("df, noise and rtol must be positive.")
    noise_sd = np.sqrt(noise)
    omega = np.hypot(noise_sd, skewness)
    scaled_loadings = np.ascontiguousarray(loadings / omega[:, None])
    by_variable = np.array([loc, 1 / omega, np.log(omega), skewness / noise_sd])
    log_densities = np.zeros(n)
    errors = np.zeros(n)
    task.p = p
    task.q = loadings.shape[1]
    task.df = df
    task.X = doubles(X, (n, p), "X")
    task.rtol = doubles(rtol, (n,), "rtol")
    task.loadings = output(scaled_loadings)
    task.loc = output(by_variable)
    task.inverse_omega = task.loc + task.p
    task.log_omega = task.loc + 2 * task.p
    task.alpha = task.loc + 3 * task.p
    task.log_density = output(log_densities)
    task.error = output(errors)
    if not (n and p):
        return log_densities, errors
    n_threads = min(n_threads, n)
    cdef Memory memory = Memory()
    cdef IntegralState** states = allocate_states(p, task.q, wanted, n_threads, memory)
    errors.fill(INFINITY)
    if wanted == PROBABILITY:
        integrate_complete_rows(task, n, states, n_threads)
    run_rows(integrate_row, task, n, states, n_threads)
    return log_densities, errors


cdef double prior_inverse_t(double df) noexcept:
    """Return E[1 / t] when nothing is observed, where df t^2 is chi-squared(df)."""
    if df == INFINITY:
        return 1
    return exp(log_t_mass(df, -1)) if df > 1 else INFINITY


def log_density(X, loc, skewness, loadings, noise, df, rtol, n_threads):
    """Return each row's log density, and an estimate of its absolute error."""
    cdef Task task
    return integrate_rows(
        &task, PROBABILITY, X, loc, skewness, loadings, noise, df, rtol, n_threads
    )


def latent_means(X, loc, skewness, loadings, noise, df, rtol, n_threads):
    """Return E[z / t] and E[1 / t] for each row. E[1 / t] is inf where it does not exist."""
    cdef Task task
    scores = np.zeros((len(X), loadings.shape[1]))
    inverse_t = np.full(len(X), prior_inverse_t(df))
    task.scores = output(scores)
    task.inverse_t = output(inverse_t)
    integrate_rows(&task, INVERSE_MOMENTS, X, loc, skewness, loadings, noise, df, rtol, n_threads)
    return scores, inverse_t

"""Starting parameters from a partition of the rows into groups."""

import numpy as np

from libc.math cimport isnan, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.buffers cimport Memory, doubles, integers, output
from msdbfa._core.common.layout cimport WEIGHT, Layout, make_layout
from msdbfa._core.common.matrices cimport (
    add_scaled, cholesky, cholesky_solve, dot, factor_precision,
)

cdef enum:
    SUBSPACE_ROUNDS = 4  # the rounds of subspace iteration that find the principal components

# Each group gets this many rows' worth of a variable's typical variance, so that a tiny group, or
# one with tied values, has a positive variance.
cdef double PRIOR_ROWS = 0.05
# A factor starts with at least this fraction of its eigenvalue, and a noise with at least this
# fraction of its variable's variance, because 0 is a stationary point of both.
cdef double MIN_FACTOR_FRACTION = 0.1, MIN_NOISE_FRACTION = 0.01


# The arguments of `fill_from_groups`.
cdef struct GroupedRows:
    Layout layout
    Py_ssize_t n
    const double* X
    const double* weights
    const Py_ssize_t* group
    const double* typical_variances
    const double* initial_basis
    bint isotropic
    double* table


def fill_from_groups(
    X, weights, groups, dimensions, bint shared_loadings, bint isotropic, typical_variances,
    initial_basis, table,
):
    """Fit each group by its mean and its principal components, and write the results to `table`.

    `table` must hold zeros, and X must have no NaN. A row whose group is outside [0, G) is left
    out, and no group may be empty. `typical_variances` holds each variable's usual variance within
    groups. `initial_basis` is any q x p matrix of full rank, from which subspace iteration starts.
    """
    cdef Layout layout = make_layout(dimensions)
    cdef Py_ssize_t n = len(X)
    cdef Py_ssize_t i, g
    doubles(table, (layout.G, layout.width), "The parameter table")  # checks the shape
    cdef GroupedRows rows
    rows.layout = layout
    rows.n = n
    rows.isotropic = isotropic
    rows.table = output(table)
    rows.X = doubles(X, (n, layout.p), "X")
    rows.weights = doubles(weights, (n,), "The weights")
    cdef Memory memory = Memory()
    rows.group = integers(groups, (n,), "The groups", memory)
    rows.typical_variances = doubles(typical_variances, (layout.p,), "The variances")
    rows.initial_basis = doubles(initial_basis, (layout.q, layout.p), "The basis")
    cdef double* work = memory.take((2 * layout.q + 3) * layout.p + layout.q)
    cdef double* row
    cdef double total_weight = 0
    with nogil:
        for i in range(n):
            if 0 <= rows.group[i] < layout.G:
                rows.table[rows.group[i] * layout.width + WEIGHT] += rows.weights[i]
                total_weight += rows.weights[i]
        for i in range(n):
            if 0 <= rows.group[i] < layout.G:
                row = rows.table + rows.group[i] * layout.width
                add_scaled(
                    row + layout.loc, rows.weights[i] / row[WEIGHT], rows.X + i * layout.p, layout.p
                )
        for g in range(layout.G):
            row = rows.table + g * layout.width
            if not shared_loadings:
                fit_principal_factors(&rows, g, row[WEIGHT], work)
            elif g == 0:
                fit_principal_factors(&rows, -1, total_weight, work)
            else:
                # The loadings follow the noise, so this copies both from the first component.
                memcpy(
                    row + layout.noise, rows.table + layout.noise,
                    layout.p * (layout.q + 1) * sizeof(double),
                )
            row[WEIGHT] /= total_weight


cdef inline const double* group_mean(
    const GroupedRows* rows, Py_ssize_t i, Py_ssize_t g
) noexcept nogil:
    """Return the mean of row i's group, or NULL if the row is not in group g.

    A g of -1 stands for any group.
    """
    if 0 <= rows.group[i] < rows.layout.G and (g < 0 or rows.group[i] == g):
        return rows.table + rows.group[i] * rows.layout.width + rows.layout.loc
    return NULL


cdef void fit_principal_factors(
    const GroupedRows* rows, Py_ssize_t g, double size, double* work
) noexcept nogil:
    """Write the loadings and noise of group g, whose summed weights are `size`.

    A g of -1 pools all the groups, and writes to the first component. The loadings are those of
    probabilistic principal components, of the standardised variables unless the noise is isotropic.
    """
    cdef Py_ssize_t p = rows.layout.p, q = rows.layout.q, i, j, a, b, iteration
    cdef double* noise = rows.table + max(g, 0) * rows.layout.width + rows.layout.noise
    cdef double* loadings = noise + p
    cdef double* variance = work
    cdef double* inverse_sd = variance + p
    cdef double* standardised = inverse_sd + p
    cdef double* basis = standardised + p
    cdef double* image = basis + q * p  # q x p: the covariance matrix times the basis
    cdef double* eigenvalues = image + q * p
    cdef const double* centre
    cdef double residual_variance = 0, scale
    for j in range(p):
        variance[j] = PRIOR_ROWS * rows.typical_variances[j] / size
    for i in range(rows.n):
        centre = group_mean(rows, i, g)
        scale = rows.weights[i] / size
        if centre != NULL:
            for j in range(p):
                variance[j] += scale * (rows.X[i * p + j] - centre[j]) ** 2
    for j in range(p):
        inverse_sd[j] = 1 if rows.isotropic else 1 / sqrt(variance[j])
        residual_variance += variance[j] * inverse_sd[j] * inverse_sd[j]
    memcpy(image, rows.initial_basis, q * p * sizeof(double))
    for iteration in range(SUBSPACE_ROUNDS + 1):
        # Orthonormalise by Gram-Schmidt. The lengths converge to the eigenvalues.
        memcpy(basis, image, q * p * sizeof(double))
        for a in range(q):
            for b in range(a):
                add_scaled(basis + a * p, -dot(basis + a * p, basis + b * p, p), basis + b * p, p)
            eigenvalues[a] = sqrt(dot(basis + a * p, basis + a * p, p))
            scale = 1 / (eigenvalues[a] + 1e-300)
            for j in range(p):
                basis[a * p + j] *= scale
                image[a * p + j] = 1e-6 * basis[a * p + j]  # keeps the rank when rows are few
        if iteration == SUBSPACE_ROUNDS:
            break
        for i in range(rows.n):
            centre = group_mean(rows, i, g)
            if centre == NULL:
                continue
            for j in range(p):
                standardised[j] = (rows.X[i * p + j] - centre[j]) * inverse_sd[j]
            for a in range(q):
                scale = rows.weights[i] / size * dot(standardised, basis + a * p, p)
                add_scaled(image + a * p, scale, standardised, p)
    for a in range(q):
        residual_variance -= eigenvalues[a]
    residual_variance = max(residual_variance, 0) / max(p - q, 1)
    memcpy(noise, variance, p * sizeof(double))
    for a in range(q):
        scale = sqrt(
            max(
                eigenvalues[a] - residual_variance,
                MIN_FACTOR_FRACTION * max(eigenvalues[a], residual_variance),
            )
        )
        for j in range(p):
            loadings[j * q + a] = scale * basis[a * p + j] / inverse_sd[j]
            noise[j] -= loadings[j * q + a] ** 2
    for j in range(p):
        noise[j] = max(noise[j], MIN_NOISE_FRACTION * variance[j])


def residual_moments(X, memberships, dimensions, table, precision, double limit):
    """Return the second and third central moments, (2, G, p), of each variable given the others.

    Each row of `memberships`, (G, n), weights the rows of X for one component and sums to 1.
    `precision`, (G, p), holds the diagonal of each inverse scale. The residuals are in standard
    deviations, and are clipped to [-limit, limit]. A missing value is taken to lie at the location.
    """
    cdef Layout layout = make_layout(dimensions)
    cdef Py_ssize_t n = len(X)
    cdef Py_ssize_t p = layout.p, q = layout.q, g, i, j, a
    cdef const double* x = doubles(X, (n, p), "X")
    cdef const double* weights = doubles(memberships, (layout.G, n), "The memberships")
    cdef const double* row = doubles(table, (layout.G, layout.width), "The parameter table")
    cdef const double* diagonal = doubles(precision, (layout.G, p), "The precisions")
    moments = np.zeros((2, layout.G, p))
    cdef double* second = output(moments)
    cdef double* third = second + layout.G * p
    cdef Memory memory = Memory()
    cdef double* factor_cholesky = memory.take(q * q + q + (4 + q) * p)
    cdef double* scores = factor_cholesky + q * q
    cdef double* mean = scores + q
    cdef double* conditional_sd = mean + p
    cdef double* inverse_noise = conditional_sd + p
    cdef double* solved = inverse_noise + p
    cdef double* scaled_loadings = solved + p  # q x p: the loadings over the noise
    cdef double residual
    with nogil:
        for g in range(layout.G):
            factor_precision(row + layout.loadings, row + layout.noise, p, q, factor_cholesky)
            cholesky(factor_cholesky, q, q, 1)
            for j in range(p):
                mean[j] = 0
                conditional_sd[j] = 1 / sqrt(diagonal[g * p + j])
                inverse_noise[j] = 1 / row[layout.noise + j]
                for a in range(q):
                    scaled_loadings[a * p + j] = row[layout.loadings + j * q + a] * inverse_noise[j]
            for i in range(n):
                if weights[i] == 0:
                    continue
                # Multiply x - loc by the inverse scale, by Woodbury's identity.
                for j in range(p):
                    solved[j] = 0 if isnan(x[i * p + j]) else x[i * p + j] - row[layout.loc + j]
                for a in range(q):
                    scores[a] = dot(solved, scaled_loadings + a * p, p)
                cholesky_solve(factor_cholesky, q, scores)
                for j in range(p):
                    solved[j] *= inverse_noise[j]
                for a in range(q):
                    add_scaled(solved, -scores[a], scaled_loadings + a * p, p)
                for j in range(p):
                    residual = min(max(solved[j] * conditional_sd[j], -limit), limit)
                    mean[j] += weights[i] * residual
                    second[j] += weights[i] * residual * residual
                    third[j] += weights[i] * residual * residual * residual
            for j in range(p):
                third[j] -= mean[j] * (3 * second[j] - 2 * mean[j] * mean[j])
                second[j] = max(second[j] - mean[j] * mean[j], 0)
            row += layout.width
            weights += n
            second += p
            third += p
    return moments

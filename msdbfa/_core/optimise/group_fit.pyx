"""From groups of rows to starting parameters."""

import numpy as np

from libc.math cimport isnan, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.buffers cimport Memory, doubles, integers, output
from msdbfa._core.common.layout cimport WEIGHT, Layout, make_layout
from msdbfa._core.common.matrices cimport (
    add_scaled, cholesky, cholesky_solve, dot, factor_precision,
)

cdef enum:
    SUBSPACE_ROUNDS = 4

# Rows' worth of a variable's typical variance that keep a tiny or tied group regular.
cdef double PRIOR_ROWS = 0.05
cdef double MIN_FACTOR = 0.1, MIN_NOISE = 0.01  # shares of variance; zero would be stationary


cdef struct Groups:
    Layout at
    Py_ssize_t n
    const double* X
    const double* weights
    const Py_ssize_t* group
    const double* typical
    const double* directions
    bint isotropic
    double* table


def fill_from_groups(
    X, weights, groups, dimensions, bint shared_loadings, bint isotropic, typical, directions, table
):
    """Fit each group by its mean and its principal components, into a table of zeros.

    X has no NaN. A row whose group is outside [0, G) is left out, and no group may be empty.
    `typical` holds each variable's usual variance within groups, and `directions` (q x p) any
    full-rank start for the subspace iteration.
    """
    cdef Layout at = make_layout(dimensions)
    cdef Py_ssize_t n = len(X), i, g
    doubles(table, (at.G, at.width), "The parameter table")
    cdef Groups rows
    rows.at, rows.n, rows.isotropic, rows.table = at, n, isotropic, output(table)
    rows.X, rows.weights = doubles(X, (n, at.p), "X"), doubles(weights, (n,), "The weights")
    rows.group = integers(groups, (n,), "The groups")
    rows.typical = doubles(typical, (at.p,), "The variances")
    rows.directions = doubles(directions, (at.q, at.p), "The directions")
    cdef Memory memory = Memory()
    cdef double* work = memory.take((2 * at.q + 3) * at.p + at.q)
    cdef double* row
    cdef double total = 0
    with nogil:
        for i in range(n):
            if 0 <= rows.group[i] < at.G:
                rows.table[rows.group[i] * at.width + WEIGHT] += rows.weights[i]
                total += rows.weights[i]
        for i in range(n):
            if 0 <= rows.group[i] < at.G:
                row = rows.table + rows.group[i] * at.width
                add_scaled(row + at.loc, rows.weights[i] / row[WEIGHT], rows.X + i * at.p, at.p)
        for g in range(at.G):
            row = rows.table + g * at.width
            if not shared_loadings:
                principal_factors(&rows, g, row[WEIGHT], work)
            elif g == 0:
                principal_factors(&rows, -1, total, work)
            else:
                memcpy(row + at.noise, rows.table + at.noise, at.p * (at.q + 1) * sizeof(double))
            row[WEIGHT] /= total


cdef inline const double* centre_of(
    const Groups* rows, Py_ssize_t i, Py_ssize_t wanted
) noexcept nogil:
    """Row i's group mean, or NULL if the row is not wanted."""
    if 0 <= rows.group[i] < rows.at.G and (wanted < 0 or rows.group[i] == wanted):
        return rows.table + rows.group[i] * rows.at.width + rows.at.loc
    return NULL


cdef void principal_factors(
    const Groups* rows, Py_ssize_t wanted, double size, double* work
) noexcept nogil:
    """Write the loadings and noise of group `wanted`, or for -1 those of all groups pooled."""
    cdef Py_ssize_t p = rows.at.p, q = rows.at.q, i, j, a, b, round_
    cdef double* noise = rows.table + max(wanted, 0) * rows.at.width + rows.at.noise
    cdef double* loadings = noise + p
    cdef double* variance = work
    cdef double* unit = variance + p
    cdef double* row = unit + p
    cdef double* basis = row + p
    cdef double* image = basis + q * p
    cdef double* strength = image + q * p
    cdef const double* centre
    cdef double left = 0, scale
    for j in range(p):
        variance[j] = PRIOR_ROWS * rows.typical[j] / size
    for i in range(rows.n):
        centre, scale = centre_of(rows, i, wanted), rows.weights[i] / size
        for j in range(p if centre != NULL else 0):
            variance[j] += scale * (rows.X[i * p + j] - centre[j]) ** 2
    for j in range(p):
        unit[j] = 1 if rows.isotropic else 1 / sqrt(variance[j])
        left += variance[j] * unit[j] * unit[j]
    memcpy(image, rows.directions, q * p * sizeof(double))
    for round_ in range(SUBSPACE_ROUNDS + 1):
        memcpy(basis, image, q * p * sizeof(double))
        for a in range(q):
            for b in range(a):
                add_scaled(basis + a * p, -dot(basis + a * p, basis + b * p, p), basis + b * p, p)
            strength[a] = sqrt(dot(basis + a * p, basis + a * p, p))
            scale = 1 / (strength[a] + 1e-300)
            for j in range(p):
                basis[a * p + j] *= scale
                image[a * p + j] = 1e-6 * basis[a * p + j]  # keeps the rank when rows are few
        for i in range(rows.n if round_ < SUBSPACE_ROUNDS else 0):
            centre = centre_of(rows, i, wanted)
            if centre == NULL:
                continue
            for j in range(p):
                row[j] = (rows.X[i * p + j] - centre[j]) * unit[j]
            for a in range(q):
                scale = rows.weights[i] / size * dot(row, basis + a * p, p)
                add_scaled(image + a * p, scale, row, p)
    for a in range(q):
        left -= strength[a]
    left = max(left, 0) / max(p - q, 1)
    memcpy(noise, variance, p * sizeof(double))
    for a in range(q):
        scale = sqrt(max(strength[a] - left, MIN_FACTOR * max(strength[a], left)))
        for j in range(p):
            loadings[j * q + a] = scale * basis[a * p + j] / unit[j]
            noise[j] -= loadings[j * q + a] ** 2
    for j in range(p):
        noise[j] = max(noise[j], MIN_NOISE * variance[j])


def residual_moments(X, shares, dimensions, table, precision, double limit):
    """Return the second and third central moments, (2, G, p), of each variable given the others.

    `shares` (G, n) weigh the rows in each component, and `precision` (G, p) is the diagonal of
    each inverse scale. Residuals are in deviations, clipped to `limit`; a missing value has none.
    """
    cdef Layout at = make_layout(dimensions)
    cdef Py_ssize_t n = len(X), p = at.p, q = at.q, g, i, j, a
    cdef const double* x = doubles(X, (n, p), "X")
    cdef const double* share = doubles(shares, (at.G, n), "The shares")
    cdef const double* row = doubles(table, (at.G, at.width), "The parameter table")
    cdef const double* diagonal = doubles(precision, (at.G, p), "The precisions")
    moments = np.zeros((2, at.G, p))
    cdef double* second = output(moments)
    cdef double* third = second + at.G * p
    cdef Memory memory = Memory()
    cdef double* root = memory.take(q * q + q + (4 + q) * p)
    cdef double* scores = root + q * q
    cdef double* first = scores + q
    cdef double* unit = first + p
    cdef double* inverse_noise = unit + p
    cdef double* solved = inverse_noise + p
    cdef double* scaled = solved + p  # q x p: the loadings over the noise
    cdef double value
    with nogil:
        for g in range(at.G):
            factor_precision(row + at.loadings, row + at.noise, p, q, root)
            cholesky(root, q, q, 1)
            for j in range(p):
                first[j], unit[j] = 0, 1 / sqrt(diagonal[g * p + j])
                inverse_noise[j] = 1 / row[at.noise + j]
                for a in range(q):
                    scaled[a * p + j] = row[at.loadings + j * q + a] * inverse_noise[j]
            for i in range(n):
                if share[i] == 0:
                    continue
                for j in range(p):
                    solved[j] = 0 if isnan(x[i * p + j]) else x[i * p + j] - row[at.loc + j]
                for a in range(q):
                    scores[a] = dot(solved, scaled + a * p, p)
                cholesky_solve(root, q, scores)
                for j in range(p):
                    solved[j] *= inverse_noise[j]
                for a in range(q):
                    add_scaled(solved, -scores[a], scaled + a * p, p)
                for j in range(p):
                    value = min(max(solved[j] * unit[j], -limit), limit)
                    first[j] += share[i] * value
                    second[j] += share[i] * value * value
                    third[j] += share[i] * value * value * value
            for j in range(p):
                third[j] -= first[j] * (3 * second[j] - 2 * first[j] * first[j])
                second[j] = max(second[j] - first[j] * first[j], 0)
            row, share, second, third = row + at.width, share + n, second + p, third + p
    return moments

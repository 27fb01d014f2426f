"""From groups of rows without NaN to starting parameters."""

from libc.math cimport sqrt
from libc.string cimport memcpy

from msdbfa._core.common.buffers cimport Memory, doubles, integers, output
from msdbfa._core.common.layout cimport WEIGHT, Layout, make_layout
from msdbfa._core.common.matrices cimport add_scaled, dot

cdef enum:
    SUBSPACE_ROUNDS = 4

# Rows' worth of a variable's typical variance that keep a tiny or tied group regular.
cdef double PRIOR_ROWS = 0.05
cdef double LEAST_FACTOR = 0.1, LEAST_NOISE = 0.01  # shares of variance; zero would be stationary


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

    A row whose group is outside [0, G) is left out, and no group may be empty. `typical` holds
    each variable's usual variance within groups, and `directions` (q x p) any full-rank start for
    the subspace iteration.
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
        scale = sqrt(max(strength[a] - left, LEAST_FACTOR * max(strength[a], left)))
        for j in range(p):
            loadings[j * q + a] = scale * basis[a * p + j] / unit[j]
            noise[j] -= loadings[j * q + a] ** 2
    for j in range(p):
        noise[j] = max(noise[j], LEAST_NOISE * variance[j])

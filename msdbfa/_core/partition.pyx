"""From rows to groups, and from groups to starting parameters. Rows here have no NaN.

scikit-learn's k-means is not used: it costs milliseconds a call on small data, its sums depend
on the number of threads, and it can hang in a forked child.
"""

import numpy as np

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.buffer cimport Buffer
from msdbfa._core.layout cimport LOC, WEIGHT, Shape, check_table, make_shape
from msdbfa._core.small_matrix cimport add_scaled, dot

cdef enum:
    LLOYD_ROUNDS = 30
    SUBSPACE_ROUNDS = 4


cdef inline double distance(const double* a, const double* b, Py_ssize_t p) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(p):
        total += (a[j] - b[j]) * (a[j] - b[j])
    return total


def k_means(
    const double[:, ::1] X,
    const double[::1] weights,
    const double[:, ::1] draws,  # G x candidates uniform numbers, for greedy k-means++ seeding
):
    """Return each row's group and the weighted sum of squared distances to the centres."""
    cdef Py_ssize_t n = X.shape[0], p = X.shape[1], G = draws.shape[0], i, g, best
    if weights.shape[0] != n or min(n, p, G, draws.shape[1]) < 1:
        raise ValueError("k-means needs rows, columns, draws and one weight for each row.")
    groups = np.full(n, -1, dtype=np.intp)
    cdef Py_ssize_t[::1] group = groups
    cdef Buffer memory = Buffer(G * (p + 1) + n)
    cdef double* centres = memory.data
    cdef double* sizes = centres + G * p
    cdef double inertia = 0, nearest, gap
    cdef bint moved
    with nogil:
        seed_centres(X, weights, draws, centres, sizes + G)
        for _ in range(LLOYD_ROUNDS):
            moved, inertia = False, 0
            memset(sizes, 0, G * sizeof(double))
            for i in range(n):
                nearest, best = INFINITY, 0
                for g in range(G):
                    gap = distance(&X[i, 0], centres + g * p, p)
                    if gap < nearest:
                        nearest, best = gap, g
                moved |= group[i] != best
                group[i] = best
                sizes[best] += weights[i]
                inertia += weights[i] * nearest
            if not moved:
                break
            for g in range(G):
                if sizes[g] > 0:
                    memset(centres + g * p, 0, p * sizeof(double))
            for i in range(n):
                if weights[i] > 0:
                    add_scaled(centres + group[i] * p, weights[i] / sizes[group[i]], &X[i, 0], p)
    return groups, inertia


cdef void seed_centres(
    const double[:, ::1] X, const double[::1] weights, const double[:, ::1] draws,
    double* centres, double* nearest,
) noexcept nogil:
    cdef Py_ssize_t n = X.shape[0], p = X.shape[1], g, k, i, pick, best = 0
    cdef double total, left, potential, lowest
    for i in range(n):
        nearest[i] = 1
    for g in range(draws.shape[0]):
        total, lowest = dot(&weights[0], nearest, n), INFINITY
        for k in range(draws.shape[1] if g else 1):
            left, pick = draws[g, k] * total - weights[0] * nearest[0], 0
            while left >= 0 and pick < n - 1:
                pick += 1
                left -= weights[pick] * nearest[pick]
            potential = 0
            for i in range(n if g else 0):
                potential += weights[i] * min(nearest[i], distance(&X[i, 0], &X[pick, 0], p))
            if potential < lowest:
                lowest, best = potential, pick
        memcpy(centres + g * p, &X[best, 0], p * sizeof(double))
        for i in range(n):
            nearest[i] = min(nearest[i] if g else INFINITY, distance(&X[i, 0], centres + g * p, p))


def fill_from_groups(
    const double[:, ::1] X,
    const double[::1] weights,
    const Py_ssize_t[::1] groups,  # a row outside [0, G) is left out; no group may be empty
    dimensions,
    bint shared_loadings,
    bint isotropic,
    const double[:, ::1] directions,  # q x p: any full-rank start for the subspace iteration
    double[:, ::1] table,  # OUT: the weights, locations, loadings and noise
):
    """Fit each group by its mean and its principal components."""
    cdef Shape s = make_shape(dimensions)
    cdef Py_ssize_t n = X.shape[0], i, g
    check_table(table, s)
    if (X.shape[1] != s.p or weights.shape[0] != n or groups.shape[0] != n
            or directions.shape[0] != s.q or directions.shape[1] != s.p):
        raise ValueError("The rows, weights, groups or directions do not match the model.")
    cdef Buffer memory = Buffer((2 * s.q + 3) * s.p + s.q)
    cdef double total = 0
    with nogil:
        for g in range(s.G):
            table[g, WEIGHT] = 0
            memset(&table[g, LOC], 0, s.p * sizeof(double))
        for i in range(n):
            if 0 <= groups[i] < s.G:
                table[groups[i], WEIGHT] += weights[i]
                total += weights[i]
        for i in range(n):
            if 0 <= groups[i] < s.G:
                add_scaled(&table[groups[i], LOC], weights[i] / table[groups[i], WEIGHT],
                           &X[i, 0], s.p)
        for g in range(s.G):
            if shared_loadings and g > 0:
                memcpy(&table[g, s.noise], &table[0, s.noise], s.p * (s.q + 1) * sizeof(double))
                continue
            principal_factors(X, weights, groups, s, -1 if shared_loadings else g,
                              total if shared_loadings else table[g, WEIGHT], isotropic,
                              directions, table, memory.data)
        for g in range(s.G):
            table[g, WEIGHT] /= total


cdef void principal_factors(
    const double[:, ::1] X, const double[::1] weights, const Py_ssize_t[::1] groups, Shape s,
    Py_ssize_t wanted, double size, bint isotropic, const double[:, ::1] directions,
    double[:, ::1] table, double* work,
) noexcept nogil:
    """Write the loadings and noise of group `wanted`, or for -1 those of all groups pooled."""
    cdef Py_ssize_t p = s.p, q = s.q, i, j, a, b, round_
    cdef double* out = &table[max(wanted, 0), 0]
    cdef double* variance = work
    cdef double* unit = variance + p
    cdef double* row = unit + p
    cdef double* basis = row + p
    cdef double* image = basis + q * p
    cdef double* strength = image + q * p
    cdef double left = 0, scale
    for j in range(p):
        # A little of the overall variance, which is 1, keeps tiny or tied groups regular.
        variance[j] = 0.05 / size
    for i in range(X.shape[0]):
        if 0 <= groups[i] < s.G and (wanted < 0 or groups[i] == wanted):
            for j in range(p):
                variance[j] += weights[i] / size * (X[i, j] - table[groups[i], LOC + j]) ** 2
    for j in range(p):
        unit[j] = 1 if isotropic else 1 / sqrt(variance[j])
        left += variance[j] * unit[j] * unit[j]
        for a in range(q):
            image[a * p + j] = directions[a, j]
    for round_ in range(SUBSPACE_ROUNDS + 1):
        memcpy(basis, image, q * p * sizeof(double))
        for a in range(q):
            for b in range(a):
                add_scaled(basis + a * p, -dot(basis + a * p, basis + b * p, p), basis + b * p, p)
            strength[a] = sqrt(dot(basis + a * p, basis + a * p, p))
            for j in range(p):
                basis[a * p + j] /= strength[a] + 1e-300
                image[a * p + j] = 1e-6 * basis[a * p + j]  # keeps the rank when rows are few
        for i in range(X.shape[0] if round_ < SUBSPACE_ROUNDS else 0):
            if 0 <= groups[i] < s.G and (wanted < 0 or groups[i] == wanted):
                for j in range(p):
                    row[j] = (X[i, j] - table[groups[i], LOC + j]) * unit[j]
                for a in range(q):
                    add_scaled(image + a * p, weights[i] / size * dot(row, basis + a * p, p),
                               row, p)
    for a in range(q):
        left -= strength[a]
    left = max(left, 0) / max(p - q, 1)
    memcpy(out + s.noise, variance, p * sizeof(double))
    for a in range(q):
        scale = sqrt(max(strength[a] - left, 0.1 * max(strength[a], left)))
        for j in range(p):
            out[s.loadings + j * q + a] = scale * basis[a * p + j] / unit[j]
            out[s.noise + j] -= out[s.loadings + j * q + a] ** 2
    for j in range(p):
        out[s.noise + j] = max(out[s.noise + j], 0.01 * variance[j])

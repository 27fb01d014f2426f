"""Weighted k-means, on rows without NaN.

scikit-learn's version costs milliseconds a call on small data. Its sums also depend on the number
of threads, and it can hang in a forked child.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, integer_output
from msdbfa._core.common.layout cimport blocks_of
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.common.runtime cimport active_isa


cdef extern from "simd/nearest.h" nogil:
    enum:
        POINT_TILE
    ctypedef void (*nearest_kernel)(
        const float*, Py_ssize_t, Py_ssize_t, const double*, Py_ssize_t, double*, double*
    ) noexcept nogil
    nearest_kernel find_nearest[3]

cdef enum:
    LLOYD_ROUNDS = 30

cdef double MIN_RELATIVE_GAIN = 1e-3  # of the inertia in a round; a start needs no finer optimum


cdef class Points:
    """Rows laid out for distances in single precision."""

    def __init__(self, X):
        self.n, self.p = X.shape
        self.rows = X  # keeps the array alive
        self.X = doubles(X, X.shape, "X")
        self.memory = Memory()
        self.n_tiles = blocks_of(self.n, POINT_TILE)
        self.tiles = <float*> self.memory.take_items(
            self.n_tiles * POINT_TILE * self.p, sizeof(float)
        )
        cdef Py_ssize_t i, j
        for i in range(self.n):
            for j in range(self.p):
                self.tiles[(i // POINT_TILE * self.p + j) * POINT_TILE + i % POINT_TILE] = (
                    <float> self.X[i * self.p + j]
                )

    cdef void assign_rows(
        self, const double* centres, Py_ssize_t G, double* distance, double* nearest
    ) noexcept nogil:
        """Write each row's nearest centre, and its squared distance to that centre."""
        find_nearest[active_isa()](self.tiles, self.n_tiles, self.p, centres, G, distance, nearest)

    def nearest_centre(self, centres):
        """Return the index of the centre that is nearest to each row."""
        cdef Py_ssize_t G = len(centres), i
        cdef const double* centre_values = doubles(centres, (G, self.p), "The centres")
        groups = np.empty(self.n, dtype=np.intp)
        cdef Py_ssize_t* group = integer_output(groups)
        cdef Memory memory = Memory()
        cdef double* distance = memory.take(self.n_tiles * POINT_TILE)
        cdef double* nearest = memory.take(self.n_tiles * POINT_TILE)
        with nogil:
            self.assign_rows(centre_values, G, distance, nearest)
            for i in range(self.n):
                group[i] = <Py_ssize_t> nearest[i]
        return groups

    def k_means(self, weights, draws):
        """Return each row's group, and the weighted sum of squared distances to the centres.

        `draws` holds G x candidates uniform numbers, for greedy k-means++ seeding.
        """
        cdef Py_ssize_t n = self.n, p = self.p, G, n_candidates, i, g, new
        G, n_candidates = draws.shape
        if min(n, p, G, n_candidates) < 1:
            raise ValueError("k-means needs rows, columns and draws.")
        cdef const double* weight = doubles(weights, (n,), "The weights")
        cdef const double* uniform = doubles(draws, draws.shape, "The draws")
        groups = np.full(n, -1, dtype=np.intp)
        cdef Py_ssize_t* group = integer_output(groups)
        cdef Memory memory = Memory()
        cdef double* centres = memory.take(G * p)
        cdef double* sums = memory.take(G * (p + 1))
        cdef double* sizes = sums + G * p
        cdef double* workspace = memory.take(2 * n)
        cdef double* distance = memory.take(self.n_tiles * POINT_TILE)
        cdef double* nearest = memory.take(self.n_tiles * POINT_TILE)
        cdef double inertia = INFINITY, previous_inertia
        with nogil:
            self.seed(weight, uniform, G, n_candidates, centres, workspace, distance, nearest)
            for _ in range(LLOYD_ROUNDS):
                self.assign_rows(centres, G, distance, nearest)
                previous_inertia = inertia
                inertia = dot(weight, distance, n)
                for i in range(n):  # only the rows that move change the sums
                    new = <Py_ssize_t> nearest[i]
                    if new != group[i]:
                        if group[i] >= 0:
                            add_scaled(sums + group[i] * p, -weight[i], self.X + i * p, p)
                            sizes[group[i]] -= weight[i]
                        add_scaled(sums + new * p, weight[i], self.X + i * p, p)
                        sizes[new] += weight[i]
                        group[i] = new
                if not inertia < (1 - MIN_RELATIVE_GAIN) * previous_inertia:
                    break
                for g in range(G):
                    if sizes[g] > 0:
                        memset(centres + g * p, 0, p * sizeof(double))
                        add_scaled(centres + g * p, 1 / sizes[g], sums + g * p, p)
        return groups, inertia

    cdef void seed(
        self, const double* weights, const double* draws, Py_ssize_t G, Py_ssize_t n_candidates,
        double* centres, double* workspace, double* distance, double* nearest,
    ) noexcept nogil:
        """Choose the first centres by greedy k-means++: each is the best of some drawn rows."""
        cdef Py_ssize_t n = self.n, p = self.p, g, k, i, pick
        cdef double* closest = workspace  # the squared distances to the centres so far
        cdef double* best = workspace + n  # those distances, with the best candidate added
        cdef double total, remaining, potential, lowest
        for i in range(n):
            closest[i] = 1
        for g in range(G):
            total = dot(weights, closest, n)
            lowest = INFINITY
            for k in range(n_candidates if g else 1):
                pick = 0
                remaining = draws[g * n_candidates + k] * total - weights[0] * closest[0]
                while remaining >= 0 and pick < n - 1:
                    pick += 1
                    remaining -= weights[pick] * closest[pick]
                self.assign_rows(self.X + pick * p, 1, distance, nearest)
                for i in range(n if g else 0):
                    distance[i] = min(distance[i], closest[i])
                potential = dot(weights, distance, n)
                if potential < lowest:
                    lowest = potential
                    memcpy(centres + g * p, self.X + pick * p, p * sizeof(double))
                    memcpy(best, distance, n * sizeof(double))
            memcpy(closest, best, n * sizeof(double))

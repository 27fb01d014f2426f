"""Weighted k-means and Ward's method, on rows without NaN.

scikit-learn's and SciPy's cost milliseconds a call on small data. The sums of the former also
depend on the number of threads, and it can hang in a forked child.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, integers, output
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

cdef double MIN_FALL = 1e-3  # of the inertia in a round; a start needs no finer optimum


cdef class Points:
    """Rows laid out for distances in single precision."""

    def __init__(self, X):
        self.n, self.p = X.shape
        self.rows, self.X, self.memory = X, doubles(X, X.shape, "X"), Memory()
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

    cdef void measure(
        self, const double* centres, Py_ssize_t G, double* distance, double* nearest
    ) noexcept nogil:
        find_nearest[active_isa()](self.tiles, self.n_tiles, self.p, centres, G, distance, nearest)

    def nearest_of(self, centres):
        """Return the number of the centre that is nearest to each row."""
        cdef Py_ssize_t G = len(centres), i
        cdef const double* given = doubles(centres, (G, self.p), "The centres")
        groups = np.empty(self.n, dtype=np.intp)
        cdef Py_ssize_t* group = <Py_ssize_t*> integers(groups, (self.n,), "groups")
        cdef Memory memory = Memory()
        cdef double* distance = memory.take(self.n_tiles * POINT_TILE)
        cdef double* nearest = memory.take(self.n_tiles * POINT_TILE)
        with nogil:
            self.measure(given, G, distance, nearest)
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
        cdef Py_ssize_t* group = <Py_ssize_t*> integers(groups, (n,), "groups")
        cdef Memory memory = Memory()
        cdef double* centres = memory.take(G * p)
        cdef double* sums = memory.take(G * (p + 1))
        cdef double* sizes = sums + G * p
        cdef double* spare = memory.take(2 * n)
        cdef double* distance = memory.take(self.n_tiles * POINT_TILE)
        cdef double* nearest = memory.take(self.n_tiles * POINT_TILE)
        cdef double inertia = INFINITY, before
        with nogil:
            self.seed(weight, uniform, G, n_candidates, centres, spare, distance, nearest)
            for _ in range(LLOYD_ROUNDS):
                self.measure(centres, G, distance, nearest)
                before, inertia = inertia, dot(weight, distance, n)
                for i in range(n):  # only the rows that move change the sums
                    new = <Py_ssize_t> nearest[i]
                    if new != group[i]:
                        if group[i] >= 0:
                            add_scaled(sums + group[i] * p, -weight[i], self.X + i * p, p)
                            sizes[group[i]] -= weight[i]
                        add_scaled(sums + new * p, weight[i], self.X + i * p, p)
                        sizes[new] += weight[i]
                        group[i] = new
                if not inertia < (1 - MIN_FALL) * before:
                    break
                for g in range(G):
                    if sizes[g] > 0:
                        memset(centres + g * p, 0, p * sizeof(double))
                        add_scaled(centres + g * p, 1 / sizes[g], sums + g * p, p)
        return groups, inertia

    cdef void seed(
        self, const double* weights, const double* draws, Py_ssize_t G, Py_ssize_t n_candidates,
        double* centres, double* spare, double* distance, double* nearest,
    ) noexcept nogil:
        cdef Py_ssize_t n = self.n, p = self.p, g, k, i, pick
        cdef double* reached = spare  # the squared distances to the centres so far
        cdef double* best = spare + n
        cdef double total, left, potential, lowest
        for i in range(n):
            reached[i] = 1
        for g in range(G):
            total, lowest = dot(weights, reached, n), INFINITY
            for k in range(n_candidates if g else 1):
                left, pick = draws[g * n_candidates + k] * total - weights[0] * reached[0], 0
                while left >= 0 and pick < n - 1:
                    pick += 1
                    left -= weights[pick] * reached[pick]
                self.measure(self.X + pick * p, 1, distance, nearest)
                for i in range(n if g else 0):
                    distance[i] = min(distance[i], reached[i])
                potential = dot(weights, distance, n)
                if potential < lowest:
                    lowest = potential
                    memcpy(centres + g * p, self.X + pick * p, p * sizeof(double))
                    memcpy(best, distance, n * sizeof(double))
            memcpy(reached, best, n * sizeof(double))


def ward_tree(X):
    """Return Ward's merges of the rows: (n - 1, 2) rows that stand for the clusters, and the costs.

    It follows chains of nearest neighbours among centroids, so it needs no matrix of distances. The
    merges are not sorted by cost.
    """
    cdef Py_ssize_t n = len(X), p = X.shape[1], left = n, depth = 0, a, b, i, j
    cdef const double* x = doubles(X, (n, p), "X")
    pairs, costs = np.empty((n - 1, 2), dtype=np.intp), np.empty(n - 1)
    cdef Py_ssize_t* pair = <Py_ssize_t*> integers(pairs, (n - 1, 2), "pairs")
    cdef double* cost = output(costs)
    cdef Memory memory = Memory()
    cdef float* centres = <float*> memory.take_items((p + 2) * n, sizeof(float))  # p x n
    cdef float* size = centres + p * n
    cdef float* gap = size + n
    cdef Py_ssize_t* name = <Py_ssize_t*> memory.take_items(2 * n, sizeof(Py_ssize_t))
    cdef Py_ssize_t* chain = name + n
    cdef float own, least
    with nogil:
        for i in range(n):
            name[i], size[i] = i, 1
            for j in range(p):
                centres[j * n + i] = <float> x[i * p + j]
        while left > 1:
            if depth == 0:
                chain[0], depth = 0, 1
            a = chain[depth - 1]
            memset(gap, 0, left * sizeof(float))
            for j in range(p):
                own = centres[j * n + a]
                for i in range(left):
                    gap[i] += (centres[j * n + i] - own) * (centres[j * n + i] - own)
            own = size[a]
            for i in range(left):
                gap[i] *= size[i] * own / (size[i] + own)
            # Only a strictly nearer cluster beats the one before, or ties would make a cycle.
            b = chain[depth - 2] if depth > 1 else a == 0
            gap[a], least = INFINITY, gap[b]
            for i in range(left):
                if gap[i] < least:
                    b, least = i, gap[i]
            for i in range(depth):
                if chain[i] == b:  # the one before, unless rounding has closed a longer loop
                    depth = i
                    break
            else:
                chain[depth], depth = b, depth + 1
                continue
            a, b, left = min(a, b), max(a, b), left - 1
            pair[0], pair[1], cost[0] = name[a], name[b], least
            pair, cost = pair + 2, cost + 1
            own = size[b] / (size[a] + size[b])
            for j in range(p):
                centres[j * n + a] += own * (centres[j * n + b] - centres[j * n + a])
                centres[j * n + b] = centres[j * n + left]
            size[a] += size[b]
            size[b], name[b] = size[left], name[left]  # the last cluster fills the gap
            for i in range(depth):
                if chain[i] == left:
                    chain[i] = b
    return pairs, costs

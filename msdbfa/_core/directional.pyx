"""The E-step of factor components whose skewness is a dense p x r matrix, Delta.

With B = (x - loc, -Delta), the vector B w is normal with the factor scale Sigma. So a law needs
only the Gram matrix K = B' inverse(Sigma) B, and the gradient needs only its E[ww'].
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport M_PI, isnan, log
from libc.string cimport memcpy, memset

from msdbfa._core.law cimport Chunk
from msdbfa._core.layout cimport DF, LOC, SCATTER, Shape
from msdbfa._core.small_matrix cimport add_scaled, dot, invert


# One row under one component. A missing variable has zeros in all that has p entries.
cdef struct Pair:
    double* log_normaliser
    double* covariance  # q x q: Cov(z | x, w)
    double* precision  # p: 1 / noise
    double* pulled  # p x q: inverse(Sigma) loadings
    double* solved  # m x p: inverse(Sigma) B
    double* scores  # m x q: E[z | x, w] = scores' w
    double* gram  # m x m
    double* work


cdef inline Py_ssize_t pair_size(Shape s) noexcept nogil:
    return 1 + s.q * s.q + s.p * (1 + s.q) + (1 + s.r) * (s.p + s.q + 1 + s.r)


cdef inline Py_ssize_t work_size(Shape s) noexcept nogil:
    return s.q * (s.q + 1) + s.p


cdef inline Py_ssize_t mixing_size(Shape s) noexcept nogil:
    return 1 + (1 + s.r) * (1 + s.r) + s.r


cdef Pair pair_in(Shape s, double* memory, double* work) noexcept nogil:
    cdef Pair pair
    pair.log_normaliser, pair.covariance, pair.work = memory, memory + 1, work
    pair.precision = pair.covariance + s.q * s.q
    pair.pulled = pair.precision + s.p
    pair.solved = pair.pulled + s.p * s.q
    pair.scores = pair.solved + (1 + s.r) * s.p
    pair.gram = pair.scores + (1 + s.r) * s.q
    return pair


cdef void solve_column(Shape s, const double* row, Pair* pair, Py_ssize_t k) noexcept nogil:
    """Apply inverse(Sigma) to column k of B, which is in `solved`, and pair it with later ones."""
    cdef double* solved = pair.solved + k * s.p
    cdef double* scores = pair.scores + k * s.q
    cdef Py_ssize_t m = 1 + s.r, j, other
    memset(scores, 0, s.q * sizeof(double))
    for j in range(s.p):
        add_scaled(scores, solved[j], pair.pulled + j * s.q, s.q)
    for other in range(k + 1, m):
        pair.gram[k * m + other] = dot(solved, pair.solved + other * s.p, s.p)
        pair.gram[other * m + k] = pair.gram[k * m + other]
    for j in range(s.p):
        pair.work[j] = solved[j] - dot(row + s.loadings + j * s.q, scores, s.q)
        solved[j] = pair.work[j] * pair.precision[j]
    # A sum of squares, so that rounding cannot make it negative.
    pair.gram[k * m + k] = dot(pair.work, solved, s.p) + dot(scores, scores, s.q)


cdef void factorise(Shape s, const double* row, const double* x, Pair* pair) noexcept nogil:
    """Fill in all that depends only on which variables x has; NULL stands for all."""
    cdef const double* loadings = row + s.loadings
    cdef double total = 0
    cdef Py_ssize_t j, a, k
    for a in range(s.q * s.q):
        pair.work[a] = a % (s.q + 1) == 0
    for j in range(s.p):
        pair.precision[j] = 0
        if x == NULL or not isnan(x[j]):
            pair.precision[j] = 1 / row[s.noise + j]
            total += log(2 * M_PI * row[s.noise + j])
            for a in range(s.q):
                add_scaled(pair.work + a * s.q, loadings[j * s.q + a] * pair.precision[j],
                           loadings + j * s.q, s.q)
    invert(pair.work, pair.covariance, s.q)
    for a in range(s.q):
        total += 2 * log(pair.work[a * (s.q + 1)])
        for j in range(s.p):
            pair.pulled[j * s.q + a] = pair.precision[j] * dot(
                pair.covariance + a * s.q, loadings + j * s.q, s.q
            )
    pair.log_normaliser[0] = -0.5 * total
    for k in range(s.r, 0, -1):
        for j in range(s.p):
            pair.solved[k * s.p + j] = -row[s.skewness + j * s.r + k - 1]
        solve_column(s, row, pair, k)


cdef Py_ssize_t load_pair(
    DirectionalLaw law, Py_ssize_t g, const double* x, Pair* pair
) noexcept nogil:
    """Fill in the pair, and return the number of observed variables."""
    cdef Shape s = law.shape
    cdef const double* row = law.table + g * s.width
    cdef Py_ssize_t n_observed = 0, j
    for j in range(s.p):
        n_observed += not isnan(x[j])
    if n_observed == s.p:
        memcpy(pair.log_normaliser, law.complete + g * pair_size(s), pair_size(s) * sizeof(double))
    else:
        factorise(s, row, x, pair)
    for j in range(s.p):
        pair.solved[j] = 0 if isnan(x[j]) else x[j] - row[LOC + j]
    solve_column(s, row, pair, 0)
    return n_observed


cdef void add_pair(
    Shape s, const double* row, const Pair* pair, const double* second, double share,
    double* gradient, double* scatter,
) noexcept nogil:
    """Add one row's gradient, given its E[ww']; and its E[zz'] and E[ww'] unless NULL."""
    cdef Py_ssize_t m = 1 + s.r, j, k, other, a
    cdef double* mixed = pair.work
    for j in range(s.p):
        gradient[s.noise + j] -= 0.5 * share * pair.precision[j] * (
            1 - dot(pair.pulled + j * s.q, row + s.loadings + j * s.q, s.q)
        )
    add_scaled(gradient + s.loadings, -share, pair.pulled, s.p * s.q)
    for k in range(m):
        memset(mixed, 0, s.p * sizeof(double))
        for other in range(m):
            add_scaled(mixed, share * second[k * m + other], pair.solved + other * s.p, s.p)
        for j in range(s.p):
            gradient[s.skewness + j * s.r + k - 1 if k else LOC + j] += mixed[j]
            gradient[s.noise + j] += 0.5 * mixed[j] * pair.solved[k * s.p + j]
            add_scaled(gradient + s.loadings + j * s.q, mixed[j], pair.scores + k * s.q, s.q)
    if scatter == NULL:
        return
    add_scaled(scatter, share, pair.covariance, s.q * s.q)
    add_scaled(scatter + s.q * s.q, share, second, m * m)
    for k in range(m):
        for other in range(m):
            for a in range(s.q):
                add_scaled(
                    scatter + a * s.q, share * second[k * m + other] * pair.scores[k * s.q + a],
                    pair.scores + other * s.q, s.q,
                )


cdef class DirectionalLaw(Law):
    """A subclass supplies `mix`, and adds its cost to `pair_cost`."""

    def __init__(self, table, dimensions, int extras, double cutoff):
        Law.__init__(self, table, dimensions, extras, cutoff)
        cdef Shape s = self.shape
        cdef Pair pair
        cdef Py_ssize_t g
        self.extras_width = s.q * s.q + (1 + s.r) * (1 + s.r) if extras == SCATTER else 0
        self.pair_cost = 50 + 4.0 * s.p * (1 + s.r) * (2 + s.q + s.r)
        self.memory = Buffer(s.G * pair_size(s) + work_size(s))
        self.complete = self.memory.data
        memset(self.complete, 0, s.G * pair_size(s) * sizeof(double))
        for g in range(s.G):
            pair = pair_in(s, self.complete + g * pair_size(s), self.complete + s.G * pair_size(s))
            factorise(s, self.table + g * s.width, NULL, &pair)

    cdef Py_ssize_t mixing_scratch(self) noexcept nogil:
        """The doubles of scratch that `mix` needs."""
        return 0

    cdef void mix(
        self, Py_ssize_t g, const double* gram, Py_ssize_t n_observed, double* scratch, Mixing* out
    ) noexcept nogil:
        """Fill `out` for a row with this Gram matrix."""

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride) noexcept nogil:
        cdef Shape s = self.shape
        return pair_size(s) + work_size(s) + self.mixing_scratch() + s.G * stride * mixing_size(s)

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef Shape s = self.shape
        cdef Pair pair = pair_in(s, chunk.scratch, chunk.scratch + pair_size(s))
        cdef double* kept
        cdef Mixing mixing
        cdef Py_ssize_t g, i, n_observed
        for g in range(s.G):
            for i in range(chunk.n):
                kept = kept_mixing(self, chunk, g, i)
                mixing.second, mixing.shift = kept + 1 + s.r, kept + 1
                n_observed = load_pair(self, g, chunk.X + i * s.p, &pair)
                self.mix(g, pair.gram, n_observed, pair.work + work_size(s), &mixing)
                kept[0] = mixing.df_score
                chunk.log_density[g * chunk.stride + i] = (
                    pair.log_normaliser[0] + mixing.log_mass if n_observed else 0
                )

    cdef void add_statistics(
        self, Chunk* chunk, Py_ssize_t g, double* gradient, double* extras
    ) noexcept nogil:
        cdef Shape s = self.shape
        cdef Pair pair = pair_in(s, chunk.scratch, chunk.scratch + pair_size(s))
        cdef double* kept
        cdef double share
        cdef Py_ssize_t i
        for i in range(chunk.n):
            share, kept = chunk.share[g * chunk.stride + i], kept_mixing(self, chunk, g, i)
            if share > 0:
                load_pair(self, g, chunk.X + i * s.p, &pair)
                gradient[DF] += share * kept[0]
                add_pair(s, self.table + g * s.width, &pair, kept + 1 + s.r, share, gradient,
                         extras if self.extras == SCATTER else NULL)

    def latent_means(self, const double[:, ::1] X, Py_ssize_t g):
        """Return E[z / t | x], (n, q), and E[s | x], (n, r), under component g."""
        cdef Shape s = self.shape
        if X.shape[1] != s.p or not 0 <= g < s.G:
            raise ValueError("X or the component does not match the model.")
        means = np.empty((X.shape[0], s.q + s.r))
        cdef double[:, ::1] out = means
        cdef Buffer scratch = Buffer(self.scratch_size(1))
        cdef Pair pair = pair_in(s, scratch.data, scratch.data + pair_size(s))
        cdef Mixing mixing
        cdef Py_ssize_t i, k, n_observed
        mixing.second = pair.work + work_size(s) + self.mixing_scratch()
        for i in range(X.shape[0]):
            mixing.shift = &out[i, s.q]
            n_observed = load_pair(self, g, &X[i, 0], &pair)
            self.mix(g, pair.gram, n_observed, pair.work + work_size(s), &mixing)
            memcpy(&out[i, 0], pair.scores, s.q * sizeof(double))
            for k in range(s.r):
                add_scaled(&out[i, 0], mixing.shift[k], pair.scores + (k + 1) * s.q, s.q)
            PyErr_CheckSignals()
        return means[:, :s.q], means[:, s.q:]


cdef inline double* kept_mixing(
    DirectionalLaw law, Chunk* chunk, Py_ssize_t g, Py_ssize_t i
) noexcept nogil:
    """Where a pair's df score, E[s] and E[ww'] wait for `add_statistics`."""
    cdef Shape s = law.shape
    return (chunk.scratch + pair_size(s) + work_size(s) + law.mixing_scratch()
            + (g * chunk.stride + i) * mixing_size(s))

"""The E-step of factor components whose skewness is a dense p x r matrix; see `mixing`."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport M_PI, isnan, log
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.laws.estep cimport Chunk
from msdbfa._core.common.layout cimport SHAPES, SCATTER, Layout
from msdbfa._core.common.matrices cimport add_scaled, dot, invert
from msdbfa._core.laws.mixing cimport Mixing, mixing_in, mixing_size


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


cdef inline Py_ssize_t pair_size(Layout at) noexcept nogil:
    return 1 + at.q * at.q + at.p * (1 + at.q) + (1 + at.r) * (at.p + at.q + 1 + at.r)


cdef inline Py_ssize_t work_size(Layout at) noexcept nogil:
    return at.q * (at.q + 1) + at.p


cdef Pair pair_in(Layout at, double* memory, double* work) noexcept nogil:
    cdef Pair pair
    pair.log_normaliser, pair.covariance, pair.work = memory, memory + 1, work
    pair.precision = pair.covariance + at.q * at.q
    pair.pulled = pair.precision + at.p
    pair.solved = pair.pulled + at.p * at.q
    pair.scores = pair.solved + (1 + at.r) * at.p
    pair.gram = pair.scores + (1 + at.r) * at.q
    return pair


cdef void solve_column(Layout at, const double* row, Pair* pair, Py_ssize_t k) noexcept nogil:
    """Apply inverse(Sigma) to column k of B, which is in `solved`, and pair it with later ones."""
    cdef double* solved = pair.solved + k * at.p
    cdef double* scores = pair.scores + k * at.q
    cdef Py_ssize_t m = 1 + at.r, j, other
    memset(scores, 0, at.q * sizeof(double))
    for j in range(at.p):
        add_scaled(scores, solved[j], pair.pulled + j * at.q, at.q)
    for other in range(k + 1, m):
        pair.gram[k * m + other] = dot(solved, pair.solved + other * at.p, at.p)
        pair.gram[other * m + k] = pair.gram[k * m + other]
    for j in range(at.p):
        pair.work[j] = solved[j] - dot(row + at.loadings + j * at.q, scores, at.q)
        solved[j] = pair.work[j] * pair.precision[j]
    # A sum of squares, so that rounding cannot make it negative.
    pair.gram[k * m + k] = dot(pair.work, solved, at.p) + dot(scores, scores, at.q)


cdef void factorise(Layout at, const double* row, const double* x, Pair* pair) noexcept nogil:
    """Fill in all that depends only on which variables x has; NULL stands for all."""
    cdef const double* loadings = row + at.loadings
    cdef double total = 0
    cdef Py_ssize_t j, a, k
    for a in range(at.q * at.q):
        pair.work[a] = a % (at.q + 1) == 0
    for j in range(at.p):
        pair.precision[j] = 0
        if x == NULL or not isnan(x[j]):
            pair.precision[j] = 1 / row[at.noise + j]
            total += log(2 * M_PI * row[at.noise + j])
            for a in range(at.q):
                add_scaled(pair.work + a * at.q, loadings[j * at.q + a] * pair.precision[j],
                           loadings + j * at.q, at.q)
    invert(pair.work, pair.covariance, at.q)
    for a in range(at.q):
        total -= 2 * log(pair.work[a * (at.q + 1)])
        for j in range(at.p):
            pair.pulled[j * at.q + a] = pair.precision[j] * dot(
                pair.covariance + a * at.q, loadings + j * at.q, at.q
            )
    pair.log_normaliser[0] = -0.5 * total
    for k in range(at.r, 0, -1):
        for j in range(at.p):
            pair.solved[k * at.p + j] = -row[at.skewness + j * at.r + k - 1]
        solve_column(at, row, pair, k)


cdef Py_ssize_t load_pair(
    DirectionalEStep law, Py_ssize_t g, const double* x, Pair* pair
) noexcept nogil:
    """Fill in the pair, and return the number of observed variables."""
    cdef Layout at = law.at
    cdef const double* row = law.table + g * at.width
    cdef Py_ssize_t n_observed = 0, j
    for j in range(at.p):
        n_observed += not isnan(x[j])
    if n_observed == at.p:
        memcpy(pair.log_normaliser, law.complete + g * pair_size(at),
               pair_size(at) * sizeof(double))
    else:
        factorise(at, row, x, pair)
    for j in range(at.p):
        pair.solved[j] = 0 if isnan(x[j]) else x[j] - row[at.loc + j]
    solve_column(at, row, pair, 0)
    return n_observed


cdef void add_pair(
    Layout at, const double* row, const Pair* pair, const double* second, double share,
    double* gradient, double* scatter,
) noexcept nogil:
    """Add one row's gradient, given its E[ww']; and its E[zz'] and E[ww'] unless NULL."""
    cdef Py_ssize_t m = 1 + at.r, j, k, other, a
    cdef double* mixed = pair.work
    for j in range(at.p):
        gradient[at.noise + j] -= 0.5 * share * pair.precision[j] * (
            1 - dot(pair.pulled + j * at.q, row + at.loadings + j * at.q, at.q)
        )
    add_scaled(gradient + at.loadings, -share, pair.pulled, at.p * at.q)
    for k in range(m):
        memset(mixed, 0, at.p * sizeof(double))
        for other in range(m):
            add_scaled(mixed, share * second[k * m + other], pair.solved + other * at.p, at.p)
        for j in range(at.p):
            gradient[at.skewness + j * at.r + k - 1 if k else at.loc + j] += mixed[j]
            gradient[at.noise + j] += 0.5 * mixed[j] * pair.solved[k * at.p + j]
            add_scaled(gradient + at.loadings + j * at.q, mixed[j], pair.scores + k * at.q, at.q)
    if scatter == NULL:
        return
    add_scaled(scatter, share, pair.covariance, at.q * at.q)
    add_scaled(scatter + at.q * at.q, share, second, m * m)
    for k in range(m):
        for other in range(m):
            for a in range(at.q):
                add_scaled(
                    scatter + a * at.q, share * second[k * m + other] * pair.scores[k * at.q + a],
                    pair.scores + other * at.q, at.q,
                )


cdef class DirectionalEStep(EStep):
    """`mixing` must have the same dimensions."""

    def __init__(self, dimensions, int extras, double cutoff, MixingLaw mixing not None):
        EStep.__init__(self, dimensions, extras, cutoff)
        cdef Layout at = self.at
        if mixing.at.width != at.width or mixing.at.G != at.G:
            raise ValueError("The mixing law does not match the model.")
        self.mixing = mixing
        self.extras_width = at.q * at.q + (1 + at.r) * (1 + at.r) if extras == SCATTER else 0
        self.pair_cost = mixing.cost + 4.0 * at.p * (1 + at.r) * (2 + at.q + at.r)
        self.complete = self.memory.take(at.G * pair_size(at) + work_size(at))

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Py_ssize_t size = pair_size(self.at), g
        cdef Pair pair
        self.table = table
        self.mixing.set_parameters(table)
        memset(self.complete, 0, self.at.G * size * sizeof(double))
        for g in range(self.at.G):
            pair = pair_in(self.at, self.complete + g * size, self.complete + self.at.G * size)
            factorise(self.at, table + g * self.at.width, NULL, &pair)

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        cdef Layout at = self.at
        return (pair_size(at) + work_size(at) + self.mixing.scratch_size
                + at.G * stride * mixing_size(at))

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef Layout at = self.at
        cdef Pair pair = pair_in(at, chunk.scratch, chunk.scratch + pair_size(at))
        cdef Mixing mixing
        cdef Py_ssize_t g, i, n_observed
        for g in range(at.G):
            for i in range(chunk.n):
                mixing = kept_mixing(self, chunk, g, i)
                n_observed = load_pair(self, g, chunk.X + i * at.p, &pair)
                self.mixing.mix(g, pair.gram, n_observed, pair.work + work_size(at), &mixing)
                chunk.log_density[g * chunk.stride + i] = (
                    pair.log_normaliser[0] + mixing.log_mass if n_observed else 0
                )

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Layout at = self.at
        cdef Pair pair = pair_in(at, chunk.scratch, chunk.scratch + pair_size(at))
        cdef Mixing kept
        cdef double share
        cdef Py_ssize_t g, i
        for g in range(at.G):
            for i in range(chunk.n):
                share, kept = chunk.share[g * chunk.stride + i], kept_mixing(self, chunk, g, i)
                if share > 0:
                    load_pair(self, g, chunk.X + i * at.p, &pair)
                    add_scaled(gradient + g * at.width + SHAPES, share, kept.scores, at.s)
                    add_pair(
                        at, self.table + g * at.width, &pair, kept.second, share,
                        gradient + g * at.width,
                        extras + g * self.extras_width if self.extras == SCATTER else NULL,
                    )

    def latent_means(self, table, X, Py_ssize_t g):
        """Return E[z / t | x], (n, q), and E[s | x], (n, r), under component g."""
        cdef Layout at = self.at
        if not 0 <= g < at.G:
            raise ValueError("The component does not match the model.")
        cdef Py_ssize_t n = len(X), i, k, n_observed
        cdef const double* rows = doubles(X, (n, at.p), "X")
        means = np.empty((n, at.q + at.r))
        cdef double* out = output(means)
        cdef Memory memory = Memory()
        cdef double* scratch = memory.take(self.scratch_size(1, 1))
        cdef Pair pair = pair_in(at, scratch, scratch + pair_size(at))
        cdef Mixing mixing = mixing_in(at, pair.work + work_size(at) + self.mixing.scratch_size)
        self.load(table)
        for i in range(n):
            mixing.shift = out + at.q
            n_observed = load_pair(self, g, rows + i * at.p, &pair)
            self.mixing.mix(g, pair.gram, n_observed, pair.work + work_size(at), &mixing)
            memcpy(out, pair.scores, at.q * sizeof(double))
            for k in range(at.r):
                add_scaled(out, mixing.shift[k], pair.scores + (k + 1) * at.q, at.q)
            out += at.q + at.r
            PyErr_CheckSignals()
        return means[:, :at.q], means[:, at.q:]


cdef inline Mixing kept_mixing(
    DirectionalEStep law, Chunk* chunk, Py_ssize_t g, Py_ssize_t i
) noexcept nogil:
    """Where a pair's results wait for `add_statistics`."""
    cdef Layout at = law.at
    return mixing_in(at, chunk.scratch + pair_size(at) + work_size(at) + law.mixing.scratch_size
                     + (g * chunk.stride + i) * mixing_size(at))

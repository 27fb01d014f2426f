"""The E-step of matrix components with a Kronecker scale, and no skewness or a dense one.

Missing cells are filled with their conditional means. That leaves zeros in those places of the
solved item, so the algebra of complete matrices gives that of the observed cells, exactly.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport M_PI, NAN, isnan, log, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport SHAPES, WEIGHT, Layout
from msdbfa._core.common.matrices cimport add_scaled, cholesky, cholesky_solve, dot, solve_upper
from msdbfa._core.common.runtime cimport MAX_LANES
from msdbfa._core.laws.estep cimport Chunk, EStep
from msdbfa._core.laws.kronecker_scale cimport (
    KroneckerScale, add_log_determinant, side_precision, side_t,
)
from msdbfa._core.laws.mixing cimport Mixing, MixingLaw, mixing_in, mixing_size

cdef enum:
    HOLES_LIMIT = 1024  # in a row that is not empty; the work grows as their cube
MAX_MISSING_CELLS = HOLES_LIMIT


# A chunk's scratch. With m = 1 + r, a row has m items: x - loc, and minus each skewness.
cdef struct Scratch:
    double* work  # of the scale
    double* residuals  # MAX_LANES x p: a batch of first items, with zeros in the holes,
    double* solved  # and the inverse scale times them
    double* items  # max(m, MAX_LANES) x p: those of a row with holes,
    double* filled_solved  # the same solved,
    double* mixed  # and what multiplies them in the gradient
    double* pulls  # r x p: the gradient by the skewness, over the complete rows
    double* gram
    double* root  # of the precision of the holes
    double* values  # one for each hole
    Py_ssize_t* holes
    double* mixing_work
    double* kept  # G x stride results of the mixing law


cdef class KroneckerEStep(EStep):
    """`mixing` must have the same dimensions."""

    cdef KroneckerScale scale
    cdef MixingLaw mixing
    cdef double* skews  # G x 2 x r x p: the last r items, and the same solved
    cdef double* prepare_work

    def __init__(self, dimensions, double cutoff, MixingLaw mixing not None):
        EStep.__init__(self, dimensions, 0, cutoff)
        if mixing.at.width != self.at.width or mixing.at.G != self.at.G:
            raise ValueError("The mixing law does not match the model.")
        self.scale, self.mixing = KroneckerScale(dimensions), mixing
        self.pair_cost = mixing.cost + self.scale.cost + self.at.p * self.at.r * self.at.r
        self.skews = self.memory.take(2 * self.at.G * self.at.r * self.at.p)
        self.prepare_work = self.memory.take(self.scale.work_size)

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Layout at = self.at
        cdef Py_ssize_t g, k, j
        cdef double* items
        self.table = table
        self.scale.set_parameters(table)
        self.mixing.set_parameters(table)
        for g in range(at.G):
            items = self.skews + 2 * g * at.r * at.p
            for k in range(at.r):
                for j in range(at.p):
                    items[k * at.p + j] = -table[g * at.width + at.skewness + j * at.r + k]
            self.scale.solve(g, items, at.r, items + at.r * at.p, self.prepare_work)

    cdef Py_ssize_t lay_out(self, Scratch* to, double* memory, Py_ssize_t stride) noexcept nogil:
        """Point the arrays into `memory`, and return their total length."""
        cdef Py_ssize_t p = self.at.p, m = 1 + self.at.r, most = min(p, HOLES_LIMIT)
        cdef Py_ssize_t batch = MAX_LANES * p, row = max(m, MAX_LANES) * p
        cdef Py_ssize_t items = self.scale.work_size + 2 * batch
        cdef Py_ssize_t gram = items + 3 * row + (m - 1) * p
        cdef Py_ssize_t values = gram + m * m, kept = values + most + p + self.mixing.scratch_size
        cdef Py_ssize_t root = kept + self.at.G * stride * mixing_size(self.at)
        if to != NULL:
            to[0] = Scratch(
                memory, memory + items - 2 * batch, memory + items - batch, memory + items,
                memory + items + row, memory + items + 2 * row, memory + items + 3 * row,
                memory + gram, memory + root, memory + values,
                <Py_ssize_t*> (memory + values + most), memory + values + most + p, memory + kept,
            )
        return root + most * most

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return self.lay_out(NULL, NULL, stride)

    cdef void load_batch(
        self, Scratch* s, Py_ssize_t g, const double** rows, Py_ssize_t n, bint* has_holes
    ) noexcept nogil:
        cdef const double* loc = self.table + g * self.at.width + self.at.loc
        cdef Py_ssize_t p = self.at.p, i, j
        cdef double* residual
        for i in range(n):
            residual = s.residuals + i * p
            for j in range(p):
                residual[j] = rows[i][j] - loc[j]
            has_holes[i] = isnan(dot(residual, residual, p))
            for j in range(p if has_holes[i] else 0):
                if isnan(residual[j]):
                    residual[j] = 0
        self.scale.solve(g, s.residuals, n, s.solved, s.work)

    cdef Py_ssize_t fill_holes(
        self, Scratch* s, Py_ssize_t g, const double* x, Py_ssize_t lane
    ) noexcept nogil:
        """Write a row's filled items and the same solved, and return the number of its holes."""
        cdef const side_t* sides = self.scale.sides + 2 * g
        cdef Py_ssize_t p = self.at.p, r = self.at.r, b = sides[1].n, n = 0, j, h, k
        cdef const double* skews = self.skews + 2 * g * r * p
        cdef const double* solved
        for j in range(p):
            s.holes[n] = j
            n += isnan(x[j])
        if n == p or n > HOLES_LIMIT:
            memset(s.items, 0, (1 + r) * p * sizeof(double))
            memset(s.filled_solved, 0, (1 + r) * p * sizeof(double))
            return n
        for h in range(n):
            for k in range(h + 1):
                s.root[h * n + k] = (side_precision(sides, s.holes[h] // b, s.holes[k] // b)
                                     * side_precision(sides + 1, s.holes[h] % b, s.holes[k] % b))
        cholesky(s.root, n, n, 0)
        memcpy(s.items, s.residuals + lane * p, p * sizeof(double))
        memcpy(s.items + p, skews, r * p * sizeof(double))
        for k in range(1 + r):
            solved = skews + (r + k - 1) * p if k else s.solved + lane * p
            for h in range(n):
                s.values[h] = solved[s.holes[h]]
            cholesky_solve(s.root, n, s.values)
            for h in range(n):
                s.items[k * p + s.holes[h]] -= s.values[h]
        self.scale.solve(g, s.items, 1 + r, s.filled_solved, s.work)
        return n

    cdef const double* item(
        self, Scratch* s, Py_ssize_t g, Py_ssize_t lane, bint holes, Py_ssize_t k, bint solved
    ) noexcept nogil:
        cdef Py_ssize_t p = self.at.p, r = self.at.r
        if holes:
            return (s.filled_solved if solved else s.items) + k * p
        if k == 0:
            return (s.solved if solved else s.residuals) + lane * p
        return self.skews + ((2 * g + solved) * r + k - 1) * p

    cdef double mix(
        self, Scratch* s, Py_ssize_t g, const double* x, Py_ssize_t lane, bint holes, Mixing* out
    ) noexcept nogil:
        """Fill `out` for one row of the batch, and return its log density."""
        cdef Py_ssize_t p = self.at.p, m = 1 + self.at.r, k, other
        cdef Py_ssize_t n = self.fill_holes(s, g, x, lane) if holes else 0
        cdef double log_volume = self.scale.log_determinant(g) + (p - n) * log(2 * M_PI)
        cdef double product, longest
        # Rounding must not make a squared length negative, or a product longer than its vectors.
        for k in range(m):
            for other in range(k, -1, -1):
                product = dot(
                    self.item(s, g, lane, holes, k, False),
                    self.item(s, g, lane, holes, other, True), p,
                )
                if other == k:
                    product = max(product, 0)
                else:
                    longest = sqrt(s.gram[k * (m + 1)] * s.gram[other * (m + 1)])
                    product = min(max(product, -longest), longest)
                s.gram[k * m + other] = s.gram[other * m + k] = product
        self.mixing.mix(g, s.gram, p - n, s.mixing_work, out)
        if n == p or n > HOLES_LIMIT:
            return 0 if n == p else NAN
        for k in range(n):
            log_volume -= 2 * log(s.root[k * (n + 1)])
        return out.log_mass - 0.5 * log_volume

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef const double* rows[MAX_LANES]
        cdef bint holes[MAX_LANES]
        cdef Scratch s
        cdef Mixing mixing
        cdef Py_ssize_t g, i, k, lane, pair
        self.lay_out(&s, chunk.scratch, chunk.stride)
        for g in range(self.at.G):
            for i in range(chunk.n):
                lane, pair = i % MAX_LANES, g * chunk.stride + i
                if lane == 0:
                    for k in range(min(MAX_LANES, chunk.n - i)):
                        rows[k] = chunk.X + (i + k) * self.at.p
                    self.load_batch(&s, g, rows, min(MAX_LANES, chunk.n - i), holes)
                mixing = mixing_in(self.at, s.kept + pair * mixing_size(self.at))
                chunk.log_density[pair] = self.mix(&s, g, rows[lane], lane, holes[lane], &mixing)

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Layout at = self.at
        cdef Py_ssize_t active[MAX_LANES]
        cdef Scratch s
        cdef const side_t* sides
        cdef double size
        cdef Py_ssize_t g, i, k, n
        self.lay_out(&s, chunk.scratch, chunk.stride)
        for g in range(at.G):
            n, size, sides = 0, gradient[WEIGHT], self.scale.sides + 2 * g
            memset(s.pulls, 0, at.r * at.p * sizeof(double))
            for i in range(chunk.n):
                active[n] = i
                n += chunk.share[g * chunk.stride + i] > 0
                if n == MAX_LANES or (n and i == chunk.n - 1):
                    size -= self.add_batch(&s, chunk, g, active, n, gradient)
                    n = 0
            for k in range(at.r):
                add_pull(at, k + 1, s.pulls + k * at.p, gradient)
            if at.r:
                self.scale.add_gradient(
                    g, self.skews + 2 * g * at.r * at.p, s.pulls, at.r, gradient, s.work
                )
            for k in range(2):
                add_log_determinant(
                    sides + k, -0.5 * size * sides[1 - k].n, gradient + self.scale.offsets[k]
                )
            gradient += at.width

    cdef double add_batch(
        self, Scratch* s, Chunk* chunk, Py_ssize_t g, const Py_ssize_t* active, Py_ssize_t n,
        double* gradient,
    ) noexcept nogil:
        """Add some rows' gradient, and return the share of those that are empty."""
        cdef Layout at = self.at
        cdef const double* rows[MAX_LANES]
        cdef bint holes[MAX_LANES]
        cdef Py_ssize_t p = at.p, m = 1 + at.r, lane, pair, k, other, n_holes
        cdef Mixing mixing
        cdef double share, empty = 0
        for lane in range(n):
            rows[lane] = chunk.X + active[lane] * p
        self.load_batch(s, g, rows, n, holes)
        for lane in range(n):
            pair = g * chunk.stride + active[lane]
            share, mixing = chunk.share[pair], mixing_in(at, s.kept + pair * mixing_size(at))
            n_holes = self.fill_holes(s, g, rows[lane], lane) if holes[lane] else 0
            add_scaled(gradient + SHAPES, share, mixing.scores, at.s)
            memset(s.mixed, 0, m * p * sizeof(double))
            for k in range(m):
                for other in range(m):
                    add_scaled(s.mixed + k * p, share * mixing.second[k * m + other],
                               self.item(s, g, lane, holes[lane], other, True), p)
            for k in range(m if n_holes else 1):
                add_pull(at, k, s.mixed + k * p, gradient)
            if not n_holes:  # the batch takes the first item, and the component the others
                memcpy(s.solved + lane * p, s.mixed, p * sizeof(double))
                add_scaled(s.pulls, 1, s.mixed + p, at.r * p)
                continue
            memset(s.solved + lane * p, 0, p * sizeof(double))
            if n_holes == p or n_holes > HOLES_LIMIT:
                empty += share
            else:
                self.scale.add_gradient(g, s.items, s.mixed, m, gradient, s.work)
                self.add_holes(s, g, n_holes, share, gradient)
        self.scale.add_gradient(g, s.residuals, s.solved, n, gradient, s.work)
        return empty

    cdef void add_holes(
        self, Scratch* s, Py_ssize_t g, Py_ssize_t n, double share, double* gradient
    ) noexcept nogil:
        """Add what the holes' conditional covariance gives, by the columns of its root."""
        cdef Py_ssize_t p = self.at.p, column, lane, h
        for column in range(n):
            lane = column % MAX_LANES
            memset(s.values, 0, n * sizeof(double))
            memset(s.items + lane * p, 0, p * sizeof(double))
            s.values[column] = 1
            solve_upper(s.root, column + 1, n, s.values)
            for h in range(column + 1):
                s.items[lane * p + s.holes[h]] = s.values[h]
            if lane == MAX_LANES - 1 or column == n - 1:
                self.scale.solve(g, s.items, lane + 1, s.mixed, s.work)
                for h in range((lane + 1) * p):
                    s.mixed[h] *= share
                self.scale.add_gradient(g, s.items, s.mixed, lane + 1, gradient, s.work)

    def latent_means(self, table, X, Py_ssize_t g):
        """Return inverse(scale) E[normal part / t | x], (n, p), and E[s | x], (n, r)."""
        cdef Layout at = self.at
        if not 0 <= g < at.G:
            raise ValueError("The component does not match the model.")
        cdef Py_ssize_t n = len(X), k
        cdef const double* x = doubles(X, (n, at.p), "X")
        means = np.zeros((n, at.p + at.r))
        cdef double* out = output(means)
        cdef Memory memory = Memory()
        cdef Scratch s
        cdef bint holes
        self.lay_out(&s, memory.take(self.scratch_size(1, 1)), 1)
        cdef Mixing mixing = mixing_in(at, s.kept)
        self.load(table)
        for _ in range(n):
            mixing.shift = out + at.p
            self.load_batch(&s, g, &x, 1, &holes)
            self.mix(&s, g, x, 0, holes, &mixing)
            for k in range(1 + at.r):
                add_scaled(out, mixing.shift[k - 1] if k else 1,
                           self.item(&s, g, 0, holes, k, True), at.p)
            x, out = x + at.p, out + at.p + at.r
            PyErr_CheckSignals()
        return means[:, :at.p], means[:, at.p:]


cdef void add_pull(Layout at, Py_ssize_t k, const double* pull, double* gradient) noexcept nogil:
    """Add to the gradient by the location, or for k > 0 by a column of the skewness."""
    cdef Py_ssize_t j
    for j in range(at.p):
        gradient[at.skewness + j * at.r + k - 1 if k else at.loc + j] += pull[j]

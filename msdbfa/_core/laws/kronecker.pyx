"""The E-step of matrix components with a Kronecker scale, and no skewness or a dense one.

A row of the data is one flattened matrix x. It has m = 1 + r vectors, which are the columns of B in
mixing.pyx: the residual x - loc, and minus each direction of the skewness. To solve a vector is to
multiply it by the inverse of the scale.

A vector's missing cells are filled with their conditional means. The solved vector then has zeros
in those cells, so the algebra of complete matrices gives exactly that of the observed cells.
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
    KroneckerScale, add_log_determinant_gradient, side_precision, side_t,
)
from msdbfa._core.laws.mixing cimport Mixing, MixingLaw, lay_out_mixing, mixing_size

cdef enum:
    # The most missing cells in a row that is not wholly missing. The work grows as their cube.
    MAX_MISSING = 1024
MAX_MISSING_CELLS = MAX_MISSING


# The parts of a chunk's scratch. A batch is up to MAX_LANES rows that are solved together.
cdef struct Scratch:
    double* work  # the workspace of KroneckerScale
    double* residuals  # MAX_LANES x p: x - loc for a batch, with 0 in the missing cells
    double* solved_residuals  # MAX_LANES x p
    double* filled  # max(m, MAX_LANES) x p: one row's vectors, with the missing cells filled
    double* solved_filled  # max(m, MAX_LANES) x p
    double* multipliers  # max(m, MAX_LANES) x p: see KroneckerScale.add_gradient
    double* skewness_gradient  # r x p, summed over the complete rows
    double* gram  # m x m
    double* missing_cholesky  # the Cholesky factor of the precision of a row's missing cells
    double* missing_values  # one value for each missing cell
    Py_ssize_t* missing_cells  # the indices of a row's missing cells
    double* mixing_work
    double* posteriors  # the arrays of a Mixing for each of G x stride pairs


cdef class KroneckerEStep(EStep):
    """The E-step of matrix components whose mixing variables have the law `mixing`.

    `mixing` must have been made for the same `dimensions`.
    """

    cdef KroneckerScale scale
    cdef MixingLaw mixing
    cdef double* directions  # G x 2 x r x p: minus the skewness, and then its solved vectors
    cdef double* prepare_work

    def __init__(self, dimensions, double cutoff, MixingLaw mixing not None):
        EStep.__init__(self, dimensions, 0, cutoff)
        if mixing.layout.width != self.layout.width or mixing.layout.G != self.layout.G:
            raise ValueError("The mixing law does not match the model.")
        self.scale = KroneckerScale(dimensions)
        self.mixing = mixing
        self.pair_cost = (
            mixing.cost + self.scale.cost + self.layout.p * self.layout.r * self.layout.r
        )
        self.directions = self.memory.take(2 * self.layout.G * self.layout.r * self.layout.p)
        self.prepare_work = self.memory.take(self.scale.work_size)

    cdef void set_parameters(self, const double* table, int n_threads) noexcept nogil:
        cdef Layout layout = self.layout
        cdef Py_ssize_t g, k, j
        cdef double* directions
        self.table = table
        self.scale.set_parameters(table)
        self.mixing.set_parameters(table)
        for g in range(layout.G):
            directions = self.directions + 2 * g * layout.r * layout.p
            for k in range(layout.r):
                for j in range(layout.p):
                    directions[k * layout.p + j] = (
                        -table[g * layout.width + layout.skewness + j * layout.r + k]
                    )
            self.scale.solve(
                g, directions, layout.r, directions + layout.r * layout.p, self.prepare_work
            )

    cdef Py_ssize_t lay_out_scratch(
        self, Scratch* scratch, double* memory, Py_ssize_t stride
    ) noexcept nogil:
        """Point the arrays of `scratch` into `memory`, and return the doubles that they need.

        `scratch` may be NULL if only that number is wanted.
        """
        cdef Py_ssize_t p = self.layout.p
        cdef Py_ssize_t m = 1 + self.layout.r
        cdef Py_ssize_t max_missing = min(p, MAX_MISSING)
        cdef Py_ssize_t batch_size = MAX_LANES * p
        cdef Py_ssize_t vectors_size = max(m, MAX_LANES) * p
        # The other variables are offsets into `memory`.
        cdef Py_ssize_t residuals = self.scale.work_size
        cdef Py_ssize_t filled = residuals + 2 * batch_size
        cdef Py_ssize_t gram = filled + 3 * vectors_size + (m - 1) * p
        cdef Py_ssize_t missing_values = gram + m * m
        cdef Py_ssize_t mixing_work = missing_values + max_missing + p
        cdef Py_ssize_t posteriors = mixing_work + self.mixing.scratch_size
        cdef Py_ssize_t missing_cholesky = (
            posteriors + self.layout.G * stride * mixing_size(self.layout)
        )
        if scratch != NULL:
            scratch.work = memory
            scratch.residuals = memory + residuals
            scratch.solved_residuals = memory + residuals + batch_size
            scratch.filled = memory + filled
            scratch.solved_filled = memory + filled + vectors_size
            scratch.multipliers = memory + filled + 2 * vectors_size
            scratch.skewness_gradient = memory + filled + 3 * vectors_size
            scratch.gram = memory + gram
            scratch.missing_values = memory + missing_values
            scratch.missing_cells = <Py_ssize_t*> (memory + missing_values + max_missing)
            scratch.mixing_work = memory + mixing_work
            scratch.posteriors = memory + posteriors
            scratch.missing_cholesky = memory + missing_cholesky
        return missing_cholesky + max_missing * max_missing

    cdef Py_ssize_t scratch_size(self, Py_ssize_t stride, int n_threads) noexcept nogil:
        return self.lay_out_scratch(NULL, NULL, stride)

    cdef void load_batch(
        self, Scratch* scratch, Py_ssize_t g, const double** rows, Py_ssize_t n, bint* has_missing
    ) noexcept nogil:
        """Write and solve the residuals of n rows in component g, and note incomplete rows."""
        cdef const double* loc = self.table + g * self.layout.width + self.layout.loc
        cdef Py_ssize_t p = self.layout.p, i, j
        cdef double* residual
        for i in range(n):
            residual = scratch.residuals + i * p
            for j in range(p):
                residual[j] = rows[i][j] - loc[j]
            has_missing[i] = isnan(dot(residual, residual, p)) != 0
            if has_missing[i]:
                for j in range(p):
                    if isnan(residual[j]):
                        residual[j] = 0
        self.scale.solve(g, scratch.residuals, n, scratch.solved_residuals, scratch.work)

    cdef Py_ssize_t fill_missing(
        self, Scratch* scratch, Py_ssize_t g, const double* x, Py_ssize_t lane
    ) noexcept nogil:
        """Fill and solve the vectors of row x, which is at `lane` of the batch.

        Return the number of missing cells. If all the cells or too many are missing, the vectors
        are set to zero.
        """
        cdef const side_t* sides = self.scale.sides + 2 * g
        cdef Py_ssize_t p = self.layout.p, r = self.layout.r, n_columns = sides[1].n
        cdef Py_ssize_t n_missing = 0, j, h, k, cell, other_cell
        cdef const double* directions = self.directions + 2 * g * r * p
        cdef const double* solved
        for j in range(p):
            if isnan(x[j]):
                scratch.missing_cells[n_missing] = j
                n_missing += 1
        if n_missing == p or n_missing > MAX_MISSING:
            memset(scratch.filled, 0, (1 + r) * p * sizeof(double))
            memset(scratch.solved_filled, 0, (1 + r) * p * sizeof(double))
            return n_missing
        for h in range(n_missing):
            for k in range(h + 1):
                cell = scratch.missing_cells[h]
                other_cell = scratch.missing_cells[k]
                scratch.missing_cholesky[h * n_missing + k] = (
                    side_precision(sides, cell // n_columns, other_cell // n_columns)
                    * side_precision(sides + 1, cell % n_columns, other_cell % n_columns)
                )
        cholesky(scratch.missing_cholesky, n_missing, n_missing, 0)
        memcpy(scratch.filled, scratch.residuals + lane * p, p * sizeof(double))
        memcpy(scratch.filled + p, directions, r * p * sizeof(double))
        for k in range(1 + r):
            solved = directions + (r + k - 1) * p if k else scratch.solved_residuals + lane * p
            for h in range(n_missing):
                scratch.missing_values[h] = solved[scratch.missing_cells[h]]
            cholesky_solve(scratch.missing_cholesky, n_missing, scratch.missing_values)
            for h in range(n_missing):
                scratch.filled[k * p + scratch.missing_cells[h]] -= scratch.missing_values[h]
        self.scale.solve(g, scratch.filled, 1 + r, scratch.solved_filled, scratch.work)
        return n_missing

    cdef const double* row_vector(
        self, Scratch* scratch, Py_ssize_t g, Py_ssize_t lane, bint has_missing, Py_ssize_t k,
        bint is_solved,
    ) noexcept nogil:
        """Return vector k of the row at `lane` of the batch, or with `is_solved` its solved vector.

        A row that has missing cells must be the last that was given to `fill_missing`.
        """
        cdef Py_ssize_t p = self.layout.p, r = self.layout.r
        if has_missing:
            return (scratch.solved_filled if is_solved else scratch.filled) + k * p
        if k == 0:
            return (scratch.solved_residuals if is_solved else scratch.residuals) + lane * p
        return self.directions + ((2 * g + (1 if is_solved else 0)) * r + k - 1) * p

    cdef double row_log_density(
        self, Scratch* scratch, Py_ssize_t g, const double* x, Py_ssize_t lane, bint has_missing,
        Mixing* out,
    ) noexcept nogil:
        """Return the log density of the row at `lane` of the batch, and fill `out` for that row.

        The result is 0 if every cell is missing, and otherwise NaN if more than MAX_MISSING are.
        """
        cdef Py_ssize_t p = self.layout.p
        cdef Py_ssize_t m = 1 + self.layout.r
        cdef Py_ssize_t k, other
        cdef Py_ssize_t n_missing = self.fill_missing(scratch, g, x, lane) if has_missing else 0
        cdef double log_determinant = (
            self.scale.log_determinant(g) + (p - n_missing) * log(2 * M_PI)
        )
        for k in range(m):
            for other in range(k + 1):
                scratch.gram[k * m + other] = dot(
                    self.row_vector(scratch, g, lane, has_missing, k, False),
                    self.row_vector(scratch, g, lane, has_missing, other, True), p,
                )
        complete_gram(scratch.gram, m)
        self.mixing.integrate_row(g, scratch.gram, p - n_missing, scratch.mixing_work, out)
        if n_missing == p or n_missing > MAX_MISSING:
            return 0 if n_missing == p else NAN
        # The Cholesky factor holds the reciprocals of its diagonal.
        for k in range(n_missing):
            log_determinant -= 2 * log(scratch.missing_cholesky[k * (n_missing + 1)])
        return out.log_mass - 0.5 * log_determinant

    cdef void log_densities(self, Chunk* chunk) noexcept nogil:
        cdef const double* rows[MAX_LANES]
        cdef bint has_missing[MAX_LANES]
        cdef Scratch scratch
        cdef Mixing mixing
        cdef Py_ssize_t g, i, k, lane, pair
        self.lay_out_scratch(&scratch, chunk.scratch, chunk.stride)
        for g in range(self.layout.G):
            for i in range(chunk.n):
                lane = i % MAX_LANES
                pair = g * chunk.stride + i
                if lane == 0:
                    for k in range(min(MAX_LANES, chunk.n - i)):
                        rows[k] = chunk.X + (i + k) * self.layout.p
                    self.load_batch(&scratch, g, rows, min(MAX_LANES, chunk.n - i), has_missing)
                mixing = lay_out_mixing(
                    self.layout, scratch.posteriors + pair * mixing_size(self.layout)
                )
                chunk.log_density[pair] = self.row_log_density(
                    &scratch, g, rows[lane], lane, has_missing[lane], &mixing
                )

    cdef void add_statistics(self, Chunk* chunk, double* gradient, double* extras) noexcept nogil:
        cdef Layout layout = self.layout
        cdef Py_ssize_t batch[MAX_LANES]
        cdef Scratch scratch
        cdef const side_t* sides
        cdef double size
        cdef Py_ssize_t g, i, k, n_batched
        self.lay_out_scratch(&scratch, chunk.scratch, chunk.stride)
        for g in range(layout.G):
            n_batched = 0
            size = gradient[WEIGHT]
            sides = self.scale.sides + 2 * g
            memset(scratch.skewness_gradient, 0, layout.r * layout.p * sizeof(double))
            # Rows that have a membership are collected into batches.
            for i in range(chunk.n):
                batch[n_batched] = i
                n_batched += chunk.memberships[g * chunk.stride + i] > 0
                if n_batched == MAX_LANES or (n_batched and i == chunk.n - 1):
                    size -= self.add_batch_gradient(&scratch, chunk, g, batch, n_batched, gradient)
                    n_batched = 0
            for k in range(layout.r):
                add_vector_gradient(
                    layout, k + 1, scratch.skewness_gradient + k * layout.p, gradient
                )
            if layout.r:
                self.scale.add_gradient(
                    g, self.directions + 2 * g * layout.r * layout.p, scratch.skewness_gradient,
                    layout.r, gradient, scratch.work,
                )
            # The log determinant of one side counts once for each index of the other side.
            for k in range(2):
                add_log_determinant_gradient(
                    sides + k, -0.5 * size * sides[1 - k].n, gradient + self.scale.offsets[k]
                )
            gradient += layout.width

    cdef double add_batch_gradient(
        self, Scratch* scratch, Chunk* chunk, Py_ssize_t g, const Py_ssize_t* batch, Py_ssize_t n,
        double* gradient,
    ) noexcept nogil:
        """Add the gradient of the n rows whose indices are in `batch`, for component g.

        Return the summed memberships of the rows that were left out, because all their cells or too
        many are missing.
        """
        cdef Layout layout = self.layout
        cdef const double* rows[MAX_LANES]
        cdef bint has_missing[MAX_LANES]
        cdef Py_ssize_t p = layout.p
        cdef Py_ssize_t m = 1 + layout.r
        cdef Py_ssize_t lane, pair, k, other, n_missing
        cdef Mixing mixing
        cdef double membership, left_out = 0
        for lane in range(n):
            rows[lane] = chunk.X + batch[lane] * p
        self.load_batch(scratch, g, rows, n, has_missing)
        for lane in range(n):
            pair = g * chunk.stride + batch[lane]
            membership = chunk.memberships[pair]
            mixing = lay_out_mixing(layout, scratch.posteriors + pair * mixing_size(layout))
            n_missing = self.fill_missing(scratch, g, rows[lane], lane) if has_missing[lane] else 0
            add_scaled(gradient + SHAPES, membership, mixing.shape_scores, layout.s)
            memset(scratch.multipliers, 0, m * p * sizeof(double))
            for k in range(m):
                for other in range(m):
                    add_scaled(
                        scratch.multipliers + k * p,
                        membership * mixing.second_moments[k * m + other],
                        self.row_vector(scratch, g, lane, has_missing[lane], other, True), p,
                    )
            for k in range(m if n_missing else 1):
                add_vector_gradient(layout, k, scratch.multipliers + k * p, gradient)
            if not n_missing:
                # The scale's gradient is added later: once for all the residuals of the batch,
                # whose multipliers replace their solved vectors, and once for the skewness.
                memcpy(scratch.solved_residuals + lane * p, scratch.multipliers, p * sizeof(double))
                add_scaled(scratch.skewness_gradient, 1, scratch.multipliers + p, layout.r * p)
                continue
            memset(scratch.solved_residuals + lane * p, 0, p * sizeof(double))
            if n_missing == p or n_missing > MAX_MISSING:
                left_out += membership
            else:
                self.scale.add_gradient(
                    g, scratch.filled, scratch.multipliers, m, gradient, scratch.work
                )
                self.add_missing_covariance(scratch, g, n_missing, membership, gradient)
        self.scale.add_gradient(
            g, scratch.residuals, scratch.solved_residuals, n, gradient, scratch.work
        )
        return left_out

    cdef void add_missing_covariance(
        self, Scratch* scratch, Py_ssize_t g, Py_ssize_t n_missing, double membership,
        double* gradient,
    ) noexcept nogil:
        """Add the gradient that comes from the conditional covariance of a row's missing cells.

        That covariance is a sum of outer products, one for each column of the transposed inverse of
        scratch.missing_cholesky. The columns are solved MAX_LANES at a time.
        """
        cdef Py_ssize_t p = self.layout.p, column, lane, h
        for column in range(n_missing):
            lane = column % MAX_LANES
            memset(scratch.missing_values, 0, n_missing * sizeof(double))
            memset(scratch.filled + lane * p, 0, p * sizeof(double))
            scratch.missing_values[column] = 1
            solve_upper(scratch.missing_cholesky, column + 1, n_missing, scratch.missing_values)
            for h in range(column + 1):
                scratch.filled[lane * p + scratch.missing_cells[h]] = scratch.missing_values[h]
            if lane == MAX_LANES - 1 or column == n_missing - 1:
                self.scale.solve(g, scratch.filled, lane + 1, scratch.multipliers, scratch.work)
                for h in range((lane + 1) * p):
                    scratch.multipliers[h] *= membership
                self.scale.add_gradient(
                    g, scratch.filled, scratch.multipliers, lane + 1, gradient, scratch.work
                )

    def latent_means(self, table, X, Py_ssize_t g):
        """Return the posterior means of the rows' latent variables under component g.

        These are inverse(scale) E[normal part / t | x], (n, p), and E[s | x], (n, r), for the
        variables s that multiply the skewness.
        """
        cdef Layout layout = self.layout
        if not 0 <= g < layout.G:
            raise ValueError("The component does not match the model.")
        cdef Py_ssize_t n = len(X)
        cdef Py_ssize_t k
        cdef const double* x = doubles(X, (n, layout.p), "X")
        means = np.zeros((n, layout.p + layout.r))
        cdef double* out = output(means)
        cdef Memory memory = Memory()
        cdef Scratch scratch
        cdef bint has_missing
        self.lay_out_scratch(&scratch, memory.take(self.scratch_size(1, 1)), 1)
        cdef Mixing mixing = lay_out_mixing(layout, scratch.posteriors)
        self.load(table)
        for _ in range(n):
            mixing.skew_means = out + layout.p
            self.load_batch(&scratch, g, &x, 1, &has_missing)
            self.row_log_density(&scratch, g, x, 0, has_missing, &mixing)
            for k in range(1 + layout.r):
                add_scaled(
                    out, mixing.skew_means[k - 1] if k else 1,
                    self.row_vector(&scratch, g, 0, has_missing, k, True), layout.p,
                )
            x += layout.p
            out = out + layout.p + layout.r
            PyErr_CheckSignals()
        return means[:, :layout.p], means[:, layout.p:]


cdef inline void complete_gram(double* gram, Py_ssize_t m) noexcept nogil:
    """Make a valid m x m Gram matrix from its lower triangle, in place.

    Rounding can make a squared length negative, or an inner product larger than the product of the
    two lengths. Such entries are clamped.
    """
    cdef Py_ssize_t k, other
    cdef double limit
    for k in range(m):
        gram[k * m + k] = max(gram[k * m + k], 0)
        for other in range(k):
            limit = sqrt(gram[k * m + k] * gram[other * m + other])
            gram[k * m + other] = min(max(gram[k * m + other], -limit), limit)
            gram[other * m + k] = gram[k * m + other]


cdef void add_vector_gradient(
    Layout layout, Py_ssize_t k, const double* derivatives, double* gradient
) noexcept nogil:
    """Add p derivatives to the location's gradient if k is 0, or else to direction k - 1's."""
    cdef Py_ssize_t j
    for j in range(layout.p):
        if k == 0:
            gradient[layout.loc + j] += derivatives[j]
        else:
            gradient[layout.skewness + j * layout.r + k - 1] += derivatives[j]

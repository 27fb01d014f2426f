"""What is free, shared or bounded in a model, and its skewness penalty."""

import numpy as np

from libc.string cimport memset

from msdbfa._core.layout cimport check_table, make_shape
from msdbfa._core.skewness cimport PENALTY_RATE, PENALTY_SIZE, penalty_at, penalty_slope
from msdbfa._core.small_matrix cimport add_scaled, cholesky, cholesky_solve, dot, factor_precision

MAX_DF = 200.0


def penalties(alpha_squared):
    """Return the skewness penalty, at unit weight, for each element of an array."""
    return PENALTY_SIZE * np.log1p(PENALTY_RATE * alpha_squared)


cdef class Structure:
    """The rules that the matrix updates and the optimiser keep to.

    `skew_moments` are the typical mean and variance of the variable that multiplies the skewness.
    `constraints` is three letters, and `df_mode` is "fixed", "shared" or "free".
    """

    def __init__(
        self, dimensions, bint diagonal_skew, tuple skew_moments, str constraints,
        str df_mode, double skew_penalty, const double[::1] noise_floor,
        const double[::1] min_df,
    ):
        self.shape = make_shape(dimensions)
        if noise_floor.shape[0] != self.shape.p or (diagonal_skew and self.shape.r > 1):
            raise ValueError("The floor or the skewness does not match the model's dimensions.")
        if min_df.shape[0] != self.shape.G:
            raise ValueError("There must be one least df for each component.")
        self.skew_kind = (
            NO_SKEW if self.shape.r == 0 else DIAGONAL_SKEW if diagonal_skew else DENSE_SKEW
        )
        self.skew_mean, self.skew_variance = skew_moments
        self.shared_loadings, self.shared_noise, self.isotropic = [c == "C" for c in constraints]
        self.df_mode = <DfMode> <int> ("fixed", "shared", "free").index(df_mode)
        self.max_df = MAX_DF
        self.skew_penalty = skew_penalty
        self.floor_memory = Buffer(self.shape.p + self.shape.G)
        self.min_df = self.floor_memory.data + self.shape.p
        self.noise_floor = self.floor_memory.data
        cdef double highest = 0
        cdef Py_ssize_t j
        for j in range(self.shape.G):
            self.min_df[j] = min_df[j]
        for j in range(self.shape.p):
            highest = max(highest, noise_floor[j])
        for j in range(self.shape.p):
            self.floor_memory.data[j] = highest if self.isotropic else noise_floor[j]

    cdef double df_span(self, Py_ssize_t g) noexcept nogil:
        """The length of the range of 1 / df."""
        return 1 / self.min_df[g] - 1 / self.max_df

    cdef Py_ssize_t noise_owner(self, Py_ssize_t g, Py_ssize_t j) noexcept nogil:
        """The place in the table of the first noise variance that is tied to (g, j)."""
        return ((0 if self.shared_noise else g * self.shape.width) + self.shape.noise
                + (0 if self.isotropic else j))

    cdef double subtract_penalty(
        self, const double* table, double* gradient, double* work
    ) noexcept nogil:
        """Return the penalty, and take its derivatives from `gradient`. work: q (q + 1)."""
        cdef Shape s = self.shape
        cdef double total = 0
        if self.skew_kind == NO_SKEW or self.skew_penalty == 0:
            return 0
        for _ in range(s.G):
            if self.skew_kind == DIAGONAL_SKEW:
                total += by_variable(s, self.skew_penalty, table, gradient)
            else:
                total += self.by_direction(table, gradient, work)
            table += s.width
            gradient += s.width
        return self.skew_penalty * total

    cdef double direction_alpha_squared(
        self, const double* row, Py_ssize_t k, double* work
    ) noexcept nogil:
        """Return delta_k' inverse(scale) delta_k. Leave delta_k's factor scores at work + q^2."""
        cdef Shape s = self.shape
        cdef const double* loadings = row + s.loadings
        cdef const double* column = row + s.skewness + k
        cdef double* scores = work + s.q * s.q
        cdef double total
        cdef Py_ssize_t j
        factor_precision(loadings, row + s.noise, s.p, s.q, work)
        cholesky(work, s.q)
        memset(scores, 0, s.q * sizeof(double))
        for j in range(s.p):
            add_scaled(scores, column[j * s.r] / row[s.noise + j], loadings + j * s.q, s.q)
        cholesky_solve(work, scores, s.q)
        total = dot(scores, scores, s.q)
        for j in range(s.p):
            total += (
                (column[j * s.r] - dot(loadings + j * s.q, scores, s.q)) ** 2 / row[s.noise + j]
            )
        return total

    cdef double by_direction(
        self, const double* row, double* gradient, double* work
    ) noexcept nogil:
        """Penalise the alpha of each column of a dense skewness."""
        cdef Shape s = self.shape
        cdef const double* scores = work + s.q * s.q
        cdef double total = 0, alpha_squared, slope, solved
        cdef Py_ssize_t j, k, at
        for k in range(s.r):
            alpha_squared = self.direction_alpha_squared(row, k, work)
            total += penalty_at(alpha_squared)
            slope = self.skew_penalty * penalty_slope(alpha_squared)
            for j in range(s.p):
                at = s.skewness + j * s.r + k
                solved = (row[at] - dot(row + s.loadings + j * s.q, scores, s.q)) / row[s.noise + j]
                gradient[at] -= 2 * slope * solved
                gradient[s.noise + j] += slope * solved * solved
                add_scaled(gradient + s.loadings + j * s.q, 2 * slope * solved, scores, s.q)
        return total

    def penalty(self, const double[:, ::1] table):
        """Return the skewness penalty of a parameter table."""
        check_table(table, self.shape)
        cdef Py_ssize_t size = self.shape.G * self.shape.width
        cdef Buffer scratch = Buffer(size + self.shape.q * (self.shape.q + 1))
        memset(scratch.data, 0, size * sizeof(double))
        return self.subtract_penalty(&table[0, 0], scratch.data, scratch.data + size)


cdef double by_variable(Shape s, double weight, const double* row, double* gradient) noexcept nogil:
    """Penalise alpha_j^2 = skewness_j^2 / noise_j."""
    cdef double total = 0, ratio, slope
    cdef Py_ssize_t j
    for j in range(s.p):
        ratio = row[s.skewness + j] / row[s.noise + j]
        total += penalty_at(ratio * row[s.skewness + j])
        slope = weight * penalty_slope(ratio * row[s.skewness + j])
        gradient[s.skewness + j] -= 2 * slope * ratio
        gradient[s.noise + j] += slope * ratio * ratio
    return total

"""What is shared or bounded in a model with a factor scale, and its skewness penalty."""

import numpy as np

from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport doubles, output
from msdbfa._core.common.layout cimport make_layout
from msdbfa._core.common.skewness cimport (
    PENALTY_RATE, PENALTY_SIZE, direction_penalty, direction_slope, penalty_at, penalty_slope,
)
from msdbfa._core.common.matrices cimport (
    add_scaled, cholesky, cholesky_solve, dot, factor_precision,
)

PENALTY = PENALTY_SIZE, PENALTY_RATE


cdef class Structure:
    """The rules that the matrix updates and the optimiser keep to.

    `skew_moments` are the typical mean and variance of the variable that multiplies the skewness,
    and `constraints` is three letters. Isotropic noise needs one floor for all the variables.
    """

    def __init__(
        self, dimensions, bint diagonal_skew, tuple skew_moments, str constraints,
        double skew_penalty, noise_floor,
    ):
        self.at, self.memory = make_layout(dimensions), Memory()
        if diagonal_skew and (self.at.r, self.at.s) != (1, 1):
            raise ValueError("The skewness does not match the model's dimensions.")
        self.skew_kind = (
            NO_SKEW if self.at.r == 0 else DIAGONAL_SKEW if diagonal_skew else DENSE_SKEW
        )
        self.skew_mean, self.skew_variance = skew_moments
        self.shared_loadings, self.shared_noise, self.isotropic = [c == "C" for c in constraints]
        self.skew_penalty = skew_penalty
        self.noise_floor = self.memory.take(self.at.p)
        memcpy(self.noise_floor, doubles(noise_floor, (self.at.p,), "The noise floor"),
               self.at.p * sizeof(double))

    cdef double subtract_penalty(
        self, const double* table, double* gradient, double* work
    ) noexcept nogil:
        """Return the penalty, and take its derivatives from `gradient`. work: q (q + 1)."""
        cdef Layout at = self.at
        cdef double total = 0
        for _ in range(at.G):
            if self.skew_kind == DENSE_SKEW:
                total += self.by_direction(table, gradient, work)
            elif self.skew_kind == DIAGONAL_SKEW and self.skew_penalty:
                total += self.skew_penalty * by_variable(at, self.skew_penalty, table, gradient)
            table += at.width
            gradient += at.width
        return total

    cdef double direction_alpha_squared(
        self, const double* row, Py_ssize_t k, double* work
    ) noexcept nogil:
        """Return delta_k' inverse(scale) delta_k. Leave delta_k's factor scores at work + q^2."""
        cdef Layout at = self.at
        cdef const double* loadings = row + at.loadings
        cdef const double* column = row + at.skewness + k
        cdef double* scores = work + at.q * at.q
        cdef double total
        cdef Py_ssize_t j
        factor_precision(loadings, row + at.noise, at.p, at.q, work)
        cholesky(work, at.q, at.q, 1)
        memset(scores, 0, at.q * sizeof(double))
        for j in range(at.p):
            add_scaled(scores, column[j * at.r] / row[at.noise + j], loadings + j * at.q, at.q)
        cholesky_solve(work, at.q, scores)
        total = dot(scores, scores, at.q)
        for j in range(at.p):
            total += (
                (column[j * at.r] - dot(loadings + j * at.q, scores, at.q)) ** 2 / row[at.noise + j]
            )
        return total

    cdef double by_direction(
        self, const double* row, double* gradient, double* work
    ) noexcept nogil:
        """Penalise the alpha of each column of a dense skewness."""
        cdef Layout at = self.at
        cdef const double* scores = work + at.q * at.q
        cdef double total = 0, alpha_squared, slope, solved
        cdef Py_ssize_t j, k, cell
        for k in range(at.r):
            alpha_squared = self.direction_alpha_squared(row, k, work)
            total += direction_penalty(self.skew_penalty, alpha_squared)
            slope = direction_slope(self.skew_penalty, alpha_squared)
            for j in range(at.p):
                cell = at.skewness + j * at.r + k
                solved = row[cell] - dot(row + at.loadings + j * at.q, scores, at.q)
                solved /= row[at.noise + j]
                gradient[cell] -= 2 * slope * solved
                gradient[at.noise + j] += slope * solved * solved
                add_scaled(gradient + at.loadings + j * at.q, 2 * slope * solved, scores, at.q)
        return total

    @property
    def shares_scale(self):
        """Whether several components share their loadings or their noise."""
        return self.at.G > 1 and (self.shared_loadings or self.shared_noise)

    def penalty(self, table):
        """Return the skewness penalty of a parameter table, and its gradient."""
        cdef const double* parameters = doubles(table, (self.at.G, self.at.width), "The table")
        gradient, work = np.zeros_like(table), np.empty(self.at.q * (self.at.q + 1) + 1)
        return self.subtract_penalty(parameters, output(gradient), output(work)), -gradient


cdef double by_variable(
    Layout at, double weight, const double* row, double* gradient
) noexcept nogil:
    """Penalise alpha_j^2 = skewness_j^2 / noise_j."""
    cdef double total = 0, ratio, slope
    cdef Py_ssize_t j
    for j in range(at.p):
        ratio = row[at.skewness + j] / row[at.noise + j]
        total += penalty_at(ratio * row[at.skewness + j])
        slope = weight * penalty_slope(ratio * row[at.skewness + j])
        gradient[at.skewness + j] -= 2 * slope * ratio
        gradient[at.noise + j] += slope * ratio * ratio
    return total

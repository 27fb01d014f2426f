"""The constraints and bounds of a model with a factor scale, and its skewness penalty."""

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

PENALTY_CONSTANTS = PENALTY_SIZE, PENALTY_RATE


cdef class Structure:
    """The constraints, bounds and penalty that both AECM and L-BFGS keep to.

    `skew_moments` are the typical mean and variance of the variable that multiplies the skewness.
    `constraints` is three letters, where "C" means in turn that the loadings are shared, that the
    noise is shared, and that the noise is isotropic. Isotropic noise needs the same `noise_floor`
    for all the variables.
    """

    def __init__(
        self, dimensions, bint diagonal_skew, tuple skew_moments, str constraints,
        double skew_penalty, noise_floor,
    ):
        self.layout = make_layout(dimensions)
        self.memory = Memory()
        if diagonal_skew and (self.layout.r, self.layout.s) != (1, 1):
            raise ValueError("The skewness does not match the model's dimensions.")
        self.skew_kind = (
            NO_SKEW if self.layout.r == 0 else DIAGONAL_SKEW if diagonal_skew else DENSE_SKEW
        )
        self.skew_mean, self.skew_variance = skew_moments
        self.shared_loadings, self.shared_noise, self.isotropic = (
            [letter == "C" for letter in constraints]
        )
        self.skew_penalty = skew_penalty
        self.noise_floor = self.memory.take(self.layout.p)
        memcpy(
            self.noise_floor, doubles(noise_floor, (self.layout.p,), "The noise floor"),
            self.layout.p * sizeof(double),
        )

    cdef double subtract_penalty(
        self, const double* table, double* gradient, double* work
    ) noexcept nogil:
        """Return the skewness penalty of a table, and subtract its derivatives from `gradient`.

        `work` has q (q + 1) doubles.
        """
        cdef Layout layout = self.layout
        cdef double total = 0
        for _ in range(layout.G):
            if self.skew_kind == DENSE_SKEW:
                total += self.subtract_dense_penalty(table, gradient, work)
            elif self.skew_kind == DIAGONAL_SKEW and self.skew_penalty:
                total += (
                    self.skew_penalty
                    * subtract_diagonal_penalty(layout, self.skew_penalty, table, gradient)
                )
            table += layout.width
            gradient += layout.width
        return total

    cdef double direction_alpha_squared(
        self, const double* row, Py_ssize_t k, double* work
    ) noexcept nogil:
        """Return delta' inverse(scale) delta, for column k of one component's dense skewness.

        `work` has q (q + 1) doubles, and its last q are left holding the factor scores of delta.
        """
        cdef Layout layout = self.layout
        cdef const double* loadings = row + layout.loadings
        cdef const double* column = row + layout.skewness + k
        cdef double* scores = work + layout.q * layout.q
        cdef double total
        cdef Py_ssize_t j
        factor_precision(loadings, row + layout.noise, layout.p, layout.q, work)
        cholesky(work, layout.q, layout.q, 1)
        memset(scores, 0, layout.q * sizeof(double))
        for j in range(layout.p):
            add_scaled(
                scores, column[j * layout.r] / row[layout.noise + j], loadings + j * layout.q,
                layout.q,
            )
        cholesky_solve(work, layout.q, scores)
        total = dot(scores, scores, layout.q)
        for j in range(layout.p):
            total += (
                (column[j * layout.r] - dot(loadings + j * layout.q, scores, layout.q)) ** 2
                / row[layout.noise + j]
            )
        return total

    cdef double subtract_dense_penalty(
        self, const double* row, double* gradient, double* work
    ) noexcept nogil:
        """Return the penalty of one component's dense skewness, and subtract its derivatives."""
        cdef Layout layout = self.layout
        cdef const double* scores = work + layout.q * layout.q
        cdef double total = 0, alpha_squared, slope, solved
        cdef Py_ssize_t j, k, cell
        for k in range(layout.r):
            alpha_squared = self.direction_alpha_squared(row, k, work)
            total += direction_penalty(self.skew_penalty, alpha_squared)
            slope = direction_slope(self.skew_penalty, alpha_squared)
            for j in range(layout.p):
                cell = layout.skewness + j * layout.r + k
                solved = row[cell] - dot(row + layout.loadings + j * layout.q, scores, layout.q)
                solved /= row[layout.noise + j]  # entry j of inverse(scale) times the direction
                gradient[cell] -= 2 * slope * solved
                gradient[layout.noise + j] += slope * solved * solved
                add_scaled(
                    gradient + layout.loadings + j * layout.q, 2 * slope * solved, scores, layout.q
                )
        return total

    @property
    def shares_scale(self):
        """Whether several components share their loadings or their noise."""
        return self.layout.G > 1 and (self.shared_loadings or self.shared_noise)

    def penalty(self, table):
        """Return the skewness penalty of a parameter table, and its gradient."""
        cdef const double* parameters = doubles(
            table, (self.layout.G, self.layout.width), "The table"
        )
        gradient = np.zeros_like(table)
        work = np.empty(self.layout.q * (self.layout.q + 1) + 1)
        return self.subtract_penalty(parameters, output(gradient), output(work)), -gradient


cdef double subtract_diagonal_penalty(
    Layout layout, double weight, const double* row, double* gradient
) noexcept nogil:
    """Return the penalty of one component's diagonal skewness, before it is multiplied by `weight`.

    Subtract the derivatives of the weighted penalty from `gradient`. Variable j is penalised by
    alpha_j^2 = skewness_j^2 / noise_j.
    """
    cdef double total = 0, ratio, slope
    cdef Py_ssize_t j
    for j in range(layout.p):
        ratio = row[layout.skewness + j] / row[layout.noise + j]
        total += penalty_at(ratio * row[layout.skewness + j])
        slope = weight * penalty_slope(ratio * row[layout.skewness + j])
        gradient[layout.skewness + j] -= 2 * slope * ratio
        gradient[layout.noise + j] += slope * ratio * ratio
    return total

"""The coordinates and the metric of a model with a Kronecker scale.

The location's coordinate is the centre, loc + skew_mean * skewness, and the skewness is its own.
Each side is a normal factor model of the matrices' rows or columns, and has that model's
coordinates. The table's noise only reports each cell's variance. A scalar can pass between the
sides without changing the likelihood, so the gradient never moves it.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport doubles, output
from msdbfa._core.common.layout cimport SHAPES, WEIGHT, Layout, make_layout
from msdbfa._core.common.matrices cimport dot
from msdbfa._core.common.skewness cimport (
    direction_penalty, direction_slope, penalty_at, penalty_slope,
)
from msdbfa._core.laws.kronecker_scale cimport KroneckerScale, side_precision, side_t, side_variance
from msdbfa._core.optimise.parametrisation cimport Parametrisation

# What the whole sample, and the penalty, say of a cell's alpha where the information vanishes.
cdef double MIN_ALPHA_INFORMATION = 0.5, PENALTY_INFORMATION = 1.5
cdef double TAIL_INFORMATION = 0.3  # about alpha, times df: the mean moves with the mixing variable


cdef class Side:
    """One side's tables, which have places for a weight and a location that go unused."""

    cdef Parametrisation space
    cdef Py_ssize_t offset, head, outer_width
    cdef double* x
    cdef double* table
    cdef double* statistics
    cdef double* vector
    cdef double* second

    def __init__(self, Parametrisation space not None, Py_ssize_t offset, Py_ssize_t outer_width):
        self.space, self.offset, self.outer_width = space, offset, outer_width
        self.head = 1 + space.p
        self.x, self.table = space.memory.take(space.size), space.memory.take(space.size)
        self.vector, self.second = space.memory.take(space.size), space.memory.take(space.size)
        self.statistics = space.memory.take(1 + space.size)

    cdef double* gather(self, const double* outer, double* to) noexcept nogil:
        cdef Py_ssize_t width = self.space.width, g
        for g in range(self.space.G):
            memset(to + g * width, 0, self.head * sizeof(double))
            memcpy(to + g * width + self.head, outer + g * self.outer_width + self.offset,
                   (width - self.head) * sizeof(double))
        return to

    cdef void scatter(self, const double* own, double* outer) noexcept nogil:
        cdef Py_ssize_t width = self.space.width, g
        for g in range(self.space.G):
            memcpy(outer + g * self.outer_width + self.offset, own + g * width + self.head,
                   (width - self.head) * sizeof(double))

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        self.space.encode(self.gather(table, self.vector), self.second)
        self.scatter(self.second, x)

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        self.space.decode(self.gather(x, self.x), self.table)
        self.scatter(self.table, table)

    cdef void chain(self, const double* raw, Py_ssize_t p, double* gradient) noexcept nogil:
        cdef Py_ssize_t g
        self.gather(raw, self.statistics + 1)
        for g in range(self.space.G):
            self.statistics[1 + g * self.space.width + WEIGHT] = (
                raw[g * self.outer_width + WEIGHT] * p / self.space.p
            )
        self.space.objective(self.x, self.table, self.statistics, self.vector)
        self.scatter(self.vector, gradient)

    cdef void apply_metric(self, double* vector) noexcept nogil:
        self.space.apply_metric(self.gather(vector, self.vector))
        self.scatter(self.vector, vector)

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        cdef double step = self.space.limit_step(
            self.gather(x, self.statistics), self.gather(gradient, self.second), slope,
            self.gather(direction, self.vector),
        )
        self.scatter(self.vector, direction)
        return step


cdef class KroneckerParametrisation(Parametrisation):
    """`sides` are the parametrisations of the two normal factor models."""

    cdef Layout at
    cdef Side rows, columns
    cdef bint diagonal
    cdef double skew_mean, skew_variance, skew_penalty
    cdef KroneckerScale scale, metric_scale
    cdef double* metric_table  # its noise holds the inverse information of a diagonal skewness
    cdef double* raw  # the gradient by the table, with the penalty's
    cdef double* item
    cdef double* solved
    cdef double* work

    def __init__(
        self, dimensions, sides, bint diagonal_skew, tuple skew_moments, double skew_penalty,
        rules, bounds,
    ):
        cdef Layout at = make_layout(dimensions)
        Parametrisation.__init__(self, at.p, at.width, rules, bounds, 1)
        self.at, self.diagonal, self.skew_penalty = at, diagonal_skew, skew_penalty
        self.skew_mean, self.skew_variance = skew_moments
        self.scale, self.metric_scale = KroneckerScale(dimensions), KroneckerScale(dimensions)
        self.rows = Side(sides[0], self.scale.offsets[0], at.width)
        self.columns = Side(sides[1], self.scale.offsets[1], at.width)
        cdef Parametrisation side
        for side, (n, q) in zip(sides, dimensions.sides):
            if side.G != at.G or side.width != 1 + n * (2 + q):
                raise ValueError("The sides do not match the model's dimensions.")
        if self.G != at.G or self.s != at.s:
            raise ValueError("The shapes do not match the model's dimensions.")
        self.metric_table, self.raw = self.memory.take(self.size), self.memory.take(self.size)
        self.item, self.solved = self.memory.take(at.p), self.memory.take(at.p)
        self.work = self.memory.take(self.scale.work_size)

    cdef void move_locations(self, const double* source, double sign, double* to) noexcept nogil:
        """Copy the skewness, and go from locations to centres or, with the sign -1, back."""
        cdef Layout at = self.at
        cdef Py_ssize_t j, k
        for _ in range(at.G):
            for j in range(at.p):
                to[at.loc + j] = source[at.loc + j]
                for k in range(at.skewness + j * at.r, at.skewness + (j + 1) * at.r):
                    to[k] = source[k]
                    to[at.loc + j] += sign * self.skew_mean * source[k]
            source, to = source + at.width, to + at.width

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        Parametrisation.encode(self, table, x)
        self.move_locations(table, 1, x)
        self.rows.encode(table, x)
        self.columns.encode(table, x)

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        cdef const side_t* sides
        cdef Py_ssize_t g, i, j
        cdef double variance
        Parametrisation.decode(self, x, table)
        self.move_locations(x, -1, table)
        self.rows.decode(x, table)
        self.columns.decode(x, table)
        self.scale.set_parameters(table)
        for g in range(self.G):
            sides = self.scale.sides + 2 * g
            for j in range(sides[1].n):
                variance = side_variance(sides + 1, j)
                for i in range(sides[0].n):
                    table[g * self.width + self.at.noise + i * sides[1].n + j] = (
                        variance * side_variance(sides, i)
                    )

    cdef double subtract_penalty(self, const double* tables, double* gradients) noexcept nogil:
        """Return the penalty at the table of `scale`, and take its derivatives from a gradient."""
        cdef const double* table
        cdef double* gradient
        cdef Layout at = self.at
        cdef const side_t* sides
        cdef double total = 0, alpha_squared, slope, noise
        cdef Py_ssize_t b = self.scale.sides[1].n, g, j, k
        for g in range(at.G):
            sides = self.scale.sides + 2 * g
            table, gradient = tables + g * at.width, gradients + g * at.width
            for j in range(at.p if self.diagonal and self.skew_penalty else 0):
                noise = sides[0].noise[j // b] * sides[1].noise[j % b]
                alpha_squared = table[at.skewness + j] ** 2 / noise
                total += self.skew_penalty * penalty_at(alpha_squared)
                slope = self.skew_penalty * penalty_slope(alpha_squared)
                gradient[at.skewness + j] -= 2 * slope * table[at.skewness + j] / noise
                slope *= alpha_squared
                gradient[self.scale.offsets[0] + j // b] += slope * sides[0].precision[j // b]
                gradient[self.scale.offsets[1] + j % b] += slope * sides[1].precision[j % b]
            for k in range(0 if self.diagonal else at.r):
                for j in range(at.p):
                    self.item[j] = table[at.skewness + j * at.r + k]
                self.scale.solve(g, self.item, 1, self.solved, self.work)
                alpha_squared = dot(self.item, self.solved, at.p)
                total += direction_penalty(self.skew_penalty, alpha_squared)
                slope = 2 * direction_slope(self.skew_penalty, alpha_squared)
                for j in range(at.p):
                    self.solved[j] *= slope
                    gradient[at.skewness + j * at.r + k] -= self.solved[j]
                self.scale.add_gradient(g, self.item, self.solved, 1, gradient, self.work)
        return total

    def penalty(self, table):
        """Return the skewness penalty of a parameter table, and its gradient."""
        cdef const double* parameters = doubles(table, (self.G, self.width), "The table")
        gradient = np.zeros_like(table)
        self.scale.set_parameters(parameters)
        return self.subtract_penalty(parameters, output(gradient)), -gradient

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        cdef Layout at = self.at
        cdef double value = Parametrisation.objective(self, x, table, statistics, gradient)
        cdef Py_ssize_t g, j, k, loc
        memcpy(self.raw, statistics + 1, self.size * sizeof(double))
        value -= self.subtract_penalty(table, self.raw)
        for g in range(at.G):
            for j in range(at.p):
                loc = g * at.width + at.loc + j
                gradient[loc] = self.raw[loc]
                for k in range(g * at.width + at.skewness + j * at.r,
                               g * at.width + at.skewness + (j + 1) * at.r):
                    gradient[k] = self.raw[k] - self.skew_mean * self.raw[loc]
        self.rows.chain(self.raw, at.p, gradient)
        self.columns.chain(self.raw, at.p, gradient)
        return value

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        cdef Layout at = self.at
        cdef const side_t* sides
        cdef double* row
        cdef double skewed, precision, noise
        cdef Py_ssize_t b = self.scale.sides[1].n, g, j
        Parametrisation.set_metric(self, x, table, statistics)
        self.rows.space.set_metric(self.rows.x, self.rows.table, self.rows.statistics)
        self.columns.space.set_metric(self.columns.x, self.columns.table, self.columns.statistics)
        memcpy(self.metric_table, table, self.size * sizeof(double))
        self.metric_scale.set_parameters(self.metric_table)
        for g in range(at.G):
            row, sides = self.metric_table + g * at.width, self.metric_scale.sides + 2 * g
            row[WEIGHT] = max(statistics[1 + g * at.width + WEIGHT], 1e-6)
            for j in range(at.p if self.diagonal else 0):
                # The noise is tied, so a skewness shows mostly in the cell's variance.
                skewed = self.skew_variance * row[at.skewness + j] ** 2
                noise = sides[0].noise[j // b] * sides[1].noise[j % b]
                precision = side_precision(sides, j // b, j // b)
                precision *= side_precision(sides + 1, j % b, j % b)
                precision /= 1 + precision * skewed
                row[at.noise + j] = 1 / (
                    row[WEIGHT] * precision * (
                        2 * self.skew_variance * skewed * precision + TAIL_INFORMATION / row[SHAPES]
                    )
                    + (MIN_ALPHA_INFORMATION + PENALTY_INFORMATION * self.skew_penalty)
                    / (noise + skewed)
                )

    cdef void apply_metric(self, double* vector) noexcept nogil:
        cdef Layout at = self.at
        cdef const double* row
        cdef Py_ssize_t g, j, k, first, step
        cdef double unit
        Parametrisation.apply_metric(self, vector)
        self.rows.apply_metric(vector)
        self.columns.apply_metric(vector)
        for g in range(at.G):
            row = self.metric_table + g * at.width
            for k in range(1 if self.diagonal else 1 + at.r):
                first, step = at.skewness + k - 1 if k else at.loc, at.r if k else 1
                unit = 1 / (row[WEIGHT] * (self.skew_variance if k else 1))
                for j in range(at.p):
                    self.item[j] = vector[first + j * step]
                self.metric_scale.multiply(g, self.item, self.work)
                for j in range(at.p):
                    if self.diagonal:
                        self.item[j] += (
                            self.skew_variance * row[at.skewness + j] ** 2 * vector[at.loc + j]
                        )
                        vector[at.skewness + j] *= row[at.noise + j]
                    vector[first + j * step] = unit * self.item[j]
            vector += at.width

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        cdef Layout at = self.at
        cdef double room, step = min(
            Parametrisation.limit_step(self, x, gradient, slope, direction),
            self.rows.limit_step(x, gradient, slope, direction),
            self.columns.limit_step(x, gradient, slope, direction),
        )
        cdef const side_t* sides
        cdef Py_ssize_t b = self.scale.sides[1].n, g, j, k
        for g in range(at.G if self.diagonal else 0):
            sides = self.metric_scale.sides + 2 * g
            for j in range(at.p):  # a skewness may at most double, and add one alpha
                k = g * at.width + at.skewness + j
                room = fabs(x[k]) + sqrt(sides[0].noise[j // b] * sides[1].noise[j % b])
                if step * fabs(direction[k]) > room:
                    step = room / fabs(direction[k])
        return step

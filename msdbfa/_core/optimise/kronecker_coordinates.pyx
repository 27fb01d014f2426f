"""The coordinates and the metric of a model with a Kronecker scale.

The location's coordinate is the centre, loc + skew_mean * skewness, and the skewness is its own
coordinate. Each side of the scale is a normal factor model of the matrices' rows or of their
columns, and has that model's coordinates. Multiplying one side by a number and dividing the other
by it leaves the likelihood unchanged, so the gradient never moves in that direction.

The noise block of the table is not a parameter here. It only reports each cell's variance.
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

# Information about a cell's alpha that is added once for a component, whatever its size: a minimum,
# and an amount for each unit of the skewness penalty.
cdef double MIN_ALPHA_INFORMATION = 0.5, PENALTY_INFORMATION = 1.5
# A row's information about alpha gains about this much over df, because the mean of a skewed cell
# moves with the mixing variable.
cdef double TAIL_INFORMATION = 0.3


cdef class Side:
    """One side of the scale, handled by the parametrisation of a normal factor model.

    The methods take arrays that are laid out like the full table, and copy the side's noise and
    loadings to and from the smaller table of that factor model.
    """

    cdef Parametrisation parametrisation
    cdef Py_ssize_t offset  # where the side's parameters begin in a row of the full table
    # The places for a weight and a location that begin a row of the side's table.
    cdef Py_ssize_t n_unused
    cdef Py_ssize_t full_width  # the length of a row of the full table
    # The side's own arrays: the last point decoded, its statistics, and two for workspace.
    cdef double* x
    cdef double* table
    cdef double* statistics
    cdef double* vector
    cdef double* second_vector

    def __init__(
        self, Parametrisation parametrisation not None, Py_ssize_t offset, Py_ssize_t full_width
    ):
        self.parametrisation = parametrisation
        self.offset = offset
        self.full_width = full_width
        self.n_unused = 1 + parametrisation.p
        self.x = parametrisation.memory.take(parametrisation.size)
        self.table = parametrisation.memory.take(parametrisation.size)
        self.vector = parametrisation.memory.take(parametrisation.size)
        self.second_vector = parametrisation.memory.take(parametrisation.size)
        self.statistics = parametrisation.memory.take(1 + parametrisation.size)

    cdef double* gather(self, const double* full_table, double* side_table) noexcept nogil:
        """Copy the side's entries from a full table into `side_table`, and return `side_table`."""
        cdef Py_ssize_t width = self.parametrisation.width, g
        for g in range(self.parametrisation.G):
            memset(side_table + g * width, 0, self.n_unused * sizeof(double))
            memcpy(
                side_table + g * width + self.n_unused,
                full_table + g * self.full_width + self.offset,
                (width - self.n_unused) * sizeof(double),
            )
        return side_table

    cdef void scatter(self, const double* side_table, double* full_table) noexcept nogil:
        """Copy the noise and loadings of `side_table` to their places in a full table."""
        cdef Py_ssize_t width = self.parametrisation.width, g
        for g in range(self.parametrisation.G):
            memcpy(
                full_table + g * self.full_width + self.offset,
                side_table + g * width + self.n_unused, (width - self.n_unused) * sizeof(double),
            )

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        """Write the side's part of the coordinates x."""
        self.parametrisation.encode(self.gather(table, self.vector), self.second_vector)
        self.scatter(self.second_vector, x)

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        """Write the side's part of the parameter table."""
        self.parametrisation.decode(self.gather(x, self.x), self.table)
        self.scatter(self.table, table)

    cdef void write_gradient(
        self, const double* table_gradient, Py_ssize_t p, double* gradient
    ) noexcept nogil:
        """Write the side's part of the gradient with respect to the coordinates."""
        cdef Py_ssize_t g
        self.gather(table_gradient, self.statistics + 1)
        # Each matrix of p cells gives the side p / (the side's size) observations.
        for g in range(self.parametrisation.G):
            self.statistics[1 + g * self.parametrisation.width + WEIGHT] = (
                table_gradient[g * self.full_width + WEIGHT] * p / self.parametrisation.p
            )
        self.parametrisation.objective(self.x, self.table, self.statistics, self.vector)
        self.scatter(self.vector, gradient)

    cdef void apply_metric(self, double* vector) noexcept nogil:
        """Multiply the side's part of a gradient by the side's metric, in place."""
        self.parametrisation.apply_metric(self.gather(vector, self.vector))
        self.scatter(self.vector, vector)

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        """Return the side's limit on the step. The side's part of `direction` may be clipped."""
        # The statistics are no longer needed once the metric is set, so x can use their memory.
        cdef double step = self.parametrisation.limit_step(
            self.gather(x, self.statistics), self.gather(gradient, self.second_vector), slope,
            self.gather(direction, self.vector),
        )
        self.scatter(self.vector, direction)
        return step


cdef class KroneckerParametrisation(Parametrisation):
    """The parametrisation of a model with a Kronecker scale.

    `sides` holds the parametrisations of two normal factor models: for the rows, and for the
    columns. `skew_moments` are the typical mean and variance of the variable that multiplies the
    skewness.
    """

    cdef Layout layout
    cdef Side rows, columns
    cdef bint diagonal_skew
    cdef double skew_mean, skew_variance, skew_penalty
    cdef KroneckerScale scale  # at the last table decoded
    cdef KroneckerScale metric_scale  # at metric_table
    # The table at which the metric was set. The components' sizes replace its weights, and the
    # inverse information of a diagonal skewness replaces its noise.
    cdef double* metric_table
    cdef double* penalised_gradient  # with respect to the table
    cdef double* matrix  # workspace for one flattened matrix
    cdef double* solved  # workspace for the inverse scale times a flattened matrix
    cdef double* work

    def __init__(
        self, dimensions, sides, bint diagonal_skew, tuple skew_moments, double skew_penalty,
        rules, bounds,
    ):
        cdef Layout layout = make_layout(dimensions)
        Parametrisation.__init__(self, layout.p, layout.width, rules, bounds, 1)
        self.layout = layout
        self.diagonal_skew = diagonal_skew
        self.skew_penalty = skew_penalty
        self.skew_mean, self.skew_variance = skew_moments
        self.scale = KroneckerScale(dimensions)
        self.metric_scale = KroneckerScale(dimensions)
        self.rows = Side(sides[0], self.scale.offsets[0], layout.width)
        self.columns = Side(sides[1], self.scale.offsets[1], layout.width)
        cdef Parametrisation side
        for side, (n, q) in zip(sides, dimensions.sides):
            if side.G != layout.G or side.width != 1 + n * (2 + q):
                raise ValueError("The sides do not match the model's dimensions.")
        if self.G != layout.G or self.s != layout.s:
            raise ValueError("The shapes do not match the model's dimensions.")
        self.metric_table = self.memory.take(self.size)
        self.penalised_gradient = self.memory.take(self.size)
        self.matrix = self.memory.take(layout.p)
        self.solved = self.memory.take(layout.p)
        self.work = self.memory.take(self.scale.work_size)

    cdef void shift_locations(self, const double* source, double sign, double* out) noexcept nogil:
        """Copy the skewness from `source` to `out`, and write loc + sign * skew_mean * skewness.

        The sign 1 turns locations into centres, and -1 turns centres into locations.
        """
        cdef Layout layout = self.layout
        cdef Py_ssize_t j, k
        for _ in range(layout.G):
            for j in range(layout.p):
                out[layout.loc + j] = source[layout.loc + j]
                for k in range(
                    layout.skewness + j * layout.r, layout.skewness + (j + 1) * layout.r
                ):
                    out[k] = source[k]
                    out[layout.loc + j] += sign * self.skew_mean * source[k]
            source += layout.width
            out += layout.width

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        Parametrisation.encode(self, table, x)
        self.shift_locations(table, 1, x)
        self.rows.encode(table, x)
        self.columns.encode(table, x)

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        cdef const side_t* sides
        cdef Py_ssize_t g, i, j
        cdef double variance
        Parametrisation.decode(self, x, table)
        self.shift_locations(x, -1, table)
        self.rows.decode(x, table)
        self.columns.decode(x, table)
        self.scale.set_parameters(table)
        for g in range(self.G):
            sides = self.scale.sides + 2 * g
            for j in range(sides[1].n):
                variance = side_variance(sides + 1, j)
                for i in range(sides[0].n):
                    table[g * self.width + self.layout.noise + i * sides[1].n + j] = (
                        variance * side_variance(sides, i)
                    )

    cdef double subtract_penalty(self, const double* table, double* gradient) noexcept nogil:
        """Return the skewness penalty of a table, and subtract its derivatives from a gradient.

        self.scale must have been set to the same table.
        """
        cdef Layout layout = self.layout
        cdef const side_t* sides
        cdef double total = 0, alpha_squared, slope, noise
        cdef Py_ssize_t n_columns = self.scale.sides[1].n, g, j, k
        for g in range(layout.G):
            sides = self.scale.sides + 2 * g
            if self.diagonal_skew and self.skew_penalty:
                for j in range(layout.p):
                    noise = sides[0].noise[j // n_columns] * sides[1].noise[j % n_columns]
                    alpha_squared = table[layout.skewness + j] ** 2 / noise
                    total += self.skew_penalty * penalty_at(alpha_squared)
                    slope = self.skew_penalty * penalty_slope(alpha_squared)
                    gradient[layout.skewness + j] -= 2 * slope * table[layout.skewness + j] / noise
                    slope *= alpha_squared
                    gradient[self.scale.offsets[0] + j // n_columns] += (
                        slope * sides[0].precision[j // n_columns]
                    )
                    gradient[self.scale.offsets[1] + j % n_columns] += (
                        slope * sides[1].precision[j % n_columns]
                    )
            if not self.diagonal_skew:
                for k in range(layout.r):
                    for j in range(layout.p):
                        self.matrix[j] = table[layout.skewness + j * layout.r + k]
                    self.scale.solve(g, self.matrix, 1, self.solved, self.work)
                    alpha_squared = dot(self.matrix, self.solved, layout.p)
                    total += direction_penalty(self.skew_penalty, alpha_squared)
                    slope = 2 * direction_slope(self.skew_penalty, alpha_squared)
                    for j in range(layout.p):
                        self.solved[j] *= slope
                        gradient[layout.skewness + j * layout.r + k] -= self.solved[j]
                    self.scale.add_gradient(g, self.matrix, self.solved, 1, gradient, self.work)
            table += layout.width
            gradient += layout.width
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
        cdef Layout layout = self.layout
        cdef double value = Parametrisation.objective(self, x, table, statistics, gradient)
        cdef Py_ssize_t g, j, k, loc
        memcpy(self.penalised_gradient, statistics + 1, self.size * sizeof(double))
        value -= self.subtract_penalty(table, self.penalised_gradient)
        for g in range(layout.G):
            for j in range(layout.p):
                loc = g * layout.width + layout.loc + j
                gradient[loc] = self.penalised_gradient[loc]
                for k in range(
                    g * layout.width + layout.skewness + j * layout.r,
                    g * layout.width + layout.skewness + (j + 1) * layout.r,
                ):
                    gradient[k] = (
                        self.penalised_gradient[k] - self.skew_mean * self.penalised_gradient[loc]
                    )
        self.rows.write_gradient(self.penalised_gradient, layout.p, gradient)
        self.columns.write_gradient(self.penalised_gradient, layout.p, gradient)
        return value

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        cdef Layout layout = self.layout
        cdef const side_t* sides
        cdef double* row
        cdef double skewed_variance, precision, noise
        cdef Py_ssize_t n_columns = self.scale.sides[1].n, g, j
        Parametrisation.set_metric(self, x, table, statistics)
        self.rows.parametrisation.set_metric(self.rows.x, self.rows.table, self.rows.statistics)
        self.columns.parametrisation.set_metric(
            self.columns.x, self.columns.table, self.columns.statistics
        )
        memcpy(self.metric_table, table, self.size * sizeof(double))
        self.metric_scale.set_parameters(self.metric_table)
        for g in range(layout.G):
            row = self.metric_table + g * layout.width
            sides = self.metric_scale.sides + 2 * g
            row[WEIGHT] = max(statistics[1 + g * layout.width + WEIGHT], 1e-6)
            if self.diagonal_skew:
                for j in range(layout.p):
                    # A cell has no noise parameter of its own, so most of the information about its
                    # skewness comes from the cell's variance.
                    skewed_variance = self.skew_variance * row[layout.skewness + j] ** 2
                    noise = sides[0].noise[j // n_columns] * sides[1].noise[j % n_columns]
                    precision = side_precision(sides, j // n_columns, j // n_columns)
                    precision *= side_precision(sides + 1, j % n_columns, j % n_columns)
                    precision /= 1 + precision * skewed_variance
                    row[layout.noise + j] = 1 / (
                        row[WEIGHT] * precision * (
                            2 * self.skew_variance * skewed_variance * precision
                            + TAIL_INFORMATION / row[SHAPES]
                        )
                        + (MIN_ALPHA_INFORMATION + PENALTY_INFORMATION * self.skew_penalty)
                        / (noise + skewed_variance)
                    )

    cdef void apply_metric(self, double* vector) noexcept nogil:
        cdef Layout layout = self.layout
        cdef const double* row
        cdef Py_ssize_t g, j, k, first, stride
        cdef double inverse_size
        Parametrisation.apply_metric(self, vector)
        self.rows.apply_metric(vector)
        self.columns.apply_metric(vector)
        for g in range(layout.G):
            row = self.metric_table + g * layout.width
            # The centres (k = 0) and each dense direction have the scale as their metric.
            for k in range(1 if self.diagonal_skew else 1 + layout.r):
                first = layout.skewness + k - 1 if k else layout.loc
                stride = layout.r if k else 1
                inverse_size = 1 / (row[WEIGHT] * (self.skew_variance if k else 1))
                for j in range(layout.p):
                    self.matrix[j] = vector[first + j * stride]
                self.metric_scale.multiply(g, self.matrix, self.work)
                for j in range(layout.p):
                    if self.diagonal_skew:
                        self.matrix[j] += (
                            self.skew_variance * row[layout.skewness + j] ** 2
                            * vector[layout.loc + j]
                        )
                        vector[layout.skewness + j] *= row[layout.noise + j]
                    vector[first + j * stride] = inverse_size * self.matrix[j]
            vector += layout.width

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        cdef Layout layout = self.layout
        cdef double max_change
        cdef double step = min(
            Parametrisation.limit_step(self, x, gradient, slope, direction),
            self.rows.limit_step(x, gradient, slope, direction),
            self.columns.limit_step(x, gradient, slope, direction),
        )
        cdef const side_t* sides
        cdef Py_ssize_t n_columns = self.scale.sides[1].n, g, j, k
        if self.diagonal_skew:
            for g in range(layout.G):
                sides = self.metric_scale.sides + 2 * g
                # A skewness may change by its own size, plus the standard deviation of its noise.
                for j in range(layout.p):
                    k = g * layout.width + layout.skewness + j
                    max_change = fabs(x[k]) + sqrt(
                        sides[0].noise[j // n_columns] * sides[1].noise[j % n_columns]
                    )
                    if step * fabs(direction[k]) > max_change:
                        step = max_change / fabs(direction[k])
        return step

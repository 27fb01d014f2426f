"""Unconstrained coordinates in which the likelihood is nearly quadratic, and their metric.

The coordinates x are laid out like a parameter table. A value that components share is stored in
the first of its places, and the other places stay zero. The metric approximates the inverse of
Fisher's information.

The base class handles the parameters that all models have. A mixing weight's coordinate is its
logarithm, up to a constant. A shape's coordinate is an angle, and the shape runs between its bounds
as sin(angle)^2, so that an optimum on a bound is an ordinary stationary point.
"""

import numpy as np

from libc.math cimport asin, cos, exp, fabs, log, sin, sqrt
from libc.string cimport memset

from msdbfa._core.common.buffers cimport doubles, output
from msdbfa._core.common.layout cimport SHAPES, WEIGHT

# A starting shape is kept between these fractions of its range, since the ends are stationary.
cdef double MIN_START_FRACTION = 1e-3, MAX_START_FRACTION = 0.98
# The most that one step changes a shape's angle. The sine is nearly linear over that distance.
cdef double MAX_ANGLE_STEP = 0.3
# Roughly one row's information about a shape that does not act like a df.
cdef double NON_DF_INFORMATION = 0.05
# A shape is moved onto a bound only from within this squared distance, in standard errors.
cdef double SNAP_DISTANCE = 0.1


cdef inline double working_scale(const Shape* shape, double value) noexcept nogil:
    """Map a shape's value to its working scale u, or back: the map is its own inverse."""
    return 1 / value if shape.df_per_unit else value


cdef inline Py_ssize_t shape_owner(const Shape* shape, Py_ssize_t g) noexcept nogil:
    """Return the component whose row holds the coordinate of component g's shape."""
    return g if shape.mode == FREE else 0


cdef inline double slope_in_u(const Shape* shape, double value, double slope) noexcept nogil:
    """Turn a derivative with respect to a shape's value into one with respect to u."""
    return -slope * value * value if shape.df_per_unit else slope


cdef double row_information(const Shape* shape, double value, Py_ssize_t p) noexcept nogil:
    """Return roughly the information that one row of p variables gives about a shape's u."""
    if not shape.df_per_unit:
        return NON_DF_INFORMATION
    return 0.5 * p * (p + 2) * (value / (shape.df_per_unit * value + p + 1)) ** 2


cdef class Parametrisation:
    """The map between coordinates and parameter tables.

    An instance remembers the last table that it decoded. `rules` holds two things for each shape:
    its mode ("fixed", "shared" or "free"), and the df that one unit of the shape acts like, or 0.
    `bounds` is (G, s, 2), and holds the lower and upper bound of each component's shapes.
    """

    def __init__(self, Py_ssize_t p, Py_ssize_t width, rules, bounds, int n_threads):
        self.G = len(bounds)
        self.p = p
        self.s = len(rules)
        self.width = width
        self.size = self.G * width
        self.n_coordinates = self.size
        self.n_threads = n_threads
        self.memory = Memory()
        self.shapes = <Shape*> self.memory.take_items(self.G * self.s, sizeof(Shape))
        self.weight_and_shape_metric = self.memory.take(self.G * (1 + self.s))
        cdef const double* ends = doubles(bounds, (self.G, self.s, 2), "The bounds")
        cdef Shape* shape
        cdef Py_ssize_t k
        for k in range(self.G * self.s):
            shape = self.shapes + k
            mode, shape.df_per_unit = rules[k % self.s]
            shape.mode = FREE if mode == "free" else SHARED if mode == "shared" else FIXED
            if shape.df_per_unit:  # u is the reciprocal, which reverses the order of the bounds
                shape.value_at_min_u = ends[2 * k + 1]
                shape.value_at_max_u = ends[2 * k]
            else:
                shape.value_at_min_u = ends[2 * k]
                shape.value_at_max_u = ends[2 * k + 1]
            shape.min_u = working_scale(shape, shape.value_at_min_u)
            shape.u_range = working_scale(shape, shape.value_at_max_u) - shape.min_u

    def coordinates(self, table):
        """Return the coordinates x that nearly give a table."""
        x = np.empty(self.n_coordinates)
        self.encode(doubles(table, (self.G, self.width), "The parameter table"), output(x))
        return x

    def feasible(self, table):
        """Return a table near the given one that keeps to the constraints and bounds."""
        x = self.coordinates(table)
        out = np.array(table)
        self.decode(output(x), output(out))
        return out

    def objective_and_gradient(self, x, table, statistics_at):
        """Return the objective at x and its gradient, for checking one against the other.

        `table` supplies the fixed parameters, and `statistics_at` makes a pass at a table.
        """
        cdef const double* point = doubles(x, (self.n_coordinates,), "The coordinates")
        doubles(table, (self.G, self.width), "The parameter table")  # checks the shape
        trial = np.array(table)
        gradient = np.zeros(self.n_coordinates)
        self.decode(point, output(trial))
        statistics = statistics_at(trial)
        cdef const double* sums = doubles(statistics, (1 + self.size,), "The statistics")
        return self.objective(point, output(trial), sums, output(gradient)), gradient

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        """Write coordinates x that nearly give `table`.

        Values that must be equal are averaged, and a value on a bound is moved just inside it.
        """
        cdef const Shape* shape
        cdef const double* row
        cdef double fraction
        cdef Py_ssize_t g, k
        memset(x, 0, self.size * sizeof(double))
        for g in range(self.G):
            row = table + g * self.width
            x[g * self.width + WEIGHT] = log(row[WEIGHT])
            for k in range(self.s):
                shape = self.shapes + g * self.s + k
                if shape.mode != FIXED:
                    fraction = (working_scale(shape, row[SHAPES + k]) - shape.min_u) / shape.u_range
                    x[shape_owner(shape, g) * self.width + SHAPES + k] += (
                        asin(sqrt(min(max(fraction, MIN_START_FRACTION), MAX_START_FRACTION)))
                        * (1 if shape.mode == FREE else row[WEIGHT])
                    )

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        """Write the parameters at x into `table`. A fixed shape is left as `table` has it."""
        cdef const Shape* shape
        cdef double total = 0, angle
        cdef Py_ssize_t g, k
        for g in range(self.G):
            table[g * self.width + WEIGHT] = exp(x[g * self.width + WEIGHT])
            total += table[g * self.width + WEIGHT]
        for g in range(self.G):
            table[g * self.width + WEIGHT] /= total
            for k in range(self.s):
                shape = self.shapes + g * self.s + k
                if shape.mode != FIXED:
                    angle = x[shape_owner(shape, g) * self.width + SHAPES + k]
                    table[g * self.width + SHAPES + k] = working_scale(
                        shape, shape.min_u + shape.u_range * sin(angle) ** 2
                    )

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        """Return the penalised log-likelihood at x, and write its gradient with respect to x.

        `table` is the last table decoded, which must be that of x, and `statistics` are from a pass
        at that table.
        """
        cdef const double* table_gradient = statistics + 1
        cdef const Shape* shape
        cdef double n = 0
        cdef Py_ssize_t g, k, first, owner
        for g in range(self.G):
            n += table_gradient[g * self.width + WEIGHT]
        for g in range(self.G):
            first = g * self.width
            gradient[first + WEIGHT] = table_gradient[first + WEIGHT] - n * table[first + WEIGHT]
            for k in range(SHAPES, SHAPES + self.s):
                shape = self.shapes + g * self.s + k - SHAPES
                gradient[first + k] = 0
                if shape.mode != FIXED:
                    owner = shape_owner(shape, g) * self.width + k
                    gradient[owner] += shape.u_range * sin(2 * x[owner]) * slope_in_u(
                        shape, table[first + k], table_gradient[first + k]
                    )
        return statistics[0]

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        """Set the metric at the point last given to `objective`."""
        cdef Py_ssize_t n_leading = 1 + self.s
        cdef Py_ssize_t g, k, place
        cdef double* information = self.weight_and_shape_metric
        cdef Shape* shape
        cdef double size, angle
        memset(information, 0, self.G * n_leading * sizeof(double))
        for g in range(self.G):
            size = information[g * n_leading] = max(statistics[1 + g * self.width + WEIGHT], 1e-6)
            for k in range(self.s):
                shape = self.shapes + g * self.s + k
                place = g * self.width + SHAPES + k
                if shape.mode == FIXED:
                    continue
                shape.slope = slope_in_u(shape, table[place], statistics[1 + place])
                shape.information = size * row_information(shape, table[place], self.p)
                angle = x[shape_owner(shape, g) * self.width + SHAPES + k]
                # At a bound the angle has no information, and its curvature comes from the slope.
                information[shape_owner(shape, g) * n_leading + 1 + k] += (
                    shape.information * (shape.u_range * sin(2 * angle)) ** 2
                    + 2 * shape.u_range * fabs(shape.slope * cos(2 * angle)) + sqrt(size)
                )
        for k in range(self.G * n_leading):
            if information[k] > 0:
                information[k] = 1 / information[k]

    cdef void apply_metric(self, double* vector) noexcept nogil:
        """Multiply a gradient by the metric, in place, which turns it into a step."""
        cdef Py_ssize_t g, k
        for g in range(self.G):
            for k in range(1 + self.s):
                vector[g * self.width + k] *= self.weight_and_shape_metric[g * (1 + self.s) + k]

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        """Return the multiple of `direction`, at most 1, within which the metric can be trusted.

        `slope` is the objective's derivative along `direction`. A subclass may instead shorten
        single coordinates of `direction`, if that keeps enough of the slope.
        """
        cdef double overshoot = 1
        cdef Py_ssize_t g, k
        for g in range(self.G):
            overshoot = max(overshoot, fabs(direction[g * self.width + WEIGHT]))
            for k in range(self.s):
                overshoot = max(
                    overshoot, fabs(direction[g * self.width + SHAPES + k]) / MAX_ANGLE_STEP
                )
        return 1 / overshoot

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        """Move a shape onto a bound if it is close, and the last gradient pushes it that far."""
        cdef const Shape* shape
        cdef double slope, information, bound, distance
        cdef Py_ssize_t g, h, k
        for g in range(self.G):
            for k in range(self.s):
                shape = self.shapes + g * self.s + k
                if shape.mode == FIXED:
                    continue
                slope = information = 0
                for h in range(self.G):
                    if h == g or shape.mode == SHARED:
                        slope += self.shapes[h * self.s + k].slope
                        information += self.shapes[h * self.s + k].information
                bound = shape.value_at_max_u if slope > 0 else shape.value_at_min_u
                distance = (
                    working_scale(shape, bound)
                    - working_scale(shape, table[g * self.width + SHAPES + k])
                )
                if distance * distance * information < min(slope * distance, SNAP_DISTANCE):
                    table[g * self.width + SHAPES + k] = bound

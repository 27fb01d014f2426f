"""Unconstrained coordinates in which the likelihood is nearly quadratic, and their metric.

Coordinates lie like a parameter table. A shared value lives in its first place, and the other
places stay zero. The metric approximates the inverse of Fisher's information.

This base class has what all models share. A weight's coordinate is its logarithm, up to a
constant. A shape's is an angle: it runs between its bounds as sin^2, so that a bound is an
ordinary optimum.
"""

import numpy as np

from libc.math cimport asin, cos, exp, fabs, log, sin, sqrt
from libc.string cimport memset

from msdbfa._core.common.buffers cimport doubles, output
from msdbfa._core.common.layout cimport SHAPES, WEIGHT

# A start keeps this far inside a shape's range, since the ends are stationary.
cdef double MIN_START = 1e-3, MAX_START = 0.98
cdef double MAX_TURN = 0.3  # of a shape's angle in one step; the sine is straight that far
cdef double PLAIN_INFORMATION = 0.05  # one row's, roughly, about a shape that is not like a df
cdef double SNAP_DISTANCE = 0.1  # squared, in standard errors


cdef inline double on_scale(const Shape* shape, double value) noexcept nogil:
    return 1 / value if shape.df_per_unit else value


cdef inline Py_ssize_t owner_of(const Shape* shape, Py_ssize_t g) noexcept nogil:
    return g if shape.mode == FREE else 0


cdef inline double slope_on_scale(const Shape* shape, double value, double slope) noexcept nogil:
    return -slope * value * value if shape.df_per_unit else slope


cdef double row_information(const Shape* shape, double value, Py_ssize_t p) noexcept nogil:
    """Roughly, one row's information about u."""
    if not shape.df_per_unit:
        return PLAIN_INFORMATION
    return 0.5 * p * (p + 2) * (value / (shape.df_per_unit * value + p + 1)) ** 2


cdef class Parametrisation:
    """The map between coordinates and parameter tables. It remembers the last table decoded.

    `rules` holds each shape's mode ("fixed", "shared" or "free") and the df that one unit of it
    acts like, or 0. `bounds` is (G, s, 2).
    """

    def __init__(self, Py_ssize_t p, Py_ssize_t width, rules, bounds, int n_threads):
        self.G, self.p, self.s, self.width = len(bounds), p, len(rules), width
        self.size, self.n_threads, self.memory = self.G * width, n_threads, Memory()
        self.shapes = <Shape*> self.memory.take_items(self.G * self.s, sizeof(Shape))
        self.head_metric = self.memory.take(self.G * (1 + self.s))
        cdef const double* ends = doubles(bounds, (self.G, self.s, 2), "The bounds")
        cdef Shape* shape
        cdef Py_ssize_t k
        for k in range(self.G * self.s):
            shape = self.shapes + k
            mode, shape.df_per_unit = rules[k % self.s]
            shape.mode = FREE if mode == "free" else SHARED if mode == "shared" else FIXED
            shape.at_low = ends[2 * k + (shape.df_per_unit != 0)]
            shape.at_high = ends[2 * k + (shape.df_per_unit == 0)]
            shape.low = on_scale(shape, shape.at_low)
            shape.span = on_scale(shape, shape.at_high) - shape.low

    def feasible(self, table):
        """Return a table near the given one that keeps to the constraints and bounds."""
        x, out = np.empty(self.size), np.array(table)
        self.encode(doubles(table, (self.G, self.width), "The parameter table"), output(x))
        self.decode(output(x), output(out))
        return out

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        """Find coordinates near `table`: ties averaged, and just inside the bounds."""
        cdef const Shape* shape
        cdef const double* row
        cdef double part
        cdef Py_ssize_t g, k
        memset(x, 0, self.size * sizeof(double))
        for g in range(self.G):
            row = table + g * self.width
            x[g * self.width + WEIGHT] = log(row[WEIGHT])
            for k in range(self.s):
                shape = self.shapes + g * self.s + k
                if shape.mode != FIXED:
                    part = (on_scale(shape, row[SHAPES + k]) - shape.low) / shape.span
                    x[owner_of(shape, g) * self.width + SHAPES + k] += (
                        asin(sqrt(min(max(part, MIN_START), MAX_START)))
                        * (1 if shape.mode == FREE else row[WEIGHT])
                    )

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        """Write the parameters at x. A fixed shape is left as it is."""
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
                    angle = x[owner_of(shape, g) * self.width + SHAPES + k]
                    table[g * self.width + SHAPES + k] = on_scale(
                        shape, shape.low + shape.span * sin(angle) ** 2
                    )

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        """Return the penalised log-likelihood at x, and write its gradient in coordinates."""
        cdef const double* raw = statistics + 1
        cdef const Shape* shape
        cdef double n = 0
        cdef Py_ssize_t g, k, first, owner
        for g in range(self.G):
            n += raw[g * self.width + WEIGHT]
        for g in range(self.G):
            first = g * self.width
            gradient[first + WEIGHT] = raw[first + WEIGHT] - n * table[first + WEIGHT]
            for k in range(SHAPES, SHAPES + self.s):
                shape, gradient[first + k] = self.shapes + g * self.s + k - SHAPES, 0
                if shape.mode != FIXED:
                    owner = owner_of(shape, g) * self.width + k
                    gradient[owner] += shape.span * sin(2 * x[owner]) * slope_on_scale(
                        shape, table[first + k], raw[first + k]
                    )
        return statistics[0]

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        """Set the metric at the point last given to `objective`."""
        cdef Py_ssize_t head = 1 + self.s, g, k, place
        cdef double* information = self.head_metric
        cdef Shape* shape
        cdef double size, angle
        memset(information, 0, self.G * head * sizeof(double))
        for g in range(self.G):
            size = information[g * head] = max(statistics[1 + g * self.width + WEIGHT], 1e-6)
            for k in range(self.s):
                shape, place = self.shapes + g * self.s + k, g * self.width + SHAPES + k
                if shape.mode == FIXED:
                    continue
                shape.slope = slope_on_scale(shape, table[place], statistics[1 + place])
                shape.information = size * row_information(shape, table[place], self.p)
                angle = x[owner_of(shape, g) * self.width + SHAPES + k]
                # At a bound the information vanishes, and the slope gives the curvature.
                information[owner_of(shape, g) * head + 1 + k] += (
                    shape.information * (shape.span * sin(2 * angle)) ** 2
                    + 2 * shape.span * fabs(shape.slope * cos(2 * angle)) + sqrt(size)
                )
        for k in range(self.G * head):
            if information[k] > 0:
                information[k] = 1 / information[k]

    cdef void apply_metric(self, double* vector) noexcept nogil:
        """Turn a gradient into a step, in place."""
        cdef Py_ssize_t g, k
        for g in range(self.G):
            for k in range(1 + self.s):
                vector[g * self.width + k] *= self.head_metric[g * (1 + self.s) + k]

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        """Return the multiple of `direction`, up to 1, within which the metric can be trusted.

        It may shorten single coordinates of the direction instead, if that keeps enough `slope`.
        """
        cdef double reach = 1
        cdef Py_ssize_t g, k
        for g in range(self.G):
            reach = max(reach, fabs(direction[g * self.width + WEIGHT]))
            for k in range(self.s):
                reach = max(reach, fabs(direction[g * self.width + SHAPES + k]) / MAX_TURN)
        return 1 / reach

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        """Put a shape on its bound where the last gradient shows that it was creeping there."""
        cdef const Shape* shape
        cdef double slope, information, bound, gap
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
                bound = shape.at_high if slope > 0 else shape.at_low
                gap = on_scale(shape, bound) - on_scale(shape, table[g * self.width + SHAPES + k])
                if gap * gap * information < min(slope * gap, SNAP_DISTANCE):
                    table[g * self.width + SHAPES + k] = bound

"""Coordinates for the generalised hyperbolic law whose lambda and omega are both free.

The data determine well how widely log W varies, and the typical W times the skewness and the scale.
They say little else about lambda and omega, so the likelihood has a long curved ridge. Two changes
make that ridge nearly straight.

1. log W has its mode at asinh(lambda / omega). The skewness, the noise and the loadings are taken
   in the units in which that mode is 0.
2. In those units, a small omega changes the law by its square. So omega is replaced by
   hypot(omega, OMEGA_KNEE), which is linear in that square near 0, and like omega itself far out.

A table in these terms is called normalised. It gets the usual coordinates of a factor model.
"""

import numpy as np

from libc.math cimport asinh, exp, hypot, sqrt
from libc.string cimport memcpy

from msdbfa._core.common.layout cimport SHAPES, Layout
from msdbfa._core.common.matrices cimport dot
from msdbfa._core.optimise.factor_coordinates cimport FactorCoordinates
from msdbfa._core.optimise.parametrisation cimport Parametrisation

from msdbfa._core.optimise.factor_metric import FactorParametrisation

cdef enum:
    LAMBDA = SHAPES
    OMEGA = SHAPES + 1

# An omega below this counts as small. The value is about the size of lambda in real clusters.
cdef double OMEGA_KNEE = 2


cdef inline double typical_w(const double* row) noexcept nogil:
    """Return exp(mode of log W) for one row of a parameter table."""
    return exp(asinh(row[LAMBDA] / row[OMEGA]))


cdef class HyperbolicParametrisation(Parametrisation):
    """The coordinates of a factor model, applied to the normalised table.

    `bounds` is (G, 2, 2), for lambda and omega. The components must not share their loadings or
    their noise.
    """

    cdef FactorCoordinates factor_coordinates
    cdef Layout layout
    cdef double* normalised  # the normalised table that was last decoded
    cdef double* statistics  # the log-likelihood, and its gradient for the normalised table

    def __init__(self, structure, rules, bounds, int n_threads):
        bounds = np.array(bounds)
        bounds[:, 1] = np.hypot(bounds[:, 1], OMEGA_KNEE)
        self.factor_coordinates = FactorParametrisation(structure, rules, bounds, n_threads)
        self.layout = self.factor_coordinates.layout
        Parametrisation.__init__(self, self.layout.p, self.layout.width, rules, bounds, n_threads)
        if self.s != 2 or self.layout.r != 1:
            raise ValueError("This law has two shapes, and one direction of skewness.")
        self.normalised = self.memory.take(self.size)
        self.statistics = self.memory.take(1 + self.size)

    cdef void rescale(self, double* row, double multiplier, bint above_floor) noexcept nogil:
        """Multiply one component's scale and skewness by `multiplier`, in place.

        If `above_floor` is true, only the part of a noise variance that is above its floor changes.
        """
        cdef Layout layout = self.layout
        cdef double floor
        cdef double loading_multiplier = sqrt(multiplier)
        cdef Py_ssize_t j
        for j in range(layout.p):
            floor = self.factor_coordinates.model.noise_floor[j] if above_floor else 0
            row[layout.noise + j] = floor + multiplier * (row[layout.noise + j] - floor)
            row[layout.skewness + j] *= multiplier
        for j in range(layout.p * layout.q):
            row[layout.loadings + j] *= loading_multiplier

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        cdef double* row
        cdef Py_ssize_t g
        memcpy(self.normalised, table, self.size * sizeof(double))
        for g in range(self.G):
            row = self.normalised + g * self.width
            self.rescale(row, typical_w(row), True)
            row[OMEGA] = hypot(row[OMEGA], OMEGA_KNEE)
        self.factor_coordinates.encode(self.normalised, x)

    cdef void write_table(self, double* table) noexcept nogil:
        """Write the ordinary parameters that correspond to self.normalised."""
        cdef double* row
        cdef Py_ssize_t g
        memcpy(table, self.normalised, self.size * sizeof(double))
        for g in range(self.G):
            row = table + g * self.width
            row[OMEGA] = sqrt(row[OMEGA] ** 2 - OMEGA_KNEE ** 2)
            self.rescale(row, 1 / typical_w(row), True)

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        self.factor_coordinates.decode(x, self.normalised)
        self.write_table(table)

    cdef void normalise_gradient(self, const double* row, double* gradient) noexcept nogil:
        """Turn one component's gradient into the gradient for its normalised parameters, in place.

        `row` holds the component's ordinary parameters.
        """
        cdef Layout layout = self.layout
        cdef double hypotenuse = hypot(row[LAMBDA], row[OMEGA])
        # The derivative with respect to the mode of log W, at fixed normalised parameters.
        cdef double d_mode = (
            dot(gradient + layout.noise, self.factor_coordinates.model.noise_floor, layout.p)
            - dot(gradient + layout.noise, row + layout.noise, layout.p)
            - dot(gradient + layout.skewness, row + layout.skewness, layout.p)
            - 0.5 * dot(gradient + layout.loadings, row + layout.loadings, layout.p * layout.q)
        )
        self.rescale(gradient, 1 / typical_w(row), False)
        gradient[LAMBDA] += d_mode / hypotenuse
        gradient[OMEGA] -= d_mode * row[LAMBDA] / (row[OMEGA] * hypotenuse)
        gradient[OMEGA] *= hypot(row[OMEGA], OMEGA_KNEE) / row[OMEGA]

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        cdef Py_ssize_t g
        memcpy(self.statistics, statistics, (1 + self.size) * sizeof(double))
        for g in range(self.G):
            self.normalise_gradient(table + g * self.width, self.statistics + 1 + g * self.width)
        return self.factor_coordinates.objective(x, self.normalised, self.statistics, gradient)

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        self.factor_coordinates.recent_gain = self.recent_gain
        self.factor_coordinates.set_metric(x, self.normalised, self.statistics)

    cdef void apply_metric(self, double* vector) noexcept nogil:
        self.factor_coordinates.apply_metric(vector)

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        return self.factor_coordinates.limit_step(x, gradient, slope, direction)

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        self.factor_coordinates.snap_to_bounds(self.normalised)
        self.write_table(table)

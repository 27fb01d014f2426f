"""Coordinates for the generalised hyperbolic law whose lambda and omega are both free.

The data tell well how widely log W varies, and the product of W's size with the other parameters.
They tell little else of lambda and omega, so the likelihood has a long curved ridge. Two changes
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

cdef double OMEGA_KNEE = 2  # about the size of lambda in real groups; a smaller omega is small


cdef inline double size_of_w(const double* row) noexcept nogil:
    """Return the exponential of the mode of log W."""
    return exp(asinh(row[LAMBDA] / row[OMEGA]))


cdef class HyperbolicParametrisation(Parametrisation):
    """`bounds` is (G, 2, 2), for lambda and omega. No component may share its scale."""

    cdef FactorCoordinates inner
    cdef Layout at
    cdef double* normalised  # the table last decoded
    cdef double* statistics  # the log-likelihood, and its gradient by that table

    def __init__(self, structure, rules, bounds, int n_threads):
        bounds = np.array(bounds)
        bounds[:, 1] = np.hypot(bounds[:, 1], OMEGA_KNEE)
        self.inner = FactorParametrisation(structure, rules, bounds, n_threads)
        self.at = self.inner.at
        Parametrisation.__init__(self, self.at.p, self.at.width, rules, bounds, n_threads)
        if self.s != 2 or self.at.r != 1:
            raise ValueError("This law has two shapes, and one direction of skewness.")
        self.normalised = self.memory.take(self.size)
        self.statistics = self.memory.take(1 + self.size)

    cdef void rescale(self, double* row, double size, bint above_floor) noexcept nogil:
        """Multiply one component's variances and skewness by `size`, in place.

        If `above_floor`, only the part of a noise variance that is above its floor changes.
        """
        cdef Layout at = self.at
        cdef double floor, root = sqrt(size)
        cdef Py_ssize_t j
        for j in range(at.p):
            floor = self.inner.model.noise_floor[j] if above_floor else 0
            row[at.noise + j] = floor + size * (row[at.noise + j] - floor)
            row[at.skewness + j] *= size
        for j in range(at.p * at.q):
            row[at.loadings + j] *= root

    cdef void encode(self, const double* table, double* x) noexcept nogil:
        cdef double* row
        cdef Py_ssize_t g
        memcpy(self.normalised, table, self.size * sizeof(double))
        for g in range(self.G):
            row = self.normalised + g * self.width
            self.rescale(row, size_of_w(row), True)
            row[OMEGA] = hypot(row[OMEGA], OMEGA_KNEE)
        self.inner.encode(self.normalised, x)

    cdef void write_table(self, double* table) noexcept nogil:
        """Write the parameters that the normalised table stands for."""
        cdef double* row
        cdef Py_ssize_t g
        memcpy(table, self.normalised, self.size * sizeof(double))
        for g in range(self.G):
            row = table + g * self.width
            row[OMEGA] = sqrt(row[OMEGA] ** 2 - OMEGA_KNEE ** 2)
            self.rescale(row, 1 / size_of_w(row), True)

    cdef void decode(self, const double* x, double* table) noexcept nogil:
        self.inner.decode(x, self.normalised)
        self.write_table(table)

    cdef void normalise_gradient(self, const double* row, double* slopes) noexcept nogil:
        """Turn one component's gradient into that by its normalised parameters, in place."""
        cdef Layout at = self.at
        cdef double length = hypot(row[LAMBDA], row[OMEGA])
        cdef double by_mode = (
            dot(slopes + at.noise, self.inner.model.noise_floor, at.p)
            - dot(slopes + at.noise, row + at.noise, at.p)
            - dot(slopes + at.skewness, row + at.skewness, at.p)
            - 0.5 * dot(slopes + at.loadings, row + at.loadings, at.p * at.q)
        )
        self.rescale(slopes, 1 / size_of_w(row), False)
        slopes[LAMBDA] += by_mode / length
        slopes[OMEGA] -= by_mode * row[LAMBDA] / (row[OMEGA] * length)
        slopes[OMEGA] *= hypot(row[OMEGA], OMEGA_KNEE) / row[OMEGA]

    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil:
        cdef Py_ssize_t g
        memcpy(self.statistics, statistics, (1 + self.size) * sizeof(double))
        for g in range(self.G):
            self.normalise_gradient(table + g * self.width, self.statistics + 1 + g * self.width)
        return self.inner.objective(x, self.normalised, self.statistics, gradient)

    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil:
        self.inner.recent_gain = self.recent_gain
        self.inner.set_metric(x, self.normalised, self.statistics)

    cdef void apply_metric(self, double* vector) noexcept nogil:
        self.inner.apply_metric(vector)

    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil:
        return self.inner.limit_step(x, gradient, slope, direction)

    cdef void snap_to_bounds(self, double* table) noexcept nogil:
        self.inner.snap_to_bounds(self.normalised)
        self.write_table(table)

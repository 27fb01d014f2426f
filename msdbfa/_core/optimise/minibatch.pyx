"""Stochastic ascent: steps along the natural gradient of small batches of rows, with momentum."""

import numpy as np

from libc.math cimport INFINITY, isfinite, sqrt
from libc.string cimport memcpy, memset

from msdbfa._core.common.buffers cimport Memory, doubles, integers, output
from msdbfa._core.common.layout cimport WEIGHT
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.laws.passes cimport Pass
from msdbfa._core.optimise.lbfgs cimport Ascent
from msdbfa._core.optimise.parametrisation cimport Parametrisation

# No line search checks a step, so it may go only this many times less far than one of L-BFGS.
cdef double CAUTION = 4
# The weight of one batch in the moving averages of the statistics and of the steps' lengths.
cdef double AVERAGING = 0.1


cdef class MinibatchAscent:
    """Improves the start of an Ascent that has taken no step, from batches of a Pass's chunks.

    The Pass's rows must be in random order. `momentum` is the weight of the earlier batches in the
    moving average of the steps. A batch's step is shortened if its squared length, in standard
    errors, is more than `max_excess` times the recent mean.

    The attribute `table` holds the current parameters. They become the Ascent's start only through
    `keep`. Call `evaluate` before each `take_steps`.
    """

    cdef readonly object table
    cdef double* parameters  # the data of `table`
    cdef Ascent ascent
    cdef Parametrisation parametrisation
    cdef Pass workspace
    cdef Memory memory
    cdef double momentum, max_excess
    cdef double mean_square  # of the lengths of the recent batches' steps
    cdef Py_ssize_t n_coordinates, n_statistics
    cdef double* x
    cdef double* gradient
    cdef double* direction
    cdef double* mean_direction
    cdef double* statistics
    cdef double* mean_statistics
    cdef double* kept_statistics  # at the Ascent's start

    def __init__(
        self, Ascent ascent not None, Pass workspace not None, double momentum, double max_excess
    ):
        if ascent.n_accepted or workspace.statistics_size != ascent.parametrisation.size + 1:
            raise ValueError("The ascent has begun, or the pass does not match the model.")
        self.ascent = ascent
        self.parametrisation = ascent.parametrisation
        self.workspace = workspace
        self.momentum = momentum
        self.max_excess = max_excess
        self.n_coordinates = ascent.size
        self.n_statistics = workspace.statistics_size
        self.memory = Memory()
        self.x = self.memory.take(self.n_coordinates)
        self.gradient = self.memory.take(self.n_coordinates)
        self.direction = self.memory.take(self.n_coordinates)
        self.mean_direction = self.memory.take(self.n_coordinates)
        self.statistics = self.memory.take(self.n_statistics)
        self.mean_statistics = self.memory.take(self.n_statistics)
        self.kept_statistics = self.memory.take(self.n_statistics)
        self.table = np.array(ascent.trial)
        self.parameters = output(self.table)
        self.go_back()

    def keep(self):
        """Make the point that was last evaluated the Ascent's start."""
        memcpy(self.ascent.x, self.x, self.n_coordinates * sizeof(double))
        memcpy(self.ascent.next_x, self.x, self.n_coordinates * sizeof(double))
        memcpy(self.kept_statistics, self.mean_statistics, self.n_statistics * sizeof(double))
        self.parametrisation.decode(self.x, self.ascent.table)

    def go_back(self):
        """Return to the Ascent's start."""
        memcpy(self.x, self.ascent.x, self.n_coordinates * sizeof(double))
        memcpy(self.mean_statistics, self.kept_statistics, self.n_statistics * sizeof(double))
        memcpy(self.parameters, self.ascent.table, self.parametrisation.size * sizeof(double))
        self.parametrisation.decode(self.x, self.parameters)

    def move_to(self, table):
        """Jump to some parameters near the current ones, without keeping them."""
        self.parametrisation.encode(doubles(table, self.table.shape, "The table"), self.x)
        self.parametrisation.decode(self.x, self.parameters)

    def evaluate(self):
        """Make a pass over all the rows, and return the objective, or -inf if it is not finite."""
        with nogil:
            self.workspace.run(self.parameters, self.statistics, True)
        memcpy(self.mean_statistics, self.statistics, self.n_statistics * sizeof(double))
        return self.objective()

    def take_steps(self, batches, rates, double added_size):
        """Take a step for each batch. Stop, and return False, if an objective is not finite.

        Each row of `batches` lists some chunks. A step's entry of `rates` is the fraction of a full
        step of Fisher scoring that it takes. The metric counts each component as larger by
        `added_size`, which slows the components that have too few rows in a batch to be steered by
        that batch.
        """
        cdef Py_ssize_t n_steps, batch_size, k, i
        n_steps, batch_size = batches.shape
        if not 0 <= batches.min() <= batches.max() < self.workspace.n_chunks:
            raise ValueError("The batches do not match the pass.")
        cdef const Py_ssize_t* chunks = integers(batches, batches.shape, "The batches", self.memory)
        cdef const double* rate = doubles(rates, (n_steps,), "The rates")
        cdef double scale = <double> self.workspace.n_chunks / batch_size
        cdef bint is_finite = True
        memset(self.mean_direction, 0, self.n_coordinates * sizeof(double))
        self.mean_square = INFINITY
        with nogil:
            for k in range(n_steps):
                self.workspace.run_chunks(
                    self.parameters, self.statistics, chunks + k * batch_size, batch_size, True
                )
                for i in range(self.n_statistics):
                    self.statistics[i] *= scale
                    self.mean_statistics[i] += (
                        AVERAGING * (self.statistics[i] - self.mean_statistics[i])
                    )
                is_finite = self.objective() > -INFINITY
                if not is_finite:
                    break
                self.set_metric(added_size)
                self.step(rate[k])
        return is_finite

    cdef double objective(self) noexcept nogil:
        """Set the gradient from the statistics. Return the objective, or -inf if not finite."""
        cdef double value = self.parametrisation.objective(
            self.x, self.parameters, self.statistics, self.gradient
        )
        cdef double gradient_square = dot(self.gradient, self.gradient, self.n_coordinates)
        return value if isfinite(value + gradient_square) else -INFINITY

    cdef void set_metric(self, double added_size) noexcept nogil:
        """Set the metric from the mean statistics. This overwrites the last batch's statistics."""
        cdef Py_ssize_t g
        memcpy(self.statistics, self.mean_statistics, self.n_statistics * sizeof(double))
        for g in range(self.parametrisation.G):
            self.statistics[1 + g * self.parametrisation.width + WEIGHT] += added_size
        # The metric is set at the point that was last given to `objective`.
        self.parametrisation.objective(self.x, self.parameters, self.statistics, self.direction)
        self.parametrisation.set_metric(self.x, self.parameters, self.statistics)

    cdef void step(self, double rate) noexcept nogil:
        """Add the batch's natural gradient to the mean direction, and move along that mean.

        Steps are averaged, and not gradients, because the metric would magnify the part of an old
        gradient that lies in the span of the new loadings.
        """
        cdef Py_ssize_t n = self.n_coordinates, i
        for i in range(n):
            self.direction[i] = CAUTION * rate * self.gradient[i]
        self.parametrisation.apply_metric(self.direction)
        cdef double slope = dot(self.direction, self.gradient, n)
        cdef double square = slope / rate / CAUTION
        cdef double length = self.parametrisation.limit_step(
            self.x, self.gradient, slope, self.direction
        )
        if square > self.max_excess * self.mean_square:
            length = min(length, sqrt(self.max_excess * self.mean_square / square))
            square = self.max_excess * self.mean_square
        if self.mean_square == INFINITY:
            self.mean_square = square
        self.mean_square += AVERAGING * (square - self.mean_square)
        for i in range(n):
            self.mean_direction[i] += (1 - self.momentum) * (
                length / CAUTION * self.direction[i] - self.mean_direction[i]
            )
        add_scaled(self.x, 1, self.mean_direction, n)
        self.parametrisation.decode(self.x, self.parameters)

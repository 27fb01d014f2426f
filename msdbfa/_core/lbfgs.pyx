"""Limited-memory BFGS ascent, with the chart's metric as its first guess at the curvature."""

import numpy as np

from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy

from msdbfa._core.buffer cimport Buffer
from msdbfa._core.chart cimport Chart
from msdbfa._core.layout cimport WEIGHT, check_table
from msdbfa._core.small_matrix cimport add_scaled, dot
from msdbfa._core.structure cimport Structure

cdef enum:
    MEMORY = 16
    MAX_BACKTRACKS = 4
    WINDOW = 3  # iterations whose gains the stopping rule adds up


cdef class Ascent:
    """An optimiser that is driven from outside, so that the rows can be anywhere.

    Evaluate the statistics at `trial`, pass them to `advance`, and repeat.

    Attributes
    ----------
    trial : the parameter table to evaluate next.
    history : the objective after each accepted step.
    outlook : the recent gains plus the gain expected of the next step; small near an optimum.
    smallest : the size of the smallest component at the best point.
    stalled : whether no step improves the objective any more.
    """

    cdef readonly object trial
    cdef readonly list history
    cdef readonly double objective, outlook, smallest
    cdef readonly bint stalled
    cdef double[:, ::1] table
    cdef Chart chart
    cdef Buffer memory
    cdef double* x
    cdef double* gradient
    cdef double* next_x
    cdef double* next_gradient
    cdef double* direction
    cdef double* moves
    cdef double* turns  # the falls in the gradient that came with the moves
    cdef double curvatures[MEMORY]
    cdef double gains[WINDOW]
    cdef Py_ssize_t size, n_stored, newest, n_backtracks
    cdef double step, slope

    def __init__(self, Structure model not None, const double[:, ::1] start):
        check_table(start, model.shape)
        self.chart = Chart(model)
        self.size = self.chart.size
        self.memory = Buffer((5 + 2 * MEMORY) * self.size)
        self.x = self.memory.data
        self.gradient = self.x + self.size
        self.next_x = self.gradient + self.size
        self.next_gradient = self.next_x + self.size
        self.direction = self.next_gradient + self.size
        self.moves = self.direction + self.size
        self.turns = self.moves + MEMORY * self.size
        self.table = self.trial = np.array(start)
        self.chart.encode(&start[0, 0], self.next_x)
        self.chart.decode(self.next_x, &self.table[0, 0])
        memcpy(self.x, self.next_x, self.size * sizeof(double))
        self.history = []
        self.objective, self.outlook, self.smallest = -INFINITY, INFINITY, INFINITY
        for k in range(WINDOW):
            self.gains[k] = INFINITY

    def advance(self, const double[::1] statistics):
        """Take the statistics at `trial`, and move `trial` on."""
        if statistics.shape[0] <= self.size:
            raise ValueError("The statistics do not match the model.")
        cdef double value = self.chart.objective(
            self.next_x, &self.table[0, 0], &statistics[0], self.next_gradient
        )
        cdef bint first = not self.history
        cdef bint usable = isfinite(value + dot(self.next_gradient, self.next_gradient, self.size))
        if usable and (first or value >= self.objective + 1e-4 * self.step * self.slope):
            if not first:
                self.gains[len(self.history) % WINDOW] = value - self.objective
            self.history.append(value)
            with nogil:
                self.accept(value, &statistics[0], first)
        elif first:
            self.stalled = True
            return
        else:
            self.backtrack(value if usable else -INFINITY)
        memcpy(self.next_x, self.x, self.size * sizeof(double))
        add_scaled(self.next_x, self.step, self.direction, self.size)
        self.chart.decode(self.next_x, &self.table[0, 0])

    def best(self):
        """Return the parameter table at the best point so far."""
        out = np.array(self.trial)
        cdef double[:, ::1] table = out
        self.chart.decode(self.x, &table[0, 0])
        if self.history:
            self.chart.snap_df(&table[0, 0])
        self.chart.decode(self.next_x, &self.table[0, 0])
        return out

    cdef void accept(self, double value, const double* statistics, bint first) noexcept nogil:
        cdef Py_ssize_t k
        if not first:
            self.remember()
        memcpy(self.x, self.next_x, self.size * sizeof(double))
        memcpy(self.gradient, self.next_gradient, self.size * sizeof(double))
        self.objective, self.smallest = value, INFINITY
        for k in range(self.chart.model.shape.G):
            self.smallest = min(
                self.smallest, statistics[1 + k * self.chart.model.shape.width + WEIGHT]
            )
        self.chart.set_metric(self.x, &self.table[0, 0])
        self.aim()
        self.outlook = 0.5 * self.slope
        for k in range(WINDOW):
            self.outlook += self.gains[k]

    cdef void remember(self) noexcept nogil:
        cdef Py_ssize_t slot = (self.newest + 1) % MEMORY, i
        cdef double curvature = self.step * (
            self.slope - dot(self.direction, self.next_gradient, self.size)
        )
        if curvature <= 1e-3 * self.step * self.slope:
            return  # the objective was not concave along this step
        for i in range(self.size):
            self.moves[slot * self.size + i] = self.step * self.direction[i]
            self.turns[slot * self.size + i] = self.gradient[i] - self.next_gradient[i]
        self.curvatures[slot] = curvature
        self.newest, self.n_stored = slot, min(self.n_stored + 1, MEMORY)

    cdef void aim(self) noexcept nogil:
        """Find the next direction by the two-loop recursion."""
        cdef double weights[MEMORY]
        cdef double* d = self.direction
        cdef Py_ssize_t n = self.size, k, slot
        memcpy(d, self.gradient, n * sizeof(double))
        for k in range(self.n_stored):
            slot = (self.newest - k + MEMORY) % MEMORY
            weights[k] = dot(self.moves + slot * n, d, n) / self.curvatures[slot]
            add_scaled(d, -weights[k], self.turns + slot * n, n)
        self.chart.apply_metric(d)
        for k in range(self.n_stored - 1, -1, -1):
            slot = (self.newest - k + MEMORY) % MEMORY
            add_scaled(d, weights[k] - dot(self.turns + slot * n, d, n) / self.curvatures[slot],
                       self.moves + slot * n, n)
        self.slope = dot(d, self.gradient, n)
        self.step = self.chart.longest_step(self.x, d)
        self.n_backtracks = 0

    cdef void backtrack(self, double value) noexcept nogil:
        """Shorten the step. If that keeps failing, forget the curvature; after that, give up."""
        cdef double promised = self.step * self.slope
        self.n_backtracks += 1
        if self.n_backtracks <= (MAX_BACKTRACKS if self.n_stored else 3 * MAX_BACKTRACKS) and (
            promised > 1e-5
        ):
            self.step *= min(0.5, max(0.1, 0.5 * promised / (promised + self.objective - value)))
        elif self.n_stored:
            self.n_stored = 0
            self.aim()
        else:
            self.stalled = True

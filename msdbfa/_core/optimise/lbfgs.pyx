"""Limited-memory BFGS ascent, with the parametrisation's metric as its guess at the curvature."""

import numpy as np

from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy

from msdbfa._core.common.buffers cimport Memory, doubles, output
from msdbfa._core.common.layout cimport WEIGHT, blocks_of
from msdbfa._core.common.matrices cimport add_scaled, dot
from msdbfa._core.common.threads cimport run_all
from msdbfa._core.optimise.parametrisation cimport Parametrisation

cdef enum:
    MAX_BACKTRACKS = 4
    BLOCK = 4096  # coordinates in one thread's job

cdef double SUFFICIENT_GAIN = 1e-4  # Armijo's share of the gain that the slope promises
cdef double MIN_CURVATURE = 1e-3  # as a share of the slope; flatter steps are not remembered
cdef double MIN_PROMISE = 1e-5  # a step that promises less is lost in the E-step's error
cdef double MIN_SCALING = 0.003, MAX_SCALING = 3  # of the metric, by the last step's curvature


# Products of a vector with some rows, or a combination of the rows added to it.
cdef struct Algebra:
    const double* rows
    double* vector
    double* numbers  # MEMORY for each block of products; or the combination's weights
    Py_ssize_t n_rows, size


cdef void products_job(void* context, Py_ssize_t block, int thread) noexcept nogil:
    cdef Algebra* job = <Algebra*> context
    cdef Py_ssize_t first = block * BLOCK, k
    for k in range(job.n_rows):
        job.numbers[block * MEMORY + k] = dot(
            job.rows + k * job.size + first, job.vector + first, min(BLOCK, job.size - first)
        )


cdef void combination_job(void* context, Py_ssize_t block, int thread) noexcept nogil:
    cdef Algebra* job = <Algebra*> context
    cdef Py_ssize_t first = block * BLOCK, k
    for k in range(job.n_rows):
        add_scaled(job.vector + first, job.numbers[k], job.rows + k * job.size + first,
                   min(BLOCK, job.size - first))


cdef class Ascent:
    """An ascent that can be paused.

    Evaluate the statistics at `trial`, pass them to `advance`, and repeat.

    Attributes
    ----------
    trial : the parameter table to evaluate next.
    n_accepted, objective : the number of accepted steps, and the objective after them.
    expected_gain : the recent gains plus the gain expected of the next step.
    sizes, smallest : the components' sizes at the best point, and the least of them.
    stalled : whether no step improves the objective any more.
    """

    def __init__(self, Parametrisation space not None, start):
        cdef const double* parameters = doubles(start, (space.G, space.width), "The start")
        cdef Memory memory = Memory()
        cdef Py_ssize_t size = space.size, k
        self.space, self.size, self.memory = space, size, memory
        self.x, self.gradient = memory.take(size), memory.take(size)
        self.next_x, self.next_gradient = memory.take(size), memory.take(size)
        self.direction = memory.take(size)
        self.moves, self.falls = memory.take(MEMORY * size), memory.take(MEMORY * size)
        self.partial = memory.take(MEMORY * blocks_of(size, BLOCK))
        self.trial, self.sizes = np.array(start), np.zeros(space.G)
        self.table, self.component_sizes = output(self.trial), output(self.sizes)
        self.objective, self.expected_gain, self.smallest = -INFINITY, INFINITY, INFINITY
        for k in range(WINDOW):
            self.gains[k] = INFINITY
        self.space.encode(parameters, self.next_x)  # too brief to repay giving up the GIL
        self.space.decode(self.next_x, self.table)
        memcpy(self.x, self.next_x, size * sizeof(double))

    def advance(self, statistics):
        """Take the statistics at `trial`, and move `trial` on."""
        self.take(doubles(statistics, (self.size + 1,), "The statistics"))

    def best(self):
        """Return the parameter table at the best point so far."""
        out = np.array(self.trial)
        self.write_best(output(out))
        return out

    cdef void write_best(self, double* table) noexcept nogil:
        """Write the same over a copy of `trial`, which supplies the fixed shapes."""
        self.space.decode(self.x, table)
        if self.n_accepted:
            self.space.snap_to_bounds(table)
        self.space.decode(self.next_x, self.table)

    cdef bint take(self, const double* statistics) noexcept nogil:
        """Accept or refuse the trial, say which, and set the next."""
        cdef double value = self.space.objective(
            self.next_x, self.table, statistics, self.next_gradient
        )
        cdef bint usable = isfinite(value + dot(self.next_gradient, self.next_gradient, self.size))
        cdef bint good = usable and (
            value >= self.objective + SUFFICIENT_GAIN * self.step * self.slope
        )
        cdef Py_ssize_t i
        if good:
            self.accept(value, statistics)
        elif self.n_accepted:
            self.backtrack(value if usable else -INFINITY)
        else:
            self.stalled = True
        for i in range(self.size):
            self.next_x[i] = self.x[i] + self.step * self.direction[i]
        self.space.decode(self.next_x, self.table)
        return good

    cdef void accept(self, double value, const double* statistics) noexcept nogil:
        cdef Py_ssize_t k
        if self.n_accepted:
            self.gains[self.n_accepted % WINDOW] = value - self.objective
            self.remember()
        self.n_accepted += 1
        self.x, self.next_x = self.next_x, self.x
        self.gradient, self.next_gradient = self.next_gradient, self.gradient
        self.objective, self.smallest = value, INFINITY
        for k in range(self.space.G):
            self.component_sizes[k] = statistics[1 + k * self.space.width + WEIGHT]
            self.smallest = min(self.smallest, self.component_sizes[k])
        self.space.recent_gain = 0
        for k in range(WINDOW):
            self.space.recent_gain += self.gains[k] if self.gains[k] < INFINITY else 0
        self.space.set_metric(self.x, self.table, statistics)
        self.aim()
        self.expected_gain = 0.5 * self.slope
        for k in range(WINDOW):
            self.expected_gain += self.gains[k]

    cdef void products(self, const double* rows, double* vector, double* out) noexcept nogil:
        cdef Algebra job = Algebra(rows, vector, self.partial, self.n_stored, self.size)
        cdef Py_ssize_t n_blocks = blocks_of(self.size, BLOCK), block
        run_all(products_job, &job, n_blocks, self.space.n_threads)
        memcpy(out, self.partial, self.n_stored * sizeof(double))
        for block in range(1, n_blocks):
            add_scaled(out, 1, self.partial + block * MEMORY, self.n_stored)

    cdef void combine(self, const double* rows, double* weights, double* vector) noexcept nogil:
        cdef Algebra job = Algebra(rows, vector, weights, self.n_stored, self.size)
        run_all(combination_job, &job, blocks_of(self.size, BLOCK), self.space.n_threads)

    cdef void remember(self) noexcept nogil:
        cdef Py_ssize_t slot = (self.newest + 1) % MEMORY if self.n_stored else 0, i
        cdef double* move = self.moves + slot * self.size
        cdef double* fall = self.falls + slot * self.size
        if dot(self.direction, self.next_gradient, self.size) >= (1 - MIN_CURVATURE) * self.slope:
            return
        for i in range(self.size):
            move[i] = self.step * self.direction[i]
            fall[i] = self.gradient[i] - self.next_gradient[i]
        self.newest, self.n_stored = slot, min(self.n_stored + 1, MEMORY)
        self.products(self.moves, fall, self.curvatures[slot])

    cdef double metric_scaling(self) noexcept nogil:
        """Return the factor that makes the metric agree with the last step's curvature."""
        cdef double* fall = self.falls + self.newest * self.size
        cdef double* step = self.next_x
        memcpy(step, fall, self.size * sizeof(double))
        self.space.apply_metric(step)
        cdef double ratio = self.curvatures[self.newest][self.newest] / dot(step, fall, self.size)
        return min(max(ratio, MIN_SCALING), MAX_SCALING)

    cdef void aim(self) noexcept nogil:
        """Find the next direction. This is the two-loop recursion, run on products alone."""
        cdef double first[MEMORY]
        cdef double second[MEMORY]
        cdef double* d = self.direction
        cdef double scaling = self.metric_scaling() if self.n_stored else 1
        cdef Py_ssize_t n = self.n_stored, age, other, k, i
        self.products(self.moves, self.gradient, first)
        for age in range(n):
            k = (self.newest - age + n) % n
            first[k] /= -self.curvatures[k][k]
            for other in range(age + 1, n):
                i = (self.newest - other + n) % n
                first[i] += first[k] * self.curvatures[k][i]
        for k in range(n):
            second[k] = scaling * first[k]
        for i in range(self.size):
            d[i] = scaling * self.gradient[i]
        self.combine(self.falls, second, d)
        self.space.apply_metric(d)
        self.products(self.falls, d, second)
        for age in range(n - 1, -1, -1):
            k = (self.newest - age + n) % n
            for other in range(age + 1, n):
                i = (self.newest - other + n) % n
                second[k] += second[i] * self.curvatures[k][i]
            second[k] = -first[k] - second[k] / self.curvatures[k][k]
        self.combine(self.moves, second, d)
        self.slope = dot(d, self.gradient, self.size)
        self.step = self.space.limit_step(self.x, self.gradient, self.slope, d)
        self.slope = dot(d, self.gradient, self.size)
        self.n_backtracks = 0

    cdef void backtrack(self, double value) noexcept nogil:
        """Shorten the step. If that keeps failing, forget the curvature; after that, give up."""
        cdef double promised = self.step * self.slope, shrink
        self.n_backtracks += 1
        if self.n_backtracks <= (MAX_BACKTRACKS if self.n_stored else 3 * MAX_BACKTRACKS) and (
            promised > MIN_PROMISE
        ):
            # The top of the parabola through what is known. Where that has failed twice, the
            # objective is no parabola, and the step may be too long by many powers of ten.
            shrink = 0.5 * promised / (promised + self.objective - value)
            self.step *= min(0.5, max(0.1, shrink)) if self.n_backtracks <= 2 else 0.1
        elif self.n_stored:
            self.n_stored = 0
            self.aim()
        else:
            self.stalled = True

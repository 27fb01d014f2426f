"""Limited-memory BFGS ascent, with the parametrisation's metric as its first inverse Hessian."""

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
    BLOCK_SIZE = 4096  # the number of coordinates in one thread's job

# Armijo's condition: a step must gain this fraction of what the slope predicts.
cdef double SUFFICIENT_GAIN = 1e-4
# A step is remembered only if the slope falls along it by more than this fraction.
cdef double MIN_CURVATURE = 1e-3
cdef double MIN_PREDICTED_GAIN = 1e-5  # a smaller gain would be lost in the E-step's error
# The bounds on the factor that scales the metric to the last step's curvature.
cdef double MIN_SCALING = 0.003, MAX_SCALING = 3


# The arguments of products_job and combination_job, which each do one block of coordinates.
cdef struct VectorJob:
    const double* rows  # n_rows x size
    double* vector
    double* numbers  # the products, MEMORY for each block; or the weights of the combination
    Py_ssize_t n_rows, size


cdef void products_job(void* context, Py_ssize_t block, int thread) noexcept nogil:
    """Write the inner product of the vector with each row, over one block of coordinates."""
    cdef VectorJob* job = <VectorJob*> context
    cdef Py_ssize_t first = block * BLOCK_SIZE
    cdef Py_ssize_t k
    for k in range(job.n_rows):
        job.numbers[block * MEMORY + k] = dot(
            job.rows + k * job.size + first, job.vector + first, min(BLOCK_SIZE, job.size - first)
        )


cdef void combination_job(void* context, Py_ssize_t block, int thread) noexcept nogil:
    """Add a linear combination of the rows to the vector, over one block of coordinates."""
    cdef VectorJob* job = <VectorJob*> context
    cdef Py_ssize_t first = block * BLOCK_SIZE
    cdef Py_ssize_t k
    for k in range(job.n_rows):
        add_scaled(
            job.vector + first, job.numbers[k], job.rows + k * job.size + first,
            min(BLOCK_SIZE, job.size - first),
        )


cdef class Ascent:
    """An L-BFGS maximisation whose caller evaluates the likelihood, and so can pause it.

    Evaluate the statistics at `trial`, pass them to `advance`, and repeat.

    Attributes
    ----------
    trial : the parameter table to evaluate next.
    n_accepted, objective : the number of accepted steps, and the objective after them.
    expected_gain : the recent gains plus the gain expected of the next step.
    sizes, smallest_size : the components' sizes at the best point, and the smallest size.
    stalled : whether no step improves the objective any more.
    """

    def __init__(self, Parametrisation parametrisation not None, start):
        cdef const double* parameters = doubles(
            start, (parametrisation.G, parametrisation.width), "The start"
        )
        cdef Memory memory = Memory()
        cdef Py_ssize_t size = parametrisation.n_coordinates, k
        self.parametrisation = parametrisation
        self.size = size
        self.memory = memory
        self.x = memory.take(size)
        self.gradient = memory.take(size)
        self.next_x = memory.take(size)
        self.next_gradient = memory.take(size)
        self.direction = memory.take(size)
        self.past_steps = memory.take(MEMORY * size)
        self.gradient_changes = memory.take(MEMORY * size)
        self.block_products = memory.take(MEMORY * blocks_of(size, BLOCK_SIZE))
        self.trial = np.array(start)
        self.sizes = np.zeros(parametrisation.G)
        self.table = output(self.trial)
        self.component_sizes = output(self.sizes)
        self.objective = -INFINITY
        self.expected_gain = INFINITY
        self.smallest_size = INFINITY
        for k in range(WINDOW):
            self.gains[k] = INFINITY
        self.parametrisation.encode(parameters, self.next_x)  # too brief to repay giving up the GIL
        self.parametrisation.decode(self.next_x, self.table)
        memcpy(self.x, self.next_x, size * sizeof(double))

    def advance(self, statistics):
        """Accept or reject `trial`, given its statistics, and replace it by the next table."""
        self.try_trial(doubles(statistics, (self.parametrisation.size + 1,), "The statistics"))

    def best(self):
        """Return the parameter table at the best point so far."""
        out = np.array(self.trial)
        self.write_best(output(out))
        return out

    cdef void write_best(self, double* table) noexcept nogil:
        """Write the parameters at the best point so far.

        `table` must hold a copy of `trial`, which supplies the fixed shapes.
        """
        self.parametrisation.decode(self.x, table)
        if self.n_accepted:
            self.parametrisation.snap_to_bounds(table)
        # The parametrisation remembers the last point decoded, which must be the trial.
        self.parametrisation.decode(self.next_x, self.table)

    cdef bint try_trial(self, const double* statistics) noexcept nogil:
        """Accept or reject the trial, given its statistics, and set the next trial.

        Return whether the trial was accepted.
        """
        cdef double value = self.parametrisation.objective(
            self.next_x, self.table, statistics, self.next_gradient
        )
        cdef double gradient_square = dot(self.next_gradient, self.next_gradient, self.size)
        cdef bint is_finite = isfinite(value + gradient_square) != 0
        cdef bint is_accepted = (
            is_finite and (value >= self.objective + SUFFICIENT_GAIN * self.step * self.slope)
        )
        cdef Py_ssize_t i
        if is_accepted:
            self.accept(value, statistics)
        elif self.n_accepted:
            self.backtrack(value if is_finite else -INFINITY)
        else:
            self.stalled = True
        for i in range(self.size):
            self.next_x[i] = self.x[i] + self.step * self.direction[i]
        self.parametrisation.decode(self.next_x, self.table)
        return is_accepted

    cdef void accept(self, double value, const double* statistics) noexcept nogil:
        """Make the trial, whose objective is `value`, the best point, and choose a direction."""
        cdef Py_ssize_t k
        if self.n_accepted:
            self.gains[self.n_accepted % WINDOW] = value - self.objective
            self.remember_step()
        self.n_accepted += 1
        self.x, self.next_x = self.next_x, self.x
        self.gradient, self.next_gradient = self.next_gradient, self.gradient
        self.objective = value
        self.smallest_size = INFINITY
        for k in range(self.parametrisation.G):
            self.component_sizes[k] = statistics[1 + k * self.parametrisation.width + WEIGHT]
            self.smallest_size = min(self.smallest_size, self.component_sizes[k])
        self.parametrisation.recent_gain = 0
        for k in range(WINDOW):
            self.parametrisation.recent_gain += self.gains[k] if self.gains[k] < INFINITY else 0
        self.parametrisation.set_metric(self.x, self.table, statistics)
        self.choose_direction()
        self.expected_gain = 0.5 * self.slope
        for k in range(WINDOW):
            self.expected_gain += self.gains[k]

    cdef void inner_products(self, const double* rows, double* vector, double* out) noexcept nogil:
        """Write the inner product of `vector` with each of the n_stored `rows` to `out`."""
        cdef VectorJob job = VectorJob(rows, vector, self.block_products, self.n_stored, self.size)
        cdef Py_ssize_t n_blocks = blocks_of(self.size, BLOCK_SIZE)
        cdef Py_ssize_t block
        run_all(products_job, &job, n_blocks, self.parametrisation.n_threads)
        memcpy(out, self.block_products, self.n_stored * sizeof(double))
        for block in range(1, n_blocks):
            add_scaled(out, 1, self.block_products + block * MEMORY, self.n_stored)

    cdef void add_combination(
        self, const double* rows, double* weights, double* vector
    ) noexcept nogil:
        """Add the n_stored `rows`, times their `weights`, to `vector`."""
        cdef VectorJob job = VectorJob(rows, vector, weights, self.n_stored, self.size)
        run_all(
            combination_job, &job, blocks_of(self.size, BLOCK_SIZE), self.parametrisation.n_threads
        )

    cdef void remember_step(self) noexcept nogil:
        """Store the step to the trial and the gradient's change, unless there is no curvature."""
        cdef Py_ssize_t slot = (self.newest + 1) % MEMORY if self.n_stored else 0
        cdef Py_ssize_t i
        cdef double* past_step = self.past_steps + slot * self.size
        cdef double* gradient_change = self.gradient_changes + slot * self.size
        if dot(self.direction, self.next_gradient, self.size) >= (1 - MIN_CURVATURE) * self.slope:
            return
        for i in range(self.size):
            past_step[i] = self.step * self.direction[i]
            gradient_change[i] = self.gradient[i] - self.next_gradient[i]
        self.newest = slot
        self.n_stored = min(self.n_stored + 1, MEMORY)
        self.inner_products(self.past_steps, gradient_change, self.curvatures[slot])

    cdef double metric_scaling(self) noexcept nogil:
        """Return the factor that makes the metric agree with the last step's curvature."""
        cdef double* gradient_change = self.gradient_changes + self.newest * self.size
        cdef double* preconditioned = self.next_x  # free until the next trial is set
        memcpy(preconditioned, gradient_change, self.size * sizeof(double))
        self.parametrisation.apply_metric(preconditioned)
        cdef double ratio = (
            self.curvatures[self.newest][self.newest]
            / dot(preconditioned, gradient_change, self.size)
        )
        return min(max(ratio, MIN_SCALING), MAX_SCALING)

    cdef void choose_direction(self) noexcept nogil:
        """Set the next direction, its slope, and the first step length to try.

        This is the two-loop recursion of L-BFGS. Both loops work on inner products alone, so that
        the long vectors are read only a few times, by all the threads together.
        """
        cdef double first_loop[MEMORY]
        cdef double second_loop[MEMORY]
        cdef double* direction = self.direction
        cdef double scaling = self.metric_scaling() if self.n_stored else 1
        cdef Py_ssize_t n = self.n_stored, age, older_age, k, i
        # The first loop goes from the newest step to the oldest.
        self.inner_products(self.past_steps, self.gradient, first_loop)
        for age in range(n):
            k = (self.newest - age + n) % n
            first_loop[k] /= -self.curvatures[k][k]
            for older_age in range(age + 1, n):
                i = (self.newest - older_age + n) % n
                first_loop[i] += first_loop[k] * self.curvatures[k][i]
        for k in range(n):
            second_loop[k] = scaling * first_loop[k]
        for i in range(self.size):
            direction[i] = scaling * self.gradient[i]
        self.add_combination(self.gradient_changes, second_loop, direction)
        self.parametrisation.apply_metric(direction)
        # The second loop goes from the oldest step to the newest.
        self.inner_products(self.gradient_changes, direction, second_loop)
        for age in range(n - 1, -1, -1):
            k = (self.newest - age + n) % n
            for older_age in range(age + 1, n):
                i = (self.newest - older_age + n) % n
                second_loop[k] += second_loop[i] * self.curvatures[k][i]
            second_loop[k] = -first_loop[k] - second_loop[k] / self.curvatures[k][k]
        self.add_combination(self.past_steps, second_loop, direction)
        self.slope = dot(direction, self.gradient, self.size)
        self.step = self.parametrisation.limit_step(self.x, self.gradient, self.slope, direction)
        # The slope changes if `limit_step` has clipped the direction.
        self.slope = dot(direction, self.gradient, self.size)
        self.n_backtracks = 0

    cdef void backtrack(self, double value) noexcept nogil:
        """Shorten the step after a rejected trial, whose objective is `value`.

        If shortening keeps failing, forget the remembered steps and choose a new direction. If that
        fails too, the ascent has stalled.
        """
        cdef double predicted_gain = self.step * self.slope
        cdef double shrink
        cdef Py_ssize_t max_backtracks = MAX_BACKTRACKS if self.n_stored else 3 * MAX_BACKTRACKS
        self.n_backtracks += 1
        if self.n_backtracks <= max_backtracks and predicted_gain > MIN_PREDICTED_GAIN:
            # Go to the top of the parabola through the two objectives and the slope. After two
            # failures the objective is no parabola, and the step may be too long by powers of ten.
            shrink = 0.5 * predicted_gain / (predicted_gain + self.objective - value)
            self.step *= min(0.5, max(0.1, shrink)) if self.n_backtracks <= 2 else 0.1
        elif self.n_stored:
            self.n_stored = 0
            self.choose_direction()
        else:
            self.stalled = True

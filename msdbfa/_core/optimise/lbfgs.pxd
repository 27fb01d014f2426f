from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.optimise.parametrisation cimport Parametrisation

cdef enum:
    MEMORY = 8  # the number of steps remembered; with a good metric, more do not help
    WINDOW = 3  # the number of steps whose gains the stopping rule adds up


cdef class Ascent:
    cdef readonly object trial, sizes
    cdef readonly double objective, expected_gain, smallest_size
    cdef readonly bint stalled
    cdef readonly Py_ssize_t n_accepted
    cdef double* table  # the data of `trial`
    cdef double* component_sizes  # the data of `sizes`
    cdef Parametrisation parametrisation
    cdef Memory memory
    cdef double* x  # the coordinates of the best point
    cdef double* gradient
    cdef double* next_x  # the coordinates of the trial, x + step * direction
    cdef double* next_gradient
    cdef double* direction
    # Two ring buffers of MEMORY x size: each remembered step's change in x, and the decrease in the
    # gradient over that step. They are usually called s and y.
    cdef double* past_steps
    cdef double* gradient_changes
    cdef double* block_products  # MEMORY inner products for each block of coordinates
    # Entry [k][i] is past step i times gradient change k. It is set where i is no newer than k.
    cdef double curvatures[MEMORY][MEMORY]
    cdef double gains[WINDOW]  # the objective's gain in each of the last steps
    cdef Py_ssize_t size  # the number of coordinates
    cdef Py_ssize_t n_stored, newest  # the entries in the ring buffers, and the index of the latest
    cdef Py_ssize_t n_backtracks  # along the current direction
    cdef double step  # the multiple of `direction` that is being tried
    cdef double slope  # the objective's derivative along `direction`

    cdef void write_best(self, double* table) noexcept nogil
    cdef bint try_trial(self, const double* statistics) noexcept nogil
    cdef void accept(self, double value, const double* statistics) noexcept nogil
    cdef void inner_products(self, const double* rows, double* vector, double* out) noexcept nogil
    cdef void add_combination(
        self, const double* rows, double* weights, double* vector
    ) noexcept nogil
    cdef void remember_step(self) noexcept nogil
    cdef double metric_scaling(self) noexcept nogil
    cdef void choose_direction(self) noexcept nogil
    cdef void backtrack(self, double value) noexcept nogil

from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.optimise.parametrisation cimport Parametrisation

cdef enum:
    MEMORY = 8  # steps remembered; with a good metric, more do not help
    WINDOW = 3  # iterations whose gains the stopping rule adds up


cdef class Ascent:
    cdef readonly object trial, sizes
    cdef readonly double objective, expected_gain, smallest
    cdef readonly bint stalled
    cdef readonly Py_ssize_t n_accepted
    cdef double* table
    cdef double* component_sizes
    cdef Parametrisation space
    cdef Memory memory
    cdef double* x
    cdef double* gradient
    cdef double* next_x
    cdef double* next_gradient
    cdef double* direction
    cdef double* moves
    cdef double* falls  # in the gradient, that came with the moves
    cdef double* partial
    cdef double curvatures[MEMORY][MEMORY]  # [k][i]: move i times fall k, where i is no newer
    cdef double gains[WINDOW]
    cdef Py_ssize_t size, n_stored, newest, n_backtracks
    cdef double step, slope

    cdef void write_best(self, double* table) noexcept nogil
    cdef bint take(self, const double* statistics) noexcept nogil
    cdef void accept(self, double value, const double* statistics) noexcept nogil
    cdef void products(self, const double* rows, double* vector, double* out) noexcept nogil
    cdef void combine(self, const double* rows, double* weights, double* vector) noexcept nogil
    cdef void remember(self) noexcept nogil
    cdef double metric_scaling(self) noexcept nogil
    cdef void aim(self) noexcept nogil
    cdef void backtrack(self, double value) noexcept nogil

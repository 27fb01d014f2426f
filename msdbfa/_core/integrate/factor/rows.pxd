from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.integrate.factor.sites cimport IntegralState, Wanted


ctypedef void (*row_function)(IntegralState* state, Py_ssize_t row, const void* task) noexcept nogil

cdef IntegralState** allocate_states(
    Py_ssize_t p, Py_ssize_t q, Wanted wanted, int n_threads, Memory memory
) except NULL
cdef int run_rows(
    row_function function, const void* task, Py_ssize_t n, IntegralState** states, int n_threads
) except -1

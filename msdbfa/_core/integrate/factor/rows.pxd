from msdbfa._core.integrate.factor.sites cimport Box, Wanted


ctypedef void (*row_function)(Box* box, Py_ssize_t row, const void* task) noexcept nogil

cdef int run_rows(
    row_function function, const void* task, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q,
    Wanted wanted, int n_threads,
) except -1

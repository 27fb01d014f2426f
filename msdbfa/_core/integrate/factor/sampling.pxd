from msdbfa._core.integrate.factor.sites cimport Estimate, IntegralState


cdef double copy_shift(const IntegralState* state, Py_ssize_t coordinate, int copy) noexcept nogil
cdef double relative_error_of_sum(const double* values) noexcept nogil
cdef Estimate sample_on_lattice(
    IntegralState* state, double t, double log_guess, double rtol, double max_work
) noexcept nogil

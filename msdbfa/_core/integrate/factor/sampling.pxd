from msdbfa._core.integrate.factor.sites cimport Box, Estimate


cdef double copy_shift(const Box* box, Py_ssize_t coordinate, int copy) noexcept nogil
cdef double relative_spread(const double* copies) noexcept nogil
cdef Estimate sample_section(
    Box* box, double t, double log_guess, double rtol, double work
) noexcept nogil

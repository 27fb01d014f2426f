from msdbfa._core.integrate.factor.sites cimport Box, Estimate


cdef Estimate sample_sequentially(
    Box* box, double t, double log_guess, double rtol, double work
) noexcept nogil

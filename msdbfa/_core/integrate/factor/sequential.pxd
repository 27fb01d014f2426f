from msdbfa._core.integrate.factor.sites cimport Estimate, IntegralState


cdef Estimate sample_sequentially(
    IntegralState* state, double t, double log_guess, double rtol, double max_work
) noexcept nogil

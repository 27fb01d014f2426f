from msdbfa._core.integrate.factor.sites cimport Estimate, IntegralState


cdef Estimate integrate(IntegralState* state, double rtol, double work_limit) noexcept nogil
cdef Estimate refine(
    IntegralState* state, Estimate unrefined, double rtol, double work_limit
) noexcept nogil

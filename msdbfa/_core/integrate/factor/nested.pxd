from msdbfa._core.integrate.factor.sites cimport Estimate, IntegralState


cdef bint integrate_nested(IntegralState* state, double rtol, Estimate* out) noexcept nogil

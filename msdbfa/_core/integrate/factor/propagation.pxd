from msdbfa._core.integrate.factor.sites cimport Estimate, IntegralState


cdef void start_propagation(IntegralState* state) noexcept nogil
cdef void propagate(IntegralState* state, double t, double rtol, Estimate* out) noexcept nogil

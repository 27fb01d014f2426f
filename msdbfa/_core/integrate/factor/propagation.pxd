from msdbfa._core.integrate.factor.sites cimport Box, Estimate


cdef void start_propagation(Box* box) noexcept nogil
cdef void propagate(Box* box, double t, double rtol, Estimate* out) noexcept nogil

from msdbfa._core.integrate.factor.sites cimport Box, Estimate


cdef bint integrate_nested(Box* box, double rtol, Estimate* out) noexcept nogil

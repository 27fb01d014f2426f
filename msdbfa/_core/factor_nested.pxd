from msdbfa._core.factor_sites cimport Box, Estimate


cdef bint integrate_nested(Box* box, double rtol, Estimate* out) noexcept nogil

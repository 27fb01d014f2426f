from msdbfa._core.integrate.factor.sites cimport Box, Estimate


cdef Estimate integrate(Box* box, double rtol, double work_limit) noexcept nogil
cdef Estimate refine(Box* box, Estimate rough, double rtol, double work_limit) noexcept nogil

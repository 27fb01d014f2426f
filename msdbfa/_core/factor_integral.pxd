from msdbfa._core.factor_sites cimport Box, Estimate


cdef Estimate integrate(Box* box, double rtol, double work_limit) noexcept nogil
cdef Estimate refine(Box* box, Estimate rough, double rtol, double work_limit) noexcept nogil

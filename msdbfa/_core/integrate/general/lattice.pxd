from msdbfa._core.integrate.general.types cimport Box, CentredMoments, Wanted


cdef int lattice_max_dimension() noexcept nogil
cdef Py_ssize_t lattice_scratch_size(int d) noexcept nogil
cdef void integrate_on_lattice(
    double df, const Box* box, Wanted wanted, double rtol, int fixed_points, double* scratch,
    CentredMoments* out,
) noexcept nogil

from msdbfa._core.integrate.factor.sites cimport Box, Sites


cdef double log_t_density(double df, double log_t) noexcept nogil
cdef double climb(
    Box* box, const Sites* sites, double t, double* w, Py_ssize_t n_free, double* root,
    double* gradient,
) noexcept nogil
cdef void find_peak(Box* box) noexcept nogil
cdef void find_section_peak(Box* box, double log_t) noexcept nogil

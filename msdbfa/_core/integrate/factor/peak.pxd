from msdbfa._core.integrate.factor.sites cimport IntegralState, Sites


cdef double log_t_density(double df, double log_t) noexcept nogil
cdef double maximise_over_factors(
    IntegralState* state, const Sites* sites, double t, double* w, Py_ssize_t n_free, double* root,
    double* gradient,
) noexcept nogil
cdef void find_peak(IntegralState* state) noexcept nogil
cdef void find_section_peak(IntegralState* state, double log_t) noexcept nogil

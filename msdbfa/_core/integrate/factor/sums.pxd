from msdbfa._core.integrate.factor.sites cimport IntegralState


cdef int max_inverse_power(const IntegralState* state) noexcept nogil
cdef void set_origin(IntegralState* state) noexcept nogil
cdef void clear_sums(IntegralState* state) noexcept nogil
cdef void add_node(IntegralState* state, double t, const double* w, double log_value) noexcept nogil
cdef void add_sigma_points(
    IntegralState* state, double t, const double* mean, double log_value
) noexcept nogil
cdef void save_sums(IntegralState* state) noexcept nogil
cdef void add_saved_sums(IntegralState* state) noexcept nogil
cdef void scale_sums(IntegralState* state, const double* multipliers) noexcept nogil

from msdbfa._core.integrate.factor.sites cimport Box


cdef int inverse_order(const Box* box) noexcept nogil
cdef void set_origin(Box* box) noexcept nogil
cdef void clear_sums(Box* box) noexcept nogil
cdef void add_node(Box* box, double t, const double* w, double log_value) noexcept nogil
cdef void add_axis_nodes(Box* box, double t, const double* mean, double log_value) noexcept nogil
cdef void save_sums(Box* box) noexcept nogil
cdef void restore_sums(Box* box) noexcept nogil
cdef void scale_new_sums(Box* box, const double* factors) noexcept nogil

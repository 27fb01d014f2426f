from msdbfa._core.integrate.factor.sites cimport Box, Estimate, Peak


cdef enum:
    MAX_NODES = 48  # on one axis
    MAX_PRODUCT_FACTORS = 3


# Nodes in log t, with the log weights of the rule times the density of log t.
cdef struct ScaleRule:
    int n
    double log_t[MAX_NODES]
    double log_weight[MAX_NODES]


cdef int next_size(int n) noexcept nogil
cdef int min_nodes(const Box* box, double rtol) noexcept nogil
cdef double normal_weight(int n, int i) noexcept nogil
cdef double spectral_error(int n, const double* masses, bint is_t) noexcept nogil
cdef void place_scale_nodes(
    double df, double shape, int n, double* log_t, double* log_weight
) noexcept nogil
cdef int min_scale_nodes(double shape, double rtol) noexcept nogil
cdef void make_scale_rule(const Box* box, const Peak* peak, int n, ScaleRule* rule) noexcept nogil
cdef double scale_rule_error(
    const Box* box, const ScaleRule* rule, const double* masses
) noexcept nogil
cdef void survey_kinks(Box* box, const Peak* peak) noexcept nogil
cdef int size_for_kinks(
    Box* box, Py_ssize_t axis, int least, double tolerance, double* error
) noexcept nogil
cdef bint suits_scale_rule(const Box* box) noexcept nogil
cdef bint integrate_product(Box* box, const Peak* peak, double rtol, Estimate* out) noexcept nogil

from msdbfa._core.integrate.factor.sites cimport Estimate, IntegralState, Peak


cdef enum:
    MAX_NODES = 48  # the size of the largest Gauss rule on one axis
    MAX_PRODUCT_FACTORS = 3  # with more factors, quadrature needs too many nodes


# A Gauss rule for the mixing variable t. Each weight includes the density of log t at its node.
cdef struct MixingRule:
    int n
    double log_t[MAX_NODES]
    double log_weight[MAX_NODES]


cdef int next_rule_size(int n) noexcept nogil
cdef int min_rule_size(const IntegralState* state, double rtol) noexcept nogil
cdef double hermite_weight(int n, int i) noexcept nogil
cdef double spectral_error(int n, const double* masses, bint is_mixing_axis) noexcept nogil
cdef void place_mixing_nodes(
    double df, double matched_df, int n, double* log_t, double* log_weight
) noexcept nogil
cdef int min_mixing_nodes(double df, double rtol) noexcept nogil
cdef void make_mixing_rule(
    const IntegralState* state, const Peak* peak, int n, MixingRule* rule
) noexcept nogil
cdef double mixing_rule_error(
    const IntegralState* state, const MixingRule* rule, const double* masses
) noexcept nogil
cdef void fit_error_model(IntegralState* state, const Peak* peak) noexcept nogil
cdef int predict_rule_size(
    IntegralState* state, Py_ssize_t axis, int min_size, double tolerance, double* error
) noexcept nogil
cdef bint suits_mixing_rule(const IntegralState* state) noexcept nogil
cdef bint integrate_product(
    IntegralState* state, const Peak* peak, double rtol, Estimate* out
) noexcept nogil

from msdbfa._core.common.buffers cimport Memory

cdef enum ShapeMode:
    FIXED  # not estimated
    SHARED  # one estimate for all the components
    FREE  # one estimate for each component


# One shape parameter of one component. It is estimated on a working scale u, which is the
# reciprocal of a shape that acts like a df, and otherwise the shape itself.
cdef struct Shape:
    ShapeMode mode
    double df_per_unit  # the df that one unit of the shape acts like, or 0
    double value_at_min_u, value_at_max_u  # the bounds on the shape
    double min_u, u_range
    double slope, information  # with respect to u, at the point where the metric was set


cdef class Parametrisation:
    cdef Py_ssize_t G, p, s
    cdef Py_ssize_t width, size  # the length of a row of a table, and of a whole table
    cdef Py_ssize_t n_coordinates  # the length of x, which is `size` unless a subclass changes it
    cdef int n_threads
    cdef Memory memory
    # The objective's gain in the last few steps. The Ascent sets it before it calls `set_metric`.
    cdef double recent_gain
    cdef Shape* shapes  # G x s
    cdef double* weight_and_shape_metric  # G x (1 + s): the inverse information of each

    cdef void encode(self, const double* table, double* x) noexcept nogil
    cdef void decode(self, const double* x, double* table) noexcept nogil
    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil
    cdef void set_metric(
        self, const double* x, const double* table, const double* statistics
    ) noexcept nogil
    cdef void apply_metric(self, double* vector) noexcept nogil
    cdef double limit_step(
        self, const double* x, const double* gradient, double slope, double* direction
    ) noexcept nogil
    cdef void snap_to_bounds(self, double* table) noexcept nogil

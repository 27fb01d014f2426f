from msdbfa._core.common.buffers cimport Memory

cdef enum ShapeMode:
    FIXED
    SHARED
    FREE


# One shape parameter of one component. It is estimated on the scale u: its reciprocal if it acts
# like a df, and else itself.
cdef struct Shape:
    ShapeMode mode
    double df_per_unit  # 0 unless it acts like a df
    double at_low, at_high  # its bounds, at the low and at the high end of u
    double low, span  # of u
    double slope, information  # by u, at the point where the metric was set


cdef class Parametrisation:
    cdef Py_ssize_t G, p, s, width, size
    cdef int n_threads
    cdef Memory memory
    cdef double recent_gain  # of the last few steps; the ascent sets it before the metric
    cdef Shape* shapes  # G x s
    cdef double* head_metric  # G x (1 + s): the inverse information of weights and shapes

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

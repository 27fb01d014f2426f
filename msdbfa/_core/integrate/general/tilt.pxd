from msdbfa._core.integrate.general.types cimport Box


# A box after Genz's separation of variables. Its coordinates are reordered, flipped so that a
# single finite limit is an upper limit, and divided by their standard deviations given the earlier
# ones. Arrays have d or d x d entries.
ctypedef struct SeparatedBox:
    int d
    int* order  # the original index of each coordinate
    double* sd  # the conditional standard deviation, negated where the coordinate is flipped
    double* lower
    double* upper
    double* width  # upper - lower, computed before any rounding of the limits
    double* factor  # the Cholesky factor of the scale in these units: unit lower triangular
    double* gram  # factor factor'
    double* centre  # the mean of each coordinate's tilted normal, at the saddle point
    double* mean_shift  # how far truncation moves the mean from `centre`
    double* variance  # the variance of each tilted normal after truncation
    double* gain  # how far each tilt moves with the earlier whitened draws
    double* proposal_sd  # the standard deviation of each proposal, before truncation
    double* scratch  # d x d + 5 d


cdef Py_ssize_t separated_size(int d) noexcept nogil
cdef void place_separated(SeparatedBox* s, int d, double* memory) noexcept nogil
cdef void separate_variables(
    SeparatedBox* s, const Box* box, double mixing, bint reorder
) noexcept nogil
cdef double solve_tilt(SeparatedBox* s, double mixing, double* tilt) noexcept nogil
cdef void allow_for_later_limits(SeparatedBox* s) noexcept nogil
cdef void tilt_to_intercept(const SeparatedBox* s, double* tilt) noexcept nogil
cdef double mean_squared_distance(const SeparatedBox* s) noexcept nogil

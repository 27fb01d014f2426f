from msdbfa._core.integrate.general.types cimport Box


# A box whose coordinates are reordered, flipped so that a lone limit is an upper one, and divided
# by their standard deviations given the earlier ones. Arrays have d or d x d entries.
ctypedef struct Separated:
    int d
    int* order
    double* sd  # negative where the coordinate is flipped
    double* lower
    double* upper
    double* width
    double* factor  # unit lower triangular
    double* gram  # factor factor'
    double* centre  # of each coordinate's tilted normal, at the saddle point
    double* shift  # from that centre to the truncated mean
    double* variance
    double* gain  # how far each tilt moves with the earlier whitened draws
    double* spread  # the standard deviation of each proposal
    double* scratch  # d x d + 5 d


cdef Py_ssize_t separated_size(int d) noexcept nogil
cdef void place_separated(Separated* s, int d, double* memory) noexcept nogil
cdef void separate(Separated* s, const Box* box, double mixing, bint reorder) noexcept nogil
cdef double solve_tilt(Separated* s, double mixing, double* tilt) noexcept nogil
cdef void look_ahead(Separated* s) noexcept nogil
cdef void offset_tilt(const Separated* s, double* tilt) noexcept nogil
cdef double mean_square(const Separated* s) noexcept nogil

from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout

cdef enum Verdict:
    HEALTHY
    COLLAPSED
    NEEDS_HIGHER_DF


# A component can shrink onto a flat (an affine subspace) through a few rows; see `min_df`. These
# are the numbers of rows, besides the first, on the usual such flat and on the widest.
cdef struct Flats:
    double usual, widest


cdef class Guard:
    cdef Layout layout
    cdef Memory memory
    cdef object arrays  # keeps alive the arrays behind the next four pointers
    cdef const double* noise_floor
    cdef const double* repeats  # G: how many times each component's commonest row counts
    cdef const double* min_sizes
    cdef const double* may_be_tiny
    cdef Flats flats
    cdef bint shares_flat  # whether the components can shrink only together, onto one flat
    cdef double n_rows
    cdef double min_size  # a run is checked at once if any component is smaller than this
    cdef bint diagonal_skew, allows_collapse
    # For each shape, the df that one unit acts like. It is 0 if the shape is fixed or unlike a df.
    cdef double* df_per_unit
    cdef double* is_shared  # for each shape, 1 if all the components share it
    cdef double* sizes  # G: the rows that hold each component back from shrinking
    cdef double* needed_df  # G: the df that each component needs now
    cdef double* df_bounds  # G: the df for which the run's bounds were made

    cdef void find_needed_df(self, const double* table) noexcept nogil
    cdef bint is_spike(self, const double* table, Py_ssize_t g) noexcept nogil
    cdef Verdict judge(self, const double* table, const double* sizes) noexcept nogil

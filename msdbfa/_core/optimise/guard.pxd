from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout

cdef enum Verdict:
    SOUND
    COLLAPSED
    NEEDS_HIGHER_DF


# The rows that lie on the flats onto which a component can shrink; see `min_df`.
cdef struct Flats:
    double usual, widest


cdef class Guard:
    cdef Layout at
    cdef Memory memory
    cdef object arrays  # keeps alive what the next four point to
    cdef const double* noise_floor
    cdef const double* repeats
    cdef const double* sound_sizes
    cdef const double* may_be_tiny
    cdef Flats flats
    cdef double n_rows
    cdef double min_size  # a run can stop at once if a component is smaller
    cdef bint diagonal_skew, allows_collapse
    cdef double* df_per_unit  # of each shape that is estimated, or 0
    cdef double* is_shared
    cdef double* sizes
    cdef double* needed  # the df that each component needs now
    cdef double* granted  # the df that the run's bounds were made for

    cdef void find_needed(self, const double* table) noexcept nogil
    cdef bint is_spike(self, const double* table, Py_ssize_t g) noexcept nogil
    cdef Verdict judge(self, const double* table, const double* sizes) noexcept nogil

from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout


# A nominal or an ordinal column.
cdef struct Column:
    Py_ssize_t variable  # if it is ordinal
    Py_ssize_t first  # the place in a row of its probabilities, or of its thresholds
    Py_ssize_t n_levels
    double* shares  # of its levels in the table


cdef class LevelPrior:
    cdef Layout at
    cdef object kinds
    cdef Memory memory
    cdef double weight
    cdef Column* nominal
    cdef Column* ordinal
    cdef Py_ssize_t n_nominal, n_ordinal

    cdef Column* columns_of(self, all_shares, Py_ssize_t first, Py_ssize_t fewer) except NULL
    cdef double subtract(self, const double* table, double* gradient) noexcept nogil

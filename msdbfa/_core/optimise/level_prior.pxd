from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.layout cimport Layout


# A nominal or an ordinal column.
cdef struct LevelColumn:
    Py_ssize_t variable  # the index of an ordinal column's latent variable
    Py_ssize_t first  # where the column's probabilities or thresholds begin in a row of a table
    Py_ssize_t n_levels
    double* proportions  # of the levels in the whole data


cdef class LevelPrior:
    cdef Layout layout
    cdef object kinds  # the model's VariableKinds
    cdef Memory memory
    cdef double weight
    cdef LevelColumn* nominal
    cdef LevelColumn* ordinal
    cdef Py_ssize_t n_nominal, n_ordinal

    cdef LevelColumn* describe_columns(
        self, all_proportions, Py_ssize_t first, bint is_ordinal
    ) except NULL
    cdef double subtract_penalty(self, const double* table, double* gradient) noexcept nogil

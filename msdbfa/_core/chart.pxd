from msdbfa._core.buffer cimport Buffer
from msdbfa._core.structure cimport Structure


cdef class Chart:
    cdef Structure model
    cdef Py_ssize_t size
    cdef Buffer memory
    cdef double* alpha
    cdef double* stretch
    cdef double* raw_gradient
    cdef double* diagonal
    cdef double* specific
    cdef double* anchor
    cdef double* factor_metric
    cdef double* work
    cdef double tied_cells

    cdef void encode(self, const double* table, double* x) noexcept nogil
    cdef void decode(self, const double* x, double* table) noexcept nogil
    cdef void measure_stretch(self) noexcept nogil
    cdef double objective(
        self, const double* x, const double* table, const double* statistics, double* gradient
    ) noexcept nogil
    cdef void set_metric(self, const double* x, const double* table) noexcept nogil
    cdef void apply_metric(self, double* vector) noexcept nogil
    cdef double longest_step(self, const double* x, const double* direction) noexcept nogil
    cdef void snap_df(self, double* table) noexcept nogil

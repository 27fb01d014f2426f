from msdbfa._core.common.buffers cimport Memory


cdef class Points:
    cdef object rows
    cdef Memory memory
    cdef const double* X
    cdef float* tiles  # as simd/nearest.h lays them out
    cdef Py_ssize_t n, p, n_tiles

    cdef void assign_rows(
        self, const double* centres, Py_ssize_t G, double* distance, double* nearest
    ) noexcept nogil
    cdef void seed(
        self, const double* weights, const double* draws, Py_ssize_t G, Py_ssize_t n_candidates,
        double* centres, double* workspace, double* distance, double* nearest,
    ) noexcept nogil

cdef class Buffer:
    cdef void* allocation
    cdef double* data

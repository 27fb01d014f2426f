"""Scratch memory that frees itself."""

from libc.stdlib cimport free, malloc

cdef enum:
    CACHE_LINE = 64


cdef class Buffer:
    """`size` uninitialised doubles at `data`, which starts a cache line."""

    def __cinit__(self, Py_ssize_t size):
        if 0 <= size < (<Py_ssize_t> 1) << (8 * sizeof(Py_ssize_t) - 5):
            self.allocation = malloc(size * sizeof(double) + CACHE_LINE)
        if self.allocation == NULL:
            raise MemoryError(f"Could not allocate {size / 2.0**27:.3g} GiB of scratch memory.")
        self.data = <double*> ((<size_t> self.allocation // CACHE_LINE + 1) * CACHE_LINE)

    def __dealloc__(self):
        free(self.allocation)

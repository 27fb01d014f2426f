"""Scratch memory that frees itself, and checked pointers to the data of NumPy's arrays.

Typed memoryviews would do the second job, but they add 20,000 lines of C to every module.
A pointer is good for as long as the caller keeps its array alive.
"""

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from libc.stdlib cimport calloc, free
from libc.string cimport strchr

cdef enum:
    CACHE_LINE = 64

cdef extern from *:
    const char* NATIVE_ORDERS "(PY_LITTLE_ENDIAN ? \"@=<\" : \"@=>\")"


cdef class Memory:
    """Hands out blocks of zeros, which live as long as it does. No two share a cache line."""

    cdef void* take_items(self, Py_ssize_t count, Py_ssize_t item_size) except NULL:
        cdef void** block = NULL
        if 0 <= count < ((<Py_ssize_t> 1) << (8 * sizeof(Py_ssize_t) - 2)) // item_size:
            block = <void**> calloc(count * item_size + 2 * CACHE_LINE, 1)
        if block == NULL:
            raise MemoryError(
                f"Could not allocate {count / 2.0**30 * item_size:.3g} GiB of scratch memory."
            )
        block[0], self.newest = self.newest, block
        return <void*> ((<size_t> block // CACHE_LINE + 1) * CACHE_LINE)

    cdef double* take(self, Py_ssize_t count) except NULL:
        return <double*> self.take_items(count, sizeof(double))

    def __dealloc__(self):
        cdef void* block
        while self.newest != NULL:
            block, self.newest = self.newest, (<void**> self.newest)[0]
            free(block)


cdef void* data_of(array, const char* formats, Py_ssize_t item_size, int flags) except NULL:
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags)
    cdef void* data = view.buf
    # An array that came over a network spells out the native byte order.
    cdef const char* code = view.format + (strchr(NATIVE_ORDERS, view.format[0]) != NULL)
    cdef bint suits = view.itemsize == item_size and strchr(formats, code[0]) != NULL
    PyBuffer_Release(&view)
    if not suits:
        raise TypeError(f"The core cannot read an array of {array.dtype}.")
    return data


cdef int check_shape(array, tuple shape, str name) except -1:
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return 0


cdef const double* doubles(array, tuple shape, str name) except NULL:
    """Return the data of a C-contiguous float64 array of the given shape."""
    check_shape(array, shape, name)
    return <const double*> data_of(array, b"d", sizeof(double), 0)


cdef const Py_ssize_t* integers(array, tuple shape, str name) except NULL:
    """Return the data of a C-contiguous intp array of the given shape."""
    check_shape(array, shape, name)
    return <const Py_ssize_t*> data_of(array, b"ilqn", sizeof(Py_ssize_t), 0)


cdef double* output(array) except NULL:
    """Return the data of a float64 array that the caller has just made."""
    return <double*> data_of(array, b"d", sizeof(double), PyBUF_WRITABLE)

"""Scratch memory that frees itself, and checked pointers to the data of NumPy's arrays.

Typed memoryviews would also give checked access to arrays, but they add 20,000 lines of C to every
module. A pointer stays valid for as long as the caller keeps its array alive.
"""

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, strchr

cdef enum:
    CACHE_LINE = 64

cdef extern from *:
    const char* NATIVE_BYTE_ORDERS "(PY_LITTLE_ENDIAN ? \"@=<\" : \"@=>\")"


cdef class Memory:
    """An allocator of zeroed blocks, which are all freed when the allocator is.

    No two blocks share a cache line, so threads that write to different blocks do not interfere.
    """

    cdef void* take_items(self, Py_ssize_t count, Py_ssize_t item_size) except NULL:
        """Allocate `count` zeroed items of `item_size` bytes, aligned to a cache line."""
        cdef void** block = NULL
        # A size in bytes that would overflow counts as a failed allocation.
        if 0 <= count < ((<Py_ssize_t> 1) << (8 * sizeof(Py_ssize_t) - 2)) // item_size:
            block = <void**> calloc(count * item_size + 2 * CACHE_LINE, 1)
        if block == NULL:
            raise MemoryError(
                f"Could not allocate {count / 2.0**30 * item_size:.3g} GiB of scratch memory."
            )
        block[0] = self.last_block
        self.last_block = block
        return <void*> ((<size_t> block // CACHE_LINE + 1) * CACHE_LINE)

    cdef double* take(self, Py_ssize_t count) except NULL:
        """Allocate `count` doubles, set to zero."""
        return <double*> self.take_items(count, sizeof(double))

    def __dealloc__(self):
        cdef void* block
        while self.last_block != NULL:
            block = self.last_block
            self.last_block = (<void**> self.last_block)[0]
            free(block)


cdef void* array_data(
    array, const char* type_codes, Py_ssize_t item_size, int buffer_flags
) except NULL:
    """Return the data pointer of a C-contiguous array, or raise if its items have the wrong type.

    `type_codes` lists the accepted format characters of Python's `struct` module.
    """
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | buffer_flags)
    cdef void* data = view.buf
    # An array that came over a network spells out the native byte order.
    cdef const char* type_code = view.format + (strchr(NATIVE_BYTE_ORDERS, view.format[0]) != NULL)
    cdef bint has_right_type = (
        view.itemsize == item_size and strchr(type_codes, type_code[0]) != NULL
    )
    PyBuffer_Release(&view)
    if not has_right_type:
        raise TypeError(f"The core cannot read an array of {array.dtype}.")
    return data


cdef int check_shape(array, tuple shape, str name) except -1:
    """Raise ValueError, calling the array `name`, unless it has the given shape."""
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return 0


cdef const double* doubles(array, tuple shape, str name) except NULL:
    """Return the data of a C-contiguous float64 array of the given shape."""
    check_shape(array, shape, name)
    return <const double*> array_data(array, b"d", sizeof(double), 0)


cdef const Py_ssize_t* integers(array, tuple shape, str name, Memory memory) except NULL:
    """Return the values of an integer array of the given shape, copied into `memory` unless intp.

    Any width is taken, since the default integer of NumPy 1 has only 32 bits on Windows.
    """
    check_shape(array, shape, name)
    converted = array.astype("intp", order="C", casting="same_kind", copy=False)
    cdef void* data = array_data(converted, b"ilqn", sizeof(Py_ssize_t), 0)
    if converted is not array:
        data = memcpy(memory.take_items(array.size, sizeof(Py_ssize_t)), data, converted.nbytes)
    return <const Py_ssize_t*> data


cdef Py_ssize_t* integer_output(array) except NULL:
    """Return the writable data of a C-contiguous intp array, whose shape is not checked."""
    return <Py_ssize_t*> array_data(array, b"ilqn", sizeof(Py_ssize_t), PyBUF_WRITABLE)


cdef double* output(array) except NULL:
    """Return the writable data of a C-contiguous float64 array, whose shape is not checked."""
    return <double*> array_data(array, b"d", sizeof(double), PyBUF_WRITABLE)

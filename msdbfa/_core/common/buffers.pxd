cdef class Memory:
    cdef void* last_block  # a linked list: each block starts with a pointer to the previous block

    cdef void* take_items(self, Py_ssize_t count, Py_ssize_t item_size) except NULL
    cdef double* take(self, Py_ssize_t count) except NULL


cdef const double* doubles(array, tuple shape, str name) except NULL
cdef const Py_ssize_t* integers(array, tuple shape, str name, Memory memory) except NULL
cdef Py_ssize_t* integer_output(array) except NULL
cdef double* output(array) except NULL

# Does one piece of work, on the thread of the given number, and returns its rough nanoseconds.
# Its result must not depend on the thread, which only chooses the scratch memory.
ctypedef double (*Job)(void* context, Py_ssize_t index, int thread) noexcept nogil
ctypedef void (*ShortJob)(void* context, Py_ssize_t index, int thread) noexcept nogil

cdef void run_all(ShortJob job, void* context, Py_ssize_t n, int n_threads) noexcept nogil
cdef int run_interruptibly(
    Job job, void* context, Py_ssize_t first, Py_ssize_t end, int n_threads
) except -1 nogil
cdef int count_work(double* since_check, double nanoseconds) except -1 nogil

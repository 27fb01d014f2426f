# A Job does the piece of work `index`, and returns a rough estimate of its cost in nanoseconds.
# `thread` only chooses the scratch memory: the result must not depend on the thread.
ctypedef double (*Job)(void* context, Py_ssize_t index, int thread) noexcept nogil
# A ShortJob is a Job that is too quick for its cost to be worth reporting.
ctypedef void (*ShortJob)(void* context, Py_ssize_t index, int thread) noexcept nogil

cdef void run_all(ShortJob job, void* context, Py_ssize_t n, int n_threads) noexcept nogil
cdef int run_interruptibly(
    Job job, void* context, Py_ssize_t first, Py_ssize_t end, int n_threads
) except -1 nogil
cdef int count_work(double* since_check, double nanoseconds) except -1 nogil

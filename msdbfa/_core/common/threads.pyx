"""The one loop over threads."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY


cdef extern from * nogil:
    """
    static Py_ssize_t claim(Py_ssize_t *next, Py_ssize_t count) {
        Py_ssize_t first;
    #if defined(_OPENMP) && _OPENMP >= 201107
    #pragma omp atomic capture
    #elif defined(_OPENMP)
    #pragma omp critical(msdbfa_claim)
    #endif
        { first = *next; *next += count; }
        return first;
    }
    """
    Py_ssize_t claim(Py_ssize_t* next, Py_ssize_t count)

cdef double ROUND_NANOSECONDS = 5e7  # between two looks for Ctrl-C
cdef double CLAIM_NANOSECONDS = 1e4  # tiny jobs are claimed in runs this long, to spare the counter
cdef double LEAST_NANOSECONDS = 500  # what a job is taken to cost at least


cdef void work(
    Job job, void* context, Py_ssize_t* next, Py_ssize_t end, int thread, double budget
) noexcept nogil:
    """Claim jobs and do them, until none is left or the budget is spent."""
    cdef Py_ssize_t first, index, count = 1
    cdef double spent
    while budget > 0:
        first, spent = claim(next, count), 0
        if first >= end:
            return
        for index in range(first, min(first + count, end)):
            spent += max(job(context, index, thread), LEAST_NANOSECONDS)
        budget -= spent
        count = 1 + <Py_ssize_t> (count * CLAIM_NANOSECONDS / spent)


cdef Py_ssize_t run_round(
    Job job, void* context, Py_ssize_t first, Py_ssize_t end, int n_threads, double budget
) noexcept nogil:
    """Do jobs from `first` on, and return the first that is still to do."""
    cdef Py_ssize_t next = first
    cdef Py_ssize_t* counter = &next
    cdef int thread
    n_threads = min(n_threads, end - first)
    if n_threads <= 1:  # OpenMP's runtime is best left alone in a forked child
        work(job, context, counter, end, 0, budget)
    else:
        for thread in prange(n_threads, num_threads=n_threads, schedule="static"):
            work(job, context, counter, end, thread, budget)
    return min(next, end)


cdef struct Short:
    ShortJob job
    void* context


cdef double run_short(void* short_job, Py_ssize_t index, int thread) noexcept nogil:
    (<Short*> short_job).job((<Short*> short_job).context, index, thread)
    return 2 * CLAIM_NANOSECONDS


cdef void run_all(ShortJob job, void* context, Py_ssize_t n, int n_threads) noexcept nogil:
    """Do jobs 0 to n - 1, which together take a moment."""
    cdef Short short_job = Short(job, context)
    cdef Py_ssize_t index
    if n_threads > 1:
        run_round(run_short, &short_job, 0, n, n_threads, INFINITY)
    else:
        for index in range(n):
            job(context, index, 0)


cdef int run_interruptibly(
    Job job, void* context, Py_ssize_t first, Py_ssize_t end, int n_threads
) except -1 nogil:
    """Do jobs `first` to `end` - 1, and look for Ctrl-C now and then."""
    while True:
        first = run_round(job, context, first, end, n_threads, ROUND_NANOSECONDS)
        if first == end:
            return 0
        with gil:
            PyErr_CheckSignals()


cdef int count_work(double* since_check, double nanoseconds) except -1 nogil:
    """Look for Ctrl-C, if enough work has added up."""
    since_check[0] += nanoseconds
    if since_check[0] > ROUND_NANOSECONDS:
        since_check[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0

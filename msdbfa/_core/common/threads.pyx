"""The one loop over threads.

A loop ends only once all its threads have come to it. Where other programs keep the cores busy,
that wait can be far longer than the work. So threads that keep coming too late to help are left
out for a while. No result depends on the number of threads.
"""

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
    #ifdef _OPENMP
    #include <omp.h>
    #else
    #define omp_in_parallel() 0
    #endif
    """
    bint omp_in_parallel()
    Py_ssize_t claim(Py_ssize_t* next, Py_ssize_t count)

cdef double ROUND_NANOSECONDS = 5e7  # between two looks for Ctrl-C
cdef double CLAIM_NANOSECONDS = 1e4  # tiny jobs are claimed in runs this long, to spare the counter
cdef double MIN_NANOSECONDS = 500  # what a job is taken to cost at least
cdef double WAKING_NANOSECONDS = 3e4  # a thread that has a core of its own comes within such work
cdef double MAKING_UP_NANOSECONDS = 5e6  # of prompt loops, for one late one: a few time slices
cdef double MAX_LATE_LOOPS = 5  # after a pause, one only wakes the threads
# The work for which late threads are left out. It doubles each time that they are late again.
cdef double SHORTEST_REST = 1e8, MAX_REST = 2e9


# What recent loops have shown of the threads. Python's threads share it without a lock, since a
# lost update costs only time.
cdef struct Attendance:
    double n_late_loops  # less those that have been made up for
    int n_prompt  # the threads that were in time for the last late loop
    double rest_left, next_rest


cdef Attendance attendance = Attendance(0, 1, 0, SHORTEST_REST)


cdef double work(
    Job job, void* context, Py_ssize_t* next, Py_ssize_t end, int thread, double budget
) noexcept nogil:
    """Claim jobs and do them, until none is left or the budget is spent. Return their cost."""
    cdef Py_ssize_t first, index, count = 1
    cdef double spent, total = 0
    while total < budget:
        first, spent = claim(next, count), 0
        if first >= end:
            break
        for index in range(first, min(first + count, end)):
            spent += max(job(context, index, thread), MIN_NANOSECONDS)
        total += spent
        count = 1 + <Py_ssize_t> (count * CLAIM_NANOSECONDS / spent)
    return total


cdef void note_attendance(int n_threads, int n_prompt, double spent) noexcept nogil:
    """Take note of how many threads had come when the first had done work of this cost."""
    if attendance.rest_left > 0:
        attendance.rest_left -= spent
    if n_threads == 1:
        return
    if n_prompt == n_threads:
        attendance.n_late_loops = max(attendance.n_late_loops - spent / MAKING_UP_NANOSECONDS, 0)
        attendance.next_rest = max(attendance.next_rest - spent, SHORTEST_REST)
    elif spent > WAKING_NANOSECONDS:
        attendance.n_late_loops += 1
    if attendance.n_late_loops > MAX_LATE_LOOPS:
        attendance.n_late_loops, attendance.n_prompt = 1, max(n_prompt, 1)
        attendance.rest_left = attendance.next_rest
        attendance.next_rest = min(2 * attendance.next_rest, MAX_REST)


cdef void attend(
    Job job, void* context, Py_ssize_t* counts, Py_ssize_t end, int thread, int n_threads,
    double budget,
) noexcept nogil:
    """Do one thread's part of a loop. `counts` are of the jobs claimed and the threads come."""
    claim(counts + 1, 1)
    cdef double spent = work(job, context, counts, end, thread, budget)
    if thread == 0:
        note_attendance(n_threads, <int> claim(counts + 1, 0), spent)


cdef Py_ssize_t run_round(
    Job job, void* context, Py_ssize_t first, Py_ssize_t end, int n_threads, double budget
) noexcept nogil:
    """Do jobs from `first` on, and return the first that is still to do."""
    cdef Py_ssize_t counts[2]
    cdef int thread
    counts[0], counts[1] = first, 0
    n_threads = min(n_threads, end - first)
    if n_threads <= 1 or omp_in_parallel():  # OpenMP's runtime is best left alone in a forked child
        work(job, context, counts, end, 0, budget)
        return min(counts[0], end)
    if attendance.rest_left > 0:
        n_threads = min(n_threads, attendance.n_prompt)
    if n_threads == 1:
        attend(job, context, counts, end, 0, 1, budget)
    else:
        for thread in prange(n_threads, num_threads=n_threads, schedule="static"):
            attend(job, context, counts, end, thread, n_threads, budget)
    return min(counts[0], end)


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

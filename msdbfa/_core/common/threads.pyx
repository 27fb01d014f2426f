"""The parallel loop that all of the core uses.

A parallel loop ends only once all its threads have entered it. Where other programs keep the cores
busy, that wait can be far longer than the work. So threads that keep arriving too late to help are
excluded for a while. No result depends on the number of threads.

No clock is read: all nanoseconds here are the jobs' own estimates of their cost.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY


cdef extern from "common/openmp.h" nogil:
    bint omp_in_parallel()
    int omp_get_thread_num()
    void run_on_threads(void (*body)(void*) noexcept nogil, void* argument, int n_threads)
    Py_ssize_t fetch_and_add(Py_ssize_t* counter, Py_ssize_t count)

cdef double SIGNAL_CHECK_NANOSECONDS = 5e7  # the work between two checks for Ctrl-C
# Tiny jobs are claimed in batches of this much work, so threads seldom contend for the counter.
cdef double CLAIM_NANOSECONDS = 1e4
cdef double MIN_JOB_NANOSECONDS = 500  # the least that a job is assumed to cost
# A thread that has a core to itself wakes within this much work, so a shorter loop is never late.
cdef double WAKING_NANOSECONDS = 3e4
# This much work with all threads on time cancels one late loop. It is a few scheduler time slices.
cdef double RECOVERY_NANOSECONDS = 5e6
# More late loops than this exclude the late threads. One says little, since the first loop after a
# pause has to wake the threads.
cdef double MAX_LATE_LOOPS = 5
# The nanoseconds of work for which late threads are excluded. The period doubles each time that
# they are late again.
cdef double MIN_EXCLUSION = 1e8, MAX_EXCLUSION = 2e9


# How punctual the threads were in recent loops. Python's threads share this record without a lock,
# since a lost update costs only time.
cdef struct ThreadHistory:
    double n_late_loops  # reduced again by loops in which all threads were on time
    int n_on_time  # the number of threads to use while late ones are excluded
    double exclusion_left  # the nanoseconds of work until all threads are tried again
    double next_exclusion  # the length of the next exclusion


cdef ThreadHistory history = ThreadHistory(0, 1, 0, MIN_EXCLUSION)


# What the threads of one parallel loop share.
cdef struct Loop:
    Job job
    void* context
    Py_ssize_t next_job, end
    double budget  # the nanoseconds that each thread may spend
    int n_threads
    Py_ssize_t n_arrived  # the number of threads that have entered the loop


cdef double run_jobs(Loop* loop, int thread) noexcept nogil:
    """Claim and run jobs until none is left or the thread's budget is spent. Return their cost."""
    cdef Py_ssize_t first, index, batch_size = 1
    cdef double batch_cost, total_cost = 0
    while total_cost < loop.budget:
        first = fetch_and_add(&loop.next_job, batch_size)
        batch_cost = 0
        if first >= loop.end:
            break
        for index in range(first, min(first + batch_size, loop.end)):
            batch_cost += max(loop.job(loop.context, index, thread), MIN_JOB_NANOSECONDS)
        total_cost += batch_cost
        batch_size = 1 + <Py_ssize_t> (batch_size * CLAIM_NANOSECONDS / batch_cost)
    return total_cost


cdef void update_history(int n_threads, int n_on_time, double cost) noexcept nogil:
    """Record how many threads had arrived when thread 0 finished, after work of the given cost."""
    if history.exclusion_left > 0:
        history.exclusion_left -= cost
    if n_threads == 1:
        return
    if cost == 0:  # thread 0 had lost its core, and the others did all the jobs
        history.n_late_loops += 1
        n_on_time = n_threads - 1
    elif n_on_time == n_threads:
        history.n_late_loops = max(history.n_late_loops - cost / RECOVERY_NANOSECONDS, 0)
        history.next_exclusion = max(history.next_exclusion - cost, MIN_EXCLUSION)
    elif cost > WAKING_NANOSECONDS:
        history.n_late_loops += 1
    if history.n_late_loops > MAX_LATE_LOOPS:
        history.n_late_loops = 1
        history.n_on_time = max(n_on_time, 1)
        history.exclusion_left = history.next_exclusion
        history.next_exclusion = min(2 * history.next_exclusion, MAX_EXCLUSION)


cdef void run_thread(Loop* loop, int thread) noexcept nogil:
    """Do one thread's part of a parallel loop."""
    fetch_and_add(&loop.n_arrived, 1)
    cdef double cost = run_jobs(loop, thread)
    if thread == 0:
        update_history(loop.n_threads, <int> fetch_and_add(&loop.n_arrived, 0), cost)


cdef void run_openmp_thread(void* loop) noexcept nogil:
    run_thread(<Loop*> loop, omp_get_thread_num())


cdef Py_ssize_t run_round(
    Job job, void* context, Py_ssize_t first, Py_ssize_t end, int n_threads, double budget
) noexcept nogil:
    """Run jobs from `first` on, with `budget` nanoseconds for each thread.

    Returns the index of the first job that is still to do, which is `end` if all are done.
    """
    cdef Loop loop = Loop(job, context, first, end, budget, min(n_threads, end - first), 0)
    # With one thread OpenMP is not called at all, since its runtime is unsafe in a forked child.
    if loop.n_threads <= 1 or omp_in_parallel():
        run_jobs(&loop, 0)
        return min(loop.next_job, end)
    if history.exclusion_left > 0:
        loop.n_threads = min(loop.n_threads, history.n_on_time)
    if loop.n_threads == 1:
        run_thread(&loop, 0)
    else:
        run_on_threads(run_openmp_thread, &loop, loop.n_threads)
    return min(loop.next_job, end)


# A ShortJob with its context, so that it can be run as a Job.
cdef struct ShortJobCall:
    ShortJob job
    void* context


cdef double run_short_job(void* call, Py_ssize_t index, int thread) noexcept nogil:
    """Run a ShortJobCall as a Job. The cost is set so that such jobs are claimed one at a time."""
    (<ShortJobCall*> call).job((<ShortJobCall*> call).context, index, thread)
    return 2 * CLAIM_NANOSECONDS


cdef void run_all(ShortJob job, void* context, Py_ssize_t n, int n_threads) noexcept nogil:
    """Run jobs 0 to n - 1, which together are too quick to need a check for Ctrl-C."""
    cdef ShortJobCall call = ShortJobCall(job, context)
    cdef Py_ssize_t index
    if n_threads > 1:
        run_round(run_short_job, &call, 0, n, n_threads, INFINITY)
    else:
        for index in range(n):
            job(context, index, 0)


cdef int run_interruptibly(
    Job job, void* context, Py_ssize_t first, Py_ssize_t end, int n_threads
) except -1 nogil:
    """Run jobs `first` to `end` - 1 in parallel, and check for Ctrl-C at intervals."""
    while True:
        first = run_round(job, context, first, end, n_threads, SIGNAL_CHECK_NANOSECONDS)
        if first == end:
            return 0
        with gil:
            PyErr_CheckSignals()


cdef int count_work(double* since_check, double nanoseconds) except -1 nogil:
    """Add a cost to the running total `since_check`, and check for Ctrl-C once it is large enough.
    """
    since_check[0] += nanoseconds
    if since_check[0] > SIGNAL_CHECK_NANOSECONDS:
        since_check[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0

"""Run one factor integral for each row, on several threads."""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.stdlib cimport calloc, free

from msdbfa._core.factor_sites cimport close_box, open_box


cdef struct Worker:
    Box box
    Py_ssize_t next_row
    char gap[64]  # keeps neighbours off one cache line


# Work between two looks at Ctrl-C: some hundredths of a second.
cdef double ROUND = 1e7


cdef double* address(array) except? NULL:
    """Return the data of a C-contiguous float64 array that the caller keeps alive."""
    cdef const double[::1] flat = array.reshape(-1)
    return <double*> &flat[0] if flat.shape[0] else NULL


cdef void run_round(
    Worker* worker, row_function function, const void* task, Py_ssize_t n, int n_workers
) noexcept nogil:
    cdef double work = 0
    while worker.next_row < n and work < ROUND:
        worker.box.work = 0
        function(&worker.box, worker.next_row, task)
        work += worker.box.work + worker.box.n_sums + 200
        worker.next_row += n_workers


cdef int run_rows(
    row_function function, const void* task, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q,
    Wanted wanted, int n_threads,
) except -1:
    """Call `function` for rows 0 to n - 1, with a box that has room for p sites and q factors."""
    if n_threads < 1:
        raise ValueError(f"n_threads must be at least 1; got {n_threads}.")
    cdef int i, n_workers = max(1, min(n_threads, n)), unfinished = n > 0
    cdef Worker* workers = <Worker*> calloc(n_workers, sizeof(Worker))
    if not workers:
        raise MemoryError()
    try:
        for i in range(n_workers):
            open_box(&workers[i].box, p, q, wanted)
            workers[i].next_row = i
        while unfinished:
            unfinished = 0
            for i in prange(n_workers, nogil=True, num_threads=n_workers, schedule="static"):
                run_round(&workers[i], function, task, n, n_workers)
                unfinished += workers[i].next_row < n
            PyErr_CheckSignals()
    finally:
        for i in range(n_workers):
            close_box(&workers[i].box)
        free(workers)
    return 0

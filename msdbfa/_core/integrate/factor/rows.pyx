"""Run one factor integral for each row, with one box for each thread."""

from msdbfa._core.common.threads cimport run_interruptibly
from msdbfa._core.integrate.factor.sites cimport open_box

cdef double SITE_NANOSECONDS = 4  # for one site at one node, the unit of a box's work


cdef struct Rows:
    row_function function
    const void* task
    Box** boxes


cdef double run_row(void* context, Py_ssize_t row, int thread) noexcept nogil:
    cdef const Rows* rows = <const Rows*> context
    cdef Box* box = rows.boxes[thread]
    box.work = 0
    rows.function(box, row, rows.task)
    return SITE_NANOSECONDS * (box.work + box.n_sums)


cdef Box** open_boxes(
    Py_ssize_t p, Py_ssize_t q, Wanted wanted, int n_threads, Memory memory
) except NULL:
    """Return a box for each thread, with room for p sites and q factors."""
    if n_threads < 1:
        raise ValueError(f"n_threads must be at least 1; got {n_threads}.")
    cdef Box** boxes = <Box**> memory.take_items(n_threads, sizeof(Box*))
    cdef int thread
    for thread in range(n_threads):
        boxes[thread] = <Box*> memory.take_items(1, sizeof(Box))
        open_box(boxes[thread], p, q, wanted, memory)
    return boxes


cdef int run_rows(
    row_function function, const void* task, Py_ssize_t n, Box** boxes, int n_threads
) except -1:
    """Call `function` for rows 0 to n - 1."""
    cdef Rows rows = Rows(function, task, boxes)
    with nogil:
        run_interruptibly(run_row, &rows, 0, n, n_threads)
    return 0

"""Run one factor integral for each row of the data, with one IntegralState for each thread."""

from msdbfa._core.common.threads cimport run_interruptibly
from msdbfa._core.integrate.factor.sites cimport init_state

cdef double SITE_NANOSECONDS = 4  # the cost of one unit of work: one site at one node


# The context of `run_row`.
cdef struct RowLoop:
    row_function function
    const void* task
    IntegralState** states


cdef double run_row(void* context, Py_ssize_t row, int thread) noexcept nogil:
    """Call the loop's function for one row, and return the estimated cost in nanoseconds."""
    cdef const RowLoop* loop = <const RowLoop*> context
    cdef IntegralState* state = loop.states[thread]
    state.work = 0
    loop.function(state, row, loop.task)
    return SITE_NANOSECONDS * (state.work + state.n_sums)


cdef IntegralState** allocate_states(
    Py_ssize_t p, Py_ssize_t q, Wanted wanted, int n_threads, Memory memory
) except NULL:
    """Return an IntegralState for each thread, with room for p sites and q factors."""
    if n_threads < 1:
        raise ValueError(f"n_threads must be at least 1; got {n_threads}.")
    cdef IntegralState** states = <IntegralState**> memory.take_items(
        n_threads, sizeof(IntegralState*)
    )
    cdef int thread
    for thread in range(n_threads):
        states[thread] = <IntegralState*> memory.take_items(1, sizeof(IntegralState))
        init_state(states[thread], p, q, wanted, memory)
    return states


cdef int run_rows(
    row_function function, const void* task, Py_ssize_t n, IntegralState** states, int n_threads
) except -1:
    """Call `function` for rows 0 to n - 1 in parallel, passing it `task` and the thread's state."""
    cdef RowLoop loop = RowLoop(function, task, states)
    with nogil:
        run_interruptibly(run_row, &loop, 0, n, n_threads)
    return 0

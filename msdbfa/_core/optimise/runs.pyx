"""Whole runs, and rounds of runs, without the GIL: the steps, the checks and the stopping rules."""

from libc.string cimport memcpy

from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.threads cimport run_all
from msdbfa._core.laws.passes cimport Pass
from msdbfa._core.optimise.guard cimport COLLAPSED, SOUND, Guard, Verdict
from msdbfa._core.optimise.lbfgs cimport Ascent
from msdbfa._core.optimise.parametrisation cimport Parametrisation

from msdbfa._core.optimise.guard import VERDICTS

cdef enum:
    STEPS_BETWEEN_CHECKS = 30  # for a spike or a shrinking component
    # A run that is twice this long is crawling, if its last so many steps gained less than
    # CRAWL_GAIN of `tol` for each step of the whole run. Sharp edges on tied values cause that.
    CRAWL_STEPS = 60
    RECENT = 128  # the objectives that are kept until Python lists them

cdef double CRAWL_GAIN = 0.5
cdef double CALL_NANOSECONDS = 5e7  # for one ascent, so that Ctrl-C and progress are seen soon


cdef class GuardedAscent(Ascent):
    """An ascent that knows when to stop, and that a guard checks now and then.

    Give it a goal. Then either hand it to `advance_together`, or `advance` it while it
    `needs_pass`.
    """

    cdef Guard guard
    cdef Verdict last_verdict
    cdef list listed
    cdef double recent[RECENT]
    cdef double* statistics
    cdef double tol
    cdef Py_ssize_t max_iter, n_listed
    cdef Py_ssize_t next_check  # the number of accepted steps at which it is due, or -1
    cdef bint stops_crawling

    def __init__(self, Parametrisation space, start, Guard guard not None, bint stops_crawling):
        Ascent.__init__(self, space, start)
        if guard.at.G * guard.at.width != self.size:
            raise ValueError("The guard does not match the model.")
        self.guard, self.stops_crawling, self.listed = guard, stops_crawling, []
        self.statistics, self.next_check = self.memory.take(self.size + 1), -1

    @property
    def history(self):
        """The objective after each accepted step."""
        self.list_recent()
        return self.listed

    @property
    def verdict(self):
        """What the guard last said."""
        return VERDICTS[<int> self.last_verdict]

    @property
    def ending(self):
        """Why no more steps are needed for the goal's `tol`, or None."""
        if self.expected_gain < self.tol:
            return "converged"
        if self.is_crawling():
            return "crawling"
        return "stalled" if self.stalled else None

    def set_goal(self, double tol, Py_ssize_t max_iter):
        """Go on until about `tol` is left to gain, or `max_iter` steps in all."""
        self.tol, self.max_iter = tol, max_iter

    def needs_pass(self):
        """Tell whether the goal is still to be reached."""
        self.list_recent()
        return self.goes_on()

    cdef int list_recent(self) except -1:
        while self.n_listed < self.n_accepted:
            self.listed.append(self.recent[self.n_listed % RECENT])
            self.n_listed += 1
        return 0

    cdef bint take(self, const double* statistics) noexcept nogil:
        cdef bint is_accepted = Ascent.take(self, statistics)
        if is_accepted:
            self.recent[(self.n_accepted - 1) % RECENT] = self.objective
        return is_accepted

    cdef bint is_crawling(self) noexcept nogil:
        if self.n_accepted < 2 * CRAWL_STEPS or not self.stops_crawling:
            return False
        cdef double gain = self.objective - self.recent[(self.n_accepted - CRAWL_STEPS) % RECENT]
        return gain < CRAWL_GAIN * self.tol * self.n_accepted

    cdef bint goes_on(self) noexcept nogil:
        """Make any check that is due, and tell whether another pass is needed."""
        cdef bint has_ended = self.stalled or self.expected_gain < self.tol
        if self.next_check >= 0:
            if not (
                has_ended or self.n_accepted >= self.next_check
                or self.smallest < self.guard.min_size
            ):
                return True
            self.check()
        if has_ended or self.last_verdict != SOUND or self.is_crawling():
            return False
        if self.n_accepted >= self.max_iter:
            return False
        self.next_check = min(self.max_iter, self.n_accepted + STEPS_BETWEEN_CHECKS)
        return True

    cdef void check(self) noexcept nogil:
        cdef double* best = self.statistics  # which is free between passes
        self.next_check = -1
        if not self.n_accepted:
            self.last_verdict = COLLAPSED
            return
        memcpy(best, self.table, self.size * sizeof(double))
        self.write_best(best)
        self.last_verdict = self.guard.judge(best, self.component_sizes)

    cdef bint has_time(self, Pass rows, Py_ssize_t n_passes) noexcept nogil:
        """Tell whether one call may make another pass after so many."""
        return n_passes == 0 or (
            n_passes * rows.nanoseconds < CALL_NANOSECONDS
            and self.n_accepted - self.n_listed < RECENT
        )


cdef struct Round:
    void** ascents
    void** workspaces  # one for each thread


cdef void climb_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    cdef Round* job = <Round*> context
    climb(<GuardedAscent> job.ascents[index], <Pass> job.workspaces[thread])


cdef void climb(GuardedAscent ascent, Pass rows) noexcept nogil:
    cdef Py_ssize_t n_passes = 0
    while ascent.has_time(rows, n_passes) and ascent.goes_on():
        rows.run_serially(ascent.table, ascent.statistics)
        ascent.take(ascent.statistics)
        n_passes += 1


cdef int climb_interruptibly(GuardedAscent ascent, Pass rows) except -1 nogil:
    cdef Py_ssize_t n_passes = 0
    while ascent.has_time(rows, n_passes) and ascent.goes_on():
        rows.run(ascent.table, ascent.statistics)
        ascent.take(ascent.statistics)
        n_passes += 1
    return 0


def advance_together(ascents, workspaces):
    """Advance some ascents toward their goals for a moment, and return the number of passes.

    With one workspace they take turns, and it may have threads of its own. With several, each of
    one thread, they go side by side.
    """
    cdef Py_ssize_t n = len(ascents), n_workspaces = len(workspaces), n_passes = 0, k
    cdef Memory memory = Memory()
    cdef Round job
    cdef GuardedAscent ascent
    cdef Pass rows
    job.ascents = <void**> memory.take_items(n + n_workspaces, sizeof(void*))
    job.workspaces = job.ascents + n
    for k, rows in enumerate(workspaces):
        if n_workspaces > 1 and rows.n_threads > 1:
            raise ValueError("Passes that go side by side must have one thread each.")
        job.workspaces[k] = <void*> rows
        n_passes -= rows.count
        for ascent in ascents:
            if rows.size != ascent.size + 1:
                raise ValueError("The pass does not match the model.")
    for k, ascent in enumerate(ascents):
        ascent.list_recent()
        job.ascents[k] = <void*> ascent
    with nogil:
        if n_workspaces > 1:
            run_all(climb_job, &job, n, n_workspaces)
        elif n_workspaces == 1:
            for k in range(n):
                climb_interruptibly(<GuardedAscent> job.ascents[k], <Pass> job.workspaces[0])
    for rows in workspaces:
        n_passes += rows.count
    return n_passes

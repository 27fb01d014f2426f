"""Runs of L-BFGS without the GIL: their steps, the guard's checks, and the stopping rules."""

from libc.string cimport memcpy

from msdbfa._core.common.buffers cimport Memory
from msdbfa._core.common.threads cimport run_all
from msdbfa._core.laws.passes cimport Pass
from msdbfa._core.optimise.guard cimport COLLAPSED, HEALTHY, Guard, Verdict
from msdbfa._core.optimise.lbfgs cimport Ascent
from msdbfa._core.optimise.parametrisation cimport Parametrisation

from msdbfa._core.optimise.guard import VERDICTS

cdef enum:
    STEPS_BETWEEN_CHECKS = 30  # how often the guard looks for a spike or a shrinking component
    CRAWL_STEPS = 60  # the number of recent steps by which `is_crawling` judges a run
    # The objectives that can be stored without the GIL, before they join the history.
    MAX_UNLISTED = 128

cdef double CRAWL_GAIN = 0.5  # a fraction of `tol`; see `is_crawling`
# The time that one call spends on an ascent, so that Ctrl-C and progress are seen soon.
cdef double MAX_CALL_NANOSECONDS = 5e7


cdef class GuardedAscent(Ascent):
    """An Ascent with stopping rules, which a Guard checks every few steps.

    Call `set_goal` first. Then either give the ascent to `advance_together`, or call `advance` for
    as long as `needs_pass` is true. With `stops_crawling`, a long run also ends once its gains stay
    tiny.
    """

    cdef Guard guard
    cdef Verdict last_verdict
    cdef list history_list
    cdef double recent_objectives[MAX_UNLISTED]  # a ring buffer
    cdef double* statistics
    cdef double tol
    cdef Py_ssize_t max_iter
    cdef Py_ssize_t n_listed  # the length of history_list
    cdef Py_ssize_t next_check  # the number of accepted steps at which a check is due, or -1
    cdef bint stops_crawling

    def __init__(
        self, Parametrisation parametrisation, start, Guard guard not None, bint stops_crawling
    ):
        Ascent.__init__(self, parametrisation, start)
        if guard.layout.G * guard.layout.width != parametrisation.size:
            raise ValueError("The guard does not match the model.")
        self.guard = guard
        self.stops_crawling = stops_crawling
        self.history_list = []
        self.statistics = self.memory.take(parametrisation.size + 1)
        self.next_check = -1

    @property
    def history(self):
        """The objective after each accepted step."""
        self.update_history()
        return self.history_list

    @property
    def verdict(self):
        """The guard's last verdict, which is one of VERDICTS."""
        return VERDICTS[<int> self.last_verdict]

    @property
    def ending(self):
        """Why no more steps are needed: "converged", "crawling" or "stalled". Otherwise None."""
        if self.expected_gain < self.tol:
            return "converged"
        if self.is_crawling():
            return "crawling"
        return "stalled" if self.stalled else None

    def set_goal(self, double tol, Py_ssize_t max_iter):
        """Let the ascent run until about `tol` is left to gain, or `max_iter` steps in all."""
        self.tol = tol
        self.max_iter = max_iter

    def needs_pass(self):
        """Tell whether the ascent needs the statistics of another trial to reach its goal."""
        self.update_history()
        return self.should_continue()

    cdef int update_history(self) except -1:
        """Append the objectives of the latest accepted steps to the history."""
        while self.n_listed < self.n_accepted:
            self.history_list.append(self.recent_objectives[self.n_listed % MAX_UNLISTED])
            self.n_listed += 1
        return 0

    cdef bint try_trial(self, const double* statistics) noexcept nogil:
        """Accept or reject the trial as Ascent does, and record an accepted objective."""
        cdef bint is_accepted = Ascent.try_trial(self, statistics)
        if is_accepted:
            self.recent_objectives[(self.n_accepted - 1) % MAX_UNLISTED] = self.objective
        return is_accepted

    cdef bint is_crawling(self) noexcept nogil:
        """Tell whether a long run gains too little to go on, as at a sharp edge on tied values.

        A run of at least 2 * CRAWL_STEPS steps is crawling if its last CRAWL_STEPS together gained
        less than CRAWL_GAIN * tol for each step of the whole run.
        """
        if self.n_accepted < 2 * CRAWL_STEPS or not self.stops_crawling:
            return False
        cdef double gain = (
            self.objective - self.recent_objectives[(self.n_accepted - CRAWL_STEPS) % MAX_UNLISTED]
        )
        return gain < CRAWL_GAIN * self.tol * self.n_accepted

    cdef bint should_continue(self) noexcept nogil:
        """Run the guard if a check is due, and tell whether another pass is needed."""
        cdef bint has_ended = self.stalled or self.expected_gain < self.tol
        cdef bint is_due
        if self.next_check >= 0:
            is_due = (
                has_ended or self.n_accepted >= self.next_check
                or self.smallest_size < self.guard.min_size
            )
            if not is_due:
                return True
            self.run_guard()
        if has_ended or self.last_verdict != HEALTHY or self.is_crawling():
            return False
        if self.n_accepted >= self.max_iter:
            return False
        self.next_check = min(self.max_iter, self.n_accepted + STEPS_BETWEEN_CHECKS)
        return True

    cdef void run_guard(self) noexcept nogil:
        """Set last_verdict from the best point. A run that accepted no point has collapsed."""
        cdef double* best = self.statistics  # borrowed, since it is unused between passes
        self.next_check = -1
        if not self.n_accepted:
            self.last_verdict = COLLAPSED
            return
        memcpy(best, self.table, self.parametrisation.size * sizeof(double))
        self.write_best(best)
        self.last_verdict = self.guard.judge(best, self.component_sizes)

    cdef bint has_time_for_pass(self, Pass workspace, Py_ssize_t n_passes) noexcept nogil:
        """Tell whether a call that has made `n_passes` passes has time for another."""
        return (
            n_passes == 0
            or (
                n_passes * workspace.nanoseconds < MAX_CALL_NANOSECONDS
                and self.n_accepted - self.n_listed < MAX_UNLISTED
            )
        )


cdef struct AscentJob:
    void** ascents
    void** workspaces  # one Pass for each thread


cdef void advance_job(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Advance one ascent of an AscentJob on a worker thread, with that thread's Pass."""
    cdef AscentJob* job = <AscentJob*> context
    advance_briefly(<GuardedAscent> job.ascents[index], <Pass> job.workspaces[thread], False)


cdef int advance_briefly(GuardedAscent ascent, Pass workspace, bint interruptible) except -1 nogil:
    """Advance an ascent until it reaches its goal or the call's time is up.

    Only an `interruptible` call looks for Ctrl-C, and so only such a call can raise.
    """
    cdef Py_ssize_t n_passes = 0
    while ascent.has_time_for_pass(workspace, n_passes) and ascent.should_continue():
        workspace.run(ascent.table, ascent.statistics, interruptible)
        ascent.try_trial(ascent.statistics)
        n_passes += 1
    return 0


def advance_together(ascents, workspaces):
    """Advance some ascents toward their goals for a short time, and return the number of passes.

    Each workspace is a Pass over the same rows. With one workspace the ascents take turns, and the
    Pass may have several threads. With several workspaces the ascents run in parallel, and each
    Pass must have one thread.
    """
    cdef Py_ssize_t n = len(ascents)
    cdef Py_ssize_t n_workspaces = len(workspaces)
    cdef Py_ssize_t n_passes = 0, k
    cdef Memory memory = Memory()
    cdef AscentJob job
    cdef GuardedAscent ascent
    cdef Pass workspace
    job.ascents = <void**> memory.take_items(n + n_workspaces, sizeof(void*))
    job.workspaces = job.ascents + n
    for k, workspace in enumerate(workspaces):
        if n_workspaces > 1 and workspace.n_threads > 1:
            raise ValueError("Passes that run in parallel must have one thread each.")
        job.workspaces[k] = <void*> workspace
        n_passes -= workspace.n_passes
        for ascent in ascents:
            if workspace.statistics_size != ascent.parametrisation.size + 1:
                raise ValueError("The pass does not match the model.")
    for k, ascent in enumerate(ascents):
        ascent.update_history()
        job.ascents[k] = <void*> ascent
    with nogil:
        if n_workspaces > 1:
            run_all(advance_job, &job, n, n_workspaces)
        elif n_workspaces == 1:
            for k in range(n):
                advance_briefly(<GuardedAscent> job.ascents[k], <Pass> job.workspaces[0], True)
    for workspace in workspaces:
        n_passes += workspace.n_passes
    return n_passes

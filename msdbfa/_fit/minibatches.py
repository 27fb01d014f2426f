"""Minibatch steps, which carry a start near to a maximum of a large table in a few passes.

The steps come in cycles, in each of which the rate falls to 0. A cycle is kept only if a pass over
all the shuffled rows shows a gain, so a cycle that diverges costs nothing but its time. L-BFGS then
goes on from the last cycle that was kept, and it alone decides whether the fit has converged.
"""

from typing import Self

import numpy as np

from msdbfa._core.optimise.minibatch import MinibatchAscent
from msdbfa._data.rows import Block
from msdbfa._data.shuffled import max_shuffled_rows
from msdbfa._fit import precision
from msdbfa._fit.problem import Problem
from msdbfa._fit.report import StartRecord
from msdbfa._fit.runs.quasi_newton import QuasiNewton
from msdbfa._fit.runs.run import Run
from msdbfa._fit.starts.skewness import propose_flips
from msdbfa._fit.starts.start import Start
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Ints

MIN_ROWS = 3000  # with fewer rows, a step on all of them costs little more than one on a batch
BATCH_ROWS = 512  # at least; a smaller batch would leave the kernels' vectors part empty
RATE = 0.4  # the largest fraction of a step of Fisher scoring that one batch takes
MOMENTUM = 0.8  # the weight of the earlier batches in a step
MAX_EXCESS = 2.0  # of a batch's squared step over the recent mean, so that outliers move little
WARM_UP_STEPS = 10  # over which the rate rises, while the metric adapts to the start
MIN_REMEMBERED_ROWS = 30  # a small component is slowed until its estimates rest on this many rows
FIRST_CYCLE_STEPS = 50  # enough to rank the starts
CYCLE_GROWTH = 2.0  # a longer cycle averages more of the batches' noise away
MAX_CYCLE_PASSES = 16  # so that the gain is checked now and then
MIN_GAIN_PER_PASS = 1.0  # tolerances; the next cycle gains about an eighth as much for each pass
MAX_FAILURES = 3  # cycles that lose more than noise explains; each one halves the rate


class Minibatches:
    """The shuffled rows of a large problem, on which runs take minibatch steps.

    Attributes
    ----------
    sample : Problem
        The problem on the shuffled rows.
    all_rows : Problem
        The problem on all the rows. If the shuffled rows are all, then this is ``sample``, whose
        passes need neither the disk nor a cluster.
    """

    def __init__(self, problem: Problem, block: Block, is_complete: bool) -> None:
        self.sample = problem.on_block(block)
        self.all_rows = self.sample if is_complete else problem

    @classmethod
    def of(cls, problem: Problem, held_by: Start | None = None) -> Self | None:
        """Return the minibatches of a problem on all the rows, or None if they would not help.

        With ``held_by``, the problem's rows are labelled with their components under that start.
        """
        data = problem.data
        is_too_wide = max_shuffled_rows(data.table.header.n_columns) < MIN_ROWS
        if problem.settings.algorithm == "aecm" or data.is_small or is_too_wide:
            return None
        block, is_complete = data.shuffled
        if len(block.X) < MIN_ROWS:
            return None
        if held_by is not None:
            block = block._replace(labels=problem.evaluator.groups(block, held_by.parameters))
        return cls(problem, block, is_complete)


class MinibatchStage:
    """The minibatch steps that improve the start of one run, before the run takes any of its own.

    ``objective`` is that of the shuffled rows at the run's start, as it now is.
    """

    def __init__(self, run: Run, minibatches: Minibatches) -> None:
        self._problem = problem = minibatches.sample
        workspace = problem.workspace
        assert workspace is not None and isinstance(run, QuasiNewton)
        self._ascent = MinibatchAscent(run.ascent, workspace, MOMENTUM, MAX_EXCESS)
        self._rng = np.random.default_rng(problem.settings.seed)
        # An even number of chunks keeps two threads busy.
        self._batch_chunks = 2 * -(-BATCH_ROWS // (2 * workspace.stride))
        self._steps_per_pass = workspace.n_chunks / self._batch_chunks
        self._n_chunks = workspace.n_chunks
        self._cycle_passes = FIRST_CYCLE_STEPS / self._steps_per_pass
        self._n_failures = 0
        self._record = StartRecord("minibatches", problem.role, problem.rows.count())
        problem.log.starts.insert(-1, self._record)  # the run's own record comes last
        self.objective = -np.inf
        self.last_gain = np.inf
        self._keep_if_better(self._evaluate())

    @property
    def parameters(self) -> Parameters:
        """The parameters at the run's start, as it now is."""
        return Parameters(self._ascent.table.copy(), self._problem.dimensions)

    def _evaluate(self) -> float:
        self._problem.log.count_passes(1)
        return self._ascent.evaluate()

    def _keep_if_better(self, objective: float) -> None:
        if objective > self.objective:
            self._ascent.keep()
            self.objective = objective
            self._record.objective = objective + self._problem.log_jacobian
        else:
            self._ascent.go_back()

    def _draw_batches(self, n_passes: int) -> Ints:
        """Return the chunks of each batch, so that every pass takes each chunk once."""
        chunks = np.concatenate([self._rng.permutation(self._n_chunks) for _ in range(n_passes)])
        n_steps = len(chunks) // self._batch_chunks
        return chunks[: n_steps * self._batch_chunks].reshape(n_steps, -1).astype(np.intp)

    def take_cycle(self) -> bool:
        """Take one cycle of steps and keep it if it gains. Tell whether another is worth taking."""
        problem = self._problem
        n_passes = int(np.ceil(self._cycle_passes))
        batches = self._draw_batches(n_passes)
        step_numbers = np.arange(len(batches))
        rate = RATE / 2**self._n_failures
        rates = rate * np.minimum((step_numbers + 1) / WARM_UP_STEPS, 1)
        rates *= 1 - step_numbers / len(batches)
        row_weight = problem.data.size / len(problem.block.X)
        added_size = MIN_REMEMBERED_ROWS * row_weight * rate * self._steps_per_pass
        is_finite = self._ascent.take_steps(batches, rates, added_size)
        problem.log.count_passes(n_passes)
        self._record.n_iter += len(batches)
        objective = self._evaluate() if is_finite else -np.inf
        self.last_gain = objective - self.objective
        self._keep_if_better(objective)
        # The sampling error of the shuffled rows is the least that their steps can leave.
        noise = 0.5 * problem.n_parameters * row_weight
        if not self.last_gain > -noise:
            self._n_failures += 1
            return self._n_failures < MAX_FAILURES
        self._cycle_passes = min(CYCLE_GROWTH * self._cycle_passes, MAX_CYCLE_PASSES)
        return self.last_gain > MIN_GAIN_PER_PASS * self._tol * (n_passes + 1)

    @property
    def _tol(self) -> float:
        """The gain below which the steps leave the rest to L-BFGS."""
        problem = self._problem
        row_weight = problem.data.size / len(problem.block.X)
        return max(precision.TOL_PER_PARAMETER * problem.n_parameters * row_weight, problem.tol)

    def _flip_skewness(self) -> float:
        """Change every sign of the skewness that promises a gain, and return the promised gain.

        The next cycle tests the changes.
        """
        flip = next(propose_flips(self._problem, self.parameters), None)
        if flip is None or flip.expected_gain <= 0:
            return 0.0
        self._ascent.move_to(flip.parameters.table)
        return flip.expected_gain

    def finish(self, target: float = -np.inf) -> None:
        """Take cycles, with flips of the skewness between them, while they gain enough.

        The cycles also end once another like the last would fall short of a ``target`` objective.
        """
        is_gaining = np.isfinite(self.objective) and self._n_failures < MAX_FAILURES
        may_flip = self._problem.is_skewed and self._problem.settings.heuristics.flips_skewness
        while is_gaining and self._record.n_iter < self._problem.settings.max_iter:
            if self.objective + self.last_gain < target:
                break
            may_flip = may_flip and self._flip_skewness() > self._tol
            is_gaining = self.take_cycle()

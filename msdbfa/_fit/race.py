"""Find the most promising optimum on the pilot, spending the costly passes on the few best."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from msdbfa._families.base import SCORING_CUTOFF
from msdbfa._fit.problem import Problem
from msdbfa._fit.quasi_newton import Climb
from msdbfa._fit.starts import Starts
from msdbfa._parameters import Extras, Parameters
from msdbfa._threads import resolve_threads
from msdbfa._typing import Floats

_HEAT_ITERATIONS = 6
_RACE_ITERATIONS = 60
_FINALISTS = 3
_MOST_REARRANGED = 3


@dataclass(frozen=True)
class Race:
    """Climbs on the track of ``starts``, to a loose tolerance."""

    problem: Problem
    starts: Starts
    max_iter: int
    seed: int

    def _nats(self, fixed: float, per_row: float) -> float:
        """Return a difference of objectives that grows with the rows."""
        weights = self.starts.track.weights
        assert weights is not None
        return fixed * self.starts.data.row_weight + per_row * float(weights.sum())

    @property
    def tol(self) -> float:
        """The tolerance at which optima are compared."""
        return self._nats(0.1, 5e-4)

    def run(self, problem: Problem, starts: Iterable[Parameters], margin: float) -> list[Climb]:
        """Return the distinct optima within ``margin`` of the best, the best first."""
        climbs = [Climb(problem, start) for start in starts]
        for limit, slack in ((_HEAT_ITERATIONS, 1.0), (_RACE_ITERATIONS, 0.0)):
            climbs = [climb.run(self.tol, min(limit, self.max_iter)) for climb in climbs]
            climbs = sorted((c for c in climbs if not c.collapsed), key=lambda c: -c.objective)
            climbs = [
                climb
                for ahead, climb in zip([None, *climbs], climbs, strict=False)
                if ahead is None
                or (
                    ahead.objective - climb.objective > 0.3 * self.tol
                    and climbs[0].objective - climb.objective
                    < margin + slack * (self._nats(3, 0.01) + 2 * min(climb.outlook, 1e300))
                )
            ]
        return climbs

    def log_joint(self, symmetric: Parameters) -> Floats:
        """Return the (n, G) log joint densities of the track's rows, known labels enforced."""
        track, family = self.starts.track, self.problem.model.symmetric().family
        law = family.law(symmetric, Extras.NONE, SCORING_CUTOFF)
        joint = law.log_density(track.X, resolve_threads(self.problem.n_threads))
        joint += np.log(symmetric.weights)
        if track.labels is not None:
            known = track.labels[:, None]
            joint[(known >= 0) & (known != np.arange(joint.shape[1]))] = -np.inf
        return joint

    def with_skew(self, symmetric: Parameters) -> list[Parameters]:
        """Return the model's starts for symmetric parameters."""
        joint, track = self.log_joint(symmetric), self.starts.track
        shares = np.exp(joint - joint.max(axis=1, keepdims=True))
        shares *= (track.weights / shares.sum(axis=1))[:, None]
        return self.problem.model.family.skew_starts(symmetric, track.X, shares + 1e-300)

    def symmetric_heats(self, starts: list[Parameters], rearrange: bool) -> list[Climb]:
        """Race starts without skewness, and return the finalists."""
        problem = self.problem.with_model(self.problem.model.symmetric())
        # Skewness can overturn a lead of this size.
        margin = self._nats(10, 0.15) if self.problem.dimensions.r else 0.0
        climbs = self.run(problem, starts, margin)
        for _ in range(_MOST_REARRANGED if climbs and rearrange else 0):
            leader = climbs[0]
            moves = self.starts.rearranged(
                problem.model, self.log_joint(leader.solution().parameters), self.seed
            )
            better = self.run(problem, moves, 0.0)
            if not better or better[0].objective < leader.objective + 3 * self.tol:
                break
            climbs.insert(0, better[0])
        return climbs[:_FINALISTS]

    def best(
        self, starts: list[Parameters], warm: list[Parameters], rearrange: bool
    ) -> list[Climb]:
        """Return the model's optima from symmetric starts and its own warm ones, the best first."""
        finalists = [
            climb.solution().parameters for climb in self.symmetric_heats(starts, rearrange)
        ]
        entries = [start for finalist in finalists for start in self.with_skew(finalist)]
        return self.run(self.problem, entries + warm, self._nats(1, 0))

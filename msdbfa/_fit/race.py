"""Find the most promising optima on the pilot, spending the costly passes on the few best."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from msdbfa._families.symmetric import Symmetric
from msdbfa._fit import regroup
from msdbfa._fit.model import Model, Settings
from msdbfa._fit.partitions import disagreement
from msdbfa._fit.problem import Problem
from msdbfa._fit.quasi_newton import Climb
from msdbfa._fit.starts import Starts
from msdbfa._parameters import Parameters
from msdbfa._typing import Floats, Ints

_HEAT_ITERATIONS, _RACE_ITERATIONS = 6, 60
_FINALISTS = 3
_OTHER_CLUSTERING = 0.1  # the share of rows on which two optima must differ to be rivals


@dataclass(frozen=True)
class Race:
    """Climbs on the track of ``starts``, to a loose tolerance."""

    problem: Problem
    starts: Starts
    settings: Settings
    patient: bool = False  # whether to keep every start, because the leaders may collapse

    def _nats(self, fixed: float, per_row: float) -> float:
        """Return a difference of objectives that grows with the rows."""
        return fixed * self.starts.data.row_weight + per_row * self.starts.track_weight

    @property
    def tol(self) -> float:
        """The tolerance at which optima are compared."""
        G, p, _, _ = self.problem.dimensions
        return self._nats(max(0.1, 1e-3 * G * p), 5e-4)

    @property
    def _most_finalists(self) -> int | None:
        return None if self.patient else _FINALISTS

    @property
    def _explores(self) -> bool:
        return self.settings.init == "auto" and self.problem.model.n_components > 1

    def run(self, problem: Problem, starts: Iterable[Parameters], margin: float) -> list[Climb]:
        """Return the distinct optima within ``margin`` of the best, the best first."""
        return self._heats([Climb(problem, start) for start in starts], margin)

    def _heats(self, climbs: list[Climb], margin: float) -> list[Climb]:
        margin = np.inf if self.patient else margin
        tol, catching_up = self.tol, self._nats(3, 0.01)
        for limit, slack in ((_HEAT_ITERATIONS, 1.0), (_RACE_ITERATIONS, 0.0)):
            climbs = [climb.run(tol, min(limit, self.settings.max_iter)) for climb in climbs]
            climbs = sorted((c for c in climbs if not c.collapsed), key=lambda c: -c.objective)
            climbs = [
                climb
                for ahead, climb in zip([None, *climbs], climbs, strict=False)
                if ahead is None
                or (
                    ahead.objective - climb.objective > 0.3 * tol
                    and climbs[0].objective - climb.objective
                    < margin + slack * (catching_up + 2 * min(climb.outlook, 1e300))
                )
            ]
        return climbs

    def _log_joint(self, climb: Climb) -> Floats:
        return climb.problem.log_joint(climb.solution().parameters, self.starts.track)

    def regroups(self, start: Parameters, climb: Climb) -> bool:
        """Tell whether a climb from a start has ended with other groups on the track."""
        before = self.problem.log_joint(start, self.starts.track).argmax(axis=1)
        after, G = self._log_joint(climb).argmax(axis=1), self.problem.model.n_components
        return climb.collapsed or disagreement(before, after, G) > _OTHER_CLUSTERING

    def _with_skew(self, symmetric: Parameters) -> list[Parameters]:
        """Return the model's starts for symmetric parameters."""
        model, track = self.problem.model, self.starts.track
        joint = self.problem.with_model(model.symmetric()).log_joint(symmetric, track)
        shares = np.exp(joint - joint.max(axis=1, keepdims=True))
        shares *= (track.weights / shares.sum(axis=1))[:, None]
        return model.family.skew_starts(symmetric, track.X, shares + 1e-300)

    def _rearranged(self) -> list[Ints]:
        """Return the partition that merging and splitting make of the first, if they change it.

        The components share one scale here. With scales of their own, the moves find likelier
        fits that are worse clusterings.
        """
        starts, G = self.starts, self.problem.model.n_components
        model = Model(Symmetric(), G, 2, "CCU")
        problem = replace(self.problem, model=model, min_size=1.5 * starts.data.row_weight)
        rng = np.random.default_rng(self.settings.seed)
        leaders = first = self.run(problem, starts.parameters(model, self.settings)[:1], 0.0)
        for _ in range(G if leaders else 0):
            moves = starts.splits(self._log_joint(leaders[0]), rng)
            better = self.run(problem, starts.fit_groups(model, moves), 0.0)
            if not better or better[0].objective < leaders[0].objective + 3 * self.tol:
                break
            leaders = better
        return [] if leaders is first else [self._log_joint(leaders[0]).argmax(axis=1)]

    def _symmetric_starts(self) -> list[Parameters]:
        """Return the starts without skewness: as they are, or with ``init="auto"`` the winners."""
        model, starts = self.problem.model.symmetric(), self.starts
        entries = starts.parameters(model, self.settings)
        if self._explores:
            key = (model.n_components, self.settings.seed, self.settings.max_iter)
            if key not in starts.rearranged:
                starts.rearranged[key] = replace(self, patient=False)._rearranged()
            entries += starts.fit_groups(model, starts.rearranged[key])
        elif self.settings.algorithm == "aecm":
            return entries
        # Skewness can overturn a lead of this size.
        margin = self._nats(10, 0.15) if self.problem.dimensions.r else 0.0
        climbs = self.run(self.problem.with_model(model), entries, margin)
        return [climb.solution().parameters for climb in climbs[: self._most_finalists]]

    def entries(self, warm: list[Parameters]) -> list[Parameters]:
        """Return the model's own starts: the symmetric ones with skewness, and the warm ones."""
        return [start for one in self._symmetric_starts() for start in self._with_skew(one)] + warm

    def _regrouped(self, leader: Climb, margin: float) -> list[Climb]:
        """Move one component elsewhere: the symmetric heats spend some on a group's skewness."""
        joint, rng = self._log_joint(leader), np.random.default_rng(self.settings.seed)
        moves = chain(regroup.strays(joint), self.starts.splits(joint, rng))
        symmetric = self.starts.fit_groups(self.problem.model.symmetric(), moves)
        return self.run(self.problem, (self._with_skew(one)[0] for one in symmetric), margin)

    def rivals(self, warm: list[Parameters]) -> list[Climb]:
        """Return the best optimum, and those with other groups that all the rows might prefer."""
        problem = self.problem
        # The bias of the E-step where skewness is sharp, and the luck of the pilot.
        luck = 0.0 if self.starts.is_whole else 0.5 / np.sqrt(len(self.starts.track.X))
        margin = self._nats(1, 0.012 * problem.model.family.diagonal_skew + luck)
        climbs = self.run(problem, self.entries(warm), margin)
        if climbs and self._explores and regroup.has_strays(len(self.starts.track.X)):
            climbs = self._heats(climbs + self._regrouped(climbs[0], margin), margin)
        return (
            climbs
            if len(climbs) < 2
            else self._one_for_each_clustering(climbs)[: self._most_finalists]
        )

    def _one_for_each_clustering(self, climbs: list[Climb]) -> list[Climb]:
        G, kept = self.problem.model.n_components, dict[Climb, Ints]()
        for climb in climbs:
            groups = self._log_joint(climb).argmax(axis=1)
            if all(disagreement(groups, other, G) > _OTHER_CLUSTERING for other in kept.values()):
                kept[climb] = groups
        return list(kept)

"""What a fit did, for users to read."""

import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

from msdbfa._typing import ProgressCallback

WIDTH = 80
_MAX_SHOWN = 12  # starts, when a report is printed

STOP_REASONS = {
    "converged": "less than tol was left to gain",
    "crawling": "a long run had all but ceased to gain",
    "stalled": "no step raised the objective any more",
    "max_iter": "it reached max_iter",
    "held": "going on would have regrouped the rows",
    "set aside": "its outlying or repeated rows would have regrouped the others",
    "unknown": "the model was saved by a release that did not record why",
}


@dataclass
class StartRecord:
    """One run. Its objective is in the user's units, and covers the ``n_rows`` that it saw."""

    name: str
    model: str  # "full", or the simpler model that stood in for it
    n_rows: int
    n_iter: int = 0
    objective: float = float("-inf")
    collapsed: bool = False


class Bound(NamedTuple):
    """A parameter that ended at the "lower" or the "upper" end of its range."""

    parameter: str
    side: str
    components: tuple[int, ...]
    columns: str = ""  # as a list to print

    def __str__(self) -> str:
        where = f"component {', '.join(map(str, self.components))}"
        if self.parameter == "noise":
            return f"The noise variance is on its floor in {where}, for column {self.columns}."
        meaning = {
            ("df", "upper"): ": the tails are no heavier than normal",
            ("df", "lower"): ": the tails may be heavier than the model allows",
        }.get((self.parameter, self.side), "")
        return f"{self.parameter} is at its {self.side} bound in {where}{meaning}."


@dataclass
class FitLog:
    """What one fit has done so far. It tells a progress bar of its passes."""

    report_passes: ProgressCallback | None = None
    n_passes: int = 0
    starts: list[StartRecord] = field(default_factory=list)

    def count_passes(self, n: int) -> None:
        """Count n more."""
        self.n_passes += n
        if self.report_passes is not None:
            self.report_passes(n)


@dataclass(frozen=True, repr=False)
class FitReport:
    """What a fit did. Print it to read it.

    Attributes
    ----------
    n_passes : int
        The passes over the rows or their subsample, from all the starts.
    stop_reason : {"converged", "crawling", "stalled", "max_iter", "held", "set aside", "unknown"}
        Why the returned run stopped. The first three count as converged.
    starts : tuple
        Every run, in order, with its ``name``, ``model``, ``n_rows``, ``n_iter``, ``objective``
        and whether it ``collapsed``. Objectives compare only within one model and ``n_rows``.
    bounds : tuple
        Each bound that was reached, with its ``parameter``, ``side``, ``components`` and
        ``columns``.
    n_held_rows : int
        The rows that were held in their groups while the parameters were estimated.
    n_capped_rows, n_set_aside_rows : int
        The much repeated rows whose weight was capped, and the outlying rows that were left out,
        while the starts were compared. They count in full in the result, unless
        ``stop_reason`` is "set aside".
    cautions : tuple of str
        What may make the result untrustworthy.
    log_likelihood_error : float
        On a large table, an SDB mixture's ``log_likelihood_`` is an approximation that sampled
        rows correct. This is how far it may then be off for each row: four standard errors, and
        at most 0.001. It is 0 where every row was scored as by ``score_samples``.
    relative_entropy : float or None
        1 less the mean entropy of the rows' memberships over log G. It is 1 if every row's
        component is sure, and 0 if all are equally likely. One component has none.
    """

    n_passes: int
    stop_reason: str
    starts: tuple[StartRecord, ...] = ()
    bounds: tuple[Bound, ...] = ()
    n_held_rows: int = 0
    n_capped_rows: int = 0
    n_set_aside_rows: int = 0
    cautions: tuple[str, ...] = ()
    log_likelihood_error: float = 0.0
    relative_entropy: float | None = None

    def _as_plain(self) -> dict[str, Any]:
        return asdict(self) | {"bounds": [list(bound) for bound in self.bounds]}

    @classmethod
    def _from_plain(cls, plain: dict[str, Any]) -> Self:
        bounds = tuple(Bound(a, b, tuple(c), d) for a, b, c, d in plain["bounds"])
        starts = tuple(StartRecord(**record) for record in plain["starts"])
        lists: dict[str, Any] = {
            "starts": starts,
            "bounds": bounds,
            "cautions": (*plain["cautions"],),
        }
        return cls(**plain | lists)

    def _entropy_note(self) -> list[str]:
        if self.relative_entropy is None:
            return []
        return [f"Relative entropy of the classification: {self.relative_entropy:.3f}."]

    def _notes(self) -> list[str]:
        """Return what a user should know, a sentence or two each."""
        notes = [str(bound) for bound in self.bounds]
        if self.n_set_aside_rows:
            notes.append(
                f"Outlying rows set aside while starts were compared: {self.n_set_aside_rows}."
            )
        if self.n_capped_rows:
            notes.append(f"Repeated rows capped while starts were compared: {self.n_capped_rows}.")
        if self.n_held_rows:
            notes.append(
                f"{self.n_held_rows:,} rows were held in their groups, because "
                f"{STOP_REASONS['held']}. So this is not a maximum of the likelihood."
            )
        if self.stop_reason == "set aside":
            notes.append(
                "The outlying rows were left out of the estimates, and repeats were capped, "
                "because they would have regrouped the others. So this is not a maximum of the "
                "likelihood."
            )
        return [*notes, *self.cautions]

    def __repr__(self) -> str:
        lines = [
            f"Stopped because {STOP_REASONS[self.stop_reason]}.",
            f"{self.n_passes:,} passes in {len(self.starts)} runs.",
        ]
        if self.log_likelihood_error:
            lines.append(
                "The log-likelihood was corrected from sampled rows, and is good to "
                f"{self.log_likelihood_error:.1g} a row."
            )
        if self.starts:
            lines += ["", f"{'start':<34}{'model':<14}{'rows':>9}{'steps':>7}{'objective':>16}"]
        half, skipped = _MAX_SHOWN // 2, len(self.starts) - _MAX_SHOWN
        for k, run in enumerate(self.starts):
            if k == half and skipped > 0:
                lines.append(f"({skipped} more are in .starts)")
            if not half <= k < half + skipped:
                result = "collapsed" if run.collapsed else f"{run.objective:.2f}"
                lines.append(
                    f"{run.name:<34}{run.model:<14}{run.n_rows:>9,}{run.n_iter:>7}{result:>16}"
                )
        notes = [line for note in self._notes() for line in textwrap.wrap(note, WIDTH)]
        return "\n".join([*lines, "", *notes] if notes else lines)

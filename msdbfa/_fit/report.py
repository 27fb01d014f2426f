"""What a fit did, for users to read."""

import textwrap
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

from msdbfa._typing import ProgressCallback

WIDTH = 80  # of printed reports, in characters
_MAX_PRINTED_STARTS = 12

STOP_REASONS = {
    "converged": "less than tol was left to gain",
    "crawling": "the gains of a long run had become negligible",
    "stalled": "no step raised the objective any more",
    "max_iter": "it reached max_iter",
    "held": "going on would have regrouped the rows",
    "set aside": "its outlying or repeated rows would have regrouped the others",
    "unknown": "the model was saved by a release that did not record why",
}
SPURIOUS_FIT = (
    "found no start that kept enough rows in every component: try fewer components or factors"
)


@dataclass
class StartRecord:
    """One run. Its objective is in the user's units, and is a sum over ``n_rows`` rows."""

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
    columns: str = ""  # the names of the columns, joined for printing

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
    """The runs and the passes over the rows that one fit has made so far."""

    report_passes: ProgressCallback | None = None
    n_passes: int = 0
    starts: list[StartRecord] = field(default_factory=list)

    def count_passes(self, n: int) -> None:
        """Count n more passes, and report them to any progress bar."""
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
        One named "minibatches" holds the stochastic steps that began the run after it.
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
        1 - E / log G, where E is the mean entropy of the rows' memberships. It is 1 if every row's
        component is certain, and 0 if all are equally likely. One component has none.
    tolerance : float
        The gain in the total log-likelihood that ``tol`` stood for. A run has converged when its
        last three steps and the next gain less than this. It is 0 in a model of an older release.
    spurious : bool
        Whether no start kept enough rows in every component, so that some component fits a few
        rows by chance. It is False in a model of an older release.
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
    tolerance: float = 0.0
    spurious: bool = False

    def _as_plain(self) -> dict[str, object]:
        """Return the report in the types that JSON can hold."""
        return asdict(self) | {"bounds": [list(bound) for bound in self.bounds]}

    @classmethod
    def _from_plain(cls, saved: Mapping[str, Any]) -> Self:
        """Return the report that a saved file's JSON describes."""
        bounds = tuple(
            Bound(parameter, side, tuple(components), columns)
            for parameter, side, components, columns in saved["bounds"]
        )
        starts = tuple(StartRecord(**record) for record in saved["starts"])
        return replace(cls(**saved), starts=starts, bounds=bounds, cautions=(*saved["cautions"],))

    def _entropy_note(self) -> list[str]:
        if self.relative_entropy is None:
            return []
        return [f"Relative entropy of the classification: {self.relative_entropy:.3f}."]

    def _notes(self) -> list[str]:
        """Return the bounds, special treatment of rows and cautions, in a sentence or two each."""
        notes = [str(bound) for bound in self.bounds]
        if self.n_set_aside_rows:
            notes.append(f"Outlying rows set aside to compare starts: {self.n_set_aside_rows}.")
        if self.n_capped_rows:
            notes.append(f"Repeated rows capped to compare starts: {self.n_capped_rows}.")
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
        if self.spurious:
            notes.append(f"Some component is spurious. The fit {SPURIOUS_FIT}.")
        return [*notes, *self.cautions]

    def __repr__(self) -> str:
        lines = [
            f"Stopped because {STOP_REASONS[self.stop_reason]}.",
            f"{self.n_passes:,} passes in {len(self.starts)} runs.",
        ]
        if self.tolerance:
            lines.append(f"tol stood for a gain of {self.tolerance:.3g} in the log-likelihood.")
        if self.log_likelihood_error:
            lines.append(
                "The log-likelihood was corrected from sampled rows, and is accurate to "
                f"{self.log_likelihood_error:.1g} per row."
            )
        if self.starts:
            lines += ["", f"{'start':<34}{'model':<14}{'rows':>9}{'steps':>7}{'objective':>16}"]
        table = [
            f"{run.name:<34}{run.model:<14}{run.n_rows:>9,}{run.n_iter:>7}"
            + ("collapsed" if run.collapsed else f"{run.objective:.2f}").rjust(16)
            for run in self.starts
        ]
        if len(table) > _MAX_PRINTED_STARTS:
            half = _MAX_PRINTED_STARTS // 2
            table[half:-half] = [f"({len(table) - _MAX_PRINTED_STARTS} more are in .starts)"]
        lines += table
        notes = [line for note in self._notes() for line in textwrap.wrap(note, WIDTH)]
        return "\n".join([*lines, "", *notes] if notes else lines)

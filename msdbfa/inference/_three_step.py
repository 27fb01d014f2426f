"""What the two analyses of other variables share: the assigned clusters, and how often they err.

The three steps are to fit the mixture, to assign each row to its likeliest cluster, and to relate
those assignments to other variables while allowing for the wrong ones.
"""

import re
import sys
import textwrap
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import entr, ndtri

from msdbfa import _options
from msdbfa._data.column_spec import ColumnSpec
from msdbfa._data.containers import as_cells, as_frame, in_memory, open_table
from msdbfa._data.header import Header
from msdbfa._data.reading import check_values, read_table, warn_of_other_order
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._data.text import TextCounts, categories_of, reason_to_ignore
from msdbfa._fit.report import WIDTH
from msdbfa._report.text import Text, short_name, table
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn
from msdbfa.inference._fitted_problem import winner_of
from msdbfa.inference._influence import Memberships, weighted_means
from msdbfa.inference._sampling_weights import NOTE

# In simulations, intervals begin to fall short below the first relative entropy, or below the
# second if the rows were held in their clusters.
LOW_ENTROPY, LOW_ENTROPY_IF_HELD = 0.55, 0.9
NO_SEPARATION = 1e-3  # the least singular value of the chances of each assignment, to invert them


def _warn_of_overlap(rows: Memberships) -> None:
    weights, G = rows.block.row_weights, rows.shares.shape[1]
    entropy = 1 - weights @ entr(rows.shares).sum(axis=1) / (weights.sum() * np.log(G))
    overlap = f"The clusters overlap, with a relative entropy of {entropy:.2f}"
    if entropy < LOW_ENTROPY:
        warn(f"{overlap}. With so little separation, the estimates and intervals are unreliable.")
    elif rows.were_held and entropy < LOW_ENTROPY_IF_HELD:
        warn(
            f"{overlap}, and the rows were held in them, which understates that. So the correction "
            "is too weak and the intervals too narrow. Fit an MSDBFA with as many components."
        )


def _cells(block: Block, header: Header) -> Floats:
    check_values(block, header)
    return block.X


def _nominal_columns(values: Any) -> dict[Any, str]:
    """Return the columns that have levels here, though a fit would not take them so.

    They hold categories of numbers, or names, which may be all digits.
    """
    opened, nominal = open_table(values), {}
    for j, column in enumerate(opened.columns):
        key, tally = j if opened.names is None else opened.names[j], TextCounts.of(column)
        if tally is None:
            is_nominal = categories_of(column) is not None
        else:
            is_named = tally.is_categorical or all(text.isdigit() for text in tally.counts)
            is_nominal = is_named or bool(reason_to_ignore(tally, opened.title(j), key))
        if is_nominal:
            nominal[key] = "nominal"
    return nominal


def read_variables(values: Any, name: str, X: Any, n: int) -> tuple[Floats, Header]:
    """Read one or more columns that go with the n rows of X. Text and categories have levels."""
    values = in_memory(values)
    warn_of_other_order(X, {name: values})
    if type(values).__name__ == "Categorical":  # so pandas is there
        values = sys.modules["pandas"].Series(values)
    if hasattr(values, "to_frame") and np.ndim(values) == 1:
        values = values.to_frame(getattr(values, "name", None) or name)
    elif as_frame(values) is None and np.ndim(values) == 1:
        values = as_cells(values)[:, None]
    if np.shape(values)[:1] != (n,):
        raise ValueError(f"{name} must have {n} rows, as X has; got the shape {np.shape(values)}.")
    try:
        read = read_table(values, RowMetadata(), ColumnSpec(_nominal_columns(values)))
        cells = read.rows.joined(_cells, read.header)
    except ValueError as error:  # the reader's words are for X
        message = re.sub(r"pass column_kinds=.*", "make it a categorical.", str(error))
        raise ValueError(f"In {name}: {message.replace(' of X', '')}") from None
    for caution in read.cautions:
        warn(caution)
    return cells, read.header


@dataclass(frozen=True)
class Assignments:
    """The first two steps.

    Attributes
    ----------
    rows : Memberships
    groups : ndarray of int
        Each row's likeliest cluster.
    chances : ndarray of shape (G, G)
        That a row of one cluster is assigned to each.
    """

    rows: Memberships
    groups: Ints
    chances: Floats

    @classmethod
    def of(cls, model: Any, X: Any, sample_weight: Any) -> Self:
        """Assign the rows of X, and refuse clusters that cannot be told apart."""
        rows = Memberships.of(winner_of(model), X, RowMetadata(sample_weight))
        groups, G = rows.shares.argmax(axis=1), rows.shares.shape[1]
        if G < 2:
            raise ValueError("model has one cluster, so there is nothing to compare.")
        chances = weighted_means(rows.shares, rows.block.row_weights, np.eye(G)[groups])[0]
        chances = np.nan_to_num(chances)
        if np.linalg.svd(chances, compute_uv=False)[-1] < NO_SEPARATION:
            worst = chances.diagonal().argmin()
            raise ValueError(
                f"Only {chances[worst, worst]:.0%} of the rows of cluster {worst} are assigned to "
                "it, so it cannot be told from the others in these rows."
            )
        _warn_of_overlap(rows)
        if rows.fit.by_survey:
            warn(f"{NOTE}: each row is one observation.")
        return cls(rows, groups, chances)

    def covariance(self, own: Floats, slopes: Floats) -> Floats:
        """Return that of k estimates, given the rows' (n, k) influences at known ``chances``.

        ``slopes`` are the (G, G, k) derivatives of the estimates by those chances.
        """
        total = np.zeros((own.shape[1], own.shape[1]))
        for some, of_chances in self.rows.influences(np.eye(len(self.chances))[self.groups]):
            influences = own[some] + np.tensordot(of_chances[..., 1:], slopes, 2)
            total += influences.T * self.rows.variance_weights[some] @ influences
        return total

    @property
    def note(self) -> str:
        """What the standard errors take as known."""
        if reason := self.rows.reason_to_take_as_known:
            return f"The standard errors take the mixture as known, since {reason}."
        return "The standard errors allow for the error of the fitted mixture."


def with_intervals(columns: dict[str, list[Any]], level: float) -> dict[str, list[Any]]:
    """Add the ends of normal intervals to a table that has estimates and standard errors."""
    _options.check_level(level)
    reach = ndtri((1 + level) / 2) * np.array(columns["standard_error"])
    ends = {"lower": columns["estimate"] - reach, "upper": columns["estimate"] + reach}
    return columns | {name: end.tolist() for name, end in ends.items()}


def as_text(heading: str, columns: dict[str, list[Any]], note: str) -> Text:
    """Return a table with its heading and its note, as text to print."""
    cells = [
        [f"{cell:.4g}" if isinstance(cell, float) else short_name(str(cell)) for cell in row]
        for row in zip(*columns.values(), strict=True)
    ]
    return Text(
        "\n".join([heading, "", *table([list(columns), *cells]), *textwrap.wrap(note, WIDTH)])
    )

"""Marks of how a table was kept, which make false groups: codes, identifiers, ties and repeats."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.header import MAX_NAMES_SHOWN, Header
from msdbfa._data.rows import Block
from msdbfa._preprocess.identifiers import find_identifiers
from msdbfa._preprocess.missing_codes import find_codes
from msdbfa._preprocess.recoding import cautions_about_orders
from msdbfa._preprocess.repeated_rows import suspect_repeated_fraction
from msdbfa._preprocess.ties import find_inner_ties
from msdbfa._typing import Bools, Floats


class CellMask(NamedTuple):
    """The cells that are taken as missing: (k, p) codes padded with NaN, and whole columns."""

    codes: Floats
    ignored: Bools

    @classmethod
    def from_columns(cls, p: int, codes: Mapping[int, Sequence[float]], ignored: list[int]) -> Self:
        """Return the mask of p columns, given the codes of some and those that are ignored."""
        padded = np.full((max(map(len, codes.values()), default=0), p), np.nan)
        for j, column_codes in codes.items():
            padded[: len(column_codes), j] = column_codes
        return cls(padded, np.isin(np.arange(p), ignored))

    @property
    def codes_by_column(self) -> dict[int, list[float]]:
        """The codes of each column that has any."""
        codes = (column[~np.isnan(column)].tolist() for column in self.codes.T)
        return {j: column_codes for j, column_codes in enumerate(codes) if column_codes}

    def apply(self, X: Floats) -> Floats:
        """Return a copy of some rows with NaN in the masked cells."""
        X = np.where(self.ignored, np.nan, X)
        for codes in self.codes:
            X[codes == X] = np.nan
        return X

    @property
    def codes_alone(self) -> "CellMask":
        """The mask with the same codes, which ignores no column."""
        return self._replace(ignored=np.zeros_like(self.ignored))

    def of_block(self, block: Block) -> Block:
        """Return a block with NaN in the masked cells."""
        return block._replace(X=self.apply(block.X))


@dataclass(frozen=True)
class Artefacts:
    """The missing-value codes, the identifiers, the ties and the repeated rows of one table."""

    header: Header
    repeated_fraction: float  # of the distinct rows, or 0
    codes: dict[int, list[float]] = field(default_factory=dict)  # by column
    identifiers: list[int] = field(default_factory=list)
    ties: dict[int, list[float]] = field(default_factory=dict)  # by column

    @classmethod
    def of(cls, data: Dataset) -> Self:
        """Search a table, except for the columns that the user has declared plain continuous.

        The cells of a matrix are not columns, so only its repeats count.
        """
        header = data.table.header
        if data.table.shape:
            return cls(header, suspect_repeated_fraction(data))
        codes = find_codes(data.raw_subsample.X)
        for j, kind in header.kinds.items():
            # A level can have any number, and a limit explains any ties at or beyond it.
            inside = [code for code in codes.pop(j, []) if kind.limits[0] < code < kind.limits[1]]
            if inside and kind.holds_numbers and kind.name != "ignore":
                codes[j] = inside
        plain = data.table.declared.difference(header.kinds)
        return cls(
            header,
            suspect_repeated_fraction(data),
            {j: values for j, values in codes.items() if j not in plain},
            [j for j in find_identifiers(data) if j not in plain],
            {j: values for j, values in find_inner_ties(data, codes).items() if j not in plain},
        )

    def mask(self) -> CellMask | None:
        """Return the mask of the identifiers and of the codes in columns of no declared kind."""
        codes = {j: values for j, values in self.codes.items() if j not in self.header.kinds}
        if not codes and not self.identifiers:
            return None
        return CellMask.from_columns(self.header.n_columns, codes, self.identifiers)

    def _cells(self, by_column: dict[int, list[float]]) -> str:
        """Return the start of a message about some values of some columns."""
        values = sorted({value for values in by_column.values() for value in values})
        listed = ", ".join(f"{value:.10g}" for value in values[:MAX_NAMES_SHOWN])
        return f"Column {self.header.names(list(by_column))} has cells of {listed}"

    def cautions(self, were_mended: bool) -> list[str]:
        """Return a message for each finding, with what was done or what the user can do.

        If the findings ``were_mended``, then the cells of ``mask`` were taken as missing.
        """
        texts = []
        is_code = ", apart from its other values, which looks like a code for a missing value. "
        kept = {j: c for j, c in self.codes.items() if not were_mended or j in self.header.kinds}
        if masked := {j: codes for j, codes in self.codes.items() if j not in kept}:
            texts.append(
                f"{self._cells(masked)}{is_code}They were taken as missing. To confirm that, make "
                "them NaN. If they are true values, give the column its kind in column_kinds."
            )
        if kept:
            texts.append(
                f"{self._cells(kept)}{is_code}They were taken as values. If they are codes, "
                "replace them by NaN, or they will make false groups."
            )
        if self.ties:
            key = self.header.key(min(self.ties))
            texts.append(
                f"{self._cells(self.ties)} far more often than any other inner value, which can "
                "make false groups. If that is the detection limit of some rows, add a column with "
                f"each row's limit and pass limits={{{key!r}: ('its name', None)}}. If it was "
                "filled in for missing values, make it NaN."
            )
        if self.identifiers:
            text = f"Column {self.header.names(self.identifiers)} looks like a serial number. "
            if were_mended:
                texts.append(
                    text + "It was left out. Drop it from X, or give it a kind in column_kinds."
                )
            else:
                texts.append(text + "If it is one, leave it out, or it will make false groups.")
        if self.repeated_fraction:
            text = (
                f"{self.repeated_fraction:.0%} of the distinct rows are repeated, as after a join, "
                "though their values are too varied to tie by chance. "
            )
            if were_mended:
                text += "The copies were not taken as more evidence, but they count in the sizes: "
            else:
                text += "Copies count as evidence, which makes false groups and small errors: "
            texts.append(text + "use drop_duplicates() first.")
        return texts


def with_artefact_warnings(data: Dataset) -> Dataset:
    """Add the cautions for an estimator that fits the table as it is."""
    cautions = Artefacts.of(data).cautions(were_mended=False) + cautions_about_orders(data)
    return replace(data, cautions=(*data.cautions, *cautions))

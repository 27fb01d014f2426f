"""Marks of how a table was kept, which make false groups: codes, identifiers and repeated rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from msdbfa._data.dataset import Dataset
from msdbfa._data.header import MAX_NAMES_SHOWN, Header
from msdbfa._data.rows import Block
from msdbfa._preprocess.identifiers import find_identifiers
from msdbfa._preprocess.missing_codes import find_codes
from msdbfa._preprocess.repeated_rows import suspect_repeated_fraction
from msdbfa._typing import Bools, Floats


class CellMask(NamedTuple):
    """The cells that are taken as missing: (k, p) codes padded with NaN, and whole columns."""

    codes: Floats
    ignored: Bools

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
    """The missing-value codes, the identifiers and the repeated rows of one table."""

    header: Header
    codes: dict[int, list[float]]  # by column
    identifiers: list[int]
    repeated_fraction: float  # of the distinct rows, or 0

    @classmethod
    def of(cls, data: Dataset) -> Self:
        """Search a table. The cells of a matrix are not columns, so only its repeats count."""
        if data.table.shape:
            return cls(data.table.header, {}, [], suspect_repeated_fraction(data))
        codes = find_codes(data.raw_subsample.X)
        for j, kind in data.columns.kinds.items():
            # A level can have any number, and a limit explains any ties at or beyond it.
            inside = [code for code in codes.pop(j, []) if kind.limits[0] < code < kind.limits[1]]
            if inside and kind.holds_numbers:
                codes[j] = inside
        return cls(
            data.table.header, codes, find_identifiers(data), suspect_repeated_fraction(data)
        )

    def mask(self) -> CellMask | None:
        """Return the mask of the codes and the identifiers, if there are any."""
        if not self.codes and not self.identifiers:
            return None
        p = self.header.n_columns
        codes = np.full((max(map(len, self.codes.values()), default=0), p), np.nan)
        for j, column_codes in self.codes.items():
            codes[: len(column_codes), j] = column_codes
        return CellMask(codes, np.isin(np.arange(p), self.identifiers))

    def cautions(self, were_mended: bool) -> list[str]:
        """Return a message for each finding, with what was done or what the user can do."""
        texts = []
        if self.codes:
            values = sorted({code for codes in self.codes.values() for code in codes})
            listed = ", ".join(f"{code:.10g}" for code in values[:MAX_NAMES_SHOWN])
            text = (
                f"Column {self.header.names(list(self.codes))} has cells of {listed}, apart from "
                "its other values, which looks like a code for a missing value. "
            )
            if were_mended:
                texts.append(text + "They were taken as missing. To confirm that, make them NaN.")
            else:
                texts.append(text + "Such cells make false groups: replace them by NaN.")
        if self.identifiers:
            text = f"Column {self.header.names(self.identifiers)} looks like a serial number. "
            if were_mended:
                texts.append(text + "It was left out. Drop it from X to confirm that.")
            else:
                texts.append(text + "An identifier makes false groups: leave it out.")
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
    return replace(data, cautions=(*data.cautions, *Artefacts.of(data).cautions(were_mended=False)))

"""The rows' memberships, and how each row moves a mean that is weighted by them.

A row moves such a mean in two ways: as one of its terms, and through the mixture that it helped to
fit. The sum of the two is its influence, and the squares of those add up to the variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from msdbfa._data.reading import Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import ArrayRows, Block, InMemoryRows, join_blocks
from msdbfa._fit.problem import Problem
from msdbfa._fit.warm_start import with_classes
from msdbfa._model.prediction import normalise
from msdbfa._typing import Floats
from msdbfa.inference import _asymptotic
from msdbfa.inference._fitted_problem import Fit
from msdbfa.inference._information import BATCH_CELLS, row_scores

MAX_CELLS = 200_000_000  # of the table, which is held in memory


def weighted_means(shares: Floats, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return each cluster's (G, k) means of the values that are not missing, and their weights."""
    seen, weighted = ~np.isnan(values), shares.T * weights
    sizes = weighted @ seen
    with np.errstate(invalid="ignore", divide="ignore"):
        return weighted @ np.where(seen, values, 0.0) / sizes, sizes


def _whole(block: Block) -> Block:
    return block


@dataclass(frozen=True)
class Memberships:
    """All the rows of a table, in memory.

    Attributes
    ----------
    mixture : estimator
    fit : Fit
    block : Block
        The user's rows.
    standard : Block
        The same rows as the fit takes them.
    shares : ndarray of shape (n, G)
    """

    mixture: Any
    fit: Fit
    block: Block
    standard: Block
    shares: Floats

    @classmethod
    def of(cls, model: Any, X: Any, metadata: RowMetadata) -> Self:
        """Read rows for a vector mixture or an ``AutoCluster``."""
        mixture, transform = model._final_mixture(), model._fitted_model().transform
        table = with_classes(
            model._read_as_fitted(X, metadata), list(getattr(model, "classes_", []))
        )
        if table.rows.count() * table.header.n_columns > MAX_CELLS:
            raise ValueError(f"X has more cells than the limit of {MAX_CELLS:,}.")
        block = join_blocks(*table.rows.map(_whole))
        after = transform.of_block(block)
        fit = Fit.of(mixture, Table(ArrayRows(after), mixture._header, table.label_values))
        shares = normalise(
            mixture._fitted_model().predictor.log_joint(after.X, after.labels, "memberships")
        )[1]
        return cls(mixture, fit, block, mixture._mixture.columns.standardise(after), shares)

    @property
    def variance_weights(self) -> Floats:
        """What multiplies each row's squared influence."""
        return self.block.row_weights ** (2 if self.fit.by_survey else 1)

    @property
    def were_held(self) -> bool:
        """Whether the mixture is no maximum, so that the rows' pull on it is not known."""
        return self.mixture.fit_report_.stop_reason in ("held", "set aside")

    @property
    def reason_to_take_as_known(self) -> str:
        """Why the error of the mixture cannot be allowed for, or ""."""
        if self.were_held:
            return "the rows were held in their clusters while the mixture was fitted"
        if self.fit.mismatch:
            return "these are not the rows, the labels and the weights of the fit"
        if self.fit.parameters.table.size > _asymptotic.MAX_PARAMETERS:
            return f"the mixture stores over {_asymptotic.MAX_PARAMETERS:,} parameters"
        return ""

    @cached_property
    def _root(self) -> Floats:
        problem, parameters, held, by_survey, _ = self.fit
        return _asymptotic.invert(problem, parameters, held.table > 0, by_survey).root

    def _batches(self, n_values: int) -> Iterator[tuple[slice, Floats | None]]:
        """Yield some rows at a time, with their scores unless the mixture is taken as known."""
        cells, parameters = self.shares.shape[1] * n_values, self.fit.parameters
        if self.reason_to_take_as_known:
            size = BATCH_CELLS // cells + 1
            yield from ((slice(i, i + size), None) for i in range(0, len(self.shares), size))
            return
        law, cells = self.fit.problem.evaluator.law, cells + parameters.table.size
        yield from row_scores(law, parameters, self.standard, self.shares, cells)

    def influences(self, values: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield batches of rows, with their (n, G, 1 + k) influences for each unit of weight.

        Those are on the clusters' shares of the rows, and then on their means of k values.
        """
        weights, (G, width) = self.block.row_weights, self.fit.parameters.table.shape
        means, sizes = weighted_means(self.shares, weights, values)

        def terms_of(rows: slice) -> Floats:
            with np.errstate(invalid="ignore", divide="ignore"):
                gaps = np.nan_to_num((values[rows, None] - means) / sizes)
            return np.pad(gaps, ((0, 0), (0, 0), (1, 0)), constant_values=1 / weights.sum())

        pulls = None
        if not self.reason_to_take_as_known:
            slopes = np.zeros((G, 1 + values.shape[1], G, width))
            for rows, scores in self._batches(values.shape[1] + 1):
                assert scores is not None
                terms = terms_of(rows) * weights[rows, None, None]
                slopes -= np.tensordot(terms * self.shares[rows, :, None], scores, (0, 0))
                for g in range(G):
                    slopes[g, :, g] += terms[:, g].T @ scores[:, g]
            pulls = self._root @ (slopes.reshape(-1, G * width) @ self._root).T
        for rows, scores in self._batches(values.shape[1] + 1):
            found = self.shares[rows, :, None] * terms_of(rows)
            found[..., 0] -= weights @ self.shares / weights.sum() ** 2
            if scores is not None and pulls is not None:
                found += (scores.reshape(len(found), -1) @ pulls).reshape(found.shape)
            yield rows, found

    def for_refits(self) -> Fit:
        """Return the fit with its rows in the order of ``block``."""
        data = replace(self.fit.problem.data, rows=InMemoryRows([self.standard]))
        return self.fit._replace(
            problem=Problem.of(self.fit.problem.model, data, self.fit.problem.settings)
        )

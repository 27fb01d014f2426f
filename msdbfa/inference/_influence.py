"""The rows' memberships, and each row's influence on a mean that is weighted by them.

A row moves such a mean in two ways: as one of its terms, and through the mixture that it helped to
fit. The sum of the two is its influence, and the squared influences add up to the variance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from msdbfa._data.reading import Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import ArrayRows, Block, join_blocks
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._fit.warm_start import renumber_classes
from msdbfa._model.prediction import normalise
from msdbfa._typing import Floats
from msdbfa.inference._asymptotic import MAX_PARAMETERS, invert_information
from msdbfa.inference._fitted_problem import FittedProblem
from msdbfa.inference._information import BATCH_CELLS, row_scores

MAX_CELLS = 200_000_000  # the most cells of X, which is held in memory


def weighted_means(memberships: Floats, weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return each cluster's (G, k) means of the observed values, and the weight behind each."""
    is_observed = ~np.isnan(values)
    weighted = memberships.T * weights
    sizes = weighted @ is_observed
    with np.errstate(invalid="ignore", divide="ignore"):
        return weighted @ np.where(is_observed, values, 0.0) / sizes, sizes


def _identity(block: Block) -> Block:
    return block


@dataclass(frozen=True)
class ClusteredRows:
    """All the rows of a table in memory, with their memberships under a fitted model."""

    fitted: FittedModel
    fit: FittedProblem
    block: Block  # the rows in the user's columns
    standardised: Block  # the rows as the fit takes them
    component_memberships: Floats  # (n, components)
    had_fixed_labels: bool  # whether the fit held rows in their clusters, and so is not a maximum

    @classmethod
    def read(cls, model: Clusterer, X: Any, metadata: RowMetadata) -> Self:
        """Read the rows of X, and compute their memberships."""
        fitted = model._fitted_model()
        mixture = fitted.mixture
        table = renumber_classes(model._read_as_fitted(X, metadata), mixture.classes)
        if table.rows.count() * table.header.n_columns > MAX_CELLS:
            raise ValueError(f"X has more cells than the limit of {MAX_CELLS:,}.")
        block = join_blocks(*table.rows.map(_identity))
        transformed = fitted.transform.of_block(block)
        table = Table(ArrayRows(transformed), mixture.header, table.label_values)
        fit = FittedProblem.rebuild(model._final_mixture(), table)
        log_joint = mixture.predictor.log_joint(transformed.X, transformed.labels, "memberships")
        standardised = mixture.columns.standardise(transformed)
        had_fixed_labels = mixture.report.stop_reason in ("held", "set aside")
        return cls(fitted, fit, block, standardised, normalise(log_joint)[1], had_fixed_labels)

    @cached_property
    def memberships(self) -> Floats:
        """The (n, G) probabilities of the clusters."""
        return self.fitted.summed_by_cluster(self.component_memberships)

    @property
    def variance_weights(self) -> Floats:
        """The factor of each row's squared influence in a variance."""
        return self.block.row_weights ** (2 if self.fit.has_sampling_weights else 1)

    @property
    def why_taken_as_known(self) -> str:
        """The reason why the error of the mixture cannot be allowed for, or ""."""
        if self.had_fixed_labels:
            return "the rows were held in their clusters while the mixture was fitted"
        if self.fit.mismatch:
            return "these are not the rows, the labels and the weights of the fit"
        if self.fit.parameters.table.size > MAX_PARAMETERS:
            return f"the mixture stores over {MAX_PARAMETERS:,} parameters"
        return ""

    @cached_property
    def _inverse_information_root(self) -> Floats:
        return invert_information(self.fit).root

    def influences(self, values: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yield batches of rows, with their (n, G, 1 + k) influences for each unit of weight.

        The influences are on each cluster's proportion of the rows, and on its means of k values.
        """
        weights, memberships = self.block.row_weights, self.memberships
        G, (K, width) = memberships.shape[1], self.fit.parameters.table.shape
        means, sizes = weighted_means(memberships, weights, values)
        cells_per_row = G * (1 + values.shape[1])

        def by_membership(batch: slice) -> Floats:
            """Return the derivatives of the estimates by a batch's weighted memberships."""
            with np.errstate(invalid="ignore", divide="ignore"):
                residuals = np.nan_to_num((values[batch, None] - means) / sizes)
            return np.pad(residuals, ((0, 0), (0, 0), (1, 0)), constant_values=1 / weights.sum())

        def direct_influences(batch: slice) -> Floats:
            influences = memberships[batch, :, None] * by_membership(batch)
            influences[..., 0] -= weights @ memberships / weights.sum() ** 2
            return influences

        if self.why_taken_as_known:
            batch_size = BATCH_CELLS // cells_per_row + 1
            for first in range(0, len(weights), batch_size):
                batch = slice(first, first + batch_size)
                yield batch, direct_influences(batch)
            return
        law, parameters = self.fit.problem.evaluator.law, self.fit.parameters
        cells_per_row += K * width
        arguments = (law, parameters, self.standardised, self.component_memberships, cells_per_row)
        jacobian = np.zeros((G, 1 + values.shape[1], K, width))  # of the estimates by the table
        for batch, scores in row_scores(*arguments):
            terms = by_membership(batch) * weights[batch, None, None]
            jacobian -= np.tensordot(terms * memberships[batch, :, None], scores, (0, 0))
            for k, g in enumerate(self.fitted.component_clusters):
                jacobian[g, :, k] += terms[:, g].T @ scores[:, k]
        root = self._inverse_information_root
        by_score = root @ (jacobian.reshape(-1, K * width) @ root).T
        for batch, scores in row_scores(*arguments):
            through_mixture = scores.reshape(len(scores), -1) @ by_score
            yield batch, direct_influences(batch) + through_mixture.reshape(len(scores), G, -1)

"""What the analyses of external variables share: the assigned clusters, and their error rates.

The three steps are to fit the mixture, to assign each row to its likeliest cluster, and to relate
those assignments to external variables while allowing for the wrong ones.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import entr

from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._preprocess.sampling_weights import SAMPLING_WEIGHTS_NOTE
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn
from msdbfa.inference._fitted_problem import check_model
from msdbfa.inference._influence import ClusteredRows, weighted_means
from msdbfa.inference._nesting import Units

LOW_ENTROPY = 0.55  # in simulations, intervals cover too seldom below this relative entropy
LOW_ENTROPY_WITH_FIXED_LABELS = 0.9  # the same bound, if the fit held rows in their clusters
MIN_SINGULAR_VALUE = 1e-3  # of the classification matrix, which must be inverted


def _warn_of_overlap(rows: ClusteredRows) -> None:
    weights, G = rows.block.row_weights, rows.memberships.shape[1]
    entropy = 1 - weights @ entr(rows.memberships).sum(axis=1) / (weights.sum() * np.log(G))
    overlap = f"The clusters overlap, with a relative entropy of {entropy:.2f}"
    if entropy < LOW_ENTROPY:
        warn(f"{overlap}. With so little separation, the estimates and intervals are unreliable.")
    elif rows.had_fixed_labels and entropy < LOW_ENTROPY_WITH_FIXED_LABELS:
        warn(
            f"{overlap}, and the rows were held in them, which understates that. So the correction "
            "is too weak and the intervals too narrow. Fit an MSDBFA with as many components."
        )


class Linearised(NamedTuple):
    """How k estimates depend on the rows, and on the classification matrix."""

    direct: Floats  # (n, k): the rows' influences if that matrix were known
    jacobian: Floats  # (G, G, k): the derivatives of the estimates by that matrix


class Spread(NamedTuple):
    """The sampling error of k estimates."""

    covariance: Floats  # (k, k), if the rows are independent
    indirect: Floats  # (units, k): each unit's influence through the classification matrix


@dataclass(frozen=True)
class Assignments:
    """The second step: each row's likeliest cluster, and how often that is the true one."""

    rows: ClusteredRows
    labels: Ints
    classification: Floats  # (G, G): the probability that a row of one cluster is assigned to each
    names: list[str]  # of the clusters
    units: Units | None  # if the rows are nested

    @classmethod
    def assign(cls, model: Clusterer, X: Any, sample_weight: Any, nested_in: Any) -> Self:
        """Assign the rows of X, and refuse clusters that cannot be told apart."""
        check_model(model)
        rows = ClusteredRows.read(model, X, RowMetadata(sample_weight))
        labels, G = rows.memberships.argmax(axis=1), rows.memberships.shape[1]
        if G < 2:
            raise ValueError("model has one cluster, so there is nothing to compare.")
        names = cluster_names(model)
        units = None if nested_in is None else Units.read(nested_in, X, rows.block.row_weights)
        means = weighted_means(rows.memberships, rows.block.row_weights, np.eye(G)[labels])[0]
        classification = np.nan_to_num(means)
        if np.linalg.svd(classification, compute_uv=False)[-1] < MIN_SINGULAR_VALUE:
            worst = classification.diagonal().argmin()
            raise ValueError(
                f"Only {classification[worst, worst]:.0%} of the rows of cluster {names[worst]} "
                "are assigned to it, so it cannot be told from the others in these rows."
            )
        _warn_of_overlap(rows)
        if rows.fit.has_sampling_weights and units is None:
            warn(f"{SAMPLING_WEIGHTS_NOTE}: each row is one observation.")
        return cls(rows, labels, classification, names, units)

    @property
    def unit_index(self) -> Ints | None:
        """The index of each row's unit, if the rows are nested."""
        return None if self.units is None else self.units.index

    def spreads(self, estimators: list[Linearised], units: Units | None) -> list[Spread]:
        """Return the sampling error of each estimator, from one pass over the rows."""
        n_units = 0 if units is None else len(units.labels)
        sizes = [estimator.direct.shape[1] for estimator in estimators]
        spreads = [Spread(np.zeros((k, k)), np.zeros((n_units, k))) for k in sizes]
        summing = None if units is None else units.summing_matrix(self.rows.block.row_weights)
        variance_weights = self.rows.variance_weights
        indicators = np.eye(len(self.classification))[self.labels]
        for batch, on_classification in self.rows.influences(indicators):
            for (covariance, by_unit), (direct, jacobian) in zip(spreads, estimators, strict=True):
                indirect = np.tensordot(on_classification[..., 1:], jacobian, 2)
                influences = direct[batch] + indirect
                covariance += influences.T * variance_weights[batch] @ influences
                if summing is not None:
                    by_unit += summing[:, batch] @ indirect
        return spreads

    def note(self, units: Units | None) -> str:
        """Say what the standard errors take as known, and what they take as independent."""
        mixture = "The standard errors allow for the error of the fitted mixture."
        if reason := self.rows.why_taken_as_known:
            mixture = f"The standard errors take the mixture as known, since {reason}."
        if units is not None:
            return f"{mixture} The rows are nested in {len(units.labels):,} independent units."
        return (
            f"{mixture} They take the rows as independent: if the rows come from donors, schools "
            "or patients, pass those as nested_in."
        )

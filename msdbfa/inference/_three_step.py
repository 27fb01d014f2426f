"""What the analyses of external variables share: the assigned clusters, and their error rates.

The three steps are to fit the mixture, to assign each row to its likeliest cluster, and to relate
those assignments to external variables while allowing for the wrong ones.
"""

import re
import sys
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import entr

from msdbfa._data.column_spec import ColumnSpec
from msdbfa._data.containers import as_cells, as_frame, in_memory, open_table
from msdbfa._data.header import Header
from msdbfa._data.reading import check_values, read_table, warn_of_other_order
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._data.text import TextCounts, categories_of, reason_to_ignore
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn
from msdbfa.inference._fitted_problem import check_model
from msdbfa.inference._influence import ClusteredRows, weighted_means
from msdbfa.inference._sampling_weights import SAMPLING_WEIGHTS_NOTE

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


def _checked_cells(block: Block, header: Header) -> Floats:
    check_values(block, header)
    return block.X


def _nominal_columns(variables: Any) -> dict[Any, str]:
    """Return ``column_kinds`` for categories of numbers and for names, which may be all digits.

    An external variable of either kind has levels, though a fit would not take it so.
    """
    opened, nominal = open_table(variables), {}
    for j, column in enumerate(opened.columns):
        key = j if opened.names is None else opened.names[j]
        if (texts := TextCounts.of(column)) is None:
            is_nominal = categories_of(column) is not None
        else:
            is_named = texts.is_categorical or all(text.isdigit() for text in texts.counts)
            is_nominal = is_named or bool(reason_to_ignore(texts, opened.title(j), key))
        if is_nominal:
            nominal[key] = "nominal"
    return nominal


def read_variables(variables: Any, name: str, X: Any, n: int) -> tuple[Floats, Header]:
    """Read one or more columns that go with the n rows of X. Text and categories have levels."""
    variables = in_memory(variables)
    warn_of_other_order(X, {name: variables})
    if type(variables).__name__ == "Categorical":  # so pandas has been imported
        variables = sys.modules["pandas"].Series(variables)
    if hasattr(variables, "to_frame") and np.ndim(variables) == 1:
        variables = variables.to_frame(getattr(variables, "name", None) or name)
    elif as_frame(variables) is None and np.ndim(variables) == 1:
        variables = as_cells(variables)[:, None]
    if (shape := np.shape(variables))[:1] != (n,):
        raise ValueError(f"{name} must have {n} rows, as X has; got the shape {shape}.")
    try:
        table = read_table(variables, RowMetadata(), ColumnSpec(_nominal_columns(variables)))
        cells = table.rows.joined(_checked_cells, table.header)
    except ValueError as error:  # the reader's messages speak of X
        message = re.sub(r"pass column_kinds=.*", "make it a categorical.", str(error))
        raise ValueError(f"In {name}: {message.replace(' of X', '')}") from None
    for caution in table.cautions:
        warn(caution)
    return cells, table.header


@dataclass(frozen=True)
class Assignments:
    """The second step: each row's likeliest cluster, and how often that is the true one."""

    rows: ClusteredRows
    labels: Ints
    classification: Floats  # (G, G): the probability that a row of one cluster is assigned to each

    @classmethod
    def assign(cls, model: Clusterer, X: Any, sample_weight: Any) -> Self:
        """Assign the rows of X, and refuse clusters that cannot be told apart."""
        check_model(model)
        rows = ClusteredRows.read(model, X, RowMetadata(sample_weight))
        labels, G = rows.memberships.argmax(axis=1), rows.memberships.shape[1]
        if G < 2:
            raise ValueError("model has one cluster, so there is nothing to compare.")
        means = weighted_means(rows.memberships, rows.block.row_weights, np.eye(G)[labels])[0]
        classification = np.nan_to_num(means)
        if np.linalg.svd(classification, compute_uv=False)[-1] < MIN_SINGULAR_VALUE:
            worst = classification.diagonal().argmin()
            raise ValueError(
                f"Only {classification[worst, worst]:.0%} of the rows of cluster {worst} are "
                "assigned to it, so it cannot be told from the others in these rows."
            )
        _warn_of_overlap(rows)
        if rows.fit.has_sampling_weights:
            warn(f"{SAMPLING_WEIGHTS_NOTE}: each row is one observation.")
        return cls(rows, labels, classification)

    def covariances(self, *estimators: tuple[Floats, Floats]) -> list[Floats]:
        """Return the covariance matrix of each estimator's k estimates.

        An estimator is a pair: the rows' (n, k) influences if the classification matrix were known,
        and the (G, G, k) derivatives of the estimates by that matrix.
        """
        totals = [np.zeros((direct.shape[1],) * 2) for direct, _ in estimators]
        indicators = np.eye(len(self.classification))[self.labels]
        for batch, on_classification in self.rows.influences(indicators):
            for total, (direct, jacobian) in zip(totals, estimators, strict=True):
                influences = direct[batch] + np.tensordot(on_classification[..., 1:], jacobian, 2)
                total += influences.T * self.rows.variance_weights[batch] @ influences
        return totals

    @property
    def note(self) -> str:
        """What the standard errors take as known."""
        if reason := self.rows.why_taken_as_known:
            return f"The standard errors take the mixture as known, since {reason}."
        return "The standard errors allow for the error of the fitted mixture."

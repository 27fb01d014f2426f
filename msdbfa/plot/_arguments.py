"""The checks of the pictures' arguments: the model, its columns and the rows to draw."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.header import Header
from msdbfa._data.reading import check_values
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._typing import Floats, Ints
from msdbfa.plot._style import shortened


def check_fitted(name: str, model: object, kind: type) -> None:
    """Raise unless the argument of this name is a fitted estimator of one class."""
    if not isinstance(model, kind):
        title = "msdbfa estimator or search" if kind is Clusterer else kind.__name__
        raise ValueError(f"{name} must be a fitted {title}; got {model!r}.")
    check_is_fitted(model)


def fitted_model(model: Clusterer, needs_columns: bool = False) -> FittedModel:
    """Return an estimator's fitted model. With ``needs_columns``, refuse a model of matrices."""
    check_fitted("model", model, Clusterer)
    if needs_columns and model._matrix_shape is not None:
        raise ValueError("This picture is of columns, so it does not take a MatrixMixture.")
    return model._fitted_model()


def fitted_model_having(model: Clusterer, parameter: str) -> FittedModel:
    """Return an estimator's fitted model, which must have "loadings" or "skewness"."""
    fitted = fitted_model(model)
    if not hasattr(estimator := model._final_mixture(), f"{parameter}_"):
        raise ValueError(f"{type(estimator).__name__} has no {parameter} to plot.")
    if not fitted.mixture.columns.used.any():
        raise ValueError(f"A model of nominal columns alone has no {parameter} to plot.")
    if not fitted.mixture.parameters[parameter].size:
        raise ValueError(f"A model with n_factors=0 has no {parameter} to plot.")
    return fitted


def column_labels(fitted: FittedModel, columns: Sequence[int] | Ints) -> list[str]:
    """Return the names of some of the mixture's columns, short enough for an axis."""
    names = fitted.mixture.header.display_names()
    return [shortened(names[j]) for j in columns]


def column_positions(fitted: FittedModel, columns: Any) -> list[int]:
    """Return the positions in the mixture of columns that the user gives by name or by position.

    If the mixture is of principal components, the user names those in place of the columns of X.
    """
    transform = fitted.transform
    is_renumbered = not transform.is_raw and transform.axes is None
    names = (fitted if is_renumbered else fitted.mixture).header.display_names()
    is_modelled = (transform.columns if is_renumbered else fitted.mixture.columns).is_modelled
    is_single = isinstance(columns, str | Integral) or str(columns) in names
    positions = []
    for column in [columns] if is_single else columns:
        if isinstance(column, Integral) and -len(names) <= int(column) < len(names):
            positions.append(int(column) % len(names))
        elif str(column) in names:  # the header holds a tuple or a date as text
            positions.append(names.index(str(column)))
        else:
            raise ValueError(f"columns holds {column!r}, which is not a column of the model.")
        if not is_modelled[positions[-1]]:
            raise ValueError(f"columns holds {column!r}, which was left out of the model.")
    if not positions or len(set(positions)) < len(positions):
        raise ValueError("columns must hold at least one column, and none twice.")
    return [transform.sources.index(j) for j in positions] if is_renumbered else positions


def _chosen_rows(block: Block, chosen: Ints, header: Header) -> Floats:
    check_values(block, header)
    in_block = chosen - block.first_row
    return block.X[in_block[(in_block >= 0) & (in_block < len(block.X))]]


def sample_rows(model: Clusterer, X: Any, max_rows: int) -> Floats:
    """Return at most ``max_rows`` rows of X as the mixture takes them, the same ones every time."""
    max_rows = _options.check_integer("max_rows", max_rows, 1)
    table = model._read(X, RowMetadata(), as_fitted=True)
    n = table.rows.count()
    chosen = np.sort(np.random.default_rng(0).choice(n, min(n, max_rows), replace=False))
    rows = Block(table.rows.joined(_chosen_rows, chosen, table.header))
    return model._fitted_model().transform.of_block(rows).X


def memberships(fitted: FittedModel, rows: Floats) -> Floats:
    """Return the clusters' probabilities, for rows that are as the mixture takes them."""
    return fitted.summed_by_cluster(fitted.mixture.predictor.predict_proba(rows))

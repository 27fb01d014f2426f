"""Mixtures for rows that are matrices."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.matrices import cell_header, flatten
from msdbfa._data.reading import Table, read_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators.docstrings import document
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._fit.settings import Settings
from msdbfa._fit.size_checks import MAX_DIRECTIONS
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition
from msdbfa._io.archive import Tree
from msdbfa._model.laws.fundamental import Fundamental
from msdbfa._model.laws.hyperbolic import Hyperbolic
from msdbfa._model.laws.kronecker import Kronecker, KroneckerSdb
from msdbfa._model.laws.sdb import Sdb
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.layout import SIDE_NAMES, Sides
from msdbfa._model.matrix_model import MatrixModel
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._search.matrix_factors import choose_matrix_factors
from msdbfa._typing import Floats, ProgressCallback

LAWS = ("normal", "t", "skew-t", "sdb", "cfust")
_INITIAL_FACTORS = 1  # n_factors="auto" starts with this many for the rows and for the columns


@document
class MatrixMixture(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseMixture):
    """A mixture for rows that are a x b matrices, such as variables by times.

    X has the shape (n_samples, a, b). Under component g, ``X[i].ravel()`` has the distribution
    ``law``, with the scale matrix ``np.kron(row_scales_[g], column_scales_[g])``. Each of those two
    is ``loadings @ loadings.T + diag(noise)``, and ``column_scales_[g]`` has a mean diagonal of 1.

    The methods take and give matrices. Those that name single columns, such as ``profile``,
    ``marginal`` and ``conditional``, raise ``ValueError``.
    """

    n_factors: Any
    law: str
    n_skew: int
    df: str | float
    skew_penalty: float
    algorithm = "auto"
    _takes_matrices = True
    _law_parameter = "law"
    _parameter_notes: ClassVar[dict[str, str]] = {
        "n_factors": """"auto", int or pair of int, default="auto"
    The numbers of factors in the row scale, from 0 to a - 1, and in the column scale, from 0 to
    b - 1. A single number serves both, up to those bounds. "auto" chooses by the BIC of fits
    without skewness, and ``n_factors_`` has the result.""",
        "locations_": """ndarray of shape (G, a, b)
    The locations, in the units of X.""",
        "skewness_": """ndarray of shape (G, a, b), or (G, a, b, r) for "cfust"
    The skewness, if the law has any.""",
    }
    _arrays: ClassVar[dict[str, str | None]] = {
        "weights_": "weights",
        "locations_": "loc",
        "df_": "shapes",
        "skewness_": "skewness",
        "row_loadings_": None,
        "row_noise_variance_": None,
        "column_loadings_": None,
        "column_noise_variance_": None,
    }

    def __init__(
        self,
        n_components: int = 1,
        n_factors: Any = "auto",
        *,
        law: str = "sdb",
        n_skew: int = 1,
        df: str | float = "free",
        skew_penalty: float = 1.0,
        init: str | ArrayLike = "auto",
        n_init: int = 8,
        tol: float | str = "auto",
        max_iter: int = 5000,
        warm_start: bool = False,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int | None = None,
    ) -> None:
        self._store_parameters(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _checked_sides(self, shape: tuple[int, ...]) -> Sides:
        """Check ``n_factors``, and return (size, factors) for the rows and for the columns."""
        is_auto = _options.is_auto("n_factors", self.n_factors)
        requested = _options.check_list(
            "n_factors", _INITIAL_FACTORS if is_auto else self.n_factors
        )
        if len(requested) == 1:
            q = _options.check_integer("n_factors", requested[0], 0, max(*shape, 2) - 1)
            return tuple((n, min(q, n - 1)) for n in shape)
        if len(requested) != 2:
            raise ValueError(
                f"n_factors must be 'auto', a number or a pair; got {self.n_factors!r}."
            )
        return tuple(
            (n, _options.check_integer(f"n_factors of the {side}s", q, 0, n - 1))
            for side, n, q in zip(SIDE_NAMES, shape, requested, strict=True)
        )

    def _with_sides(self, sides: Sides) -> MatrixModel:
        """Check the parameters besides ``n_factors``, and return the model with the given sides."""
        (a, _), (b, _) = sides
        name = _options.check_choice("law", self.law, LAWS)
        df = None if name == "normal" else _options.check_df(self.df)
        n_skew = _options.check_integer("n_skew", self.n_skew, 1, min(a * b, MAX_DIRECTIONS))
        if n_skew > 1 and name != "cfust":
            raise ValueError(f"n_skew={n_skew} needs law='cfust'; got law={name!r}.")
        skewed_laws = {"skew-t": Hyperbolic(df), "sdb": Sdb(df), "cfust": Fundamental(df, n_skew)}
        vector_law = skewed_laws.get(name, Symmetric(df))
        law = KroneckerSdb(df, vector_law) if name == "sdb" else Kronecker(df, vector_law)
        penalty = _options.check_non_negative("skew_penalty", self.skew_penalty)
        G = _options.check_integer("n_components", self.n_components, 1)
        return MatrixModel(law, G, 0, "UUU", penalty if name in ("sdb", "cfust") else 0.0, sides)

    def _model(self, row_shape: tuple[int, ...]) -> Model:
        return self._with_sides(self._checked_sides(row_shape))

    def _complete_model(
        self,
        model: Model,
        partitions: StartingPartitions,
        settings: Settings,
        report_passes: ProgressCallback | None,
    ) -> tuple[Model, list[Partition]]:
        if not isinstance(self.n_factors, str):
            return model, []
        assert isinstance(model, MatrixModel)
        return choose_matrix_factors(model, partitions, settings, report_passes)

    def _resumed_model(self, model: Model) -> Model:
        is_auto = isinstance(self.n_factors, str)
        return self._with_sides(self._fitted_sides) if is_auto else model

    @property
    def _fitted_sides(self) -> Sides:
        """The size and the number of factors of the rows, and of the columns."""
        check_is_fitted(self)
        return self._mixture.parameters.dimensions.sides

    @property
    def _matrix_shape(self) -> tuple[int, int]:
        (a, _), (b, _) = self._fitted_sides
        return a, b

    def _read(self, X: Any, metadata: RowMetadata, as_fitted: bool) -> Table:
        if isinstance(X, Table):
            return X
        rows, shape = flatten(X, self._matrix_shape if as_fitted else None)
        table = read_table(rows, metadata, self._column_spec())
        return replace(table, header=cell_header(shape), shape=shape)

    def _fit_state(self) -> Tree:
        return super()._fit_state() | {"sides": np.array(self._fitted_sides)}

    def _restored_model(self, state: Tree, n_features: int) -> Model:
        return self._with_sides(tuple(map(tuple, state["sides"].tolist())))

    def _array_views(self, parameters: Parameters) -> dict[str, Floats]:
        G, _, _, n_skew, n_shapes = parameters.dimensions[:5]
        shape = self._matrix_shape
        views = {"weights_": parameters.weights, "locations_": parameters.loc.reshape(G, *shape)}
        if n_shapes:
            views["df_"] = parameters.shapes[:, 0]
        if n_skew:
            directions = (n_skew,) if self._model_parameters["law"] == "cfust" else ()
            views["skewness_"] = parameters.skewness.reshape(G, *shape, *directions)
        for name, side in zip(SIDE_NAMES, parameters.sides, strict=True):
            views |= {f"{name}_loadings_": side.loadings, f"{name}_noise_variance_": side.noise}
        return views

    def _parameters_from_arrays(self) -> Parameters:
        parameters = super()._parameters_from_arrays()
        by_row, by_column = (side.variances for side in parameters.sides)
        cell_variances = by_row[:, :, None] * by_column[:, None, :]
        parameters.noise[:] = cell_variances.reshape(parameters.noise.shape)
        return parameters

    def _scales(self, axis: int) -> Floats:
        side = self._fitted_model().predictor.parameters.sides[axis]
        return np.array([side.scale(g) for g in range(len(side.noise))])

    @property
    def row_scales_(self) -> Floats:
        """The (G, a, a) row scale matrices, from the row loadings and noise variances."""
        return self._scales(0)

    @property
    def column_scales_(self) -> Floats:
        """The (G, b, b) column scale matrices, from the column loadings and noise variances."""
        return self._scales(1)

    @property
    def n_factors_(self) -> tuple[int, ...]:
        """The numbers of factors of the rows and of the columns."""
        return tuple(q for _, q in self._fitted_sides)

    @property
    def _n_features_out(self) -> int:
        return self._mixture.parameters.dimensions.n_factor_scores

    def transform(self, X: ArrayLike) -> Floats:
        """Return each matrix's factor scores under its most probable component.

        The scores are the conditional means of the factors F in
        ``row_loadings_ @ F @ column_loadings_.T``, flattened row by row.
        """
        return self._map_rows(X, self._fitted_model().predictor.transform)

"""The law of some columns of a mixture given some others, in the manner of ``scipy.stats``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from msdbfa import _options
from msdbfa._data.containers import RawTable, as_cells, as_frame, is_absent, open_table
from msdbfa._data.encoding import Encoder
from msdbfa._data.header import MAX_NAMES_SHOWN, Header
from msdbfa._data.reading import check_values
from msdbfa._data.rows import BLOCK_CELLS, Block
from msdbfa._data.write_back import decode_levels
from msdbfa._model import moments
from msdbfa._model.imputation import drawn_values
from msdbfa._model.one_column import OneColumn
from msdbfa._model.points import select_by_labels, shaped_draws
from msdbfa._model.prediction import Predictor
from msdbfa._model.quadrature import converged_sum
from msdbfa._model.univariate import UnivariateMethods
from msdbfa._typing import Floats

COVARIANCE_DRAWS = 100_000  # a simulated covariance is then good to 0.5% of its scale
NEGLIGIBLE_TERM = 1e-13  # a quadrature node that adds less of the variance is skipped


def _refuse_unseen(encoder: Encoder) -> None:
    if encoder.unseen:
        k, level = min(encoder.unseen.items())
        kind, name = encoder.header.kinds[k], encoder.header.name(k)
        if not kind.has_levels:
            raise ValueError(f"{level!r} is far beyond all the fitted values of column {name}.")
        levels = ", ".join(map(repr, kind.level_names()[:MAX_NAMES_SHOWN]))
        raise ValueError(f"Column {name} has no level {level!r} in the model, but has {levels}.")


@dataclass(frozen=True, eq=False, repr=False)
class FrozenLaw(UnivariateMethods):
    """The law of some columns, as ``marginal`` and ``conditional`` return it.

    Its columns keep the names or the positions that they have in the model. It is a law of what the
    table records: a level, a count and a limit each have a probability in place of a density.
    """

    _whole: Predictor  # the mixture of all the columns
    _header: Header
    _free: list[int]  # the positions of this law's columns
    _given: Mapping[int, float]  # the values that the law is conditional on, by position

    @classmethod
    def _of(cls, predictor: Predictor, header: Header) -> Self:
        return cls(predictor, header, np.flatnonzero(predictor.columns.is_modelled).tolist(), {})

    @property
    def columns(self) -> list[Any]:
        """The columns, in the order of the last axis of every array."""
        return [self._header.key(j) for j in self._free]

    def __repr__(self) -> str:
        given = f", given {self._header.names(list(self._given))}" if self._given else ""
        return f"<the law of column {self._header.names(self._free)}{given}>"

    @cached_property
    def _fitted(self) -> Predictor:
        """The mixture of the free columns and then the given ones."""
        return self._whole.of_columns([*self._free, *self._given])

    @property
    def _row(self) -> Floats:
        """The row of ``_fitted`` that holds the given values, and NaN in the free columns."""
        return np.array([np.nan] * len(self._free) + list(self._given.values()))

    def _header_of(self, columns: list[int]) -> Header:
        header = self._header
        kinds = {k: header.kinds[j].alone for k, j in enumerate(columns) if j in header.kinds}
        labels = tuple(str(header.key(j)) for j in columns)
        return Header(len(columns), labels, header.is_text, kinds)

    def _positions(self, columns: Iterable[Any], parameter: str) -> list[int]:
        positions = [self._header.position(column, parameter) for column in columns]
        for j in positions:
            for first, kind in self._header.kinds.items():
                if j in kind.dummies[1:]:
                    raise ValueError(
                        f"{parameter} names column {self._header.name(j)}, which is one of the "
                        f"dummy columns of a variable. A law has that variable as column "
                        f"{self._header.name(first)}, with the levels {kind.level_names()}."
                    )
            if j not in self._free:
                is_modelled = self._whole.columns.is_modelled[j]
                reason = "is not a column of this law" if is_modelled else "the model leaves out"
                raise ValueError(
                    f"{parameter} names column {self._header.name(j)}, which {reason}."
                )
        if len(set(positions)) < len(positions):
            raise ValueError(f"{parameter} names a column twice.")
        return positions

    def _numbers(self, table: RawTable, columns: list[int]) -> Floats:
        """Return some of the columns as numbers, with text as its codes."""
        encoder = Encoder(self._header_of(columns))
        numbers = np.array(encoder.matrix(table), dtype=np.float64)
        _refuse_unseen(encoder)
        return numbers

    def marginal(self, columns: Any) -> Self:
        """Return the law of one column, or of a list of them, by name or by position."""
        is_label = isinstance(columns, tuple) and columns in (self._header.keys or ())
        is_single = is_label or isinstance(columns, str) or not np.iterable(columns)
        if not (free := self._positions([columns] if is_single else columns, "columns")):
            raise ValueError("columns must name at least one column.")
        return replace(self, _free=free)

    def conditional(self, values: Mapping[Any, Any]) -> Self:
        """Return the law of the other columns, given a mapping from some columns to their values.

        A value at a limit is censored, and a missing one tells nothing.
        """
        if not hasattr(values, "items"):
            raise ValueError(f"values must be a mapping from columns to values; got {values!r}.")
        positions = self._positions([column for column, _ in values.items()], "values")
        values = dict(values.items())
        if not (free := [j for j in self._free if j not in positions]):
            raise ValueError("values names every column, so there is none left to describe.")
        if any(np.ndim(value) for value in values.values()):
            raise ValueError("values must have one value for each column that it names.")
        cells = [as_cells([None if is_absent(value) else value]) for value in values.values()]
        table = RawTable(list(values), 1, None, cells)
        encoder = Encoder(self._header_of(positions))
        in_user_units = np.array(encoder.matrix(table), dtype=np.float64)
        encoder.cleaned(in_user_units)  # which notes any unknown level
        _refuse_unseen(encoder)
        check_values(Block(in_user_units), encoder.header)
        row = self._numbers(table, positions)
        given = {j: x for j, x in zip(positions, row[0].tolist(), strict=True) if x == x}
        return replace(self, _free=free, _given={**self._given, **given})

    def _points(self, x: Any) -> tuple[Floats, tuple[int, ...]]:
        """Return x as rows of the free columns, and the shape of one result for each."""
        k = len(self._free)
        x = select_by_labels(x, self._header, self._free, self._given)
        if as_frame(x) is not None:
            table = open_table(x)
            shape = (table.n_rows,)
        else:
            cells = as_cells(x)
            if k == 1 and (cells.ndim < 2 or cells.shape[-1] != 1):
                cells = cells[..., None]
            if cells.shape[-1:] != (k,):
                raise ValueError(f"x must have {k} values along its last axis; got {cells.shape}.")
            rows, shape = cells.reshape(-1, k), cells.shape[:-1]
            table = RawTable(self.columns, len(rows), None, list(rows.T))
        return self._numbers(table, self._free), shape

    def logpdf(self, x: Any) -> Any:
        """Return the log density.

        Parameters
        ----------
        x : array-like of shape (..., k), data frame or series
            The points. A frame, or a series that is one row, is read by its labels. If there is one
            column, the last axis may be left out, and a missing value gives NaN. Among several
            columns, a missing value is integrated out.

        Returns
        -------
        float or ndarray of shape (...)
        """
        points, shape = self._points(x)
        is_possible = ~np.isinf(points).any(axis=1)
        for k, kind in self._header_of(self._free).kinds.items():
            x_k = points[:, k]
            if kind.is_discrete:
                allowed = np.isin(x_k, kind.levels) if kind.has_levels else x_k == abs(x_k).round()
                is_possible &= allowed | np.isnan(x_k)
        X = np.tile(self._row, (int(is_possible.sum()), 1))
        X[:, : len(self._free)] = points[is_possible]
        scores = np.full(len(points), -np.inf)
        scores[is_possible] = self._fitted.score_samples(X)
        if len(self._free) == 1:
            scores[np.isnan(points[:, 0])] = np.nan
        return (scores - self._fitted.score_samples(self._row[None])).reshape(shape)[()]

    def pdf(self, x: Any) -> Any:
        """Return the density. See :meth:`logpdf`."""
        return np.exp(self.logpdf(x))

    def _draw(self, n: int, rng: np.random.Generator) -> Floats:
        if not self._given:
            return self._fitted.sample(n, rng)[0]
        groups = rng.choice(len(self._memberships), n, p=self._memberships)
        X = np.empty((n, len(self._free)))
        size = BLOCK_CELLS // len(self._row) + 1
        for first in range(0, n, size):
            batch = groups[first : first + size]
            drawn = drawn_values(self._fitted, np.tile(self._row, (len(batch), 1)), batch, rng)
            X[first : first + size] = drawn[:, : len(self._free)]
        for k in self._fitted.columns.latent.censored:
            if k < len(self._free):
                X[:, k] = self._fitted.columns.latent.censor(X[:, k], k)
        return X

    def rvs(self, size: int | tuple[int, ...] = 1, random_state: Any = None) -> Any:
        """Draw random points.

        Parameters
        ----------
        size : int or tuple of int, default=1
            How many to draw.
        random_state : int, RandomState or Generator, optional
            The source of randomness.

        Returns
        -------
        ndarray of shape (*size, k)
            As in SciPy's multivariate laws, axes of length 1 are dropped. But if there is one
            column, a tuple is the very shape of the result. It holds objects if a column is text.
        """
        counts = [_options.check_integer("size", n, 0) for n in np.atleast_1d(size).tolist()]
        rng = np.random.default_rng(_options.draw_seed(random_state))
        cells = decode_levels(self._draw(int(np.prod(counts)), rng), self._header_of(self._free))
        return shaped_draws(cells, size)

    @cached_property
    def _memberships(self) -> Floats:
        return self._fitted.predict_proba(self._row[None])[0]

    @property
    def _uncensored(self) -> list[int]:
        """The free columns that are continuous and have no limits."""
        return [k for k in range(len(self._free)) if k not in self._fitted.columns.kinds]

    @cached_property
    def _nodes(self) -> dict[int, tuple[Floats, Floats]]:
        """Quadrature values and masses for each free numeric column with a kind."""
        mixture, nodes = self._fitted, {}
        for k, kind in self._header_of(self._free).kinds.items():
            if kind.holds_numbers and kind.name == "nominal":
                by_component = moments.level_probabilities(mixture.parameters, mixture.columns, k)
                masses = self._memberships @ by_component
                # The outermost rows of nodes stand for the tails, which are empty here.
                nodes[k] = np.pad([kind.levels], 1), np.pad([masses], 1)
            elif kind.holds_numbers:
                nodes[k] = OneColumn(mixture, self._row, k).nodes()
        return nodes

    def mean(self) -> Floats:
        """Return the means, of shape (k,). A mean that does not exist, as of text, is NaN."""
        mixture = self._fitted
        means = np.full(len(self._row), np.nan)
        if any(self._whole.columns.used[j] for j in self._given):
            means[mixture.columns.used] = mixture.latent_means(self._row[None])[0]
        else:
            component_means = moments.means(mixture.law, mixture.parameters)
            means[mixture.columns.used] = self._memberships @ component_means
        means[list(mixture.columns.kinds)] = np.nan
        for k, (values, masses) in self._nodes.items():
            means[k] = converged_sum(values * masses)
        return means[: len(self._free)]

    def _uncensored_covariance(self, means: Floats) -> Floats:
        """Return the uncensored columns' covariance, in closed form unless variables are given.

        Otherwise each column's law is integrated, with the others' means given its value.
        """
        matrix = np.zeros((len(means), len(means)))
        if not any(self._whole.columns.used[j] for j in self._given):
            marginal = self._fitted.of_columns(self._uncensored)
            offsets = moments.means(marginal.law, marginal.parameters) - means
            for g in np.flatnonzero(self._memberships).tolist():
                within = moments.covariance(marginal.law, marginal.parameters, g, marginal.columns)
                matrix += self._memberships[g] * (within + np.outer(offsets[g], offsets[g]))
            return matrix
        variables = (np.cumsum(self._fitted.columns.used) - 1)[self._uncensored]
        for a, k in enumerate(self._uncensored):
            values, masses = OneColumn(self._fitted, self._row, k).nodes()
            terms = masses * (values - means[a])
            matrix[a, a] = converged_sum(terms * (values - means[a]))
            if np.isinf(matrix[a, a]):
                matrix[a, :a] = matrix[a, a + 1 :] = matrix[:a, a] = matrix[a + 1 :, a] = np.nan
            elif a:
                matters = terms * (values - means[a]) > NEGLIGIBLE_TERM * matrix[a, a]
                X = np.tile(self._row, (int(matters.sum()), 1))
                X[:, k] = values[matters]
                offsets = self._fitted.latent_means(X)[:, variables[:a]] - means[:a]
                matrix[a, :a] = matrix[:a, a] = matrix[a, :a] + terms[matters] @ offsets
        return matrix

    def cov(self) -> Floats:
        """Return the covariance, of shape (k, k), with NaN or infinity where there is none.

        The entries of columns with levels, counts or limits come from a fixed simulation, except
        for their variances.
        """
        means = self.mean()
        matrix = np.full((len(means), len(means)), np.nan)
        if self._nodes and len(numeric := [*self._uncensored, *self._nodes]) > 1:
            draws = self._draw(COVARIANCE_DRAWS, np.random.default_rng(0))
            matrix[np.ix_(numeric, numeric)] = np.cov(draws[:, numeric].T)
        for k, (values, masses) in self._nodes.items():
            if np.isfinite(means[k]):
                matrix[k, k] = converged_sum(masses * (values - means[k]) ** 2)
        if uncensored := self._uncensored:
            matrix[np.ix_(uncensored, uncensored)] = self._uncensored_covariance(means[uncensored])
        return matrix

    def _check_one_column(self) -> None:
        if len(self._free) > 1:
            raise ValueError(
                f"This method is for one column, but the law has {len(self._free)}. Choose one "
                f"first, as with marginal({self.columns[0]!r})."
            )

    # An old pickle may hold a table without far tails as ``_one_column``, so that name is avoided.
    @cached_property
    def _column_law(self) -> OneColumn:
        self._check_one_column()
        if not self._fitted.columns.used[0]:
            raise ValueError(
                f"Column {self._header.name(self._free[0])} is nominal, so its levels have no "
                "order. pdf gives their probabilities."
            )
        return OneColumn(self._fitted, self._row, 0)

    def _tail(self, x: Any, is_upper: bool, in_logs: bool) -> Any:
        column = self._column_law
        x = select_by_labels(x, self._header, self._free, self._given)
        points, shape = self._points(x)
        is_known = ~np.isnan(points[:, 0])
        tails = np.full(len(points), np.nan)
        tails[is_known] = column.tail(points[is_known, 0], is_upper, in_logs)
        return tails.reshape(shape if as_frame(x) is not None else np.shape(x))[()]

    def _quantiles(self, probabilities: Floats, is_upper: bool) -> Any:
        is_known = ~np.isnan(probabilities.ravel())
        values = np.full((probabilities.size, 1), np.nan)
        values[is_known, 0] = self._column_law.quantiles(probabilities.ravel()[is_known], is_upper)
        return decode_levels(values, self._header_of(self._free)).reshape(probabilities.shape)[()]

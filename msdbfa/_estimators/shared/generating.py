"""The two methods that make values: ``impute`` and ``sample``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from msdbfa import _options
from msdbfa._data.columns import Columns
from msdbfa._data.reading import fill_table
from msdbfa._data.write_back import MAX_EXACT_INTEGER, as_pandas, decode_levels
from msdbfa._estimators.shared.table_estimator import TableEstimator
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn

_HUGE_SCALES = 10  # a column may hold huge values if they are within this many of its deviations


class Generator(NamedTuple):
    """A fitted model's columns, and its functions of plain arrays."""

    columns: Columns
    impute: Callable[[int | None, Floats], Floats]  # it draws if it is given a seed
    sample: Callable[[int, np.random.Generator], tuple[Floats, Ints]]


class Generating(TableEstimator):
    """A subclass supplies the generator."""

    random_state: Any

    def _generator(self, method: str) -> Generator:
        """Return it, or refuse the method that asks for it."""
        raise NotImplementedError

    def _never_observed(self, columns: Columns) -> Ints:
        return np.setdiff1d(
            np.flatnonzero(np.isnan(columns.centre)), self._header.of_kind("ignore")
        )

    def _flattened(self, X: Any) -> Any:
        """Return the user's rows as a table."""
        return X

    def _shaped(self, rows: Any) -> Any:
        """Undo ``_flattened``."""
        return rows

    def impute(self, X: ArrayLike, *, draw: bool = False, random_state: Any = None) -> Any:
        """Return a copy of X with each missing value replaced by its conditional mean, or a draw.

        In place of a mean, a nominal cell gets its likeliest level, an ordinal one its median
        level, and a count a whole number. A value at one of the ``limits`` is replaced too, by one
        beyond it.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Rows, with NaN for missing values.
        draw : bool, default=False
            Whether to draw a row's holes from their joint law given the rest of it, as multiple
            imputation needs.
        random_state : int, RandomState or Generator, optional
            Seeds the draws. Without it, each call gives new ones.

        Returns
        -------
        ndarray or data frame
            A data frame for a data frame. Other cells are unchanged. A column that was
            entirely missing in ``fit`` stays missing, with a warning.
        """
        seed = _options.draw_seed(random_state) if _options.check_flag("draw", draw) else None
        columns, impute, _ = self._generator("impute(draw=True)" if draw else "impute")
        huge = np.abs(columns.centre) + _HUGE_SCALES * columns.scale > MAX_EXACT_INTEGER
        filled = fill_table(self._flattened(X), self._fitted_columns, partial(impute, seed), huge)
        if len(unseen := self._never_observed(columns)):
            warn(
                f"Column {self._header.names(unseen)} was never observed in fit, so it stays empty."
            )
        return self._shaped(filled)

    def sample(
        self, n_samples: int = 1, *, random_state: Any = None, as_frame: bool = False
    ) -> tuple[Any, Ints]:
        """Draw rows from the fitted model.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.
        random_state : int, RandomState or Generator, optional
            The source of randomness. The default is the estimator's ``random_state``.
        as_frame : bool, default=False
            Whether to give a pandas frame, with the fit's column names and text as categories.

        Returns
        -------
        X : ndarray or data frame of shape (n_samples, n_features)
            An array holds objects, if any column holds text. A censored value is at its limit.
        labels : ndarray of int of shape (n_samples,)
            The component that made each row.
        """
        as_frame = _options.check_flag("as_frame", as_frame)
        generator = self._generator("sample(as_frame=True)" if as_frame else "sample")
        seed = _options.draw_seed(self.random_state if random_state is None else random_state)
        n = _options.check_integer("n_samples", n_samples, 1)
        rows, groups = generator.sample(n, np.random.default_rng(seed))
        if as_frame:
            return as_pandas(rows, self._header), groups
        return self._shaped(decode_levels(rows, self._header)), groups

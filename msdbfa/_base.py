"""The scikit-learn interface that all the mixtures share."""

import copy
import warnings
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._criteria import information_criteria
from msdbfa._fit import driver
from msdbfa._fit.data import Data, prepare
from msdbfa._fit.limits import check_size
from msdbfa._fit.model import Model, Settings, Solution
from msdbfa._fit.rows import Rows
from msdbfa._fit.starts import Starts
from msdbfa._fitted import Fitted
from msdbfa._inputs import as_rows, column_names, map_rows
from msdbfa._parameters import Dimensions, Parameters
from msdbfa._progress import progress
from msdbfa._storage import archive
from msdbfa._storage.state import state_of
from msdbfa._summary import summarise
from msdbfa._typing import Floats, Ints
from msdbfa._units import in_user_units, of_used_columns


class BaseMixture(DensityMixin, BaseEstimator):
    """A mixture whose subclass names its parameters and its model."""

    # The fitted arrays that hold the model, each with its name in ``Parameters`` if it has one.
    _arrays: ClassVar[dict[str, str | None]]

    n_components: int
    algorithm: str
    init: str | ArrayLike
    n_init: int
    tol: float
    max_iter: int
    random_state: Any
    n_threads: int | None
    verbose: int

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store the arguments of ``__init__`` untouched, as scikit-learn requires."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def _model(self, n_features: int) -> Model:
        """Check the parameters that describe the model, and return it."""
        raise NotImplementedError

    def _settings(self) -> Settings:
        """Check the parameters that say how to fit, and return them."""
        init = "given"
        if isinstance(self.init, str) or np.ndim(self.init) == 0:
            init = _options.check_choice("init", self.init, ("auto", "kmeans"))
        _options.check_verbose(self.verbose)
        return Settings(
            algorithm=_options.check_choice("algorithm", self.algorithm, ("auto", "aecm")),
            init=init,
            n_init=_options.check_integer("n_init", self.n_init, 1, 10_000),
            tol=_options.check_non_negative("tol", self.tol),
            max_iter=_options.check_integer("max_iter", self.max_iter, 1),
            seed=_options.draw_seed(self.random_state),
            n_threads=self._threads(),
        )

    def _threads(self) -> int | None:
        if self.n_threads is None:
            return None
        return _options.check_integer("n_threads", self.n_threads, 1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Estimate the mixture. If this fails or is interrupted, an earlier fit stays whole.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Rows in any units, with NaN for missing values. It may be a ``numpy.memmap``, or a
            Dask array or data frame.
        y : ignored
            Present for scikit-learn's sake. Known classes go in ``labels``.
        labels : array-like of int of shape (n_samples,), optional
            The known component of each row, or -1 where it is unknown.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        self
        """
        draft = self._unfitted_copy()
        settings = draft._settings()
        rows = as_rows(draft, X, reset=True, labels=labels, sample_weight=sample_weight)
        model = draft._model(draft.n_features_in_)
        check_size(model, draft.n_features_in_, settings.algorithm)
        start_rows = None
        if settings.init == "given":
            start_rows = as_rows(
                draft,
                X,
                reset=False,
                labels=self.init,
                sample_weight=sample_weight,
                labels_name="init",
            )
        data = prepare(rows, column_names(draft), start_rows)
        with progress(self.verbose, type(self).__name__, "passes") as on_pass:
            solution = driver.fit(Starts(data), model, settings, on_pass)
        draft._adopt(model, solution, data, rows)
        draft._warn_about(solution)
        self.__dict__ = draft.__dict__
        return self

    def _unfitted_copy(self) -> Self:
        draft = copy.copy(self)
        draft.__dict__.pop("feature_names_in_", None)
        return draft

    def _adopt(self, model: Model, solution: Solution, data: Data, rows: Rows) -> None:
        """Set the fitted attributes, with one accurate pass over the user's rows."""
        user = in_user_units(solution.parameters, data.columns)
        self._fitted_model, self._columns = model, data.columns
        self._publish(user.resized(q=self._dimensions().q))
        self.n_parameters_ = model.n_parameters(data.n_variables)
        self.history_ = np.array(solution.history) + data.log_jacobian
        self.n_iter_, self.converged_ = len(solution.history), bool(solution.converged)
        self._totals, self.labels_ = rows.total_and_groups(self._fitted().assess)
        self.log_likelihood_ = float(self._totals[0])

    def _warn_about(self, solution: Solution) -> None:
        faults = []
        if not solution.converged:
            faults.append(f"did not converge in {self.n_iter_} iterations: raise max_iter or tol")
        if solution.spurious:
            faults.append(
                "found no start that kept enough rows in every component: "
                "try fewer components or factors"
            )
        if faults:
            message = f"{type(self).__name__} {'. It also '.join(faults)}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _dimensions(self) -> Dimensions:
        """Return the dimensions of the fitted arrays."""
        return self._fitted_model.dimensions(len(self._columns.used))

    def _views(self, user: Parameters) -> dict[str, Floats]:
        """Return views of the parameters, under their public names and in their public shapes."""
        views = {name: getattr(user, field) for name, field in self._arrays.items() if field}
        if "skewness_" in views and not hasattr(self, "n_skew"):
            views["skewness_"] = views["skewness_"][..., 0]
        return views

    def _publish(self, user: Parameters) -> None:
        """Set the arrays that hold the model."""
        for name, view in self._views(user).items():
            setattr(self, name, view.copy())

    def _collect(self) -> Parameters:
        """Return the model that the public arrays now hold; users may have replaced them."""
        user = Parameters.zeros(self._dimensions())
        user.df[:] = np.inf
        for name, view in self._views(user).items():
            view[...] = self._checked_array(name, view.shape)
        return user

    def _checked_array(self, name: str, shape: tuple[int, ...]) -> Floats:
        array = np.asarray(getattr(self, name), dtype=np.float64)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
        if not (np.isfinite(array) | ((array > 0) & (name == "df_"))).all():
            raise ValueError(f"{name} must be finite.")
        used = array[:, self._columns.used] if name == "noise_variance_" else array
        if name in ("weights_", "df_", "noise_variance_") and not (used > 0).all():
            raise ValueError(f"{name} must be positive.")
        return array

    def _fitted(self) -> Fitted:
        check_is_fitted(self)
        columns = self._columns
        parameters = of_used_columns(self._collect(), columns)
        return Fitted(self._fitted_model.family, parameters, columns, self._threads())

    def fit_predict(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Ints:
        """Fit as :meth:`fit` does, and return ``labels_``."""
        return self.fit(X, labels=labels, sample_weight=sample_weight).labels_

    def predict(self, X: ArrayLike) -> Ints:
        """Return each row's most probable component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of int of shape (n_samples,)
        """
        return map_rows(self, X, self._fitted().predict)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the probability that each row belongs to each component.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
        """
        return map_rows(self, X, self._fitted().predict_proba)

    def score_samples(self, X: ArrayLike) -> Floats:
        """Return the log density of each row's observed values.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. Dask input gives a lazy result.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        return map_rows(self, X, self._fitted().score_samples)

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log density of the rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows. One with nothing observed does not count.
        y : ignored
            Present for scikit-learn's sake.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        float
        """
        log_likelihood, size, _ = self._assess(X, sample_weight)
        return float(log_likelihood / size)

    def _assess(self, X: ArrayLike, sample_weight: ArrayLike | None) -> Floats:
        fitted = self._fitted()
        rows = as_rows(self, X, reset=False, sample_weight=sample_weight)
        totals = rows.total(fitted.totals, column_names(self))
        if not totals[1] > 0:
            raise ValueError("X has no row with an observed value and a weight above zero.")
        return totals

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the Bayesian information criterion, k log n - 2 log L. Lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows. One with nothing observed does not count.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        float
        """
        return information_criteria(self._assess(X, sample_weight), self.n_parameters_)["bic"]

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Akaike's criterion, 2 k - 2 log L, with the arguments of :meth:`bic`."""
        return information_criteria(self._assess(X, sample_weight), self.n_parameters_)["aic"]

    def icl(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the integrated completed likelihood, with the arguments of :meth:`bic`.

        It is BIC minus twice the summed log probability of each row's predicted component, so it
        prefers groups that overlap little. Lower is better.
        """
        return information_criteria(self._assess(X, sample_weight), self.n_parameters_)["icl"]

    def impute(self, X: ArrayLike) -> Any:
        """Return a copy of X with each missing value replaced by its conditional mean.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Rows, with NaN for missing values.

        Returns
        -------
        ndarray or data frame
            A data frame for a data frame. Observed cells are unchanged. A column that was
            entirely missing in ``fit`` stays missing, with a warning.
        """
        fitted = self._fitted()
        filled = map_rows(self, X, fitted.impute, keep_container=True)
        names = np.array(column_names(self))[np.isnan(fitted.columns.centre)]
        if len(names):
            message = f"Column {', '.join(names)} was never observed in fit, and is not imputed."
            warnings.warn(message, stacklevel=2)
        return filled

    def summary(self) -> str:
        """Return a report of the fit, as text to print."""
        check_is_fitted(self)
        return summarise(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to one ``.npz`` file, which :func:`msdbfa.load` reads.

        Parameters
        ----------
        path : str or path-like
            The file's name, used as it is. A file already there is replaced only once the new
            one is whole.
        """
        archive.write(path, *state_of(self))

    def sample(self, n_samples: int = 1, *, random_state: Any = None) -> tuple[Floats, Ints]:
        """Draw rows from the fitted mixture.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows.
        random_state : int, RandomState or Generator, optional
            The source of randomness. The default is the estimator's ``random_state``.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
        labels : ndarray of int of shape (n_samples,)
            The component that made each row.
        """
        fitted = self._fitted()
        seed = _options.draw_seed(self.random_state if random_state is None else random_state)
        n = _options.check_integer("n_samples", n_samples, 1)
        return fitted.sample(n, np.random.default_rng(seed))

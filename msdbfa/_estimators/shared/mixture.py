"""The scikit-learn interface that all the mixtures share."""

from inspect import signature
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.columns import describe_unused
from msdbfa._data.dataset import Dataset, caution_about_weights, check_block, prepare
from msdbfa._data.reading import fill_table, read_table
from msdbfa._data.rows import Block
from msdbfa._data.tables import LARGEST_EXACT_INTEGER
from msdbfa._data.vectors import Vectors
from msdbfa._estimators.shared.table_estimator import Clusterer
from msdbfa._fit import bounds, driver
from msdbfa._fit.diagnostics import diagnose, shapes_at_bounds
from msdbfa._fit.limits import check_size
from msdbfa._fit.report import FitReport
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._io import state as states
from msdbfa._io.archive import Tree
from msdbfa._io.progress import progress
from msdbfa._io.stored import groups_state, restored_groups
from msdbfa._io.summary import summarise
from msdbfa._io.values import decode, encode, own_class
from msdbfa._model.criteria import information_criteria
from msdbfa._model.model import Model
from msdbfa._model.parameters import Dimensions, Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._model.units import in_user_units, of_used_columns
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn

_SCALARS = {"log_likelihood_": float, "n_parameters_": int, "n_iter_": int, "converged_": bool}
# The parameters that describe the model, as against how it is fitted.
_MODEL_PARAMETERS = ("n_components", "n_factors", "n_skew", "constraints", "df", "skew_penalty")
_HUGE_SCALES = 10  # a column may hold huge values if they are within this many of its deviations


def _checked_totals(block: Block, predictor: Predictor, header: Any) -> Floats:
    return np.concatenate([check_block(block, header), predictor.totals(block)])


class BaseMixture(DensityMixin, Clusterer):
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
    verbose: int | None
    _totals: Floats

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
        labels : array-like of shape (n_samples,), optional
            The known component of each row, with -1 or a missing value where it is unknown. Text
            is numbered in sorted order, which ``classes_`` keeps.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        self
        """
        draft = self._draft()
        settings = draft._settings()
        init = self.init if settings.init == "given" else None
        table = read_table(X, Vectors(sample_weight, labels, init))
        model = draft._model(table.header.n_columns)
        check_size(model, table.header.n_columns, settings.algorithm)
        shown = _options.check_verbose(self.verbose)
        with progress(shown, type(self).__name__, "passes") as on_passes:
            data = prepare(table)
            solution = driver.fit(Partitions(data), model, settings, on_passes)
            draft._adopt(model, solution, data)
        draft._warn_about(solution)
        self.__dict__ = draft.__dict__
        return self

    def _adopt(
        self,
        model: Model,
        solution: driver.Solution,
        data: Dataset,
        assessment: tuple[Floats, Any] | None = None,
        by_user: bool = True,
    ) -> None:
        """Set the fitted attributes. An assessment is an accurate pass over the user's rows."""
        self._set_header(data.table.header)
        self._fitted_model, self._columns = model, data.columns
        self._fitted_with = {
            n: encode(getattr(self, n)) for n in _MODEL_PARAMETERS if n in vars(self)
        }
        if data.table.classes:
            self.classes_ = np.array(data.table.classes, dtype=object)
        user = in_user_units(solution.parameters, data.columns)
        self._publish(user.resized(q=self._dimensions().q))
        self.n_parameters_ = model.n_parameters(data.n_variables)
        self.history_, self.n_iter_ = np.array(solution.history), len(solution.history)
        self.converged_ = solution.converged
        self.fit_report_ = diagnose(solution, model, data, self._threads(), by_user)
        self._totals, self.labels_ = assessment or data.table.rows.total_and_groups(
            self._predictor().assess
        )
        self.log_likelihood_ = float(self._totals[0])

    def _warn_about(self, solution: driver.Solution) -> None:
        if unused := describe_unused(self._columns, self._header):
            warn(unused)
        for caution in self.fit_report_.cautions:
            warn(caution)
        faults = []
        if self.fit_report_.stop_reason == "max_iter":
            faults.append(f"did not converge in {self.n_iter_} iterations: raise max_iter or tol")
        if self.fit_report_.stop_reason == "held":
            faults.append(
                "held the rows in their groups, since an outlying or much repeated row would have "
                "regrouped them: set such values to NaN, or drop the repeats"
            )
        if solution.spurious:
            faults.append(
                "found no start that kept enough rows in every component: "
                "try fewer components or factors"
            )
        if faults:
            warn(f"{type(self).__name__} {'. It also '.join(faults)}.", ConvergenceWarning)

    def _fit_attributes(self) -> tuple[str, ...]:
        private = ("_fitted_model", "_fitted_with", "_columns", "_totals")
        public = ("history_", "labels_", "fit_report_", "classes_", *_SCALARS, *self._arrays)
        return (*private, *public, *super()._fit_attributes())

    def _check_usable(self) -> None:
        self._predictor()

    def _fit_state(self) -> Tree:
        return {
            "model": self._fitted_with,  # set_params may have changed the estimator since
            **states.header_state(self._header),
            **states.columns_state(self._columns),
            **groups_state(self.labels_),
            **{name: kind(getattr(self, name)) for name, kind in _SCALARS.items()},
            **{
                name: np.asarray(getattr(self, name), float) for name in (*self._arrays, "history_")
            },
            "totals": self._totals,
            "classes": list(getattr(self, "classes_", [])),
            "fit_report_": self.fit_report_._as_plain(),
        }

    def _restore(self, state: Tree) -> None:
        cls, self._columns = own_class(self), states.restored_columns(state)
        self._set_header(states.restored_header(state, len(self._columns.used)))
        self._fitted_with = {
            k: v for k, v in state["model"].items() if k in signature(cls).parameters
        }
        self._fitted_model = cls(**decode({"dict": self._fitted_with}, {}))._model(
            self.n_features_in_
        )
        for name in (*self._arrays, "history_"):
            setattr(self, name, np.asarray(state[name]).astype(np.float64, casting="safe"))
        for name, kind in _SCALARS.items():
            setattr(self, name, kind(state[name]))
        self.labels_, self._totals = (
            restored_groups(state),
            state["totals"].astype(float).reshape(3),
        )
        if state["classes"]:
            self.classes_ = np.array(state["classes"], dtype=object)
        report = state["fit_report_"]
        self.fit_report_ = FitReport._from_plain(report) if report else self._report_from_arrays()

    def _report_from_arrays(self) -> FitReport:
        """Return what can still be told of a fit that was stored without a report."""
        model, shapes = self._fitted_model, self._collect().shapes
        sizes = self._collect().weights * self._totals[1]
        needed = np.minimum(
            bounds.least_df(model, sizes, self._columns.used.sum()),
            shapes.min(initial=np.inf, axis=1),
        )
        reached = shapes_at_bounds(model, shapes, bounds.shape_bounds(model, needed))
        return FitReport(self.n_iter_, "unknown", bounds=tuple(reached))

    def _dimensions(self) -> Dimensions:
        """Return the dimensions of the fitted arrays."""
        return self._fitted_model.dimensions(len(self._columns.used))

    def _views(self, user: Parameters) -> dict[str, Floats]:
        """Return views of the parameters, under their public names and in their public shapes."""
        views = {name: getattr(user, field) for name, field in self._arrays.items() if field}
        if "df_" in views:
            views["df_"] = views["df_"][:, 0]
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

    def _predictor(self) -> Predictor:
        check_is_fitted(self)
        columns = self._columns
        parameters = of_used_columns(self._collect(), columns)
        return Predictor(self._fitted_model.law, parameters, columns, self._threads())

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
        return self._map_rows(X, self._predictor().predict)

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
        return self._map_rows(X, self._predictor().predict_proba)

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
        return self._map_rows(X, self._predictor().score_samples)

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
        log_likelihood, size, _ = self._assess(X, sample_weight)[0]
        return float(log_likelihood / size)

    def _assess(self, X: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Floats, list[str]]:
        """Return the totals of ``Predictor.assess``, and any caution about the weights."""
        predictor, table = (
            self._predictor(),
            read_table(X, Vectors(sample_weight), self._check_header),
        )
        weights, totals = np.split(table.rows.total(_checked_totals, predictor, table.header), 2)
        if not totals[1] > 0:
            raise ValueError("X has no row with an observed value and a weight above zero.")
        return totals, caution_about_weights(weights)

    def _criterion(self, name: str, X: ArrayLike, sample_weight: ArrayLike | None) -> float:
        totals, cautions = self._assess(X, sample_weight)
        for caution in cautions:
            warn(caution)
        return information_criteria(totals, self.n_parameters_)[name]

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
        return self._criterion("bic", X, sample_weight)

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Akaike's criterion, 2 k - 2 log L, with the arguments of :meth:`bic`."""
        return self._criterion("aic", X, sample_weight)

    def icl(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the integrated completed likelihood, with the arguments of :meth:`bic`.

        It is BIC minus twice the summed log probability of each row's predicted component, so it
        prefers groups that overlap little. Lower is better.
        """
        return self._criterion("icl", X, sample_weight)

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
        predictor, columns = self._predictor(), self._columns
        huge = np.abs(columns.centre) + _HUGE_SCALES * columns.scale > LARGEST_EXACT_INTEGER
        filled = fill_table(X, self._check_header, predictor.impute, huge)
        if len(unseen := np.flatnonzero(np.isnan(columns.centre))):
            warn(
                f"Column {self._header.names(unseen)} was never observed in fit, so it stays empty."
            )
        return filled

    def summary(self) -> str:
        """Return a report of the fit, as text to print."""
        check_is_fitted(self)
        return summarise(self)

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
        fitted = self._predictor()
        seed = _options.draw_seed(self.random_state if random_state is None else random_state)
        n = _options.check_integer("n_samples", n_samples, 1)
        return fitted.sample(n, np.random.default_rng(seed))

"""The base class of the mixtures: fitting one, and turning its parameters into attributes."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from inspect import signature
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin

from msdbfa import _options
from msdbfa._data.column_spec import ColumnSpec
from msdbfa._data.columns import Columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.header import Header
from msdbfa._data.kinds import MIXED_MODELS
from msdbfa._data.reading import Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._estimators.fit_warnings import warn_about_fit, warn_of_early_stop
from msdbfa._fit import driver, warm_start
from msdbfa._fit.assessment import Assessment, assess
from msdbfa._fit.diagnostics import diagnose
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.precision import TIGHT_TOL
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.size_checks import check_size
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition
from msdbfa._io import state as states
from msdbfa._io.archive import Tree
from msdbfa._io.json_parameters import decode, encode, public_class
from msdbfa._model.criteria import information_criteria
from msdbfa._model.importances import importances
from msdbfa._model.layout import Dimensions
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.units import in_user_units
from msdbfa._preprocess.artefacts import with_artefact_warnings
from msdbfa._preprocess.recoding import with_binary_items
from msdbfa._progress import progress
from msdbfa._report.mixture_summary import summarise
from msdbfa._typing import Floats, ProgressCallback
from msdbfa._warnings import warn

# The parameters that say how to read the table and how to fit. All others describe the model.
_FIT_OPTIONS = (
    "column_kinds", "limits", "algorithm", "init", "n_init", "tol", "max_iter", "warm_start",
    "random_state", "n_threads", "verbose",
)  # fmt: skip


class BaseMixture(DensityMixin, Clusterer):
    """A finite mixture. A subclass names its parameters, its model and its fitted arrays."""

    # The public arrays of the model, each with its field in ``Parameters``, or None if it has none.
    _arrays: ClassVar[dict[str, str | None]]
    _law_parameter: ClassVar[str | None] = None  # the parameter that chooses among several laws
    _takes_matrices: ClassVar[bool] = False
    _fitted_names = (
        *Clusterer._fitted_names, "_mixture", "_model_parameters", "history_", "labels_",
        "fit_report_", "classes_", "log_likelihood_", "n_parameters_", "n_iter_", "converged_",
        "n_samples_seen_",
    )  # fmt: skip

    n_components: int
    algorithm: str
    init: str | ArrayLike
    n_init: int
    tol: float | str
    max_iter: int
    warm_start: bool
    random_state: Any
    n_threads: int | None
    verbose: int | None
    weights_: Floats

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls._fitted_names = (*cls._fitted_names, *vars(cls).get("_arrays", ()))

    @abstractmethod
    def _model(self, row_shape: tuple[int, ...]) -> Model:
        """Check the parameters that describe the model, and return it for rows of some shape."""

    @property
    def _name(self) -> str:
        """The name of the class, with any choice of law that is not its default."""
        name = type(self).__name__
        if self._law_parameter is None:
            return name
        law = getattr(self, self._law_parameter)
        is_default = law == signature(public_class(self)).parameters[self._law_parameter].default
        return name if is_default else f"{name} {law}"

    def _checked_n_threads(self) -> int | None:
        if self.n_threads is None:
            return None
        return _options.check_integer("n_threads", self.n_threads, 1)

    def _settings(self) -> Settings:
        """Check the parameters that say how to fit, and return them as settings."""
        init = "given"
        if isinstance(self.init, str) or np.ndim(self.init) == 0:
            init = _options.check_choice("init", self.init, ("auto", "kmeans"))
        _options.check_verbose(self.verbose)
        _options.check_flag("warm_start", self.warm_start)
        has_auto_tol = _options.is_auto("tol", self.tol)
        return Settings(
            algorithm=_options.check_choice("algorithm", self.algorithm, ("auto", "aecm")),
            init=init,
            n_init=_options.check_integer("n_init", self.n_init, 1, 10_000),
            tol=TIGHT_TOL if has_auto_tol else _options.check_non_negative("tol", self.tol),
            max_iter=_options.check_integer("max_iter", self.max_iter, 1),
            seed=_options.draw_seed(self.random_state),
            n_threads=self._checked_n_threads(),
            has_auto_tol=has_auto_tol,
        )

    @property
    def _takes_levels(self) -> bool:
        """Whether the estimator, with its algorithm, can fit nominal and ordinal columns."""
        return self._takes_kinds and self.algorithm != "aecm"

    def _column_spec(self) -> ColumnSpec:
        return super()._column_spec()._replace(takes_levels=self._takes_levels)

    def _as_resumed(self, table: Table) -> Table:
        """Return new rows with the classes of the last fit, and with the declared columns."""
        table = warm_start.renumber_classes(table, self._fitted_model().classes)
        return replace(table, declared=self._column_spec().named(self._header))

    def _check_kinds(self, header: Header) -> None:
        """Refuse discrete or censored columns, if this estimator or its algorithm takes none."""
        special = [j for j, kind in header.kinds.items() if kind.name != "ignore"]
        if special and not self._takes_kinds:
            culprit, advice = self._name, f"{MIXED_MODELS} take every kind"
        elif special and self.algorithm == "aecm":
            culprit, advice = "algorithm='aecm'", "algorithm='auto' takes every kind"
        else:
            return
        raise ValueError(
            f"Column {header.name(special[0])} is {header.kinds[special[0]].word}, but "
            f"{culprit} takes only continuous columns without limits; {advice}."
        )

    def _model_for(self, table: Table) -> Model:
        """Check the parameters against a table's columns, and return the model to fit to it."""
        self._check_kinds(table.header)
        return self._model(table.shape or (table.header.n_columns,))

    def _complete_model(
        self,
        model: Model,
        partitions: StartingPartitions,
        settings: Settings,
        report_passes: ProgressCallback | None,
    ) -> tuple[Model, list[Partition]]:
        """Make any choice that the parameters leave to the data, such as ``n_factors="auto"``.

        Return the model, and any partitions that were found on the way, for the fit to start from.
        """
        return model, []

    def _resumed_model(self, model: Model) -> Model:
        """Return a model with the choices that ``_complete_model`` made in the last fit."""
        return model

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Estimate the mixture. If this fails or is interrupted, any earlier fit is unchanged.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Rows in any units, with NaN for missing values. It may be a ``numpy.memmap``, or a
            Dask array or data frame.
        y : ignored
            Present for compatibility with scikit-learn. Known classes go in ``labels``.
        labels : array-like of shape (n_samples,), optional
            The known component of each row, with -1 or a missing value where it is unknown. Text
            labels are numbered in sorted order, and ``classes_`` lists them.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        self
        """
        draft = self._unfitted_copy()
        settings = draft._settings()
        resumes = self.warm_start and self.__sklearn_is_fitted__()
        init = self.init if settings.init == "given" and not resumes else None
        table = self._read(X, RowMetadata(sample_weight, labels, init), as_fitted=resumes)
        model = draft._model_for(table)
        check_size(model, table.header.n_columns, settings.algorithm)
        verbose = _options.check_verbose(self.verbose)
        with progress(verbose, type(self).__name__, "passes") as report_passes:
            if resumes:
                previous = self._fitted_model()
                data = prepare(self._as_resumed(table))
                problem = Problem.of(self._resumed_model(model), data, settings, report_passes)
                solution = warm_start.resume(previous.predictor, problem)
            else:
                data = with_binary_items(prepare(table)) if draft._takes_levels else prepare(table)
                partitions = StartingPartitions(data, settings.heuristics)
                model, starts = draft._complete_model(model, partitions, settings, report_passes)
                problem = Problem.of(model, data, settings, report_passes)
                solution = driver.fit(problem, driver.Plan(partitions, starts))
            draft._set_fit(solution, with_artefact_warnings(data))
        warn_about_fit(type(self).__name__, draft._fitted_model(), solution)
        self.__dict__ = draft.__dict__
        return self

    def partial_fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Update the model with one more batch of rows. The arguments are those of :meth:`fit`.

        The first call is a ``fit``, so its batch must contain every group. Later batches may have
        any size. No row is kept: draws from the model stand for the earlier batches. ``labels_``,
        ``log_likelihood_`` and ``history_`` describe only the last batch.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, labels=labels, sample_weight=sample_weight)
        draft = self._unfitted_copy()
        previous = self._fitted_model()
        table = self._read(X, RowMetadata(sample_weight, labels), as_fitted=True)
        model = self._resumed_model(draft._model_for(table))
        last = warm_start.LastFit(previous.predictor, previous.n_samples_seen, previous.noise_floor)
        table = self._as_resumed(table)
        data, solution = warm_start.update(last, model, table, draft._settings())
        draft._set_fit(solution, data)
        draft._set_header(previous.header)
        draft.n_samples_seen_ += previous.n_samples_seen
        for caution in data.cautions:
            warn(caution)
        warn_of_early_stop(type(self).__name__, solution, "add more rows at a time, or raise tol")
        self.__dict__ = draft.__dict__
        return self

    def _set_fit(
        self,
        solution: Solution,
        data: Dataset,
        assessment: Assessment | None = None,
        chosen_by_user: bool = True,
    ) -> None:
        """Set the fitted attributes from a solution. Without an ``assessment``, score the rows.

        The report gives advice on choosing the model only if the model was ``chosen_by_user``.
        """
        model, columns = solution.model, data.columns
        self._model_parameters = {
            name: encode(getattr(self, name))
            for name in signature(public_class(self)).parameters
            if name not in _FIT_OPTIONS
        }
        parameters = in_user_units(solution.parameters, columns)
        parameters = parameters.resized(q=self._dimensions(model, columns).q)
        mixture = FittedMixture(
            model=model,
            header=data.table.header,
            columns=columns,
            parameters=parameters,
            noise_floor=data.noise_floor,
            totals=np.zeros(3),
            n_samples_seen=0.0,
            n_parameters=model.n_parameters(data.n_variables),
            n_iter=len(solution.history),
            converged=solution.converged,
            report=solution.report,
            classes=data.table.classes,
        )
        # The rows are scored from the public arrays, so that ``labels_`` is exactly ``predict``.
        self._set_results(mixture)
        self._set_arrays(parameters)
        assessment = assessment or assess(self._fitted_model().predictor, data)
        report = replace(
            diagnose(solution, data, chosen_by_user),
            log_likelihood_error=assessment.error,
            relative_entropy=assessment.relative_entropy,
        )
        totals = assessment.totals
        self._set_results(
            replace(mixture, totals=totals, n_samples_seen=float(totals[1]), report=report)
        )
        self.history_ = np.array(solution.history)
        self.labels_ = assessment.groups

    def _set_results(self, mixture: FittedMixture) -> None:
        """Keep a fitted mixture, and copy the results of its fit to the public attributes."""
        self._mixture = mixture
        self._set_header(mixture.header)
        self.log_likelihood_ = float(mixture.totals[0])
        self.n_samples_seen_ = mixture.n_samples_seen
        self.n_parameters_ = mixture.n_parameters
        self.n_iter_ = mixture.n_iter
        self.converged_ = mixture.converged
        self.fit_report_ = mixture.report
        if mixture.classes:
            self.classes_ = np.array(mixture.classes, dtype=object)

    def _with_public_results(self) -> FittedMixture:
        """Return the mixture with the names and results that the public attributes hold now."""
        header = self._header  # first, because it raises NotFittedError
        return replace(
            self._mixture,
            header=header,
            n_samples_seen=self.n_samples_seen_,
            n_parameters=self.n_parameters_,
            n_iter=self.n_iter_,
            converged=self.converged_,
            report=self.fit_report_,
            classes=list(getattr(self, "classes_", [])),
        )

    def _fitted_model(self) -> FittedMixture:
        """Return the mixture that the public attributes hold now. Users may have replaced them."""
        return replace(
            self._with_public_results(),
            parameters=self._parameters_from_arrays(),
            n_threads=self._checked_n_threads(),
        )

    def _final_mixture(self) -> Self:
        return self

    def _dimensions(self, model: Model, columns: Columns) -> Dimensions:
        """Return the dimensions of the public arrays, which cover all the user's columns."""
        return model.dimensions(len(columns.used))

    def _array_views(self, parameters: Parameters) -> dict[str, Floats]:
        """Return views of the parameters, under their public names and in their public shapes."""
        views = {name: getattr(parameters, field) for name, field in self._arrays.items() if field}
        if "df_" in views:
            views["df_"] = views["df_"][:, 0]
        if "skewness_" in views and not hasattr(self, "n_skew"):
            views["skewness_"] = views["skewness_"][..., 0]
        return views

    def _set_arrays(self, parameters: Parameters) -> None:
        """Set the public arrays to copies of the parameters."""
        for name, view in self._array_views(parameters).items():
            setattr(self, name, view.copy())

    def _parameters_from_arrays(self) -> Parameters:
        """Check the public arrays, and return the parameters that they hold."""
        fitted = self._mixture.parameters
        parameters = Parameters.zeros(fitted.dimensions)
        parameters.thresholds[:] = fitted.thresholds[0]  # these two have no public array
        parameters.levels[:] = fitted.levels
        for name, view in self._array_views(parameters).items():
            view[...] = self._checked_array(name, view.shape)
        return parameters

    def _checked_array(self, name: str, shape: tuple[int, ...]) -> Floats:
        """Return the named public array, or refuse its shape or its values."""
        array = np.asarray(getattr(self, name), dtype=np.float64)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
        if not (np.isfinite(array) | (np.isposinf(array) & (name == "df_"))).all():
            raise ValueError(f"{name} must be finite.")
        used = array[:, self._mixture.columns.used] if name == "noise_variance_" else array
        if name.endswith(("weights_", "df_", "noise_variance_")) and not (used > 0).all():
            raise ValueError(f"{name} must be positive.")
        return array

    def _check_consistent(self) -> None:
        self._fitted_model()

    def _array_names(self) -> list[str]:
        """Return the names of the fitted arrays. A law may have no df_ or no skewness_."""
        dimensions = self._mixture.parameters.dimensions
        is_absent = {"df_": not dimensions.s, "skewness_": not dimensions.r}
        return [name for name in (*self._arrays, "history_") if not is_absent.get(name)]

    def _fit_state(self) -> Tree:
        return {
            "model": self._model_parameters,  # set_params may have changed the estimator since
            **states.mixture_state(self._with_public_results()),
            **states.labels_state(self.labels_),
            **{name: np.asarray(getattr(self, name), float) for name in self._array_names()},
            "log_likelihood_": float(self.log_likelihood_),
        }

    def _restored_model(self, state: Tree, n_features: int) -> Model:
        """Return the model of a stored fit. This estimator has the parameters of that fit."""
        return self._model((n_features,))

    def _restore(self, state: Tree) -> None:
        columns = states.restored_columns(state)
        self._model_parameters = state["model"]
        template = public_class(self)(**decode({"dict": state["model"]}, {}))
        model = template._restored_model(state, len(columns.used)).of_columns(columns)
        dimensions = self._dimensions(model, columns)
        self._set_results(states.restored_mixture(state, model, columns, dimensions))
        for name in self._array_names():
            setattr(self, name, np.asarray(state[name]).astype(np.float64, casting="safe"))
        self.log_likelihood_ = float(state["log_likelihood_"])
        self.labels_ = states.restored_labels(state)

    @property
    def means_(self) -> Floats:
        """The components' means, in the shape of ``locations_``.

        They are NaN where the tails are too heavy for a mean, and for a nominal or a text column.
        The mean of a censored column is that of its values before censoring.
        """
        return self._unflattened(self._fitted_model().means())

    @property
    def covariances_(self) -> Floats:
        """The components' (G, p, p) covariance matrices, which are computed on each access.

        Where the tails are too heavy for a covariance the entries are NaN, except that variances
        are infinite if the mean exists. Nominal, ordinal and count columns have NaN too.
        """
        return self._fitted_model().covariances()

    @property
    def level_probabilities_(self) -> dict[Any, Floats]:
        """For each nominal or ordinal column, the (G, levels) probabilities of its ``levels_``."""
        return self._by_column_name(self._fitted_model().level_probabilities())

    @property
    def feature_importances_(self) -> Floats:
        """How well each column alone separates the components, as proportions that sum to 1.

        Each is proportional to the mutual information of the column and the component under the
        model, so a difference in spread or in shape counts too. With one component all are 0.
        """
        if self._matrix_shape is not None:
            raise AttributeError("feature_importances_ needs columns, but the rows are matrices.")
        return importances(self._fitted_model().predictor)

    score = Clusterer.score  # overrides DensityMixin.score, which does nothing

    def _criterion(self, name: str, X: ArrayLike, sample_weight: ArrayLike | None) -> float:
        totals, cautions = self._likelihood_totals(X, sample_weight)
        for caution in cautions:
            warn(caution)
        return information_criteria(totals, self.n_parameters_)[name]

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the Bayesian information criterion, k log n - 2 log L. Lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Rows, with NaN for missing values. A row with nothing observed does not count.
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

        ICL is BIC minus twice the summed log probability of each row's predicted component, so
        it prefers groups that overlap little. Lower is better.
        """
        return self._criterion("icl", X, sample_weight)

    def summary(self) -> str:
        """Return a report of the fit, as text to print."""
        return summarise(self._name, self._fitted_model())

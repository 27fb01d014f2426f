"""The fitting that all the mixtures share, behind scikit-learn's interface."""

from dataclasses import replace
from inspect import signature
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from msdbfa import _options
from msdbfa._data.columns import describe_unused_columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.header import Header
from msdbfa._data.kinds import MIXED_MODELS
from msdbfa._data.reading import Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._estimators.shared.fitted_mixture import FittedMixture
from msdbfa._fit import driver, warm_start
from msdbfa._fit.assessment import Assessment, assess
from msdbfa._fit.diagnostics import diagnose
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.size_checks import check_size
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.starts.start import Partition
from msdbfa._io.json_parameters import encode, public_class
from msdbfa._model.model import Model
from msdbfa._model.units import in_user_units
from msdbfa._preprocess.artefacts import with_artefact_warnings
from msdbfa._progress import progress
from msdbfa._typing import ProgressCallback
from msdbfa._warnings import warn

# The parameters that say how to read and to fit. All the others of a subclass describe its model.
_FIT_OPTIONS = frozenset(
    [
        "column_kinds",
        "limits",
        "algorithm",
        "init",
        "n_init",
        "tol",
        "max_iter",
        "warm_start",
        "random_state",
        "n_threads",
        "verbose",
    ]
)


class BaseMixture(FittedMixture):
    """A mixture whose subclass names its parameters and its model."""

    _takes_matrices: ClassVar[bool] = False

    n_components: int
    algorithm: str
    init: str | ArrayLike
    n_init: int
    tol: float
    max_iter: int
    warm_start: bool
    random_state: Any
    verbose: int | None

    def _check_kinds(self, header: Header) -> None:
        """Refuse a table that another estimator read, if this one cannot take its columns."""
        others = [j for j, kind in header.kinds.items() if kind.name != "ignore"]
        if others and self._column_spec().refuser:
            refuser, advice = self._name, f"{MIXED_MODELS} take every kind"
        elif others and self.algorithm == "aecm":
            refuser, advice = "algorithm='aecm'", "algorithm='auto' takes every kind"
        else:
            return
        raise ValueError(
            f"Column {header.name(others[0])} is {header.kinds[others[0]].word}, but {refuser} "
            f"takes only continuous columns without limits; {advice}."
        )

    def _model_of(self, table: Table) -> Model:
        self._check_kinds(table.header)
        return self._model(table.header.n_columns)

    def _complete_model(
        self,
        model: Model,
        partitions: StartingPartitions,
        settings: Settings,
        report_passes: ProgressCallback | None,
    ) -> tuple[Model, list[Partition]]:
        """Make any choice that the parameters leave to the data, such as ``n_factors="auto"``.

        Parameters
        ----------
        model : Model
            The result of ``_model_of``.
        partitions : StartingPartitions
            The data.
        settings : Settings
        report_passes : callable or None
            Is told of each pass over the rows.

        Returns
        -------
        model : Model
        groups : list of Partition
            Any that were found on the way, for the fit to start from.
        """
        return model, []

    def _resumed_model(self, model: Model) -> Model:
        """Return the model with those choices as the last fit made them."""
        return model

    def _settings(self) -> Settings:
        """Check the parameters that say how to fit, and return them."""
        init = "given"
        if isinstance(self.init, str) or np.ndim(self.init) == 0:
            init = _options.check_choice("init", self.init, ("auto", "kmeans"))
        _options.check_verbose(self.verbose)
        _options.check_flag("warm_start", self.warm_start)
        return Settings(
            algorithm=_options.check_choice("algorithm", self.algorithm, ("auto", "aecm")),
            init=init,
            n_init=_options.check_integer("n_init", self.n_init, 1, 10_000),
            tol=_options.check_non_negative("tol", self.tol),
            max_iter=_options.check_integer("max_iter", self.max_iter, 1),
            seed=_options.draw_seed(self.random_state),
            n_threads=self._threads(),
        )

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
        resumes = self.warm_start and "_fitted_model" in vars(self)
        init = self.init if settings.init == "given" and not resumes else None
        table = self._read(X, RowMetadata(sample_weight, labels, init), as_fitted=resumes)
        model = draft._model_of(table)
        check_size(model, table.header.n_columns, settings.algorithm)
        shown = _options.check_verbose(self.verbose)
        with progress(shown, type(self).__name__, "passes") as report_passes:
            if resumes:
                model, table = self._resumed_model(model), self._with_known_classes(table)
                problem = Problem.of(model, data := prepare(table), settings, report_passes)
                solution = warm_start.resume(self._predictor(), problem)
            else:
                partitions = StartingPartitions(data := prepare(table), settings.heuristics)
                model, groups = draft._complete_model(model, partitions, settings, report_passes)
                problem = Problem.of(model, data, settings, report_passes)
                solution = driver.fit(problem, driver.Plan(partitions, groups))
            draft._adopt(solution, with_artefact_warnings(data))
        draft._warn_about(solution)
        self.__dict__ = draft.__dict__
        return self

    def _with_known_classes(self, table: Table) -> Table:
        return warm_start.with_classes(table, list(getattr(self, "classes_", [])))

    def partial_fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Learn from one more batch of rows, with the arguments of :meth:`fit`.

        The first call is a fit, so its batch must show every group. Later batches may have any
        size. No row is kept: draws from the model stand for the earlier ones. ``labels_``,
        ``log_likelihood_`` and ``history_`` are those of the last batch.
        """
        if "_fitted_model" not in vars(self):
            return self.fit(X, labels=labels, sample_weight=sample_weight)
        draft, table = (
            self._draft(),
            self._read(X, RowMetadata(sample_weight, labels), as_fitted=True),
        )
        model, table = self._resumed_model(draft._model_of(table)), self._with_known_classes(table)
        last = warm_start.LastFit(self._predictor(), self.n_samples_seen_, self._noise_floor)
        data, solution = warm_start.update(last, model, table, draft._settings())
        draft._adopt(solution, data)
        draft._set_header(self._header)
        draft.n_samples_seen_ += self.n_samples_seen_
        for caution in data.cautions:
            warn(caution)
        draft._warn_of_early_stop(solution, "add more rows at a time, or raise tol")
        self.__dict__ = draft.__dict__
        return self

    def _adopt(
        self,
        solution: Solution,
        data: Dataset,
        assessment: Assessment | None = None,
        by_user: bool = True,
    ) -> None:
        """Set the fitted attributes.

        Parameters
        ----------
        solution : Solution
        data : Dataset
            The data that it was fitted to.
        assessment : Assessment, optional
            Of all the rows, if it is known.
        by_user : bool
            Whether the user chose the model, and so can take advice on choosing it.
        """
        model = solution.model
        self._set_header(data.table.header)
        self._fitted_model, self._columns, self._noise_floor = model, data.columns, data.noise_floor
        self._fitted_with = {
            name: encode(getattr(self, name))
            for name in signature(public_class(self)).parameters
            if name not in _FIT_OPTIONS
        }
        if data.table.classes:
            self.classes_ = np.array(data.table.classes, dtype=object)
        user = in_user_units(solution.parameters, data.columns)
        self._thresholds, self._levels = user.thresholds[0].copy(), user.levels.copy()
        self._publish(user.resized(q=self._dimensions().q))
        self.n_parameters_ = model.n_parameters(data.n_variables)
        self.history_, self.n_iter_ = np.array(solution.history), len(solution.history)
        self.converged_ = solution.converged
        self._totals, self.labels_, _, error, entropy = assessment or assess(
            self._predictor(), data
        )
        self.fit_report_ = replace(
            diagnose(solution, data, by_user), log_likelihood_error=error, relative_entropy=entropy
        )
        self.log_likelihood_, self.n_samples_seen_ = self._totals[:2].tolist()

    def _warn_about(self, solution: Solution) -> None:
        if unused := describe_unused_columns(self._columns, self._header):
            warn(unused)
        for caution in self.fit_report_.cautions:
            warn(caution)
        self._warn_of_early_stop(solution, "raise max_iter or tol")

    def _warn_of_early_stop(self, solution: Solution, way_to_converge: str) -> None:
        faults = []
        if self.fit_report_.stop_reason == "max_iter":
            faults.append(f"did not converge in {self.n_iter_} iterations: {way_to_converge}")
        if self.fit_report_.stop_reason == "held":
            faults.append(
                "held the rows in their groups, since an outlying or much repeated row would have "
                "regrouped them: set such values to NaN, or drop the repeats"
            )
        if self.fit_report_.stop_reason == "set aside":
            faults.append(
                "left outlying rows and repeats out of its estimates, since they would have "
                "regrouped the others: set such values to NaN, or drop the repeats"
            )
        if solution.spurious:
            faults.append(
                "found no start that kept enough rows in every component: "
                "try fewer components or factors"
            )
        if faults:
            warn(f"{type(self).__name__} {'. It also '.join(faults)}.", ConvergenceWarning)

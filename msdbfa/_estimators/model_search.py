"""Choose the estimator, the components, the factors and the constraints by a criterion."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.reading import Table, read_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._errors import FitError
from msdbfa._estimators.binary_columns import caution_about_binary_columns
from msdbfa._estimators.bootstrap_test import bootstrap_test
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._estimators.factor_mixture import FactorMixture
from msdbfa._estimators.fit_warnings import warn_about_fit
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._fit.assessment import MAX_ERROR_PER_ROW
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._io.archive import Tree
from msdbfa._model.criteria import CRITERIA
from msdbfa._model.model import COMMON, CONSTRAINTS, Model
from msdbfa._preprocess.artefacts import with_artefact_warnings
from msdbfa._preprocess.recoding import with_binary_items
from msdbfa._progress import progress
from msdbfa._report.mixture_summary import summarise_search
from msdbfa._report.result_table import ResultTable
from msdbfa._search.by_components import Leaders, components_table, measure_leaders
from msdbfa._search.entry import Task
from msdbfa._search.results import confirm_winner, edge_cautions
from msdbfa._search.tasks import search_tasks
from msdbfa._typing import Floats

MAX_MODELS = _options.MAX_LIST_LENGTH


def _best_has_factors(search: ModelSearch) -> bool:
    """Return whether the winner has factor scores or, before the fit, whether any estimator has."""
    if hasattr(search, "best_estimator_"):
        return hasattr(search.best_estimator_, "transform")
    estimators = _options.check_list("estimator", search.estimator)
    return any(hasattr(estimator, "transform") for estimator in estimators)


def _winners_method(method: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method for the search that calls its winner's method of the same name."""

    @wraps(method)
    def call(self: ModelSearch, *args: Any, **kwargs: Any) -> Any:
        return getattr(self._final_mixture(), method.__name__)(*args, **kwargs)

    return call


def _winners_attribute(name: str) -> property:
    """Return a read-only property for the search that gives an attribute of its winner."""
    docstring = f"The winner's ``{name}``."
    return property(lambda self: getattr(self._final_mixture(), name), doc=docstring)


def _with_choices(template: BaseMixture, G: int, q: int | None, letters: str | None) -> BaseMixture:
    """Return an unfitted copy with G components, q factors and the constraints ``letters``."""
    estimator = template._unfitted_copy()
    choices = {"n_components": G, "n_factors": q, "constraints": letters}
    estimator.__dict__.update({name: v for name, v in choices.items() if v is not None})
    return estimator


def _read_for_all(templates: list[BaseMixture], X: ArrayLike, metadata: RowMetadata) -> Dataset:
    """Read X once for all the estimators, since criteria are comparable only on equal data."""
    with_kinds = [template for template in templates if template._takes_kinds]
    if len({repr(template._column_spec().checked()) for template in with_kinds}) > 1:
        raise ValueError("The estimators of a search must have the same column_kinds and limits.")
    takes_levels = all(template._takes_levels for template in templates)
    if with_kinds:
        spec = with_kinds[0]._column_spec()._replace(takes_levels=takes_levels)
        table = read_table(X, metadata, spec)
    else:
        table = templates[0]._read(X, metadata, as_fitted=False)
    for template in templates:
        template._check_kinds(table.header)
    return with_binary_items(prepare(table)) if takes_levels else prepare(table)


@dataclass(frozen=True)
class _ModelMaker:
    """Makes the model of one estimator with G components, given its factors and constraints."""

    template: BaseMixture
    G: int
    settings: Settings

    def __call__(self, q: int | None, letters: str | None, partitions: StartingPartitions) -> Model:
        estimator = _with_choices(self.template, self.G, q, letters)
        try:
            model = estimator._model_for(partitions.data.table)
        except ValueError as error:  # a parameter that does not suit this table
            raise FitError(str(error)) from error
        model = estimator._complete_model(model, partitions, self.settings, None)[0]
        return model.of_columns(partitions.data.columns)


class ModelSearch(MetaEstimatorMixin, TransformerMixin, DensityMixin, Clusterer):
    """Fit a grid of mixtures, and keep the best by an information criterion.

    Every model first gets a few iterations from the solutions of the others, and the best for each
    number of components get a full fit. Whatever their criteria, a fit that converged beats one
    that reached ``max_iter``, and a fit with enough rows in every component beats one without,
    which is called spurious. ``predict``, ``score`` and the like are those of the winning model.

    Parameters
    ----------
    estimator : estimator or list of estimators
        Mixtures of this package. They keep all their parameters except the next three.
    n_components : int or iterable of int, default=(1, 2, 3, 4, 5)
        The numbers of components to try.
    n_factors : "auto", int or iterable of int, default="auto"
        The numbers of factors, q, to try. For each number of components and each constraint, "auto"
        tries 0, and raises q from 1, in growing steps, while the criterion improves. It keeps
        (p - q)^2 > p + q for p columns, and on a large table it stops at what takes about a minute.
        For a ``MatrixMixture`` a number serves rows and columns, and "auto" keeps its own
        ``n_factors``.
    constraints : "all", str or iterable of str, default="all"
        The constraints to try; "all" is the eight from "CCC" to "UUU". A list may also hold
        "common".
    criterion : {"bic", "icl", "aic"}, default="bic"
        The information criterion to minimise.
    n_jobs : int, optional
        The number of joblib jobs. They share the threads, and the answer does not depend on it.
    verbose : int, optional
        1 shows a progress bar, and 0 never does. By default a long search shows one on a terminal
        or in a notebook.

    Attributes
    ----------
    best_estimator_ : estimator
        The winner: the fitted model of rank 1.
    best_index_ : int
        The winner's row in ``results_``.
    best_params_ : dict
        The winner's values of the searched parameters.
    results_ : dict of ndarray
        A table that has ``to_pandas()``, with one row for each model. Its columns are
        ``estimator``, ``n_components``, ``n_factors`` (0 without factors), ``constraints``,
        ``bic``, ``icl``, ``aic``, ``log_likelihood``, ``objective`` (with the penalty),
        ``n_parameters``, ``n_iter``, ``converged``, ``spurious``, ``screened``, ``rank`` (1 is the
        winner), ``fit_time`` and ``error``. A model that is ``screened`` was dropped after short
        runs, so a full fit would score somewhat better. One that failed has NaN scores and its
        reason in ``error``. Where several choices give one model, as all constraints do for nominal
        columns alone, only the first has a row.
    labels_ : ndarray of shape (n_samples,)
        The winner's component for each fitted row.
    weights_, means_, covariances_, feature_importances_ : ndarray
        The winner's mixing weights, moments and importances of the columns, as in :class:`MSDBFA`.
    column_kinds_, limits_, levels_, level_probabilities_ : dict
        The winner's description of the columns, as in :class:`MSDBFA`.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The column names, if X had any.
    """

    estimator: BaseMixture | Sequence[BaseMixture]
    n_components: int | Iterable[int]
    n_factors: str | int | Iterable[int]
    constraints: str | Iterable[str]
    criterion: str
    n_jobs: int | None
    verbose: int | None
    best_estimator_: BaseMixture
    _fitted_names = (
        *Clusterer._fitted_names,
        "best_estimator_",
        "results_",
        "best_index_",
        "_leaders",
    )

    def __init__(
        self,
        estimator: BaseMixture | Sequence[BaseMixture],
        n_components: int | Iterable[int] = (1, 2, 3, 4, 5),
        n_factors: str | int | Iterable[int] = "auto",
        constraints: str | Iterable[str] = "all",
        criterion: str = "bic",
        n_jobs: int | None = None,
        verbose: int | None = None,
    ) -> None:
        self._store_parameters(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        estimators = np.ravel([self.estimator])
        takes_kinds = all(getattr(estimator, "_takes_kinds", False) for estimator in estimators)
        tags.input_tags.string = tags.input_tags.categorical = takes_kinds
        return tags

    def _tasks(self) -> dict[Task, BaseMixture]:
        """Check the parameters, and return the search's tasks, each with its unfitted estimator."""
        criterion = _options.check_choice("criterion", self.criterion, CRITERIA)
        components = _options.check_integers("n_components", self.n_components)
        factors = None
        if not _options.is_auto("n_factors", self.n_factors):
            factors = _options.check_integers("n_factors", self.n_factors, lowest=0)
        requested = {
            _options.check_choice("constraints", letters, ("all", *CONSTRAINTS, COMMON))
            for letters in _options.check_list("constraints", self.constraints)
        }
        constraints = [letters for letters in CONSTRAINTS if requested & {letters, "all"}]
        constraints += [COMMON] if COMMON in requested else []
        estimators = _options.check_list("estimator", self.estimator)
        if len(estimators) * len(components) * len(factors or [1]) * len(constraints) > MAX_MODELS:
            raise ValueError(f"The search has more models than the limit of {MAX_MODELS:,}.")
        tasks = {}
        for position, estimator in enumerate(estimators):
            if not isinstance(estimator, BaseMixture):
                raise ValueError(f"estimator must be an msdbfa mixture; got {estimator!r}.")
            settings = estimator._settings()
            if settings.init == "given":
                raise ValueError("In a search, the estimator's init must be 'auto' or 'kmeans'.")
            template = clone(estimator)
            letters = constraints if isinstance(estimator, FactorMixture) else None
            n_factors = factors if hasattr(estimator, "n_factors") else None
            for G in components:
                make_model = _ModelMaker(template, G, settings)
                task = Task(
                    template._name, G, make_model, settings, n_factors, letters, criterion, position
                )
                tasks[task] = template
        if len({template._takes_matrices for template in tasks.values()}) > 1:
            raise ValueError("A search takes MatrixMixture or the other estimators, but not both.")
        return tasks

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        *,
        labels: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the grid of models. The arguments are those of :meth:`MSDBFA.fit`.

        If this fails or is interrupted, any earlier search is unchanged.
        """
        tasks = self._tasks()
        n_jobs = _options.check_n_jobs(self.n_jobs)
        verbose = _options.check_verbose(self.verbose)
        with progress(verbose, "ModelSearch", "G", len(tasks)) as report_tasks:
            data = _read_for_all(list(tasks.values()), X, RowMetadata(sample_weight, labels))
            partitions = StartingPartitions(data, is_thorough=True)
            entries = search_tasks(list(tasks), partitions, n_jobs, report_tasks)
            results, assessment = confirm_winner(entries, self.criterion, partitions)
        task, entry = entries[results["rank"].argmin()]
        if entry.solution is None:
            raise FitError(f"No model could be fitted. The first failed because: {entry.error}")
        best = _with_choices(tasks[task], task.n_components, entry.n_factors, entry.constraints)
        best._set_fit(entry.solution, with_artefact_warnings(data), assessment)
        cautions = (*best.fit_report_.cautions, *edge_cautions(results, task, data))
        if fewer := [t.n_components for t in tasks if t.n_components < task.n_components]:
            cautions += tuple(caution_about_binary_columns(best, data.table, max(fewer)))
        best.fit_report_ = replace(best.fit_report_, cautions=cautions)
        warn_about_fit(type(best).__name__, best._fitted_model(), entry.solution)
        draft = self._unfitted_copy()
        leaders = measure_leaders(entries, results, data)._asdict()
        draft._restore({"best_estimator_": best, "results_": results, "leaders": leaders})
        self.__dict__ = draft.__dict__
        return self

    def _fit_state(self) -> Tree:
        results = {name: np.asarray(column) for name, column in self.results_.items()}
        leaders = None if self._leaders is None else self._leaders._asdict()
        return {"best_estimator_": self.best_estimator_, "results_": results, "leaders": leaders}

    def _restore(self, state: Tree) -> None:
        self.best_estimator_ = state["best_estimator_"]
        self.results_ = ResultTable(state["results_"])
        self._leaders = None if state["leaders"] is None else Leaders(**state["leaders"])
        self.best_index_ = int(self.results_["rank"].argmin())
        self._set_header(self.best_estimator_._header)

    def _check_consistent(self) -> None:
        self.best_estimator_._check_consistent()

    def _final_mixture(self) -> BaseMixture:
        check_is_fitted(self)
        return self.best_estimator_

    def _fitted_model(self) -> FittedMixture:
        return self._final_mixture()._fitted_model()

    @property
    def _matrix_shape(self) -> tuple[int, int] | None:
        return self._final_mixture()._matrix_shape

    def _read(self, X: Any, metadata: RowMetadata, as_fitted: bool) -> Table:
        return self._final_mixture()._read(X, metadata, as_fitted)

    labels_ = _winners_attribute("labels_")
    weights_ = _winners_attribute("weights_")
    means_ = _winners_attribute("means_")
    covariances_ = _winners_attribute("covariances_")
    level_probabilities_ = _winners_attribute("level_probabilities_")
    feature_importances_ = _winners_attribute("feature_importances_")

    @property
    def best_params_(self) -> dict[str, Any]:
        """The winner's values of the searched parameters."""
        parameters = self._final_mixture().get_params()
        searched = ("n_components", "n_factors", "constraints")
        return {name: parameters[name] for name in searched if name in parameters}

    # The winner itself answers, since users may refit it or override its methods in a subclass.
    predict = _winners_method(BaseMixture.predict)
    predict_proba = _winners_method(BaseMixture.predict_proba)
    score_samples = _winners_method(BaseMixture.score_samples)
    tail_probability = _winners_method(BaseMixture.tail_probability)
    score = _winners_method(BaseMixture.score)
    bic = _winners_method(BaseMixture.bic)
    aic = _winners_method(BaseMixture.aic)
    icl = _winners_method(BaseMixture.icl)
    impute = _winners_method(BaseMixture.impute)
    sample = _winners_method(BaseMixture.sample)
    marginal = _winners_method(BaseMixture.marginal)
    conditional = _winners_method(BaseMixture.conditional)
    profile = _winners_method(BaseMixture.profile)
    get_feature_names_out = _winners_method(FactorMixture.get_feature_names_out)

    def summary(self) -> str:
        """Return the leading models and the winner's report, as text to print."""
        winners_report = self._final_mixture().summary()
        return summarise_search(self.results_, self.criterion, winners_report)

    def _leading_estimator(self, table: ResultTable, row: int, G: int) -> BaseMixture:
        """Return the unfitted model of one row of ``by_components``, but with G components."""
        assert self._leaders is not None
        template = _options.check_list("estimator", self.estimator)[self._leaders.estimator[row]]
        q, letters = int(table["n_factors"][row]), str(table["constraints"][row])
        # Only a factor mixture has constraints. For another, 0 says that no number was chosen.
        return _with_choices(template, G, q if letters else q or None, letters or None)

    def _check_can_be_tested(self, X: Any, sample_weight: Any) -> None:
        """Refuse to test the numbers of components on any rows but those of the fit."""
        if self._leaders is None:
            raise ValueError("This search was stored by an older release. Fit it again to test it.")
        if np.isscalar(X):
            raise ValueError(f"bootstrap must be the rows of the fit, X; got {X!r}.")
        found = self._final_mixture()._likelihood_totals(X, sample_weight)[0][:2]
        fitted = self._fitted_model().totals[:2]
        if np.abs(found - fitted).max() > 2 * MAX_ERROR_PER_ROW * fitted[1]:
            raise ValueError(
                "The log-likelihood of bootstrap is not that of the fit. Pass the rows and the "
                "sample_weight of the fit, which must have had no known labels."
            )

    def by_components(
        self,
        *,
        bootstrap: ArrayLike | None = None,
        n_resamples: int = 99,
        sample_weight: ArrayLike | None = None,
        random_state: Any = None,
    ) -> ResultTable:
        """Return the fit table of a paper: the best model for each number of components.

        Parameters
        ----------
        bootstrap : array-like of shape (n_samples, n_features), optional
            The rows of the fit, to add the bootstrap likelihood ratio test as the columns
            ``likelihood_ratio`` and ``pvalue``. A row tests the model of the row before it against
            that same model with its own number of components, so the first row has NaN.
        n_resamples, sample_weight, random_state
            For that test, as in :func:`msdbfa.inference.likelihood_ratio_test`.

        Returns
        -------
        dict of ndarray
            A table that has ``to_pandas()``. Its ``n_components``, ``estimator``, ``n_factors``,
            ``constraints``, ``log_likelihood``, ``n_parameters``, ``aic``, ``bic``, ``icl``,
            ``converged`` and ``spurious`` are those of ``results_``. ``sabic`` is Sclove's BIC,
            which has (n + 2) / 24 for the n rows, and ``caic`` is the consistent AIC. ``entropy``
            is the relative entropy, from 0 to 1, or NaN for one component. With each row in its
            most probable component, ``smallest_class`` is the least proportion of the rows in one,
            and ``min_posterior`` is the least mean probability of one among its own rows. A search
            that was stored before release 0.4.0 has NaN for these last three.
        """
        n_rows = self._fitted_model().n_samples_seen
        table = components_table(self.results_, self._leaders, n_rows)
        if bootstrap is None:
            return table
        self._check_can_be_tested(bootstrap, sample_weight)
        options = n_resamples, sample_weight, random_state, self.n_jobs, self.verbose
        tests = [(np.nan, np.nan)]
        for row, counts in enumerate(pairwise(table["n_components"].tolist())):
            null, alternative = (self._leading_estimator(table, row, G) for G in counts)
            test = bootstrap_test(null, alternative, bootstrap, *options)
            tests.append((test.statistic, test.pvalue))
        table["likelihood_ratio"], table["pvalue"] = np.transpose(tests)
        return table

    def transform(self, X: ArrayLike) -> Floats:
        """Return the winner's factor scores."""
        return self._final_mixture()._map_rows(X, self._fitted_model().factor_scores)


# scikit-learn wraps these methods as it makes the class, and would drop an available_if decorator.
for _name in ("transform", "fit_transform"):
    setattr(ModelSearch, _name, available_if(_best_has_factors)(getattr(ModelSearch, _name)))

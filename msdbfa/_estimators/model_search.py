"""Choose the estimator, the components, the factors and the constraints by a criterion."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.dataset import prepare
from msdbfa._data.reading import Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._errors import FitError
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._estimators.factor_mixture import FactorMixture
from msdbfa._estimators.fit_warnings import warn_about_fit
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._fit.fitted_model import FittedMixture
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._io.archive import Tree
from msdbfa._model.criteria import CRITERIA
from msdbfa._model.model import CONSTRAINTS, Model
from msdbfa._preprocess.artefacts import with_artefact_warnings
from msdbfa._progress import progress
from msdbfa._report.mixture_summary import summarise_search
from msdbfa._search.entry import Task
from msdbfa._search.grid import search_tasks
from msdbfa._search.results import confirm_winner, edge_cautions
from msdbfa._typing import Floats, Ints

MAX_MODELS = _options.MAX_LIST_LENGTH


def _best_has_factors(search: ModelSearch) -> bool:
    if hasattr(search, "best_estimator_"):
        return hasattr(search.best_estimator_, "transform")
    return any(
        hasattr(one, "transform") for one in _options.check_list("estimator", search.estimator)
    )


def _with_choices(template: BaseMixture, G: int, q: int | None, letters: str | None) -> BaseMixture:
    """Return an unfitted copy with G components, and with q and the constraints unless None."""
    estimator = template._unfitted_copy()
    estimator.n_components = G
    if q is not None:
        estimator.__dict__.update(n_factors=q)
    if letters is not None:
        estimator.__dict__.update(constraints=letters)
    return estimator


def _read_for_all(templates: list[BaseMixture], X: ArrayLike, metadata: RowMetadata) -> Table:
    """Read X once for all the estimators, since criteria compare only on the same data."""
    with_kinds = [one for one in templates if one._takes_kinds]
    if len({repr(one._column_spec().checked()) for one in with_kinds}) > 1:
        raise ValueError("The estimators of a search must have the same column_kinds and limits.")
    table = (with_kinds or templates)[0]._read(X, metadata, as_fitted=False)
    for template in templates:
        template._check_kinds(table.header)
    return table


@dataclass(frozen=True)
class _ModelMaker:
    """Makes the model of one estimator with G components, given its factors and constraints."""

    template: BaseMixture
    G: int
    settings: Settings

    def __call__(self, q: int | None, letters: str | None, partitions: StartingPartitions) -> Model:
        estimator = _with_choices(self.template, self.G, q, letters)
        try:
            model = estimator._model_of(partitions.data.table)
        except ValueError as error:  # a parameter that does not suit this table
            raise FitError(str(error)) from error
        model = estimator._complete_model(model, partitions, self.settings, None)[0]
        return model.of_columns(partitions.data.columns)


class ModelSearch(MetaEstimatorMixin, TransformerMixin, DensityMixin, Clusterer):
    """Fit a grid of mixtures, and keep the best by an information criterion.

    Every model is screened by short runs from the solutions of the others, and the leaders for each
    number of groups get a full fit. A fit that converged beats one that reached ``max_iter``, and
    one whose components all have enough rows beats one with a spurious component, whatever their
    criteria.

    Parameters
    ----------
    estimator : estimator or list of estimators
        Mixtures of this package. They keep all their parameters but the three searched.
    n_components : int or iterable of int, default=(1, 2, 3, 4, 5)
        The numbers of groups to try.
    n_factors : "auto", int or iterable of int, default="auto"
        The numbers of factors to try. For each number of groups and each constraint, "auto"
        raises q from 1, in growing steps, while the criterion improves. It keeps within
        (p - q)^2 > p + q, and on a large table within what takes about a minute. For a
        ``MatrixMixture`` a number is for both sides, and "auto" keeps its own ``n_factors``.
    constraints : "all", str or iterable of str, default="all"
        The constraints to try; "all" is the eight from "CCC" to "UUU".
    criterion : {"bic", "icl", "aic"}, default="bic"
        What to minimise.
    n_jobs : int, optional
        The number of joblib jobs. They share the threads, and the answer does not depend on it.
    verbose : int, optional
        1 shows a progress bar, and 0 never does. By default a long search shows one on a terminal
        or in a notebook.

    Attributes
    ----------
    best_estimator_ : estimator
        The winner, fitted.
    best_index_ : int
        Its row in ``results_``.
    best_params_ : dict
        Its values of the searched parameters.
    results_ : dict of ndarray
        Columns of equal length, one row for each model, ready for ``pandas.DataFrame``:
        ``estimator``, ``n_components``, ``n_factors`` (0 without factors), ``constraints``,
        ``bic``, ``icl``, ``aic``, ``log_likelihood``, ``objective`` (with the penalty),
        ``n_parameters``, ``n_iter``, ``converged``, ``spurious``, ``screened``, ``rank`` (1 is the
        winner), ``fit_time`` and ``error``. A model that is ``screened`` was dropped after short
        runs, so a full fit would score somewhat better. One that failed has NaN scores and its
        reason in ``error``.
    labels_ : ndarray of shape (n_samples,)
        The winner's ``labels_``.
    weights_, means_, covariances_ : ndarray
        The winner's, as in :class:`MSDBFA`.
    column_kinds_, limits_, levels_, level_probabilities_ : dict
        The winner's, as in :class:`MSDBFA`.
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
    _fitted_names = (*Clusterer._fitted_names, "best_estimator_", "results_", "best_index_")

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
        self._keep_parameters(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        takes_kinds = all(getattr(one, "_takes_kinds", False) for one in np.ravel([self.estimator]))
        tags.input_tags.string = tags.input_tags.categorical = takes_kinds
        return tags

    def _tasks(self) -> dict[Task, BaseMixture]:
        """Check the parameters, and return the search's tasks, each with its unfitted estimator."""
        criterion = _options.check_choice("criterion", self.criterion, CRITERIA)
        components = _options.check_integers("n_components", self.n_components)
        factors = None
        if isinstance(self.n_factors, str):
            _options.check_choice("n_factors", self.n_factors, ["auto"])
        else:
            factors = _options.check_integers("n_factors", self.n_factors)
        requested = {
            _options.check_choice("constraints", letters, ("all", *CONSTRAINTS))
            for letters in _options.check_list("constraints", self.constraints)
        }
        constraints = [letters for letters in CONSTRAINTS if requested & {letters, "all"}]
        estimators = _options.check_list("estimator", self.estimator)
        if len(estimators) * len(components) * len(factors or [1]) * len(constraints) > MAX_MODELS:
            raise ValueError(f"The search has more models than the limit of {MAX_MODELS:,}.")
        tasks = {}
        for estimator in estimators:
            if not isinstance(estimator, BaseMixture):
                raise ValueError(f"estimator must be an msdbfa mixture; got {estimator!r}.")
            settings = estimator._settings()
            if settings.init == "given":
                raise ValueError("In a search, the estimator's init must be 'auto' or 'kmeans'.")
            template, name = clone(estimator), estimator._name
            searched = constraints if isinstance(estimator, FactorMixture) else None
            factor_counts = factors if hasattr(estimator, "n_factors") else None
            for G in components:
                make_model = _ModelMaker(template, G, settings)
                tasks[Task(name, G, make_model, settings, factor_counts, searched, criterion)] = (
                    template
                )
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
        """Fit the grid. The arguments are those of the estimators' ``fit``.

        If this fails or is interrupted, an earlier search stays whole.
        """
        tasks, draft = self._tasks(), self._unfitted_copy()
        n_jobs = _options.check_n_jobs(self.n_jobs)
        verbose = _options.check_verbose(self.verbose)
        with progress(verbose, "ModelSearch", "G", len(tasks)) as report_tasks:
            data = prepare(
                _read_for_all(list(tasks.values()), X, RowMetadata(sample_weight, labels))
            )
            partitions = StartingPartitions(data)
            entries = search_tasks(list(tasks), partitions, n_jobs, report_tasks)
            results, assessment = confirm_winner(entries, self.criterion, partitions)
        task, entry = entries[results["rank"].argmin()]
        if entry.solution is None:
            raise FitError(f"No model could be fitted. The first failed because: {entry.error}")
        best = _with_choices(tasks[task], task.n_components, entry.n_factors, entry.constraints)
        best._adopt(entry.solution, with_artefact_warnings(data), assessment)
        cautions = (*best.fit_report_.cautions, *edge_cautions(results, task, data))
        best.fit_report_ = replace(best.fit_report_, cautions=cautions)
        warn_about_fit(type(best).__name__, best._fitted_model(), entry.solution)
        draft._restore({"best_estimator_": best, "results_": results})
        self.__dict__ = draft.__dict__
        return self

    def _fit_state(self) -> Tree:
        results = {name: np.asarray(column) for name, column in self.results_.items()}
        return {"best_estimator_": self.best_estimator_, "results_": results}

    def _restore(self, state: Tree) -> None:
        self.best_estimator_, self.results_ = state["best_estimator_"], state["results_"]
        self.best_index_ = int(self.results_["rank"].argmin())
        self._set_header(self.best_estimator_._header)

    def _check_usable(self) -> None:
        self.best_estimator_._check_usable()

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

    @property
    def weights_(self) -> Floats:
        """The winner's mixing weights."""
        return self._final_mixture().weights_

    @property
    def means_(self) -> Floats:
        """The means of the winner's components."""
        return self._final_mixture().means_

    @property
    def covariances_(self) -> Floats:
        """The covariance matrices of the winner's components."""
        return self._final_mixture().covariances_

    @property
    def level_probabilities_(self) -> dict[Any, Floats]:
        """The winner's probabilities of the levels of each nominal or ordinal column."""
        return self._final_mixture().level_probabilities_

    @property
    def feature_importances_(self) -> Floats:
        """How far each column alone tells the winner's components apart."""
        return self._final_mixture().feature_importances_

    @property
    def labels_(self) -> Ints:
        """The winner's ``labels_``."""
        return self._final_mixture().labels_

    @property
    def best_params_(self) -> dict[str, Any]:
        """The winner's values of the searched parameters."""
        parameters = self._final_mixture().get_params()
        return {
            k: parameters[k]
            for k in ("n_components", "n_factors", "constraints")
            if k in parameters
        }

    score = Clusterer.score  # in place of the empty method of DensityMixin

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the winner's BIC. Lower is better."""
        return self._final_mixture().bic(X, sample_weight)

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the winner's AIC. Lower is better."""
        return self._final_mixture().aic(X, sample_weight)

    def icl(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the winner's ICL. Lower is better."""
        return self._final_mixture().icl(X, sample_weight)

    def summary(self) -> str:
        """Return the leading models and the winner's report, as text to print."""
        winner = self._final_mixture().summary()
        return summarise_search(self.results_, self.criterion, winner)

    def transform(self, X: ArrayLike) -> Floats:
        """Return the winner's factor scores."""
        return self._map_rows(X, self._fitted_model().predictor.transform)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Any:
        """Return the names of the winner's factor scores."""
        return self._final_mixture().get_feature_names_out(input_features)


# scikit-learn wraps these two as it makes the class, and would drop a condition set before that.
for _name in ("transform", "fit_transform"):
    setattr(ModelSearch, _name, available_if(_best_has_factors)(getattr(ModelSearch, _name)))

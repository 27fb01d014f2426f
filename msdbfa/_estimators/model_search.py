"""Choose the estimator, the components, the factors and the constraints by a criterion."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import DensityMixin, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._data.dataset import prepare
from msdbfa._data.reading import Table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._errors import FitError
from msdbfa._estimators.shared.factor_mixture import FactorMixture
from msdbfa._estimators.shared.kinds import ReportsKinds, TakesKinds
from msdbfa._estimators.shared.mixture import BaseMixture
from msdbfa._estimators.shared.table_estimator import Clusterer
from msdbfa._fit.settings import Settings
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._io.archive import Tree
from msdbfa._model.criteria import CRITERIA
from msdbfa._model.frozen_law import FrozenLaw
from msdbfa._model.model import CONSTRAINTS, Model
from msdbfa._preprocess.artefacts import with_artefact_warnings
from msdbfa._progress import progress
from msdbfa._report.mixture_summary import summarise_search
from msdbfa._search.entry import Task
from msdbfa._search.grid import search_tasks
from msdbfa._search.results import confirm_winner, edge_cautions
from msdbfa._typing import Floats, Ints

MAX_MODELS = _options.MAX_LIST_LENGTH


def _best_has_factors(search: "ModelSearch") -> bool:
    if hasattr(search, "best_estimator_"):
        return hasattr(search.best_estimator_, "transform")
    return any(
        hasattr(one, "transform") for one in _options.check_list("estimator", search.estimator)
    )


def _with_choices(template: BaseMixture, G: int, q: int | None, letters: str | None) -> BaseMixture:
    """Return an unfitted copy with G components, and with q and the constraints unless None."""
    estimator = template._draft()
    estimator.n_components = G
    if q is not None:
        estimator.__dict__.update(n_factors=q)
    if letters is not None:
        estimator.__dict__.update(constraints=letters)
    return estimator


def _read_for_all(templates: list[BaseMixture], X: ArrayLike, metadata: RowMetadata) -> Table:
    """Read a table that all the estimators can take in one way, or their criteria would differ."""
    takers = [one for one in templates if isinstance(one, TakesKinds)]
    if len({repr(one._column_spec().checked()) for one in takers}) > 1:
        raise ValueError("The estimators of a search must have the same column_kinds and limits.")
    table = (takers or templates)[0]._read(X, metadata, as_fitted=False)
    for template in templates:
        template._check_kinds(table.header)
    return table


@dataclass(frozen=True)
class _ModelMaker:
    """Makes the models of one task, given what else the search chooses."""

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


class ModelSearch(MetaEstimatorMixin, TransformerMixin, DensityMixin, Clusterer, ReportsKinds):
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

    def _tasks(self) -> dict[Task, BaseMixture]:
        """Check the parameters, and return the jobs, each with its estimator."""
        criterion = _options.check_choice("criterion", self.criterion, CRITERIA)
        components = _options.check_integers("n_components", self.n_components)
        factors = None
        if isinstance(self.n_factors, str):
            _options.check_choice("n_factors", self.n_factors, ["auto"])
        else:
            factors = _options.check_integers("n_factors", self.n_factors)
        asked = {
            _options.check_choice("constraints", letters, ("all", *CONSTRAINTS))
            for letters in _options.check_list("constraints", self.constraints)
        }
        constraints = [letters for letters in CONSTRAINTS if asked & {letters, "all"}]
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
            own = factors if hasattr(estimator, "n_factors") else None
            for G in components:
                make_model = _ModelMaker(template, G, settings)
                tasks[Task(name, G, make_model, settings, own, searched, criterion)] = template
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
        tasks, draft = self._tasks(), self._draft()
        n_jobs = _options.check_n_jobs(self.n_jobs)
        shown = _options.check_verbose(self.verbose)
        with progress(shown, "ModelSearch", "G", len(tasks)) as report_tasks:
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
        best._warn_about(entry.solution)
        draft._restore({"best_estimator_": best, "results_": results})
        self.__dict__ = draft.__dict__
        return self

    def _fit_attributes(self) -> tuple[str, ...]:
        return ("best_estimator_", "results_", "best_index_", *super()._fit_attributes())

    def _fit_state(self) -> Tree:
        results = {name: np.asarray(column) for name, column in self.results_.items()}
        return {"best_estimator_": self.best_estimator_, "results_": results}

    def _restore(self, state: Tree) -> None:
        self.best_estimator_, self.results_ = state["best_estimator_"], state["results_"]
        self.results_.setdefault("screened", np.zeros(len(self.results_["rank"]), dtype=bool))
        self.best_index_ = int(self.results_["rank"].argmin())
        self._set_header(self.best_estimator_._header)

    def _best(self) -> Any:
        check_is_fitted(self)
        return self.best_estimator_

    @property
    def labels_(self) -> Ints:
        """The winner's ``labels_``."""
        return self._best().labels_

    def _level_probabilities(self) -> dict[int, Floats]:
        return self._best()._level_probabilities()

    @property
    def best_params_(self) -> dict[str, Any]:
        """The winner's values of the searched parameters."""
        parameters = self._best().get_params()
        return {
            k: parameters[k]
            for k in ("n_components", "n_factors", "constraints")
            if k in parameters
        }

    def predict(self, X: ArrayLike) -> Ints:
        """Return each row's most probable component under the winner."""
        return self._best().predict(X)

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the winner's membership probabilities."""
        return self._best().predict_proba(X)

    def score_samples(self, X: ArrayLike) -> Floats:
        """Return each row's log density under the winner."""
        return self._best().score_samples(X)

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the rows' mean log density under the winner."""
        return self._best().score(X, sample_weight=sample_weight)

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the winner's BIC. Lower is better."""
        return self._best().bic(X, sample_weight)

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the winner's AIC. Lower is better."""
        return self._best().aic(X, sample_weight)

    def icl(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the winner's ICL. Lower is better."""
        return self._best().icl(X, sample_weight)

    def tail_probability(self, X: ArrayLike) -> Floats:
        """Return the chance of a less likely row than each, under the winner."""
        return self._best().tail_probability(X)

    def impute(self, X: ArrayLike, *, draw: bool = False, random_state: Any = None) -> Any:
        """Return X with its missing values filled in by the winner."""
        return self._best().impute(X, draw=draw, random_state=random_state)

    def sample(
        self, n_samples: int = 1, *, random_state: Any = None, as_frame: bool = False
    ) -> tuple[Any, Ints]:
        """Draw rows, and their components, from the winner."""
        return self._best().sample(n_samples, random_state=random_state, as_frame=as_frame)

    @property
    def feature_importances_(self) -> Floats:
        """The winner's."""
        return self._best().feature_importances_

    def profile(self, X: ArrayLike, *, sample_weight: ArrayLike | None = None) -> dict[str, Any]:
        """Return what each of the winner's clusters is like."""
        return self._best().profile(X, sample_weight=sample_weight)

    def marginal(self, columns: Any) -> FrozenLaw:
        """Return the winner's law of some columns."""
        return self._best().marginal(columns)

    def conditional(self, values: Mapping[Any, Any]) -> FrozenLaw:
        """Return the winner's law of the other columns, given the values of some."""
        return self._best().conditional(values)

    def summary(self) -> str:
        """Return the leading models and the winner's report, as text to print."""
        check_is_fitted(self)
        return summarise_search(self.results_, self.criterion, self.best_estimator_._facts())

    def transform(self, X: ArrayLike) -> Floats:
        """Return the winner's factor scores."""
        return self._best()._factor_scores(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Any:
        """Return the names of the winner's factor scores."""
        return self._best().get_feature_names_out(input_features)


# scikit-learn wraps these two as it makes the class, and would drop a condition set before that.
for _name in ("transform", "fit_transform"):
    setattr(ModelSearch, _name, available_if(_best_has_factors)(getattr(ModelSearch, _name)))

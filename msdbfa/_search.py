"""Choose the estimator, the components, the factors and the constraints by a criterion."""

import copy
from collections.abc import Iterable, Sequence
from itertools import islice
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin, MetaEstimatorMixin, TransformerMixin, clone
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._base import BaseMixture
from msdbfa._factor_base import FactorMixture
from msdbfa._fit.data import Data, prepare
from msdbfa._fit.grid import Cell
from msdbfa._fit.model import CONSTRAINTS
from msdbfa._fit.rows import Rows
from msdbfa._inputs import as_rows, column_names
from msdbfa._progress import progress
from msdbfa._search_jobs import CRITERIA, Task, run_tasks, settle
from msdbfa._storage import archive
from msdbfa._storage.state import state_of
from msdbfa._storage.values import encode
from msdbfa._summary import summarise_search
from msdbfa._typing import Floats, Ints

MAX_CELLS = 100_000
_COLUMN_ATTRIBUTES = ("n_features_in_", "feature_names_in_")


def _listed(name: str, value: Any) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        return [value]
    values = list(islice(value, MAX_CELLS + 1))
    if not values:
        raise ValueError(f"{name} must not be empty.")
    return values


def _integers(name: str, value: Any) -> list[int]:
    return sorted({_options.check_integer(name, one, 1) for one in _listed(name, value)})


def _best_has_factors(search: "ModelSearch") -> bool:
    if hasattr(search, "best_estimator_"):
        return isinstance(search.best_estimator_, FactorMixture)
    return any(isinstance(one, FactorMixture) for one in _listed("estimator", search.estimator))


class ModelSearch(MetaEstimatorMixin, TransformerMixin, DensityMixin, BaseEstimator):
    """Fit a grid of mixtures, and keep the best by an information criterion.

    A fit that converged beats one that did not, and one whose components all have enough rows
    beats one with a spurious component, whatever their criteria.

    Parameters
    ----------
    estimator : estimator or list of estimators
        Mixtures of this package. They keep all their parameters but the three searched.
    n_components : int or iterable of int, default=(1, 2, 3, 4, 5)
        The numbers of groups to try.
    n_factors : "auto", int or iterable of int, default="auto"
        The numbers of factors to try. For each number of groups and each constraint, "auto"
        raises q from 1 while the criterion improves, within (p - q)^2 > p + q.
    constraints : "all", str or iterable of str, default="all"
        The constraints to try; "all" is the eight from "CCC" to "UUU".
    criterion : {"bic", "icl", "aic"}, default="bic"
        What to minimise.
    n_jobs : int, optional
        The number of joblib jobs. They share the threads, and the answer does not depend on it.
    verbose : int, default=0
        1 shows a progress bar.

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
        ``n_parameters``, ``n_iter``, ``converged``, ``spurious``, ``rank`` (1 is the winner),
        ``fit_time`` and ``error``. A model that failed has NaN scores and its reason in ``error``.
    labels_ : ndarray of shape (n_samples,)
        The winner's ``labels_``.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The column names, if X had any.
    """

    def __init__(
        self,
        estimator: BaseMixture | Sequence[BaseMixture],
        n_components: int | Iterable[int] = (1, 2, 3, 4, 5),
        n_factors: str | int | Iterable[int] = "auto",
        constraints: str | Iterable[str] = "all",
        criterion: str = "bic",
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.n_components = n_components
        self.n_factors = n_factors
        self.constraints = constraints
        self.criterion = criterion
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _tasks(self) -> list[Task]:
        """Check the parameters, and return the jobs."""
        criterion = _options.check_choice("criterion", self.criterion, CRITERIA)
        components = _integers("n_components", self.n_components)
        factors = None
        if isinstance(self.n_factors, str):
            _options.check_choice("n_factors", self.n_factors, ["auto"])
        else:
            factors = _integers("n_factors", self.n_factors)
        asked = {
            _options.check_choice("constraints", letters, ("all", *CONSTRAINTS))
            for letters in _listed("constraints", self.constraints)
        }
        # In this order a constraint comes after all that are nested in it.
        constraints = [letters for letters in CONSTRAINTS if asked & {letters, "all"}]
        estimators = _listed("estimator", self.estimator)
        if len(estimators) * len(components) * len(factors or [1]) * len(constraints) > MAX_CELLS:
            raise ValueError(f"The search has more models than the limit of {MAX_CELLS:,}.")
        tasks = []
        for estimator in estimators:
            if not isinstance(estimator, BaseMixture):
                raise ValueError(f"estimator must be an msdbfa mixture; got {estimator!r}.")
            settings = estimator._settings()
            if settings.init == "given":
                raise ValueError("In a search, the estimator's init must be 'auto' or 'kmeans'.")
            tasks += [
                Task(clone(estimator), G, settings, factors, constraints, criterion)
                for G in components
            ]
        return tasks

    def _run(self, tasks: list[Task], data: Data, rows: Rows) -> list[tuple[Task, Cell]]:
        n_jobs = None if self.n_jobs is None else _options.check_n_jobs(self.n_jobs)
        verbose = _options.check_verbose(self.verbose)
        # The larger mixtures go first, so that no worker is left with one at the end.
        order, done = sorted(range(len(tasks)), key=lambda k: -tasks[k].n_components), {}
        with progress(verbose, "ModelSearch", "G", len(tasks)) as on_task:
            results = run_tasks([tasks[k] for k in order], data, rows, n_jobs)
            for k, cells in zip(order, results, strict=True):
                done[k] = cells
                on_task()
        return [(task, cell) for k, task in enumerate(tasks) for cell in done[k]]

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
        tasks, draft = self._tasks(), copy.copy(self)
        draft.__dict__.pop("feature_names_in_", None)
        rows = as_rows(draft, X, reset=True, labels=labels, sample_weight=sample_weight)
        data = prepare(rows, column_names(draft))
        table = self._run(tasks, data, rows)
        results = settle(table, self.criterion, data, rows)
        task, cell = table[results["rank"].argmin()]
        if cell.model is None or cell.solution is None:
            raise ValueError(f"No model could be fitted. The first failed because: {cell.error}")
        best = task.estimator(cell.n_factors, cell.constraints)
        best.__dict__.update({k: v for k, v in vars(draft).items() if k in _COLUMN_ATTRIBUTES})
        best._adopt(cell.model, cell.solution, data, rows)
        best._warn_about(cell.solution)
        draft._adopt(best, results)
        self.__dict__ = draft.__dict__
        return self

    def _adopt(self, best: BaseMixture, results: dict[str, Any]) -> None:
        """Set the fitted attributes."""
        self.best_estimator_, self.results_ = best, results
        self.best_index_ = int(results["rank"].argmin())
        self.__dict__.update({k: v for k, v in vars(best).items() if k in _COLUMN_ATTRIBUTES})

    def _best(self) -> Any:
        check_is_fitted(self)
        return self.best_estimator_

    @property
    def labels_(self) -> Ints:
        """The winner's ``labels_``."""
        return self._best().labels_

    @property
    def best_params_(self) -> dict[str, Any]:
        """The winner's values of the searched parameters."""
        parameters = self._best().get_params()
        return {
            k: parameters[k]
            for k in ("n_components", "n_factors", "constraints")
            if k in parameters
        }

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

    def impute(self, X: ArrayLike) -> Any:
        """Return X with its missing values filled in by the winner."""
        return self._best().impute(X)

    def sample(self, n_samples: int = 1, *, random_state: Any = None) -> tuple[Floats, Ints]:
        """Draw rows, and their components, from the winner."""
        return self._best().sample(n_samples, random_state=random_state)

    def summary(self) -> str:
        """Return the leading models and the winner's report, as text to print."""
        check_is_fitted(self)
        return summarise_search(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the search, its results and its winner to a file that :func:`msdbfa.load` reads."""
        header, arrays = state_of(self._best())
        header |= {"search": encode(self), "results": list(self.results_)}
        arrays |= {f"results_{name}": np.asarray(v) for name, v in self.results_.items()}
        archive.write(path, header, arrays)

    @available_if(_best_has_factors)
    def transform(self, X: ArrayLike) -> Floats:
        """Return the winner's factor scores."""
        return self._best()._factor_scores(X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Any:
        """Return the names of the winner's factor scores."""
        return self._best().get_feature_names_out(input_features)

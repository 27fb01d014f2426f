"""Classification by mixtures."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax, logsumexp
from sklearn.base import ClassifierMixin, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._data.columns import describe_unused
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.rows import Block
from msdbfa._data.targets import encode_targets
from msdbfa._data.vectors import Vectors
from msdbfa._estimators.mtfa import MTFA
from msdbfa._estimators.shared.mixture import BaseMixture
from msdbfa._estimators.shared.table_estimator import TableEstimator
from msdbfa._estimators.view import View
from msdbfa._fit import driver
from msdbfa._fit.given_groups import fit_to_classes
from msdbfa._fit.limits import check_size
from msdbfa._fit.problem import Problem
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._io.archive import Tree
from msdbfa._io.progress import progress
from msdbfa._model.prediction import Predictor
from msdbfa._selection import stacking
from msdbfa._selection.consensus.sample import evenly_spaced_rows
from msdbfa._selection.parallel import TaskRunner, ThreadPool
from msdbfa._selection.transforms import Transform
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn

MEMBER_TOL = 0.3  # a default member is wanted only for its classes, which have settled by then
PRIORS_SUM = 1e-6  # how far from 1 the priors may sum
_ARRAYS = ("priors_", "estimator_weights_", "temperatures_", "component_classes_", "_shift")


@dataclass(frozen=True)
class _Posterior:
    """The weighted mean of the members' class probabilities, moved to the user's priors."""

    members: list[tuple[Transform | None, Predictor, float, float]]
    classes: Ints
    shift: Floats

    def log_proba(self, X: Floats) -> Floats:
        terms = []
        for view, predictor, weight, temperature in self.members:
            log_joint = predictor.log_joint(view.apply(X) if view else X, for_memberships=True)
            own = stacking.class_log_joint(log_joint, self.classes) / temperature
            terms.append(np.log(weight) + log_softmax(own, axis=1))
        return log_softmax(logsumexp(terms, axis=0) + self.shift, axis=1)

    def proba(self, X: Floats) -> Floats:
        return np.exp(self.log_proba(X))

    def predict(self, names: Any, X: Floats) -> Any:
        return names[self.log_proba(X).argmax(axis=1)]


def _fit_member(mixture: Any, data: Dataset, block: Block, classes: Ints, pool: ThreadPool) -> Any:
    """Fit an unfitted mixture, given some of its rows labelled with their components."""
    settings, model = mixture._settings(), mixture._model_of(data.table)
    check_size(model, data.n_variables, settings.algorithm)
    block = data.columns.standardise(block)
    labelled = Partitions(data.of_rows(block))
    model = mixture._complete_model(model, labelled, settings, pool.check_cancelled)[0]
    problem = Problem.of(model, data, settings, pool.check_cancelled)
    if len(classes) == classes.max() + 1:
        solution = driver.fit(problem, driver.Plan(Partitions(data)))
    else:
        solution = fit_to_classes(problem, block, classes)
    totals = np.array([solution.history[-1] + model.penalty(solution.parameters), data.size, 0.0])
    mixture._adopt(solution, data, (totals, np.empty(0, dtype=np.intp)), by_user=False)
    return mixture


class MixtureClassifier(ClassifierMixin, TableEstimator):
    """A classifier in which each class is one or more components of a mixture.

    By default it averages t factor mixtures of many sizes, on the raw columns and on power
    transforms of them. Cross-validation sets their weights, and tempers their probabilities. It
    takes raw columns with missing values, and also learns from rows without a label.

    Parameters
    ----------
    estimator : mixture, optional
        One mixture to use alone, such as ``MSDBFA(n_factors=2)``. Its ``n_components`` is ignored.
    n_components : int, sequence of int, dict or "auto", default=1
        The components of each class: one number, or one for each class in sorted order or by
        name. "auto" chooses up to four by BIC.
    priors : array-like of shape (n_classes,), optional
        The classes' shares among the rows to be predicted. The default is those in the fit.
    n_jobs : int, optional
        The number of joblib jobs. They share the threads, and the answer does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the starts.
    n_threads : int, optional
        The number of threads. The default is OpenMP's limit. Results do not depend on it.
    verbose : int, optional
        1 shows a progress bar, and 0 never does. By default a long fit shows one on a terminal or
        in a notebook.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    priors_ : ndarray of shape (n_classes,)
        Their shares.
    component_classes_ : ndarray of int
        The place in ``classes_`` of each component of the mixtures.
    estimators_ : list
        The fitted mixtures, each in a pipeline after its view if it has one. They keep no
        ``labels_``.
    estimator_weights_, temperatures_ : ndarray
        Each one's weight, and what its log posterior is divided by.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The column names, if X had any.
    """

    estimator: BaseMixture | None
    n_components: Any
    priors: ArrayLike | None
    n_jobs: int | None
    random_state: Any
    n_threads: int | None
    verbose: int | None
    estimator_weights_: Floats
    temperatures_: Floats
    component_classes_: Ints
    _shift: Floats  # the log of the user's priors over the fit's

    def __init__(
        self,
        estimator: BaseMixture | None = None,
        *,
        n_components: Any = 1,
        priors: ArrayLike | None = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int | None = None,
    ) -> None:
        self._keep_parameters(locals())

    def _counts(self, names: Any, block: Block) -> list[int] | None:
        """Check the components of each class, and return them unless they are "auto"."""
        asked = self.n_components
        if isinstance(asked, str):
            _options.check_choice("n_components", asked, ["auto"])
            return None
        if isinstance(asked, Mapping):
            for name in set(asked) - set(names.tolist()):
                raise ValueError(f"n_components names {name!r}, which is not a class of y.")
            asked = [asked.get(name, 1) for name in names.tolist()]
        counts = [
            _options.check_integer("n_components", k, 1)
            for k in _options.check_list("n_components", asked)
        ]
        counts *= len(names) if np.ndim(asked) == 0 else 1
        if len(counts) != len(names):
            raise ValueError(f"n_components has {len(counts)} numbers for {len(names)} classes.")
        for name, k, n in zip(
            names.tolist(), counts, np.bincount(block.row_labels, minlength=len(names)), strict=True
        ):
            if k > n:
                raise ValueError(
                    f"Class {name!r} has {n} distinct rows, too few for n_components={k}."
                )
        return counts

    def _checked_priors(self, n_classes: int) -> Floats | None:
        if self.priors is None:
            return None
        priors = np.asarray(self.priors, dtype=float)
        if (
            priors.shape != (n_classes,)
            or (priors < 0).any()
            or not abs(priors.sum() - 1) < PRIORS_SUM
        ):
            raise ValueError(
                f"priors must be {n_classes} shares that sum to 1; got {self.priors!r}."
            )
        return priors

    def _template(self) -> Any:
        if not isinstance(self.estimator, BaseMixture | None):
            raise ValueError(
                f"estimator must be None or an msdbfa mixture; got {self.estimator!r}."
            )
        template = clone(self.estimator or MTFA(tol=MEMBER_TOL))
        if not isinstance(template.init, str):
            raise ValueError("In a classifier, the estimator's init must be 'auto' or 'kmeans'.")
        own = {"random_state": self.random_state, "n_threads": self.n_threads}
        template.set_params(**{name: value for name, value in own.items() if value is not None})
        return template.set_params(random_state=_options.draw_seed(template.random_state))

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the classes. If this fails or is interrupted, an earlier fit stays whole.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Rows in any units, with NaN for missing values.
        y : array-like of shape (n_samples,)
            The classes, with -1 for a row whose class is unknown. Where y holds only -1 and one
            other number, those are two classes.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        self
        """
        template, draft, shown = (
            self._template(),
            self._draft(),
            _options.check_verbose(self.verbose),
        )
        n_jobs = _options.check_n_jobs(self.n_jobs)
        settings, (names, labels) = template._settings(), encode_targets(y, sample_weight)
        priors = self._checked_priors(len(names))
        with (
            progress(shown, "MixtureClassifier", "mixtures") as on_tasks,
            default_threads(resolve_threads(settings.n_threads)),
        ):
            data = prepare(template._read(X, Vectors(sample_weight, labels), as_fitted=False))
            block = evenly_spaced_rows(data, labelled_only=True)
            counts = self._counts(names, block)
            seen = [Transform(data.columns)] if self.estimator else stacking.transforms_for(data)
            datasets = [
                data if view.is_raw else prepare(view.of_table(data.table)) for view in seen
            ]
            k = min(1, len(seen) - 1)  # the view that is nearest to symmetric groups
            rows = datasets[k].columns.standardise(seen[k].of_block(block))
            groups, classes = stacking.components_within(datasets[k], rows, counts, settings.seed)
            block, pool = block._replace(labels=groups), ThreadPool(resolve_threads())
            members = [stacking.Member(0, template._model_of(data.table))]
            if self.estimator is None:
                run = TaskRunner(n_jobs, pool, on_tasks)
                members = stacking.choose_members(
                    seen, datasets, block, classes, settings.seed, run
                )

            def fit_member(member: stacking.Member) -> Any:
                mixture, view = (
                    clone(template).set_params(n_components=len(classes)),
                    member.transform,
                )
                if self.estimator is None:
                    mixture.set_params(
                        n_factors=member.model.n_factors, constraints=member.model.constraints
                    )
                return _fit_member(
                    mixture, datasets[view], seen[view].of_block(block), classes, pool
                )

            mixtures = (pool if data.is_small else pool.serial()).map(fit_member, members)
        weights = np.array([member.weight for member in members])
        shares = np.bincount(classes, weights @ [mixture.weights_ for mixture in mixtures])
        with np.errstate(divide="ignore"):
            shift = np.zeros(len(names)) if priors is None else np.log(priors / shares)
        steps = [View._of(view, data.table.header) for view in seen]
        draft._restore(
            {
                "classes_": names,
                "priors_": shares if priors is None else priors,
                "estimator_weights_": weights,
                "temperatures_": np.array([member.temperature for member in members]),
                "component_classes_": classes,
                "_shift": shift,
                "members": {
                    str(k): {"view": steps[member.transform], "mixture": mixture}
                    for k, (member, mixture) in enumerate(zip(members, mixtures, strict=True))
                },
            }
        )
        for caution in filter(
            None, [describe_unused(data.columns, data.table.header), *data.cautions]
        ):
            warn(caution)
        self.__dict__ = draft.__dict__
        return self

    def _fit_attributes(self) -> tuple[str, ...]:
        return ("estimators_", "classes_", *_ARRAYS, *super()._fit_attributes())

    def _members(self) -> list[tuple[Any, Any]]:
        """Return each member's view, if it has one, and its mixture."""
        check_is_fitted(self)
        return [
            (one[0], one[1]) if isinstance(one, Pipeline) else (None, one)
            for one in self.estimators_
        ]

    def _fit_state(self) -> Tree:
        members = {str(k): {"view": a, "mixture": b} for k, (a, b) in enumerate(self._members())}
        names = self.classes_.tolist() if self.classes_.dtype == object else self.classes_
        return {name: getattr(self, name) for name in _ARRAYS} | {
            "classes_": names,
            "members": members,
        }

    def _restore(self, state: Tree) -> None:
        names, members = state["classes_"], list(state["members"].values())
        self.classes_ = np.array(names, dtype=object) if isinstance(names, list) else names
        self.estimators_ = [View._before(member["view"], member["mixture"]) for member in members]
        for name in _ARRAYS:
            setattr(self, name, np.asarray(state[name]))
        self._set_header((members[0]["view"] or members[0]["mixture"])._header)

    def _posterior(self) -> _Posterior:
        members = zip(self._members(), self.estimator_weights_, self.temperatures_, strict=True)
        parts = [
            (step and step._transform, mixture._predictor(), w, t)
            for (step, mixture), w, t in members
        ]
        return _Posterior(parts, self.component_classes_, self._shift)

    def _flattened(self, X: ArrayLike) -> Any:
        return self._members()[0][1]._flattened(X)

    def predict(self, X: ArrayLike) -> Any:
        """Return each row's most probable class. Dask input gives a lazy result."""
        return self._map_rows(self._flattened(X), partial(self._posterior().predict, self.classes_))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the (n_samples, n_classes) probabilities, in the order of ``classes_``."""
        return self._map_rows(self._flattened(X), self._posterior().proba)

    def predict_log_proba(self, X: ArrayLike) -> Floats:
        """Return their logarithms."""
        return self._map_rows(self._flattened(X), self._posterior().log_proba)

"""Classification by mixtures."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, clone
from sklearn.utils.validation import check_is_fitted

from msdbfa import _options
from msdbfa._classify import stacking
from msdbfa._classify.class_options import (
    caution_about_minus_one,
    checked_priors,
    component_counts,
)
from msdbfa._classify.ensemble import FittedMember, Posterior
from msdbfa._classify.subclasses import split_into_components
from msdbfa._core.threads import default_threads, resolve_threads
from msdbfa._data.class_labels import choose_classes
from msdbfa._data.columns import describe_unused_columns
from msdbfa._data.dataset import Dataset, prepare
from msdbfa._data.kinds import MIXED_MODELS, Kinds
from msdbfa._data.reading import read_table
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._data.subsample import stratified_sample
from msdbfa._estimators.base import TableEstimator, kind_parameters
from msdbfa._estimators.mixture import BaseMixture
from msdbfa._estimators.mtfa import MTFA
from msdbfa._estimators.view import View
from msdbfa._fit import driver
from msdbfa._fit.assessment import Assessment
from msdbfa._fit.fixed_labels import fit_to_classes
from msdbfa._fit.problem import Problem
from msdbfa._fit.size_checks import check_size
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._io.archive import Tree
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._preprocess.artefacts import Artefacts
from msdbfa._preprocess.transforms import Transform
from msdbfa._progress import progress
from msdbfa._report.level_proportions import level_proportions, sum_level_weights
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn

MEMBER_TOL = 0.3  # a default member is wanted only for its classes, which have settled by then
_ARRAYS = (
    "priors_",
    "estimator_weights_",
    "temperatures_",
    "component_classes_",
    "_shift",
    "_log_shares",
    "_share_powers",
    "_level_sums",
)

_COMPARED_ROWS = 1000  # more slow every model that is compared, and seldom change the choice


def _row_metadata(y: Any, sample_weight: Any) -> RowMetadata:
    if y is None:
        raise ValueError("MixtureClassifier requires y to be passed, but the target y is None.")
    return RowMetadata(sample_weight, y=y)


def _sum_by_class(block: Block, n_classes: int, kinds: Kinds) -> Floats:
    if not kinds:
        return np.empty((n_classes, 0))
    is_member = block.row_labels[:, None] == np.arange(n_classes)
    return sum_level_weights(block.X, is_member * block.row_weights[:, None], kinds)


def _fit_member(
    mixture: BaseMixture, data: Dataset, block: Block, classes: Ints, pool: ThreadPool
) -> BaseMixture:
    """Fit one of a classifier's mixtures to all the data, and return it.

    The data are labelled with their classes. The block has some of their rows, in the user's units,
    labelled with their components. ``classes`` holds the class of each component.
    """
    settings, model = mixture._settings(), mixture._model_of(data.table)
    check_size(model, data.n_variables, settings.algorithm)
    block = data.columns.standardise(block)
    labelled = StartingPartitions(data.of_rows(block))
    model = mixture._complete_model(model, labelled, settings, pool.check_cancelled)[0]
    problem = Problem.of(model, data, settings, pool.check_cancelled)
    if len(classes) == classes.max() + 1:
        solution = driver.fit(problem, driver.Plan(StartingPartitions(data)))
    else:
        solution = fit_to_classes(problem, block, classes)
    penalty = solution.model.penalty(solution.parameters)
    totals = np.array([solution.history[-1] + penalty, data.size, 0.0])
    unlabelled = Assessment(totals, np.empty(0, dtype=np.intp), np.empty(0))
    mixture._adopt(solution, data, unlabelled, by_user=False)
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
    priors : array-like, dict or series, optional
        The classes' shares among the rows to be predicted, in sorted order or by name. The default
        is those in the fit.
    column_kinds, limits
        As in :class:`MSDBFA`. If they are given, they take the place of the estimator's.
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
        The classes' prior probabilities.
    component_classes_ : ndarray of int
        The place in ``classes_`` of each component of the mixtures.
    estimators_ : list
        The fitted mixtures, each in a pipeline after its view if it has one. They keep no
        ``labels_``.
    estimator_weights_, temperatures_ : ndarray
        Each mixture's weight, and what its log densities are divided by.
    column_kinds_, limits_, levels_ : dict
        As in :class:`MSDBFA`.
    level_probabilities_ : dict of ndarray
        For each nominal or ordinal column, the shares of its levels in the rows of each class.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The column names, if X had any.
    """

    estimator: BaseMixture | None
    n_components: Any
    priors: Any
    n_jobs: int | None
    random_state: Any
    n_threads: int | None
    verbose: int | None
    estimator_weights_: Floats
    temperatures_: Floats
    component_classes_: Ints
    _shift: Floats  # the log of the given priors over the classes' proportions in the fit
    _log_shares: Floats  # the log of those proportions
    _doubt: float  # the weight that the proportions alone have, beside the mixtures
    _share_powers: Floats  # what each mixture multiplies the log proportions by
    _level_sums: Floats  # each class's summed weight on each level of each column
    _takes_kinds = True
    _fitted_names = (*TableEstimator._fitted_names, "estimators_", "classes_", "_doubt", *_ARRAYS)

    def __init__(
        self,
        estimator: BaseMixture | None = None,
        *,
        n_components: Any = 1,
        priors: Any = None,
        column_kinds: Any = "auto",
        limits: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        n_threads: int | None = None,
        verbose: int | None = None,
    ) -> None:
        self._keep_parameters(locals())

    def _template(self) -> BaseMixture:
        """Return the unfitted mixture that every member is a copy of."""
        if not isinstance(self.estimator, BaseMixture | None):
            raise ValueError(
                f"estimator must be None or an msdbfa mixture; got {self.estimator!r}."
            )
        template = clone(self.estimator or MTFA(tol=MEMBER_TOL))
        if not isinstance(template.init, str):
            raise ValueError("In a classifier, the estimator's init must be 'auto' or 'kmeans'.")
        overrides = {"random_state": self.random_state, "n_threads": self.n_threads}
        named, limited = self._column_spec().checked()
        if (named or limited) and not template._takes_kinds:
            raise ValueError(
                f"{template._name} has no column_kinds or limits; {MIXED_MODELS} take every kind."
            )
        overrides["column_kinds"] = self.column_kinds if named else None
        overrides["limits"] = self.limits if limited else None
        template.set_params(
            **{name: value for name, value in overrides.items() if value is not None}
        )
        return template.set_params(random_state=_options.draw_seed(template.random_state))

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the classes. If this fails or is interrupted, an earlier fit stays whole.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            Rows in any units, with NaN for missing values.
        y : array-like of shape (n_samples,)
            The classes, with -1 or a missing value for a row whose class is unknown. Where y holds
            only -1 and one other number, those are two classes.
        sample_weight : array-like of shape (n_samples,), optional
            How many times each row counts.

        Returns
        -------
        self
        """
        template = self._template()
        draft = self._unfitted_copy()
        verbose = _options.check_verbose(self.verbose)
        n_jobs = _options.check_n_jobs(self.n_jobs)
        with (
            progress(verbose, "MixtureClassifier", "mixtures") as report_tasks,
            default_threads(resolve_threads(template._settings().n_threads)),
        ):
            table = template._read(X, _row_metadata(y, sample_weight), as_fitted=False)
            names = choose_classes(table.label_values)
            if len(names) < 2:
                raise ValueError(
                    "y needs at least 2 classes with a weight above zero, "
                    f"but has {len(names)} class."
                )
            priors = checked_priors(self.priors, table.classes)
            # A member's labels are numbers of components, and not the user's names for them.
            data = prepare(replace(table, label_values=np.empty(0, dtype=object)))
            runner = TaskRunner(n_jobs, ThreadPool(resolve_threads()), report_tasks)
            state = self._fit_members(template, data, table.classes, runner)
            state["_level_sums"] = table.rows.total(_sum_by_class, len(names), table.header.kinds)
        proportions = np.exp(state["_log_shares"])
        with np.errstate(divide="ignore"):
            shift = np.zeros(len(names)) if priors is None else np.log(priors / proportions)
        priors = proportions if priors is None else priors
        draft._restore(state | {"classes_": names, "priors_": priors, "_shift": shift})
        cautions = [describe_unused_columns(data.columns, table.header), *data.cautions]
        cautions += Artefacts.of(data).cautions(were_mended=False)
        if len(names) < len(table.label_values):
            cautions.append(caution_about_minus_one(data, table.classes))
        for caution in filter(None, cautions):
            warn(caution)
        self.__dict__ = draft.__dict__
        return self

    def _fit_members(
        self, template: BaseMixture, data: Dataset, names: list[Any], runner: TaskRunner
    ) -> Tree:
        """Choose and fit the mixtures, and return their part of the stored state.

        The data are labelled with the indices of their classes among ``names``.
        """
        block = data.raw_subsample.take(data.raw_subsample.row_labels >= 0)
        block = block.take(stratified_sample(block.row_labels, _COMPARED_ROWS))
        seed = template._settings().seed
        n_rows = np.bincount(block.row_labels, minlength=len(names))
        counts = component_counts(self.n_components, names, n_rows)
        transforms = [Transform(data.columns)] if self.estimator else stacking.transforms_for(data)
        datasets = [(transform, transform.of_data(data)) for transform in transforms]
        transform, symmetric = datasets[min(1, len(datasets) - 1)]  # the most nearly symmetric
        rows = symmetric.columns.standardise(transform.of_block(block))
        groups, classes = split_into_components(symmetric, rows, counts, seed)
        block = block._replace(labels=groups)
        if self.estimator is None:
            members, doubt = stacking.choose_members(datasets, block, classes, seed, runner)
        else:
            members, doubt = [stacking.Member(0, template._model_of(data.table))], 0.0

        def fit_member(member: stacking.Member) -> BaseMixture:
            mixture, model = clone(template).set_params(n_components=len(classes)), member.model
            if self.estimator is None:
                mixture.set_params(n_factors=model.n_factors, constraints=model.constraints)
            transform, member_data = datasets[member.transform]
            if member_data.table.header.kinds or not transform.is_raw:
                mixture.set_params(
                    **kind_parameters(member_data.table.header, not transform.is_raw)
                )
            return _fit_member(
                mixture, member_data, transform.of_block(block), classes, runner.pool
            )

        mixtures = (runner.pool if data.is_small else runner.pool.serial()).map(fit_member, members)
        weights = np.array([member.weight for member in members])
        views = [View._of(transform, data.table.header) for transform in transforms]
        return {
            "estimator_weights_": weights,
            "temperatures_": np.array([member.temperature for member in members]),
            "component_classes_": classes,
            "_log_shares": np.log(np.bincount(classes, weights @ [m.weights_ for m in mixtures])),
            "_doubt": doubt,
            "_share_powers": np.array([member.share_power for member in members]),
            "members": {
                str(k): {"view": views[member.transform], "mixture": mixture}
                for k, (member, mixture) in enumerate(zip(members, mixtures, strict=True))
            },
        }

    def _members(self) -> list[tuple[View | None, BaseMixture]]:
        """Return each member's view, if it has one, and its mixture."""
        check_is_fitted(self)
        return [View._split(estimator) for estimator in self.estimators_]

    def _fit_state(self) -> Tree:
        members = {
            str(k): {"view": view, "mixture": mixture}
            for k, (view, mixture) in enumerate(self._members())
        }
        names = self.classes_.tolist() if self.classes_.dtype == object else self.classes_
        return {name: getattr(self, name) for name in _ARRAYS} | {
            "classes_": names,
            "_doubt": self._doubt,
            "members": members,
        }

    def _restore(self, state: Tree) -> None:
        names, members = state["classes_"], list(state["members"].values())
        self.classes_ = np.array(names, dtype=object) if isinstance(names, list) else names
        self.estimators_ = [View._before(member["view"], member["mixture"]) for member in members]
        for name in _ARRAYS:
            setattr(self, name, np.asarray(state[name]))
        self._doubt = float(state["_doubt"])
        self._set_header((members[0]["view"] or members[0]["mixture"])._header)

    def _check_usable(self) -> None:
        n_members, n_classes = len(self._members()), len(self.classes_)
        per_member = (self.estimator_weights_, self.temperatures_, self._share_powers)
        if not (
            all(values.shape == (n_members,) and (values > 0).all() for values in per_member)
            and self._shift.shape == self._log_shares.shape == self.priors_.shape == (n_classes,)
            and np.array_equal(np.unique(self.component_classes_), np.arange(n_classes))
            and 0 <= self._doubt < 1
        ):
            raise ValueError("The classifier's weights, temperatures, priors and classes disagree.")

    @property
    def _matrix_shape(self) -> tuple[int, int] | None:
        return self._members()[0][1]._matrix_shape

    @property
    def level_probabilities_(self) -> dict[Any, Floats]:
        """For each nominal or ordinal column, the proportions of its ``levels_`` in each class."""
        kinds = self._header.kinds
        return self._by_column_name(level_proportions(self._level_sums, kinds))

    def _posterior(self) -> Posterior:
        check_is_fitted(self)
        calibrations = zip(
            self.estimator_weights_, self.temperatures_, self._share_powers, strict=True
        )
        members = [
            FittedMember(
                view._transform if view else None, mixture._fitted_model().predictor, *calibration
            )
            for (view, mixture), calibration in zip(self._members(), calibrations, strict=True)
        ]
        return Posterior(
            members, self.component_classes_, self._log_shares, self._doubt, self._shift
        )

    def predict(self, X: ArrayLike) -> Any:
        """Return each row's most probable class. Dask input gives a lazy result."""
        return self._map_rows(X, partial(self._posterior().predict, self.classes_))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return the (n_samples, n_classes) probabilities, in the order of ``classes_``."""
        return self._map_rows(X, self._posterior().proba)

    def predict_log_proba(self, X: ArrayLike) -> Floats:
        """Return the logarithms of :meth:`predict_proba`."""
        return self._map_rows(X, self._posterior().log_proba)

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of the rows whose class is predicted, with the arguments of :meth:`fit`.

        Rows whose class is unknown are left out. A class that the fit never saw counts as a miss.
        """
        posterior = self._posterior()
        # Whether -1 is a class was settled by the fit, and not by these rows.
        metadata = _row_metadata(y, sample_weight)
        table = read_table(self._flattened(X), metadata, self._fitted_columns, keeps_minus_one=True)
        places = {-1: -1} | {name: k for k, name in enumerate(self.classes_.tolist())}
        numbers = [places.get(name, len(self.classes_)) for name in table.label_values.tolist()]
        hits, total = table.rows.total(posterior.count_hits, table.header, np.array([*numbers, -1]))
        if not total > 0:
            raise ValueError("y has no known class with a weight above zero.")
        return float(hits / total)

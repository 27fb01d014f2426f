"""Classification by mixtures."""

from __future__ import annotations

from collections.abc import Iterable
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
from msdbfa._estimators.view import View, join_pipeline, split_pipeline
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

MEMBER_TOL = 0.3  # the default mixtures' tol: their predictions settle long before their likelihood
MAX_COMPARED_ROWS = 1000  # more rows slow the cross-validation, and seldom change its choice
# The fitted arrays, each with its key in a stored state.
_STORED_ARRAYS = {
    "priors_": "priors_",
    "estimator_weights_": "estimator_weights_",
    "temperatures_": "temperatures_",
    "component_classes_": "component_classes_",
    "_log_prior_ratios": "_shift",
    "_log_proportions": "_log_shares",
    "_proportion_powers": "_share_powers",
    "_level_sums": "_level_sums",
}


def _row_metadata(y: Any, sample_weight: Any) -> RowMetadata:
    if y is None:
        raise ValueError("MixtureClassifier requires y to be passed, but the target y is None.")
    return RowMetadata(sample_weight, y=y)


def _level_sums_by_class(block: Block, n_classes: int, kinds: Kinds) -> Floats:
    """Return each class's summed weight on each level of the nominal and ordinal columns."""
    if not kinds:
        return np.empty((n_classes, 0))
    is_member = block.row_labels[:, None] == np.arange(n_classes)
    return sum_level_weights(block.X, is_member * block.row_weights[:, None], kinds)


def _fit_member(
    mixture: BaseMixture, data: Dataset, block: Block, classes: Ints, pool: ThreadPool
) -> BaseMixture:
    """Fit one of a classifier's mixtures to all the data, and return it.

    ``data`` is labelled with classes. ``block`` is a sample of its rows, not standardised, that is
    labelled with components. ``classes`` holds the class of each component.
    """
    settings = mixture._settings()
    model = mixture._model_for(data.table)
    check_size(model, data.n_variables, settings.algorithm)
    block = data.columns.standardise(block)
    partitions = StartingPartitions(data.of_rows(block))
    model = mixture._complete_model(model, partitions, settings, pool.check_cancelled)[0]
    problem = Problem.of(model, data, settings, pool.check_cancelled)
    if len(classes) == classes.max() + 1:  # one component for each class
        solution = driver.fit(problem, driver.Plan(StartingPartitions(data)))
    else:
        solution = fit_to_classes(problem, block, classes)
    penalty = solution.model.penalty(solution.parameters)
    totals = np.array([solution.history[-1] + penalty, data.size, 0.0])
    without_labels = Assessment(totals, np.empty(0, dtype=np.intp), np.empty(0))
    mixture._set_fit(solution, data, without_labels, chosen_by_user=False)
    return mixture


class MixtureClassifier(ClassifierMixin, TableEstimator):
    """A classifier in which each class is one or more components of a mixture.

    By default it averages mixtures of t factor analyzers of many sizes, on the raw columns and on
    power transforms of them. Cross-validation sets their weights, and calibrates their
    probabilities. It takes missing values, and also learns from rows without a label.

    Parameters
    ----------
    estimator : mixture, optional
        One mixture to use alone, such as ``MSDBFA(n_factors=2)``. Its ``n_components`` is ignored.
    n_components : int, sequence of int, dict or "auto", default=1
        The number of components in each class: one number for all, or one for each class in sorted
        order or by name. "auto" chooses up to four by BIC.
    priors : array-like, dict or series, optional
        The classes' proportions among the rows to be predicted, in sorted order or by name. The
        default is their proportions in the fit.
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
        For each component of the mixtures, the index of its class in ``classes_``.
    estimators_ : list
        The fitted mixtures, which keep no ``labels_``. A mixture of transformed columns is the last
        step of a pipeline.
    estimator_weights_, temperatures_ : ndarray
        Each mixture's weight in the average, and the number that divides its log densities.
    column_kinds_, limits_, levels_ : dict
        The kinds, limits and levels of the columns, as in :class:`MSDBFA`.
    level_probabilities_ : dict of ndarray
        For each nominal or ordinal column, the proportions of its levels in each class.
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
    _log_proportions: Floats  # of the classes in the fit
    _log_prior_ratios: Floats  # the log of ``priors_`` over the classes' proportions in the fit
    _proportion_powers: Floats  # for each mixture, the factor on ``_log_proportions``
    _null_weight: float  # the weight of the model that predicts the proportions for every row
    _min_observed: int  # the fewest cells that a validated row had, but at least 1
    _level_sums: Floats  # each class's summed weight on each level of each column
    _takes_kinds = True
    _fitted_names = (
        *TableEstimator._fitted_names, *_STORED_ARRAYS, "estimators_", "classes_", "_null_weight",
        "_min_observed",
    )  # fmt: skip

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
        self._store_parameters(locals())

    def _template(self) -> BaseMixture:
        """Check the parameters, and return the unfitted mixture that all the mixtures copy."""
        if not isinstance(self.estimator, BaseMixture | None):
            raise ValueError(
                f"estimator must be None or an msdbfa mixture; got {self.estimator!r}."
            )
        template = clone(self.estimator or MTFA(tol=MEMBER_TOL))
        if not isinstance(template.init, str):
            raise ValueError("In a classifier, the estimator's init must be 'auto' or 'kmeans'.")
        overrides = {"random_state": self.random_state, "n_threads": self.n_threads}
        kinds, limits = self._column_spec().checked()
        if (kinds or limits) and not template._takes_kinds:
            raise ValueError(
                f"{template._name} has no column_kinds or limits; {MIXED_MODELS} take every kind."
            )
        overrides["column_kinds"] = self.column_kinds if kinds else None
        overrides["limits"] = self.limits if limits else None
        overrides = {name: value for name, value in overrides.items() if value is not None}
        template.set_params(**overrides)
        return template.set_params(random_state=_options.draw_seed(template.random_state))

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the classes. If this fails or is interrupted, any earlier fit is unchanged.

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
            # The mixtures number their components, and do not keep the names of the classes.
            data = prepare(replace(table, label_values=np.empty(0, dtype=object)))
            runner = TaskRunner(n_jobs, ThreadPool(resolve_threads()), report_tasks)
            draft._fit_members(template, data, table.classes, runner)
            kinds = table.header.kinds
            draft._level_sums = table.rows.total(_level_sums_by_class, len(names), kinds)
        proportions = np.exp(draft._log_proportions)
        draft.classes_ = names
        draft.priors_ = proportions if priors is None else priors
        with np.errstate(divide="ignore"):
            draft._log_prior_ratios = np.log(draft.priors_ / proportions)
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
    ) -> None:
        """Choose and fit the mixtures, and set the attributes that describe them.

        The rows of ``data`` are labelled with the indices of their classes in ``names``.
        """
        block = data.raw_subsample.take(data.raw_subsample.row_labels >= 0)
        block = block.take(stratified_sample(block.row_labels, MAX_COMPARED_ROWS))
        seed = template._settings().seed
        n_rows = np.bincount(block.row_labels, minlength=len(names))
        counts = component_counts(self.n_components, names, n_rows)
        transforms = [Transform(data.columns)] if self.estimator else stacking.transforms_for(data)
        datasets = [(transform, transform.apply_to_data(data)) for transform in transforms]
        # The classes are split in the second transform, if there is one: it is the least skewed.
        transform, symmetric = datasets[min(1, len(datasets) - 1)]
        rows = symmetric.columns.standardise(transform.of_block(block))
        components, classes = split_into_components(symmetric, rows, counts, seed)
        block = block._replace(labels=components)
        if self.estimator is None:
            members, null_weight = stacking.choose_members(datasets, block, classes, seed, runner)
        else:
            members, null_weight = [stacking.Member(0, template._model_for(data.table))], 0.0

        def fit_member(member: stacking.Member) -> BaseMixture:
            mixture = clone(template).set_params(n_components=len(classes))
            if self.estimator is None:
                model = member.model
                mixture.set_params(n_factors=model.n_factors, constraints=model.constraints)
            transform, member_data = datasets[member.transform]
            header = member_data.table.header
            if header.kinds or not transform.is_raw:
                mixture.set_params(**kind_parameters(header, by_position=not transform.is_raw))
            member_block = transform.of_block(block)
            return _fit_member(mixture, member_data, member_block, classes, runner.pool)

        mixtures = (runner.pool if data.is_small else runner.pool.serial()).map(fit_member, members)
        views = [View._from_transform(transform, data.table.header) for transform in transforms]
        self._set_members(zip([views[m.transform] for m in members], mixtures, strict=True))
        self.component_classes_ = classes
        self.estimator_weights_ = np.array([member.weight for member in members])
        self.temperatures_ = np.array([member.temperature for member in members])
        self._proportion_powers = np.array([member.share_power for member in members])
        self._null_weight = float(null_weight)
        n_observed = np.sum(~np.isnan(block.X) & data.columns.is_modelled, axis=1)
        self._min_observed = max(int(n_observed.min()), 1)
        component_weights = self.estimator_weights_ @ [mixture.weights_ for mixture in mixtures]
        self._log_proportions = np.log(np.bincount(classes, component_weights))

    def _set_members(self, members: Iterable[tuple[View | None, BaseMixture]]) -> None:
        self.estimators_ = [join_pipeline(view, mixture) for view, mixture in members]
        view, mixture = split_pipeline(self.estimators_[0])
        self._set_header((view or mixture)._header)

    def _members(self) -> list[tuple[View | None, BaseMixture]]:
        """Return each mixture, with its transformer or None."""
        check_is_fitted(self)
        return [split_pipeline(estimator) for estimator in self.estimators_]

    def _fit_state(self) -> Tree:
        members = {
            str(k): {"view": view, "mixture": mixture}
            for k, (view, mixture) in enumerate(self._members())
        }
        names = self.classes_.tolist() if self.classes_.dtype == object else self.classes_
        arrays = {key: getattr(self, name) for name, key in _STORED_ARRAYS.items()}
        numbers = {"_doubt": self._null_weight, "_min_observed": self._min_observed}
        return arrays | numbers | {"classes_": names, "members": members}

    def _restore(self, state: Tree) -> None:
        names = state["classes_"]
        self.classes_ = np.array(names, dtype=object) if isinstance(names, list) else names
        self._set_members((m["view"], m["mixture"]) for m in state["members"].values())
        for name, key in _STORED_ARRAYS.items():
            setattr(self, name, np.asarray(state[key]))
        self._null_weight = float(state["_doubt"])
        self._min_observed = int(state["_min_observed"])

    def _check_consistent(self) -> None:
        n_members, n_classes = len(self._members()), len(self.classes_)
        per_member = (self.estimator_weights_, self.temperatures_, self._proportion_powers)
        per_class = (self._log_prior_ratios, self._log_proportions, self.priors_)
        if not (
            all(values.shape == (n_members,) and (values > 0).all() for values in per_member)
            and all(values.shape == (n_classes,) for values in per_class)
            and np.array_equal(np.unique(self.component_classes_), np.arange(n_classes))
            and 0 <= self._null_weight < 1
            and self._min_observed >= 1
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
        members = []
        for k, (view, mixture) in enumerate(self._members()):
            transform = view._transform if view else None
            tuning = self.estimator_weights_[k], self.temperatures_[k], self._proportion_powers[k]
            members.append(FittedMember(transform, mixture._fitted_model().predictor, *tuning))
        return Posterior(
            members,
            self.component_classes_,
            self._log_proportions,
            self._null_weight,
            self._log_prior_ratios,
            self._min_observed,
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
        """Return the accuracy of :meth:`predict`. The arguments are those of :meth:`fit`.

        Rows whose class is unknown are left out. A class that the fit never saw counts as an error.
        """
        posterior = self._posterior()
        # Whether -1 is a class was settled by the fit, and not by these rows.
        metadata = _row_metadata(y, sample_weight)
        table = read_table(self._flattened(X), metadata, self._fitted_columns, keeps_minus_one=True)
        indices = {-1: -1} | {name: k for k, name in enumerate(self.classes_.tolist())}
        classes = [indices.get(name, len(self.classes_)) for name in table.label_values.tolist()]
        label_classes = np.array([*classes, -1])  # a missing label, -1, picks the last entry
        correct, labelled = table.rows.total(posterior.count_correct, table.header, label_classes)
        if not labelled > 0:
            raise ValueError("y has no known class with a weight above zero.")
        return float(correct / labelled)

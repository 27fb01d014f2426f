"""The mixtures behind a default classifier, and their weights, by cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_softmax

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._errors import FitError
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings, candidate_settings
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import StartingPartitions
from msdbfa._fit.tuning import CANDIDATE_CONSTRAINTS
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._preprocess.transforms import Transform, is_narrow, usual_transforms
from msdbfa._typing import Floats, Ints

FACTORS = (1, 2, 4, 8, 16)  # known labels support more factors than a clustering can
MANY_VARIABLES = 100  # a member with so many is costly, so only the cheapest are tried
WIDE_FACTORS, WIDE_CONSTRAINTS = (1, 4), ("CCU", "CUU")  # the members that cost least
FOLDS = 3  # more cost time, and give the same weights
# Mixtures are overconfident, above all on wide data. A temperature divides the log densities.
TEMPERATURES = (1.0, 1.4, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0)
# A mixture that favours the larger classes does better if the class proportions are flattened too,
# by one of these powers. The power is never below the reciprocal of the temperature.
PROPORTION_POWERS = (1.0, 0.7, 0.4, 0.1)
LOG_PRIOR_RANGE = 3.0  # the fall in a mixture's log prior weight from the best BIC to the worst
PRIOR_ROWS = 5.0  # the prior counts as this many rows, which steadies the weights in small data
MIN_PROBABILITY = 1e-4  # of a row's true class, so that one wrong label decides nothing
STACKING_STEPS = 100  # of EM for the weights, which have settled by then
MIN_WEIGHT = 0.05  # of the largest; a mixture with less is not worth its time in predict
# The null model predicts the class proportions for every row. Its prior odds are high because the
# mixtures' weights and temperatures are chosen on the rows that then judge them.
NULL_PRIOR_ODDS = 20.0
MAX_NULL_WEIGHT = 0.9  # with no row to spare for validation, the mixtures still rank the classes


class Member(NamedTuple):
    """One mixture of a classifier."""

    transform: int  # an index into the list of transforms
    model: Model
    weight: float = 1.0
    temperature: float = 1.0  # divides the log densities
    share_power: float = 1.0  # multiplies the log proportions of the classes


class Stack(NamedTuple):
    """The members of a classifier, and the weight of the null model beside their mean."""

    members: list[Member]
    null_weight: float


def log_sum_by_class(log_joint: Floats, component_classes: Ints) -> Floats:
    """Return the log of the sum over each class's components, which are adjacent columns."""
    first_components = np.unique(component_classes, return_index=True)[1]
    return np.logaddexp.reduceat(log_joint, first_components, axis=-1)


def tempered_log_posterior(
    log_joint: Floats, log_proportions: Floats, temperature: float, proportion_power: float | Floats
) -> Floats:
    """Return the classes' log probabilities, with densities and proportions tempered apart."""
    log_densities = log_joint - log_proportions
    return log_softmax(log_densities / temperature + proportion_power * log_proportions, axis=1)


def transforms_for(data: Dataset) -> list[Transform]:
    """Return the transforms that a classifier tries: the raw columns and their powers.

    A wide table gets their principal components, and then all the columns too, because the labels
    show which columns matter.
    """
    if data.is_discrete and is_narrow(data):
        return [Transform(data.columns)]
    transforms = usual_transforms(data)
    components = [transform for transform in transforms if transform.axes is not None]
    return [*components, replace(transforms[0], axes=None), replace(transforms[-1], axes=None)]


def _candidate_models(G: int, p: int) -> Iterator[Model]:
    constraints = WIDE_CONSTRAINTS if p >= MANY_VARIABLES else CANDIDATE_CONSTRAINTS
    distinct = constraints if p else constraints[:1]  # nominal columns alone have no scale to share
    for q in sorted(
        {max(1, min(q, p - 1)) for q in (WIDE_FACTORS if p >= MANY_VARIABLES else FACTORS)}
    ):
        yield from (Model(Symmetric("free"), G, q, constraint) for constraint in distinct)


class _Folds(NamedTuple):
    """The rows after one transform, labelled with their components."""

    all_rows: StartingPartitions
    training_sets: list[StartingPartitions]  # one for each fold
    log_jacobian: float  # of the transform


class _Validated(NamedTuple):
    """A member with its best temperature and power, and the evidence for it."""

    member: Member
    bic: float
    probabilities: Floats  # of each held-out row's true class


@dataclass(frozen=True)
class _CrossValidation:
    """Validates one member at a time. To save memory, it returns only one number per row."""

    folds: list[_Folds]  # one for each transform
    row_folds: Ints  # the fold that holds each row out, or -1 for the only row of a component
    held_out_classes: Ints
    held_out_weights: Floats
    component_classes: Ints
    log_proportions: Floats  # of the classes
    settings: Settings

    def _fit(self, model: Model, partitions: StartingPartitions, pool: ThreadPool) -> Solution:
        problem = Problem.of(model, partitions.data, self.settings, pool.check_cancelled)
        return driver.fit(problem, driver.Plan(partitions))

    def _held_out_log_joint(self, model: Model, folds: _Folds, pool: ThreadPool) -> Floats:
        """Return each held-out row's log joint density in each class, under its fold's fit."""
        rows = folds.all_rows.data.subsample._replace(labels=None)
        log_joint = np.zeros((len(rows.X), len(self.log_proportions)))
        for k, training_set in enumerate(folds.training_sets):
            solution = self._fit(model, training_set, pool)
            by_component = solution.log_joint(rows.take(self.row_folds == k))
            by_class = log_sum_by_class(by_component, self.component_classes)
            # A training set's proportions are too low for the classes that its fold holds out.
            in_training = np.log(np.bincount(self.component_classes, solution.parameters.weights))
            log_joint[self.row_folds == k] = by_class - in_training + self.log_proportions
        return log_joint[self.row_folds >= 0]

    def __call__(self, member: Member, pool: ThreadPool) -> _Validated | None:
        """Return how a member does on rows that it was not fitted to, or None if its fit fails."""
        folds = self.folds[member.transform]
        try:
            log_joint = self._held_out_log_joint(member.model, folds, pool)
            solution = self._fit(member.model, folds.all_rows, pool)
        except FitError:
            return None
        true_classes = (np.arange(len(log_joint)), self.held_out_classes)
        trials = {}
        for temperature, power in product(TEMPERATURES, PROPORTION_POWERS):
            if power * temperature >= 1:
                log_proba = tempered_log_posterior(
                    log_joint, self.log_proportions, temperature, power
                )
                trials[temperature, power] = np.exp(log_proba[true_classes]) + MIN_PROBABILITY
        best = max(trials, key=lambda key: np.sum(self.held_out_weights * np.log(trials[key])))
        member = member._replace(temperature=best[0], share_power=best[1])
        bic = solution.bic(folds.all_rows.data, folds.log_jacobian)
        return _Validated(member, bic, trials[best])


def _prior_weights(results: list[_Validated], transforms: list[Transform]) -> Floats:
    """Return weights that fall with each member's rank by BIC among those of the same variables."""
    spaces = [transform.name if transform.axes else "columns" for transform in transforms]
    member_spaces = np.array([spaces[result.member.transform] for result in results])
    bic = np.array([result.bic for result in results])
    ranks = [np.mean(bic[member_spaces == space] < bic[k]) for k, space in enumerate(member_spaces)]
    weights = np.exp(-LOG_PRIOR_RANGE * np.array(ranks))
    return weights / weights.sum()


def _stacking_weights(probabilities: Floats, prior: Floats, row_weights: Floats) -> Floats:
    """Return the weights of the members whose mean gives the true classes the best likelihood.

    ``probabilities`` is (members, rows), and holds the probability of each row's true class.
    """
    weights = prior
    for _ in range(STACKING_STEPS):
        joint = weights[:, None] * probabilities
        weights = np.sum(joint * (row_weights / joint.sum(axis=0)), axis=1) + PRIOR_ROWS * prior
        weights /= weights.sum()
    weights[weights < MIN_WEIGHT * weights.max()] = 0
    return weights / weights.sum()


def _assign_folds(components: Ints) -> Ints:
    """Assign each component's rows to the folds in turn. A component's only row gets -1."""
    folds = np.full(len(components), -1)
    for g in np.flatnonzero(np.bincount(components) > 1):
        folds[components == g] = np.arange(np.sum(components == g)) % FOLDS
    return folds


def choose_members(
    datasets: list[tuple[Transform, Dataset]],
    block: Block,
    component_classes: Ints,
    seed: int,
    runner: TaskRunner,
) -> Stack:
    """Choose the mixtures of a classifier, with their weights and temperatures.

    ``datasets`` holds each transform with all the rows after it. The mixtures are validated on
    ``block``, which holds some of the untransformed rows, labelled with their components.
    """
    row_folds = _assign_folds(block.row_labels)
    folds = []
    members = []
    for k, (transform, data) in enumerate(datasets):
        rows = data.columns.standardise(transform.of_block(block))
        subsets = [rows, *(rows.take(row_folds != fold) for fold in range(row_folds.max() + 1))]
        all_rows, *training_sets = (StartingPartitions(data.of_rows(subset)) for subset in subsets)
        folds.append(_Folds(all_rows, training_sets, transform.log_jacobian(block)))
        models = _candidate_models(len(component_classes), data.n_variables)
        members += [Member(k, model) for model in models]
    # Rows count as often as their weights say, but as evidence no more than once on average.
    row_weights = (block.row_weights / block.row_weights.mean())[row_folds >= 0]
    row_classes = component_classes[block.row_labels]
    proportions = np.bincount(row_classes, block.row_weights) / block.row_weights.sum()
    classes = row_classes[row_folds >= 0]  # of the held-out rows
    settings = replace(candidate_settings(len(block.X), "kmeans", seed), n_init=1)
    validate = _CrossValidation(
        folds, row_folds, classes, row_weights, component_classes, np.log(proportions), settings
    )
    results = [result for result in runner.map(validate, members) if result is not None]
    if not results:
        raise FitError("No mixture had a finite likelihood. Look for extreme values in X.")

    prior = _prior_weights(results, [transform for transform, _ in datasets])
    probabilities = np.array([result.probabilities for result in results])
    weights = _stacking_weights(probabilities, prior, row_weights)
    chosen = [results[k].member._replace(weight=weights[k]) for k in np.flatnonzero(weights)]
    null_ratios = proportions[classes] / np.einsum("m,mi->i", weights, probabilities)
    null_log_odds = np.log(NULL_PRIOR_ODDS) + np.sum(row_weights * np.log(null_ratios))
    return Stack(chosen, min(float(expit(null_log_odds)), MAX_NULL_WEIGHT))

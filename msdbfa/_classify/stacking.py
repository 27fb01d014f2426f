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
from msdbfa._model.criteria import bic_of
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._parallel import TaskRunner, ThreadPool
from msdbfa._preprocess.transforms import WIDE, Transform, estimate_transform, usual_transforms
from msdbfa._typing import Floats, Ints

FACTORS = (1, 2, 4, 8, 16)  # known labels support more than a clustering can
WIDE_FACTORS, WIDE_CONSTRAINTS = (1, 4), ("CCU", "CUU")  # on all of a wide table's columns
FOLDS = 3  # more cost time, and give the same weights
# Mixtures are too sure of their classes, on wide data by far. One of these divides a log density.
TEMPERATURES = (1.0, 1.4, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0)
# A mixture that is too sure of the larger classes does better if their shares are flattened too.
# One of these multiplies the log shares, but none that is below the temperature's reciprocal.
SHARE_POWERS = (1.0, 0.7, 0.4, 0.1)
PRIOR_FALL = 3.0  # from the best BIC to the worst, a mixture's prior weight falls by e to this
PRIOR_ROWS = 5.0  # the prior counts as this many rows, which steadies the weights in small data
MIN_CHANCE = 1e-4  # of a row's true class, so that one wrong label decides nothing
STACKING_STEPS = 100  # of EM for the weights, which have settled by then
MIN_WEIGHT = 0.05  # of the largest; a mixture with less is not worth its time in predict
# That the mixtures know nothing of the classes. The odds are high because their weights and
# temperatures are chosen on the rows that then judge them.
PRIOR_ODDS_OF_DOUBT = 20.0
MAX_DOUBT = 0.9  # with no row to spare for validation, the mixtures still rank the classes


class Member(NamedTuple):
    """One mixture of a classifier."""

    transform: int  # its place in the list of transforms
    model: Model
    weight: float = 1.0
    temperature: float = 1.0
    share_power: float = 1.0


class Stack(NamedTuple):
    """The members, and the weight that the classes' shares alone get beside their mean."""

    members: list[Member]
    doubt: float


def sum_by_class(log_values: Floats, classes: Ints) -> Floats:
    """Add up logarithms over each class's components, which are adjacent on the last axis."""
    return np.logaddexp.reduceat(log_values, np.unique(classes, return_index=True)[1], axis=-1)


def tempered_log_posterior(
    log_joint: Floats, log_shares: Floats, temperature: float, share_power: float
) -> Floats:
    """Return the classes' log probabilities, with densities and shares tempered apart.

    Parameters
    ----------
    log_joint : ndarray of shape (n, classes)
    log_shares : ndarray
        The part of it that comes from the classes' shares.
    temperature : float
        Divides the log densities.
    share_power : float
        Multiplies the log shares.
    """
    return log_softmax((log_joint - log_shares) / temperature + share_power * log_shares, axis=1)


def transforms_for(data: Dataset) -> list[Transform]:
    """Return AutoCluster's transforms and, since labels show which columns tell, all of those."""
    transforms = usual_transforms(data)
    if data.n_variables >= WIDE:
        transforms += [estimate_transform(data, powers, None) for powers in (False, True)]
    return transforms


def _models(G: int, p: int) -> Iterator[Model]:
    factors, constraints = (
        (WIDE_FACTORS, WIDE_CONSTRAINTS) if p >= WIDE else (FACTORS, CANDIDATE_CONSTRAINTS)
    )
    distinct = constraints if p else constraints[:1]  # of nominal columns alone they are one model
    for q in sorted({max(1, min(q, p - 1)) for q in factors}):
        yield from (Model(Symmetric("free"), G, q, letters) for letters in distinct)


class _Folds(NamedTuple):
    """One transform's rows, labelled with their components: all, and those that train each fold."""

    whole: StartingPartitions
    training: list[StartingPartitions]
    log_jacobian: float


class _Validated(NamedTuple):
    """A member with its best temperature, its BIC, and its chance of each held-out row's class."""

    member: Member
    bic: float
    chances: Floats


@dataclass(frozen=True)
class _CrossValidation:
    """Validates one member at a time, and keeps one number for each row, whatever the classes.

    Attributes
    ----------
    folds : list of _Folds
        One for each transform.
    row_folds : ndarray of int
        The fold in which each row is held out, or -1 if it is the only row of its component.
    row_classes, row_weights : ndarray
        Those of the rows that are held out.
    classes : ndarray of int
        The class of each component.
    log_shares : ndarray
        Those of the classes.
    settings : Settings
    """

    folds: list[_Folds]
    row_folds: Ints
    row_classes: Ints
    row_weights: Floats
    classes: Ints
    log_shares: Floats
    settings: Settings

    def _fit(self, model: Model, partitions: StartingPartitions, pool: ThreadPool) -> Solution:
        problem = Problem.of(model, partitions.data, self.settings, pool.check_cancelled)
        return driver.fit(problem, driver.Plan(partitions))

    def __call__(self, member: Member, pool: ThreadPool) -> _Validated | None:
        """Return how a member does on rows that it was not fitted to, or None if it fails."""
        folds, model, classes = self.folds[member.transform], member.model, self.classes
        data = folds.whole.data
        rows = data.subsample._replace(labels=None).take(self.row_folds >= 0)
        log_joint = np.zeros((len(rows.X), len(self.log_shares)))
        try:
            for k, training in enumerate(folds.training):
                solution = self._fit(model, training, pool)
                held_out = self.row_folds[self.row_folds >= 0] == k
                # A fold's own shares are too low for the classes that it holds out.
                own_shares = np.log(np.bincount(classes, solution.parameters.weights))
                own = sum_by_class(solution.log_joint(rows.take(held_out)), classes)
                log_joint[held_out] = own - own_shares + self.log_shares
            solution = self._fit(model, folds.whole, pool)
        except FitError:
            return None
        truth, chances = (np.arange(len(rows.X)), self.row_classes), {}
        for temperature, power in product(TEMPERATURES, SHARE_POWERS):
            if power * temperature >= 1:
                found = tempered_log_posterior(log_joint, self.log_shares, temperature, power)
                chances[temperature, power] = np.exp(found[truth]) + MIN_CHANCE
        best = max(chances, key=lambda t: np.sum(self.row_weights * np.log(chances[t])))
        objective = solution.history[-1] + folds.log_jacobian
        bic = bic_of(objective, data.size, solution.model.n_parameters(data.n_variables))
        return _Validated(
            member._replace(temperature=best[0], share_power=best[1]), bic, chances[best]
        )


def _stacking_weights(chances: Floats, prior: Floats, weights: Floats) -> Floats:
    """Return the weights of the members whose mean gives the true classes the best likelihood."""
    shares = prior
    for _ in range(STACKING_STEPS):
        joint = shares[:, None] * chances
        shares = np.sum(joint * (weights / joint.sum(axis=0)), axis=1) + PRIOR_ROWS * prior
        shares /= shares.sum()
    return shares


def _doubt(chances: Floats, by_shares: Floats, weights: Floats) -> float:
    """Return the probability that the classes' shares alone are right, given held-out chances."""
    log_odds = np.log(PRIOR_ODDS_OF_DOUBT) + np.sum(weights * np.log(by_shares / chances))
    return min(float(expit(log_odds)), MAX_DOUBT)


def _row_folds(groups: Ints) -> Ints:
    """Deal each component's rows to the folds in turn. A component's only row gets -1."""
    folds = np.full(len(groups), -1)
    for g in np.flatnonzero(np.bincount(groups) > 1):
        folds[groups == g] = np.arange(np.sum(groups == g)) % FOLDS
    return folds


def choose_members(
    datasets: list[tuple[Transform, Dataset]],
    block: Block,
    classes: Ints,
    seed: int,
    runner: TaskRunner,
) -> Stack:
    """Weigh and temper many mixtures.

    Parameters
    ----------
    datasets : list of pairs
        Each transform, with all the rows after it.
    block : Block
        Some of the user's rows, labelled with their components.
    classes : ndarray of int
        The class of each component.
    seed : int
    runner : TaskRunner
        Runs the validation of each mixture.
    """
    row_folds, folds, members = _row_folds(block.row_labels), [], []
    for k, (transform, data) in enumerate(datasets):
        rows = data.columns.standardise(transform.of_block(block))
        training = [data.of_rows(rows.take(row_folds != f)) for f in range(row_folds.max() + 1)]
        whole = StartingPartitions(data.of_rows(rows))
        folds.append(
            _Folds(whole, list(map(StartingPartitions, training)), transform.log_jacobian(block))
        )
        members += [Member(k, model) for model in _models(len(classes), data.n_variables)]
    # Rows count as often as their weights say, but as evidence no more than once on average.
    weights = (block.row_weights / block.row_weights.mean())[row_folds >= 0]
    shares = np.bincount(classes[block.row_labels], block.row_weights) / block.row_weights.sum()
    row_classes = classes[block.row_labels[row_folds >= 0]]
    settings = replace(candidate_settings(len(block.X), "kmeans", seed), n_init=1)
    validate = _CrossValidation(
        folds, row_folds, row_classes, weights, classes, np.log(shares), settings
    )
    results = [result for result in runner.map(validate, members) if result is not None]
    if not results:
        raise FitError("No mixture had a finite likelihood. Look for extreme values in X.")

    # BIC compares only transforms that have the same variables.
    transforms = [datasets[result.member.transform][0] for result in results]
    kinds = np.array([one.name if one.axes else "" for one in transforms])
    bic = np.array([result.bic for result in results])
    ranks = [np.mean(bic[kinds == kind] < own) for kind, own in zip(kinds, bic, strict=True)]
    prior = np.exp(-PRIOR_FALL * np.array(ranks))
    chances = np.array([result.chances for result in results])
    stacked = _stacking_weights(chances, prior / prior.sum(), weights)
    stacked[stacked < MIN_WEIGHT * stacked.max()] = 0
    stacked /= stacked.sum()
    kept = [results[k].member._replace(weight=stacked[k]) for k in np.flatnonzero(stacked)]
    return Stack(kept, _doubt(np.einsum("m,mi->i", stacked, chances), shares[row_classes], weights))

"""The mixtures behind a default classifier, and their weights, by cross-validation."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax, logsumexp

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._errors import FitError
from msdbfa._fit import driver
from msdbfa._fit.problem import Problem
from msdbfa._fit.settings import Settings
from msdbfa._fit.solution import Solution
from msdbfa._fit.starts.partitions import Partitions
from msdbfa._model.criteria import bic_of
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.model import Model
from msdbfa._selection.consensus.candidates import loose_settings
from msdbfa._selection.consensus.tuning import CONSTRAINTS
from msdbfa._selection.parallel import TaskRunner, ThreadPool
from msdbfa._selection.transforms import WIDE, Transform, estimate_transform, usual_transforms
from msdbfa._typing import Floats, Ints

FACTORS = (1, 2, 4, 8, 16)  # known labels support more than a clustering can
WIDE_FACTORS, WIDE_CONSTRAINTS = (1, 4), ("CCU", "CUU")  # on all of a wide table's columns
FOLDS = 3  # more cost time, and give the same weights
# Mixtures are too sure of their classes, on wide data by far. One of these divides a log posterior.
TEMPERATURES = np.array([1, 1.4, 2, 3, 5, 10, 30, 100])
PRIOR_FALL = 3.0  # from the best BIC to the worst, a mixture's prior weight falls by e to this
PRIOR_ROWS = 5.0  # the prior counts as this many rows, which steadies the weights in small data
LEAST_CHANCE = 1e-4  # of a row's true class, so that one wrong label decides nothing
STACKING_STEPS = 100  # of EM for the weights, which have settled by then
LEAST_WEIGHT = 0.05  # of the largest; a mixture with less is not worth its time in predict
MOST_COMPONENTS, ROWS_PER_COMPONENT = 4, 15  # of one class, where BIC chooses


class Member(NamedTuple):
    """One mixture of a classifier."""

    transform: int
    model: Model
    weight: float = 1.0
    temperature: float = 1.0


def class_log_joint(log_joint: Floats, classes: Ints) -> Floats:
    """Sum (n, G) log joint densities over each class's components."""
    return np.column_stack(
        [logsumexp(log_joint[:, classes == c], axis=1) for c in np.unique(classes)]
    )


def transforms_for(data: Dataset) -> list[Transform]:
    """Return AutoCluster's transforms and, since labels show which columns tell, all of those."""
    transforms = usual_transforms(data)
    if data.n_variables >= WIDE:
        transforms += [estimate_transform(data, powers, None) for powers in (False, True)]
    return transforms


def _fit(model: Model, partitions: Partitions, settings: Settings, pool: ThreadPool) -> Solution:
    """Fit a model to the data of some partitions, in a way that the pool can cancel."""
    problem = Problem.of(model, partitions.data, settings, pool.check_cancelled)
    return driver.fit(problem, driver.Plan(partitions))


def components_within(
    data: Dataset, block: Block, counts: list[int] | None, seed: int
) -> tuple[Ints, Ints]:
    """Split the classes of a standardised block. Return each row's component, and each one's class.

    Without ``counts``, BIC chooses for each class.
    """
    groups, classes = np.empty(len(block.X), dtype=np.intp), list[int]()
    for c in range(block.row_labels.max() + 1):
        rows = block.row_labels == c
        most = min(MOST_COMPONENTS, max(int(rows.sum()) // ROWS_PER_COMPONENT, 1))
        asked = range(1, most + 1) if counts is None else [counts[c]]
        own = np.zeros(rows.sum(), dtype=np.intp)
        if asked[-1] > 1:
            own = _split(data.of_rows(block.take(rows)._replace(labels=None)), list(asked), seed)
        groups[rows] = len(classes) + own
        classes += [c] * (own.max() + 1)
    return groups, np.array(classes)


def _split(data: Dataset, counts: list[int], seed: int) -> Ints:
    """Return the groups of the best mixture by BIC that leaves no component empty."""
    partitions, p, block = Partitions(data), data.n_variables, data.subsample
    best = np.inf, np.arange(len(block.X)) * counts[0] // len(block.X)
    for model in (Model(Symmetric("free"), G, 2, c) for G in counts for c in ("CCU", "UUU")):
        solution = _fit(model, partitions, loose_settings(data.n_rows, "auto", seed), ThreadPool(1))
        groups = solution.groups(block)
        bic = bic_of(solution.history[-1], data.size, model.n_parameters(p))
        if bic < best[0] and not solution.spurious and len(np.unique(groups)) == model.n_components:
            best = bic, groups
    return best[1]


def _models(G: int, p: int) -> Iterator[Model]:
    factors, constraints = (WIDE_FACTORS, WIDE_CONSTRAINTS) if p >= WIDE else (FACTORS, CONSTRAINTS)
    for q in sorted({max(1, min(q, p - 1)) for q in factors}):
        yield from (Model(Symmetric("free"), G, q, letters) for letters in constraints)


@dataclass(frozen=True)
class _Trial:
    """One transform's rows, labelled with their components: all, and those that train each fold."""

    whole: Partitions
    training: list[Partitions]
    log_jacobian: float


def _cross_validate(
    trials: list[_Trial],
    folds: Ints,
    classes: Ints,
    settings: Settings,
    member: Member,
    pool: ThreadPool,
) -> tuple[float, Floats] | None:
    """Return a member's BIC, and the log joint of each class for each row while it is held out."""
    trial, model = trials[member.transform], member.model
    data, held_out = trial.whole.data, np.zeros((len(folds), classes.max() + 1))
    with suppress(FitError):
        for k, training in enumerate(trial.training):
            solution = _fit(model, training, settings, pool)
            log_joint = solution.log_joint(data.subsample.take(folds == k)._replace(labels=None))
            held_out[folds == k] = class_log_joint(log_joint, classes)
        objective = _fit(model, trial.whole, settings, pool).history[-1]
        n_parameters = model.n_parameters(data.n_variables)
        return bic_of(objective + trial.log_jacobian, data.size, n_parameters), held_out
    return None


def _stack(chances: Floats, prior: Floats, weights: Floats) -> Floats:
    """Return the weights of the members whose mean gives the true classes the best likelihood."""
    shares = prior
    for _ in range(STACKING_STEPS):
        joint = shares[:, None] * chances
        shares = np.sum(joint * (weights / joint.sum(axis=0)), axis=1) + PRIOR_ROWS * prior
        shares /= shares.sum()
    return shares


def choose_members(
    transforms: list[Transform],
    datasets: list[Dataset],
    block: Block,
    classes: Ints,
    seed: int,
    runner: TaskRunner,
) -> list[Member]:
    """Weigh the mixtures, on a block of the user's rows that is labelled with the components."""
    groups, folds = block.row_labels, np.full(len(block.X), -1)
    for own in (np.flatnonzero(groups == g) for g in range(len(classes))):
        folds[own] = np.arange(len(own)) % FOLDS if len(own) >= FOLDS else -1
    trials = []
    for transform, data in zip(transforms, datasets, strict=True):
        rows = data.columns.standardise(transform.of_block(block))
        training = [Partitions(data.of_rows(rows.take(folds != k))) for k in range(folds.max() + 1)]
        trials.append(
            _Trial(Partitions(data.of_rows(rows)), training, transform.log_jacobian(block))
        )
    members = [
        Member(k, m)
        for k, data in enumerate(datasets)
        for m in _models(len(classes), data.n_variables)
    ]
    settings = replace(loose_settings(len(groups), "kmeans", seed), n_init=1)
    results = runner.map(partial(_cross_validate, trials, folds, classes, settings), members)
    members = [member for member, result in zip(members, results, strict=True) if result]
    if not members:
        raise FitError("No mixture had a finite likelihood. Look for extreme values in X.")
    bic, held_out = map(np.array, zip(*filter(None, results), strict=True))

    # BIC compares only transforms of the same variables.
    kinds = np.array(
        [
            transforms[one.transform].name if transforms[one.transform].axes else ""
            for one in members
        ]
    )
    ranks = [np.mean(bic[kinds == kind] < own) for kind, own in zip(kinds, bic, strict=True)]
    prior = np.exp(-PRIOR_FALL * np.array(ranks))
    weights = block.row_weights[folds >= 0] / datasets[0].row_weight
    tempered = log_softmax(held_out[:, None, folds >= 0] / TEMPERATURES[:, None, None], axis=3)
    true = (
        np.exp(tempered[:, :, np.arange(len(weights)), classes[groups[folds >= 0]]]) + LEAST_CHANCE
    )
    best = np.sum(np.log(true) * weights, axis=2).argmax(axis=1)
    shares = _stack(true[np.arange(len(best)), best], prior / prior.sum(), weights)
    kept = np.flatnonzero(shares >= LEAST_WEIGHT * shares.max())
    shares /= shares[kept].sum()
    return [members[k]._replace(weight=shares[k], temperature=TEMPERATURES[best[k]]) for k in kept]

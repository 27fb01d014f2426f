"""Fitting the rule of ``AutoCluster`` to examples, and scoring it on those that were held out."""

import json
import zlib
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from rule_examples import Example
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

from msdbfa._auto.choose import coefficients
from msdbfa._auto.choose.choice import expected_aris, one_group_terms, scores_of

Floats = NDArray[np.float64]

N_FOLDS = 5
TARGET_SHARPNESS = 10.0  # a candidate with 0.1 more ARI should be e times as probable
F1_WEIGHT = 0.3  # in a candidate's worth, beside the ARI, which hardly sees a small class
RIDGE, NEWTON_STEPS = 0.1, 12
# A whole real table counts as 1, and the few embeddings and large sets as more. All other tasks
# count as PART_WEIGHT, and a task with G given as GIVEN_WEIGHT of the same with nothing given.
PANEL_WEIGHTS = {"tables": 1, "further": 1, "shapes": 1, "mixed": 1, "embeddings": 2, "large": 2}
PART_WEIGHT, GIVEN_WEIGHT = 0.5, 0.6
SINGLE_WEIGHT = 0.45  # with this, 19 in 20 single groups get one cluster


class Rule(NamedTuple):
    """The coefficients of the candidates' terms, and those of the terms of one group."""

    candidates: dict[str, float]
    one_group: dict[str, float]


def present_rule() -> Rule:
    """Return the package's rule."""
    return Rule(coefficients.CANDIDATES, coefficients.ONE_GROUP)


def fold_of(source: str) -> int:
    """Return the fold in which a table is held out, with all its subsets."""
    return zlib.crc32(source.encode()) % N_FOLDS


def weight_of(example: Example) -> float:
    """Return how much an example of several groups counts."""
    weight = PANEL_WEIGHTS.get(example.task.panel, PART_WEIGHT)
    return weight * (1 if example.is_free else GIVEN_WEIGHT)


def _worth(example: Example) -> Floats:
    return (1 - F1_WEIGHT) * example.aris + F1_WEIGHT * example.f1_scores


def fit_candidates(examples: Sequence[Example], terms: Iterable[str]) -> dict[str, float]:
    """Fit a conditional logit by Newton's method, to a softmax of the candidates' true worth."""
    names, several = list(terms), [example for example in examples if not example.is_single]
    X = np.column_stack(
        [
            np.concatenate([scores_of(e.measures, e.context, {name: 1}) for e in several])
            for name in names
        ]
    )
    targets = np.concatenate([softmax(TARGET_SHARPNESS * _worth(example)) for example in several])
    sizes, weights = [len(e.aris) for e in several], np.array([weight_of(e) for e in several])
    starts, row_weights = np.cumsum([0, *sizes[:-1]]), weights.repeat(sizes)
    theta = np.zeros(len(names))
    for _ in range(NEWTON_STEPS):
        scores = X @ theta
        odds = np.exp(scores - np.maximum.reduceat(scores, starts).repeat(sizes))
        probabilities = odds / np.add.reduceat(odds, starts).repeat(sizes)
        centred = X - np.add.reduceat(X * probabilities[:, None], starts).repeat(sizes, axis=0)
        gradient = centred.T @ (row_weights * targets) - RIDGE * theta
        hessian = centred.T * (row_weights * probabilities) @ centred + RIDGE * np.eye(len(names))
        step = np.linalg.solve(hessian, gradient)
        theta += step / max(1, 1.5 * np.sqrt(gradient @ step / weights.sum()))  # damped at first
    return dict(zip(names, theta.tolist(), strict=True))


def _best_split(example: Example, rule: dict[str, float]) -> tuple[int, dict[str, float]]:
    """Return the candidate that a rule chooses, and the terms of one group against it."""
    expected = expected_aris(
        scores_of(example.measures, example.context, rule),
        example.similarities,
        example.measures["like the best mixtures"],
    )
    winner = int(expected.argmax())
    return winner, one_group_terms(
        example.measures, example.context, example.gain, winner, float(expected[winner])
    )


def fit_one_group(
    examples: Sequence[Example], rule: dict[str, float], terms: Iterable[str]
) -> dict[str, float]:
    """Fit a logistic regression of whether the rows are one group.

    A table of several groups counts as far as the chosen split finds them, since it is no error to
    see one group where the known classes leave no trace.
    """
    names, rows, weights, are_single = list(terms), [], [], []
    for example in (example for example in examples if example.is_free):
        winner, values = _best_split(example, rule)
        found = max(example.aris[winner] - example.ari_of_one, 0) / values["expected ARI"]
        rows.append([values[name] for name in names])
        weights.append(SINGLE_WEIGHT if example.is_single else weight_of(example) * min(found, 1))
        are_single.append(example.is_single)
    model = LogisticRegression(C=1 / RIDGE**2, fit_intercept=False, solver="newton-cholesky")
    model.fit(rows, are_single, sample_weight=weights)
    return dict(zip(names, model.coef_[0].tolist(), strict=True))


def fit_rule(examples: Sequence[Example], like: Rule) -> Rule:
    """Return the rule that has the terms of another, and is fitted to some examples."""
    candidates = fit_candidates(examples, like.candidates)
    return Rule(candidates, fit_one_group(examples, candidates, like.one_group))


def held_out_rules(examples: Sequence[Example], like: Rule) -> list[Rule]:
    """Return, for each fold, the rule that is fitted without that fold."""
    return [
        fit_rule([e for e in examples if fold_of(e.task.source) != fold], like)
        for fold in range(N_FOLDS)
    ]


def score(examples: Sequence[Example], rules: Sequence[Rule]) -> pd.DataFrame:
    """Return the true ARI of what the held-out rules choose, before any final mixture."""
    records = []
    for example in examples:
        rule = rules[fold_of(example.task.source)]
        winner, values = _best_split(example, rule.candidates)
        of_one = expit(sum(weight * values[name] for name, weight in rule.one_group.items()))
        is_one = example.is_free and of_one > (1 - of_one) * values["expected ARI"]
        ari = example.ari_of_one if is_one else example.aris[winner]
        records.append((example.panel, example.task.name, ari, example.aris[winner], is_one))
    return pd.DataFrame(records, columns=["panel", "name", "ARI", "ARI of the split", "one group"])


def rule_without(table: str, rules_file: Path | None) -> AbstractContextManager[object]:
    """Return a context in which the package has the rule that was fitted without a table.

    ``tools/fit_rule.py`` writes the file of such rules. Without one, the package keeps its own.
    """
    if rules_file is None:
        return nullcontext()
    candidates, one_group = json.loads(rules_file.read_text())[fold_of(table)]
    return mock.patch.multiple(coefficients, CANDIDATES=candidates, ONE_GROUP=one_group)

"""The fit table of a paper: a search's best model for each number of components."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._model.prediction import Predictor, normalise
from msdbfa._report.result_table import ResultTable
from msdbfa._search.entry import Entry, Task
from msdbfa._typing import Floats, Ints

_DESCRIPTION = ("n_components", "estimator", "n_factors", "constraints")


class Leaders(NamedTuple):
    """How the best model for each number of components classifies the rows."""

    estimator: Ints  # the position of the model's estimator among those of the search
    mean_entropy: Floats  # of a row's memberships
    smallest_class: Floats  # the least proportion of the rows that is assigned to one component
    min_posterior: Floats  # the least mean probability of a component among its own rows


def leading_rows(results: dict[str, Any]) -> Ints:
    """Return the rows of ``results_`` that rank best for each number of components."""
    by_rank = np.argsort(results["rank"])
    by_rank = by_rank[results["error"][by_rank] == ""]
    return by_rank[np.unique(results["n_components"][by_rank], return_index=True)[1]]


def _class_sums(block: Block, predictors: list[Predictor]) -> Floats:
    """Return, for each model's classes in turn, their sizes, summed probabilities and entropies."""
    parts = []
    for predictor in predictors:
        weights = np.where(predictor.columns.modelled(block).is_empty, 0.0, block.row_weights)
        memberships = normalise(predictor.log_joint(block.X, block.labels))[1]
        labels, G = memberships.argmax(axis=1), memberships.shape[1]
        terms = (1.0, memberships.max(axis=1), entr(memberships).sum(axis=1))
        parts.append([np.bincount(labels, weights * term, G) for term in terms])
    return np.hstack(parts)


def measure_leaders(
    table: list[tuple[Task, Entry]], results: dict[str, Any], data: Dataset
) -> Leaders:
    """Classify the rows by each leading model, in one pass."""
    leaders = [table[row] for row in leading_rows(results)]
    predictors = [
        entry.solution.predictor(data.columns, "rough" if data.is_small else "fitting")
        for _, entry in leaders
        if entry.solution
    ]
    ends = np.cumsum([task.n_components for task, _ in leaders])
    measures = []
    for sums in np.split(data.table.rows.total(_class_sums, predictors), ends[:-1], axis=1):
        sizes, probabilities, entropies = sums
        min_posterior = np.min(probabilities[sizes > 0] / sizes[sizes > 0])
        measures.append([entropies.sum() / sizes.sum(), sizes.min() / sizes.sum(), min_posterior])
    indices = np.array([task.position for task, _ in leaders])
    return Leaders(indices, *np.transpose(measures).copy())


def components_table(
    results: dict[str, Any], leaders: Leaders | None, n_rows: float
) -> ResultTable:
    """Return the table of ``by_components``. Without ``leaders``, their measures are NaN."""
    rows = leading_rows(results)
    best = {name: column[rows] for name, column in results.items()}
    G, k, deviance = best["n_components"], best["n_parameters"], -2 * best["log_likelihood"]
    measures = np.full((3, len(rows)), np.nan) if leaders is None else np.array(leaders[1:])
    return ResultTable(
        {name: best[name] for name in _DESCRIPTION},
        log_likelihood=best["log_likelihood"],
        n_parameters=k.astype(int),
        aic=best["aic"],
        bic=best["bic"],
        sabic=deviance + k * np.log((n_rows + 2) / 24),
        caic=deviance + k * (np.log(n_rows) + 1),
        icl=best["icl"],
        entropy=1 - measures[0] / np.log(np.where(G > 1, G, np.nan)),
        smallest_class=measures[1],
        min_posterior=measures[2],
        converged=best["converged"],
        spurious=best["spurious"],
    )

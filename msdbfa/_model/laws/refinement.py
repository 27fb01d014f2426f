"""Choosing each row's quadrature rule, by refining it until the row's integral stops changing.

Small Gauss rules settle most rows. The others have an edge, where a variable with little noise
meets a limit. An edge needs many nodes across it and few along it. So one axis is turned to cross
the sharpest edge, and the axes are refined one at a time. A row with sharp edges in several
directions is left to rules that are fine in every factor.
"""

from collections.abc import Callable

import numpy as np

from msdbfa._model.laws.quadrature_rules import (
    MAX_PRODUCT_FACTORS,
    first_rules,
    one_edge_rule,
    trapezoid_rules,
)
from msdbfa._typing import Floats, Ints

_MAX_ERROR_RATIO = 30  # if the change falls faster from one rule to the next, that is an accident

# Takes some rows' indices, a rule, and whether to turn the first factor's axis across the sharpest
# edge. Returns a row of results for each index, with the log of the integral first.
Integrator = Callable[[Ints, Floats, bool], Floats]


def _update(results: Floats, changes: Floats, rows: Ints, finer: Floats, rtol: Floats) -> Ints:
    """Store some rows' finer results and their changes, and return the rows that need more."""
    change = np.abs(finer[:, 0] - results[rows, 0])
    has_converged = np.maximum(change, changes[rows] / _MAX_ERROR_RATIO) <= rtol[rows]
    results[rows] = finer
    changes[rows] = np.where(np.isfinite(change), change, 0)
    return rows[~has_converged]


def _refine_for_one_edge(
    integrate: Integrator, q: int, has_mixing: bool, rtol: Floats, results: Floats, rows: Ints
) -> Ints:
    """Refine some rows' axes one at a time, and return the rows for which that is not enough.

    Only the others' results are overwritten. The axis across the edge comes first, since it smooths
    the integrand along the other axes once it is resolved. The axes share the tolerance.
    """
    n_axes = q + has_mixing
    axis_rtol = rtol / n_axes
    coarsest = one_edge_rule(has_mixing, [0] * n_axes)
    assert coarsest is not None
    trials = np.empty_like(results)
    trials[rows] = integrate(rows, coarsest, True)
    groups = [([0] * n_axes, rows)]  # the stage of each axis, and the rows that have those stages
    for axis in np.roll(np.arange(n_axes), -has_mixing).tolist():
        changes = np.zeros(len(rtol))
        settled = []
        for stages, open_rows in groups:
            while len(open_rows):
                next_stages = [stage + (k == axis) for k, stage in enumerate(stages)]
                if (rule := one_edge_rule(has_mixing, next_stages)) is None:
                    if axis == has_mixing:  # no other rule is as fine across the edge
                        settled.append((stages, open_rows))
                    break
                finer = integrate(open_rows, rule, True)
                still_open = _update(trials, changes, open_rows, finer, axis_rtol)
                settled.append((next_stages, np.setdiff1d(open_rows, still_open, True)))
                stages, open_rows = next_stages, still_open
        groups = settled
    for _, settled_rows in groups:
        results[settled_rows] = trials[settled_rows]
        rows = np.setdiff1d(rows, settled_rows, True)
    return rows


def refine(integrate: Integrator, q: int, has_mixing: bool, rtol: Floats) -> Floats:
    """Return each row's results over q factors, and t if it varies, to that row's tolerance."""
    rules = first_rules(q, has_mixing)
    rows = np.arange(len(rtol))  # those that have not converged
    results = integrate(rows, next(rules), False)
    changes = np.zeros(len(rtol))
    for rule in rules:
        rows = _update(results, changes, rows, integrate(rows, rule, False), rtol)
        if not len(rows):
            return results
    if q > MAX_PRODUCT_FACTORS:
        return results
    if q > 1:
        rows = _refine_for_one_edge(integrate, q, has_mixing, rtol, results, rows)
    rules = trapezoid_rules(q, has_mixing)
    while len(rows) and (fine_rule := next(rules, None)) is not None:
        rows = _update(results, changes, rows, integrate(rows, fine_rule, False), rtol)
    return results

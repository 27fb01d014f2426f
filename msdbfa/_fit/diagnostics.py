"""What a user should know of a solution: the bounds that it reached, and reasons to doubt it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msdbfa._core.optimise.guard import ON_FLOOR
from msdbfa._data.column_stats import FEW_VALUES
from msdbfa._data.dataset import Dataset
from msdbfa._fit import bounds
from msdbfa._fit.report import Bound, FitReport
from msdbfa._fit.solution import Solution
from msdbfa._model.factor_scale import precision_diagonal
from msdbfa._model.model import Model
from msdbfa._typing import Bools, Floats, Ints

AT_BOUND = 1e-3  # relative; the optimiser puts a shape that is creeping to its bound on it
PINNED_SHARE = 0.3  # a floor that is this much of a variable's variance, given the rest, sets it
TIED_SHARE = 0.3  # of a component's rows on one value, from which it is called all but constant
DECIDING = 0.9  # of the errors of guessing the largest group, that one column alone removes
SUPPORT = 0.5  # the other columns support the groups if they remove this share of those errors


def shapes_at_bounds(model: Model, shapes: Floats, limits: Floats) -> list[Bound]:
    """Return the estimated shapes that are at an end of their (G, s, 2) ranges."""
    reached = []
    for k, shape in enumerate(model.law.shapes):
        for end, side in ((1, "upper"), (0, "lower")):
            components = np.flatnonzero(np.isclose(shapes[:, k], limits[:, k, end], AT_BOUND, 0))
            if len(components) and shape.mode != "fixed":
                reached.append(Bound(shape.name, side, tuple(components.tolist())))
    return reached


def _where(marked: Bools, data: Dataset) -> tuple[tuple[int, ...], str]:
    """Return the components, and the names of the columns, that a (G, p) mask marks."""
    components = tuple(np.flatnonzero(marked.any(axis=1)).tolist())
    return components, data.names(np.flatnonzero(marked.any(axis=0)))


def _listed(components: tuple[int, ...]) -> str:
    return ", ".join(map(str, components))


def _without_spread(solution: Solution, data: Dataset, on_floor: Bools) -> Iterator[str]:
    """Find variables with no spread left in a component, whose likelihood only the floor limits."""
    model, parameters = solution.model, solution.parameters
    variance, loadings = parameters.noise, parameters.loadings
    skewed = np.sqrt(model.law.skew_moments[1]) * parameters.skewness
    if model.law.diagonal_skew:
        variance = variance + skewed[..., 0] ** 2
    else:
        loadings = np.concatenate([loadings, skewed], axis=2)
    pinned = on_floor & (parameters.noise * precision_diagonal(loadings, variance) > PINNED_SHARE)
    pinned &= (
        data.noise_floor > data.column_stats.step**2 / 6
    )  # rounding accounts for a lower floor
    pinned[:, data.kinds.discrete] = False  # a probability cannot be inflated
    if not pinned.any():
        return
    # A column whose values all differ is not constant, however narrow the component is in it.
    X, groups = data.subsample.X, solution.groups(data.subsample)
    is_narrow = np.sum(loadings**2, axis=2) < parameters.noise
    for g, j in np.argwhere(pinned & is_narrow):
        counts = np.unique(X[(groups == g) & ~np.isnan(X[:, j]), j], return_counts=True)[1]
        is_narrow[g, j] = counts.max(initial=0) < TIED_SHARE * counts.sum()
    if (pinned & is_narrow).any():
        components, names = _where(pinned & is_narrow, data)
        yield (
            f"In component {_listed(components)}, column {names} varies far less than in the whole "
            "table. Its noise variance is on its floor, so its spread there is overstated. Put the "
            "column on a scale that evens the spreads out, such as np.log or np.arcsinh."
        )
    if (pinned & ~is_narrow).any():
        components, names = _where(pinned & ~is_narrow, data)
        yield (
            f"In component {_listed(components)}, column {names} is all but constant or fixed by "
            "other columns. Its noise variance is on its floor, which inflates the likelihood and "
            "BIC. Leave such a column out, or if its one value stands for none, make that NaN."
        )


def _error_reduction(guesses: Ints, groups: Ints) -> float:
    """Return Goodman and Kruskal's lambda, for predicting the groups from the guesses."""
    table = np.zeros((guesses.max() + 1, groups.max() + 1))
    np.add.at(table, (guesses, groups), 1)
    by_chance = table.sum(axis=0).max()
    return (table.max(axis=1).sum() - by_chance) / max(len(groups) - by_chance, 1)


def _deciding_columns(solution: Solution, data: Dataset, groups: Ints) -> Iterator[str]:
    """Find columns with few values that make the groups, against the other columns."""
    block, n_values = data.subsample, data.column_stats.n_values
    deciding = [
        j
        for j in np.flatnonzero((n_values > 1) & (n_values <= FEW_VALUES)).tolist()
        if j not in data.kinds.with_intervals
        and _error_reduction(np.unique(block.X[:, j], return_inverse=True)[1], groups) > DECIDING
    ]
    if not deciding or len(deciding) == data.n_variables or block.labels is not None:
        return
    X = block.X.copy()
    X[:, deciding] = np.nan
    if _error_reduction(solution.groups(block._replace(X=X)), groups) < SUPPORT:
        yield (
            f"The groups merely follow column {data.names(deciding)}, which has few distinct "
            "values. It was taken as continuous: call it 'ordinal' or 'nominal' in the "
            "column_kinds of MFA, MTFA or MSDBFA, or leave it out."
        )


def _too_many_factors(model: Model, p: int) -> Iterator[str]:
    q = model.dimensions(p).q
    fewer = (k for k in range(q, 1, -1) if replace(model, n_factors=k).identifies_factors(p))
    most = next(fewer, 1)
    if q > most:
        yield (
            f"{p} columns cannot identify {q} factors. The groups are not harmed, but the loadings "
            f"and noise are arbitrary. Use n_factors={most} or fewer."
        )


def _never_observed(G: int, data: Dataset, groups: Ints) -> Iterator[str]:
    holes = np.isnan(data.subsample.X)
    if holes.any() and data.is_small:
        unseen = np.array([holes[groups == g].all(axis=0) & (groups == g).any() for g in range(G)])
        if unseen.any():
            components, names = _where(unseen, data)
            yield (
                f"Column {names} is never observed in component {_listed(components)}, so the data "
                "cannot identify its parameters or imputed values there. Do not read them, or "
                "leave the column out."
            )


def _cautions(solution: Solution, data: Dataset, on_floor: Bools, by_user: bool) -> list[str]:
    """Return the reasons to doubt a solution.

    Parameters
    ----------
    solution : Solution
    data : Dataset
    on_floor : ndarray of bool
        Marks the (G, p) noise variances that are on their floor.
    by_user : bool
        Whether the user chose the model, and so can take advice on choosing it.
    """
    model, block, cautions = solution.model, data.subsample, []
    groups = np.zeros(len(block.X), dtype=np.intp)
    if (
        np.isnan(block.X).any() or (data.column_stats.n_values <= FEW_VALUES).any()
    ):  # or none needs them
        groups = solution.groups(block)
    small = data.size * solution.parameters.weights < bounds.min_component_size(model, data)
    if by_user and small.any() and not solution.spurious:
        cautions.append(
            f"Component {_listed(tuple(np.flatnonzero(small)))} has too few rows to identify "
            "its shape: trust its members and its location alone, or share the scale with "
            "constraints='CCU'."
        )
    deciding = list(_deciding_columns(solution, data, groups))
    cautions += deciding or _without_spread(solution, data, on_floor & ~small[:, None])
    if by_user:
        cautions += _too_many_factors(model, data.n_variables)
    return [*cautions, *_never_observed(model.n_components, data, groups)]


def diagnose(solution: Solution, data: Dataset, by_user: bool) -> FitReport:
    """Return the solution's report, with its bounds and its cautions filled in.

    Advice on choosing the model is given only if it was chosen ``by_user``.
    """
    model, parameters = solution.model, solution.parameters
    reached = shapes_at_bounds(model, parameters.shapes, solution.shape_bounds)
    on_floor = parameters.noise < ON_FLOOR * model.floor(data.noise_floor)
    if on_floor.any() and not model.law.full_scale:
        reached.append(Bound("noise", "lower", *_where(on_floor, data)))
    cautions = list(data.cautions)
    if solution.report.stop_reason != "max_iter":
        cautions += _cautions(solution, data, on_floor, by_user)
    return replace(solution.report, bounds=tuple(reached), cautions=tuple(cautions))

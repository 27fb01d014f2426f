"""What a user should know of a solution: the bounds that it reached, and reasons to doubt it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from msdbfa._core.optimise.guard import ON_FLOOR
from msdbfa._data.column_stats import FEW_VALUES
from msdbfa._data.dataset import Dataset
from msdbfa._data.rows import Block
from msdbfa._fit import bounds
from msdbfa._fit.report import Bound, FitReport
from msdbfa._fit.solution import Solution
from msdbfa._model.factor_scale import precision_diagonal
from msdbfa._model.model import Model
from msdbfa._preprocess.recoding import dummy_groups, few_valued_columns, suggested_kinds
from msdbfa._typing import Bools, Floats, Ints

BOUND_RTOL = 1e-3  # a shape within this relative distance of its bound is reported as on it
MIN_FLOOR_FRACTION = 0.3  # a floor that is this much of a conditional variance determines it
MIN_TIED_FRACTION = 0.3  # of a component's rows on one value, for a column to be nearly constant
COLLAPSED_FRACTION = 0.95  # of a component's rows on one value, for it to be defined by that value
SUPPORTING_LAMBDA = 0.8  # the other columns support the groups if they predict them this well


def shapes_at_bounds(model: Model, shapes: Floats, limits: Floats) -> list[Bound]:
    """Return the estimated shapes that are at an end of their (G, s, 2) ranges."""
    reached = []
    for k, shape in enumerate(model.law.shapes):
        for end, side in ((1, "upper"), (0, "lower")):
            components = np.flatnonzero(np.isclose(shapes[:, k], limits[:, k, end], BOUND_RTOL, 0))
            if len(components) and shape.mode != "fixed":
                reached.append(Bound(shape.name, side, tuple(components.tolist())))
    return reached


def _marked_components(mask: Bools) -> str:
    """Return the components that a (G,) or (G, p) mask marks, as a list for a message."""
    return ", ".join(map(str, np.unique(np.nonzero(mask)[0])))


def _marked_columns(mask: Bools, data: Dataset) -> str:
    """Return the columns that a (G, p) mask marks, as a list for a message."""
    return data.names(np.flatnonzero(mask.any(axis=0)))


def _tied_fractions(column: Floats, block: Block, groups: Ints, G: int) -> Floats:
    """Return the fraction of each of G groups that has its commonest value of a column."""
    is_observed = ~np.isnan(column)
    distinct, values = np.unique(column[is_observed], return_inverse=True)
    table = np.zeros((G, max(len(distinct), 1)))
    np.add.at(table, (groups[is_observed], values), block.row_weights[is_observed])
    return table.max(axis=1) / np.maximum(table.sum(axis=1), np.finfo(float).tiny)


def _noise_floor_cautions(solution: Solution, data: Dataset, on_floor: Bools) -> Iterator[str]:
    """Warn of variables whose variance in a component is set by the noise floor alone.

    The cause decides the advice. Such a column often separates the groups best, so none of the
    advice is to leave it out.
    """
    law = solution.model.law
    parameters = solution.parameters
    variance, loadings = parameters.noise, parameters.loadings
    skewness_sd = np.sqrt(law.skew_moments[1]) * parameters.skewness
    if law.diagonal_skew:
        variance = variance + skewness_sd[..., 0] ** 2
    else:
        loadings = np.concatenate([loadings, skewness_sd], axis=2)
    noise_fraction = parameters.noise * precision_diagonal(loadings, variance)
    is_floored = on_floor & (noise_fraction > MIN_FLOOR_FRACTION)
    is_floored &= data.noise_floor > data.column_stats.step**2 / 6  # rounding explains a lower one
    is_floored[:, data.kinds.discrete] = False  # a probability cannot be inflated
    if not is_floored.any():
        return
    block, G = data.subsample, solution.model.n_components
    groups = solution.groups(block)
    is_tied = is_floored & (data.column_stats.atom > 0)  # the ties have raised the floor
    is_exact = data.columns.is_exact(block)
    for j in np.flatnonzero(is_floored.any(axis=0)):
        fractions = _tied_fractions(
            np.where(is_exact[:, j], block.X[:, j], np.nan), block, groups, G
        )
        is_tied[:, j] |= is_floored[:, j] & (fractions >= MIN_TIED_FRACTION)
    is_narrow = is_floored & ~is_tied & (np.sum(loadings**2, axis=2) < parameters.noise)
    if is_tied.any():
        yield (
            f"Column {_marked_columns(is_tied, data)} has many tied values, which put a floor "
            f"under its noise variance. Component {_marked_components(is_tied)} is on that floor, "
            "so do not rely on its spread there, or on BIC. If the tied value is a limit, as 0 is "
            "to a signal, pass it in the limits of MFA, MTFA or MSDBFA. If it means 'missing', "
            "make it NaN."
        )
    if is_narrow.any():
        yield (
            f"In component {_marked_components(is_narrow)}, column "
            f"{_marked_columns(is_narrow, data)} varies far less than in the whole table. Its "
            "noise variance is on its floor, so its spread there is overstated. If the column "
            "spans orders of magnitude and is not yet transformed, take np.log or np.arcsinh of it."
        )
    if (is_determined := is_floored & ~is_tied & ~is_narrow).any():
        yield (
            f"In component {_marked_components(is_determined)}, column "
            f"{_marked_columns(is_determined, data)} is nearly determined by other columns. Its "
            "noise variance is on its floor, so do not rely on BIC. Check whether it was computed "
            "from the others."
        )


def _goodman_kruskal_lambda(predictor: Ints, groups: Ints) -> float:
    """Return the fraction of the errors of guessing the largest group that a predictor removes."""
    table = np.zeros((predictor.max() + 1, groups.max() + 1))
    np.add.at(table, (predictor, groups), 1)
    largest_group = table.sum(axis=0).max()
    return (table.max(axis=1).sum() - largest_group) / max(len(groups) - largest_group, 1)


def _groups_follow(columns: list[int], solution: Solution, data: Dataset, groups: Ints) -> bool:
    """Tell whether a group is one value of some column, with no support from the other columns."""
    block, G = data.subsample, solution.model.n_components
    deciding = []
    for k in (np.cumsum(data.columns.used) - 1)[columns].tolist():
        overall = _tied_fractions(block.X[:, k], block, np.zeros_like(groups), 1)[0]
        within = _tied_fractions(block.X[:, k], block, groups, G)
        # A rare value leaves most groups constant in any case, unless it has a group of its own.
        is_collapsed = within > COLLAPSED_FRACTION
        if is_collapsed.any() if overall < COLLAPSED_FRACTION else is_collapsed.all():
            deciding.append(k)
    if not deciding or G == 1 or block.labels is not None:
        return False
    X = block.X.copy()
    X[:, deciding] = np.nan
    without = solution.groups(block._replace(X=X))
    return _goodman_kruskal_lambda(without, groups) < SUPPORTING_LAMBDA


def _few_value_cautions(solution: Solution, data: Dataset, groups: Ints) -> Iterator[str]:
    """Warn of undeclared scores and dummy columns, if they are many or if they make the groups."""
    if data.table.shape or not (columns := few_valued_columns(data)):
        return
    header, dummies = data.table.header, dummy_groups(data)
    are_many = 2 * len(columns) >= data.n_variables
    if not (dummies or are_many or _groups_follow(columns, solution, data, groups)):
        return
    in_dummies = {j for group in dummies for j in group}
    kinds: dict[Any, str] = {tuple(map(header.key, group)): "nominal" for group in dummies}
    kinds |= {header.key(j): "ordinal" for j in columns if j not in in_dummies}
    yield (
        f"Column {header.names(sorted({*columns, *in_dummies}))} has few distinct values, but was "
        "taken as continuous. The groups may merely follow its values, and BIC and tests will "
        f"favour too many groups. Pass {suggested_kinds(kinds)} to MFA, MTFA or MSDBFA, with "
        "'nominal' for unordered codes, or 'continuous' to keep the numbers."
    )


def _factor_count_cautions(model: Model, p: int) -> Iterator[str]:
    """Warn of more factors than p columns can identify."""
    q = model.dimensions(p).q
    identified = (k for k in range(q, 1, -1) if replace(model, n_factors=k).identifies_factors(p))
    max_factors = next(identified, 1)
    if q > max_factors:
        yield (
            f"{p} columns cannot identify {q} factors. The groups are not affected, but the "
            f"loadings and noise variances are arbitrary. Use n_factors={max_factors} or fewer."
        )


def _unobserved_column_cautions(G: int, data: Dataset, groups: Ints) -> Iterator[str]:
    """Warn of columns that are missing in every row of some component."""
    missing = np.isnan(data.subsample.X)
    if missing.any() and data.is_small:
        unseen = np.array([missing[groups == g].all(axis=0) & (g in groups) for g in range(G)])
        if unseen.any():
            yield (
                f"Column {_marked_columns(unseen, data)} is never observed in component "
                f"{_marked_components(unseen)}, so the data cannot identify its parameters or "
                "imputed values there. Do not interpret those values, or leave the column out."
            )


def _cautions(solution: Solution, data: Dataset, on_floor: Bools, by_user: bool) -> Iterator[str]:
    """Yield the reasons to doubt a solution, whose (G, p) noise variances may be ``on_floor``."""
    model = solution.model
    groups = np.zeros(len(data.subsample.X), dtype=np.intp)
    # The groups cost a pass, and only the checks of missing values and few values need them.
    if np.isnan(data.subsample.X).any() or (data.column_stats.n_values <= FEW_VALUES).any():
        groups = solution.groups(data.subsample)
    is_small = data.size * solution.parameters.weights < bounds.min_component_size(model, data)
    if by_user and is_small.any() and not solution.spurious:
        yield (
            f"Component {_marked_components(is_small)} has too few rows to identify its shape: "
            "trust only its members and its location, or share the scale with constraints='CCU'."
        )
    if by_user:
        few_values = list(_few_value_cautions(solution, data, groups))
        yield from few_values or _noise_floor_cautions(
            solution, data, on_floor & ~is_small[:, None]
        )
        yield from _factor_count_cautions(model, data.n_variables)
    yield from _unobserved_column_cautions(model.n_components, data, groups)


def diagnose(solution: Solution, data: Dataset, by_user: bool) -> FitReport:
    """Return the solution's report, with its bounds and its cautions filled in.

    Advice on the model, its kinds of column and its transforms is given only if those were chosen
    ``by_user``.
    """
    model = solution.model
    parameters = solution.parameters
    reached = shapes_at_bounds(model, parameters.shapes, solution.shape_bounds)
    on_floor = parameters.noise < ON_FLOOR * model.floor(data.noise_floor)
    if on_floor.any() and not model.law.full_scale:
        components = tuple(np.flatnonzero(on_floor.any(axis=1)).tolist())
        reached.append(Bound("noise", "lower", components, _marked_columns(on_floor, data)))
    cautions = data.cautions
    if solution.report.stop_reason != "max_iter":
        cautions += tuple(_cautions(solution, data, on_floor, by_user))
    spurious = by_user and solution.spurious
    return replace(solution.report, bounds=tuple(reached), cautions=cautions, spurious=spurious)

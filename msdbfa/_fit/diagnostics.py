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

BOUND_RTOL = 1e-3  # a shape within this relative distance of its bound is reported as on it
MIN_FLOOR_FRACTION = 0.3  # a floor that is this much of a conditional variance determines it
MIN_TIED_FRACTION = 0.3  # of a component's rows on one value, for a column to be nearly constant
DECIDING_LAMBDA = 0.9  # a column that alone predicts the groups this well decides them
SUPPORTING_LAMBDA = 0.5  # the other columns support the groups if they predict them this well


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


def _noise_floor_cautions(solution: Solution, data: Dataset, on_floor: Bools) -> Iterator[str]:
    """Warn of variables whose variance in a component is set by the noise floor alone."""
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
    # A column whose values all differ is not constant, however narrow the component is in it.
    X = data.subsample.X
    groups = solution.groups(data.subsample)
    is_narrow = is_floored & (np.sum(loadings**2, axis=2) < parameters.noise)
    for g, j in np.argwhere(is_narrow):
        counts = np.unique(X[(groups == g) & ~np.isnan(X[:, j]), j], return_counts=True)[1]
        is_narrow[g, j] = counts.max(initial=0) < MIN_TIED_FRACTION * counts.sum()
    if is_narrow.any():
        yield (
            f"In component {_marked_components(is_narrow)}, column "
            f"{_marked_columns(is_narrow, data)} varies far less than in the whole table. Its "
            "noise variance is on its floor, so its spread there is overstated. Transform the "
            "column so that the groups have similar spreads, as with np.log or np.arcsinh."
        )
    if (is_constant := is_floored & ~is_narrow).any():
        yield (
            f"In component {_marked_components(is_constant)}, column "
            f"{_marked_columns(is_constant, data)} is nearly constant or determined by other "
            "columns. Its noise variance is on its floor, which inflates the likelihood and BIC. "
            "Leave the column out, or if its repeated value means 'missing', replace that by NaN."
        )


def _goodman_kruskal_lambda(predictor: Ints, groups: Ints) -> float:
    """Return the fraction of the errors of guessing the largest group that a predictor removes."""
    table = np.zeros((predictor.max() + 1, groups.max() + 1))
    np.add.at(table, (predictor, groups), 1)
    largest_group = table.sum(axis=0).max()
    return (table.max(axis=1).sum() - largest_group) / max(len(groups) - largest_group, 1)


def _deciding_column_cautions(solution: Solution, data: Dataset, groups: Ints) -> Iterator[str]:
    """Warn of columns with few values that decide the groups, with no support from the others."""
    block = data.subsample
    n_values = data.column_stats.n_values
    deciding = []
    for j in np.flatnonzero((n_values > 1) & (n_values <= FEW_VALUES)).tolist():
        if j not in data.kinds.with_intervals:
            levels = np.unique(block.X[:, j], return_inverse=True)[1]
            if _goodman_kruskal_lambda(levels, groups) > DECIDING_LAMBDA:
                deciding.append(j)
    if not deciding or len(deciding) == data.n_variables or block.labels is not None:
        return
    X = block.X.copy()
    X[:, deciding] = np.nan
    if _goodman_kruskal_lambda(solution.groups(block._replace(X=X)), groups) < SUPPORTING_LAMBDA:
        yield (
            f"The groups merely follow column {data.names(deciding)}, which has few distinct "
            "values. The column was taken as continuous: declare it 'ordinal' or 'nominal' in the "
            "column_kinds of MFA, MTFA or MSDBFA, or leave it out."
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
    deciding = list(_deciding_column_cautions(solution, data, groups))
    yield from deciding or _noise_floor_cautions(solution, data, on_floor & ~is_small[:, None])
    if by_user:
        yield from _factor_count_cautions(model, data.n_variables)
    yield from _unobserved_column_cautions(model.n_components, data, groups)


def diagnose(solution: Solution, data: Dataset, by_user: bool) -> FitReport:
    """Return the solution's report, with its bounds and its cautions filled in.

    Advice on choosing the model is given only if the model was chosen ``by_user``.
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
    return replace(solution.report, bounds=tuple(reached), cautions=cautions)

"""The means of ordinal and count columns, and the probabilities of levels, with derivatives."""

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._model import moments
from msdbfa._model.parameters import Parameters
from msdbfa._model.units import in_units_of_used
from msdbfa._typing import Floats
from msdbfa.inference._free_parameters import places_of

STEP = 1e-5  # relative to a place's value, or to 1; the functions are smooth and exact


def _values(standard: Parameters, columns: Columns, j: int) -> Floats:
    """Return a column's standardised mean and then any probabilities, (G, 1 + levels)."""
    parameters, kind = in_units_of_used(standard, columns), columns.kinds[j]
    values = np.zeros((standard.dimensions.G, 1 + len(kind.levels)))
    if columns.used[j]:
        mean = moments.discrete_mean(parameters, columns, j)
        values[:, 0] = (mean - columns.centre[j]) / columns.scale[j]
    if kind.has_levels:
        values[:, 1:] = moments.level_probabilities(parameters, columns, j)
    return values


def _slopes(one: Parameters, columns: Columns, j: int) -> Floats:
    """Return the (1 + levels, width) derivatives of those values of one component."""
    places, latent, k = places_of(one), columns.latent, columns.used[:j].sum()
    own = places.levels[0, latent.places[j]].tolist() if j in latent.nominal else []
    if columns.used[j]:
        own = [places.loc[0, k], places.noise[0, k], *places.loadings[0, k]]
        own += places.shapes[np.isfinite(one.shapes)].tolist()
        own += places.thresholds[0, latent.places.get(j, slice(0))].tolist()
    slopes = np.zeros((1 + len(columns.kinds[j].levels), one.dimensions.width))
    for place in own:
        both, step = one.take([0, 0]), STEP * max(abs(one.table[0, place]), 1)
        both.table[:, place] += [-step, step]
        slopes[:, place] = np.diff(_values(both, columns, j), axis=0)[0] / (2 * step)
    return np.nan_to_num(slopes)


def _enter(arrays: dict[str, Floats], found: dict[int, Floats], columns: Columns) -> None:
    """Put each column's results into the arrays, whose first axis is here that of the entries."""
    for j, own in found.items():
        if columns.used[j]:
            arrays["means_"][columns.used[:j].sum()] = own[0]
    if levels := [own[1:] for own in found.values() if len(own) > 1]:
        arrays["level_probabilities_"] = np.concatenate(levels)


def _discrete(columns: Columns) -> list[int]:
    return [j for j, kind in columns.kinds.items() if kind.is_discrete]


def add_values(arrays: dict[str, Floats], standard: Parameters, columns: Columns) -> None:
    """Correct the means among the reported arrays, and add the probabilities of all the levels."""
    turned = {"means_": arrays["means_"].T}
    _enter(turned, {j: _values(standard, columns, j).T for j in _discrete(columns)}, columns)
    arrays |= {name: array.T for name, array in turned.items()}


def add_slopes(slopes: dict[str, Floats], one: Parameters, columns: Columns) -> None:
    """Do the same for one component's derivatives."""
    _enter(slopes, {j: _slopes(one, columns, j) for j in _discrete(columns)}, columns)

"""The means of ordinal and count columns, and the probabilities of levels, with derivatives."""

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._model import moments
from msdbfa._model.parameters import Parameters
from msdbfa._model.units import unstandardised
from msdbfa._typing import Floats
from msdbfa.inference._free_parameters import entry_indices

STEP = 1e-5  # relative to an entry's value, or to 1; the functions are smooth and exact


def discrete_values(standardised: Parameters, columns: Columns, j: int) -> Floats:
    """Return column j's standardised mean and then its levels' probabilities, (1 + levels, G)."""
    parameters, kind = unstandardised(standardised, columns), columns.kinds[j]
    values = np.zeros((standardised.dimensions.G, 1 + len(kind.levels)))
    if columns.used[j]:
        mean = moments.discrete_mean(parameters, columns, j)
        values[:, 0] = (mean - columns.centre[j]) / columns.scale[j]
    if kind.has_levels:
        values[:, 1:] = moments.level_probabilities(parameters, columns, j)
    return values.T


def discrete_jacobian(component: Parameters, columns: Columns, j: int) -> Floats:
    """Return the (1 + levels, width) Jacobian of ``discrete_values`` for one component."""
    indices = {name: block[0] for name, block in entry_indices(component).items()}
    latent, k = columns.latent, columns.used[:j].sum()
    entries = indices["levels"][latent.places[j]].tolist() if j in latent.nominal else []
    if columns.used[j]:
        entries = [indices["loc"][k], indices["noise"][k], *indices["loadings"][k]]
        entries += indices["shapes"][np.isfinite(component.shapes[0])].tolist()
        entries += indices["thresholds"][latent.places.get(j, slice(0))].tolist()
    jacobian = np.zeros((1 + len(columns.kinds[j].levels), component.dimensions.width))
    for entry in entries:
        step = STEP * max(abs(component.table[0, entry]), 1)
        either_side = component.take([0, 0])
        either_side.table[:, entry] += [-step, step]
        jacobian[:, entry] = np.diff(discrete_values(either_side, columns, j))[:, 0] / (2 * step)
    return np.nan_to_num(jacobian)

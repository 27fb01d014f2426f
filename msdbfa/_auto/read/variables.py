"""The transforms that give the variables of the mixtures: powers and principal components."""

from dataclasses import replace

import numpy as np
from scipy.stats import spearmanr

from msdbfa._data.dataset import Dataset
from msdbfa._preprocess.metrics import MAX_AXES, ROWS_PER_AXIS
from msdbfa._preprocess.transforms import (
    MAX_BESIDE,
    ROWS_FOR_BESIDE,
    Axes,
    Transform,
    estimate_transform,
    is_narrow,
    usual_transforms,
)

FEW_COMPONENTS = 10  # principal components, which hold the groups of most wide tables
# Columns are taken for principal components if there are this many, and the rank correlation of
# their standard deviations with their positions is below this. Measurements never fall so steadily.
MIN_COMPONENTS, COMPONENT_CORRELATION = 12, -0.95


def are_principal_components(data: Dataset) -> bool:
    """Tell whether the columns are principal components, whose relative scales mean something."""
    if data.n_variables < MIN_COMPONENTS or data.columns.kinds:
        return False
    sds = np.nanstd(data.columns.select_used(data.raw_subsample.X), axis=0)
    return bool(np.ptp(sds) and spearmanr(sds, np.arange(len(sds)))[0] < COMPONENT_CORRELATION)


def choose_transforms(data: Dataset) -> list[Transform]:
    """Return the transforms of a table. The last has powers, unless the columns share a unit.

    A very wide table gets a second number of principal components: more, for many groups, or fewer
    if it has few rows.
    """
    n, p, columns = len(data.subsample.X), data.n_variables, data.columns
    if is_narrow(data):
        return usual_transforms(data)
    many = min(MAX_AXES, n // ROWS_PER_AXIS)
    counts = [FEW_COMPONENTS, many if many > FEW_COMPONENTS else FEW_COMPONENTS // 2]
    if are_principal_components(data):
        centre, unit = columns.centre[columns.used], np.full(p, columns.scale[columns.used][0])
        return [Transform(columns, None, Axes(centre, unit, np.eye(p, k))) for k in counts]
    if p <= min(MAX_BESIDE, n / ROWS_FOR_BESIDE):
        return usual_transforms(data)
    powers = estimate_transform(data, True, max(counts))
    assert powers.axes is not None
    leading = [powers.axes._replace(vectors=powers.axes.vectors[:, :k]) for k in counts]
    raw = estimate_transform(data, False, FEW_COMPONENTS)
    return [raw, *(replace(powers, axes=axes) for axes in leading)]

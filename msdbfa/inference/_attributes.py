"""The arrays that get standard errors, as functions of one component's standardised parameters."""

from collections.abc import Callable

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._model import moments
from msdbfa._model.laws.hyperbolic import GeneralisedHyperbolic
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters, Side
from msdbfa._model.rotation import normalised_varimax, principal_axes, varimax
from msdbfa._typing import Floats
from msdbfa.inference import _discrete_attributes
from msdbfa.inference._free_parameters import places_of

Rotation = Callable[[Floats], Floats]

SAME_ROTATION = 1e-6  # in standard units
SHAPE_STEP = 1e-5  # relative, for the slope of the mean
COMPLEX_STEP = 1e-30  # the imaginary part of a polynomial then gives its derivative exactly


def rotation_of(parameters: Parameters) -> Rotation:
    """Return the rule that the loadings follow."""
    for rule in (principal_axes, varimax, normalised_varimax):
        if all(np.allclose(rule(own), own, 0, SAME_ROTATION) for own in parameters.loadings):
            return rule
    raise ValueError(
        "loadings_ must have the rotation of fit or of varimax, to get standard errors."
    )


def reported(model: Model, parameters: Parameters, columns: Columns) -> dict[str, Floats]:
    """Return the arrays, each with the components on its first axis."""
    arrays = _of_variables(model, parameters)
    _discrete_attributes.add_values(arrays, parameters, columns)
    return arrays


def _of_variables(model: Model, parameters: Parameters) -> dict[str, Floats]:
    """Return those that the model would have if it saw its variables exactly."""
    law, G = model.law, parameters.dimensions.G
    arrays = {
        "weights_": parameters.weights,
        "means_": moments.means(law, parameters),
        "locations_": parameters.loc,
    }
    if law.skew_columns:
        arrays["skewness_"] = parameters.skewness
    if isinstance(law, GeneralisedHyperbolic):
        arrays["mixing_"] = law.gig_of(parameters.shapes)
    elif law.shapes:
        arrays["df_"] = parameters.shapes[:, 0]
    if law.full_scale:
        return arrays | {"scales_": np.array([parameters.scale(g) for g in range(G)])}
    return arrays | {"noise_variance_": parameters.noise, "loadings_": parameters.loadings}


def _conditions(rule: Rotation, loadings: np.ndarray) -> np.ndarray:
    """Return what a rule holds at 0, for each of many (p, q) matrices."""
    a, b = np.triu_indices(loadings.shape[2], 1)
    if rule is principal_axes:
        return np.sum(loadings[..., a] * loadings[..., b], axis=1)
    if rule is normalised_varimax:
        loadings = loadings / np.sqrt(np.sum(loadings**2, axis=2, keepdims=True))
    pulls = loadings * (loadings**2 - np.mean(loadings**2, axis=1, keepdims=True))
    return np.sum(loadings[..., a] * pulls[..., b] - loadings[..., b] * pulls[..., a], axis=1)


def _forced_turns(rule: Rotation, loadings: Floats) -> Floats:
    """Return the (pq, pq) matrix from a change in loadings to the turn that the rule takes back."""
    p, q = loadings.shape
    turns = np.zeros((q * (q - 1) // 2, p, q))
    for turn, a, b in zip(turns, *np.triu_indices(q, 1), strict=True):
        turn[:, a], turn[:, b] = loadings[:, b], -loadings[:, a]
    turns = turns.reshape(-1, p * q).T
    moved = loadings + COMPLEX_STEP * 1j * np.eye(p * q).reshape(-1, p, q)
    slopes = _conditions(rule, moved).imag.T / COMPLEX_STEP
    return turns @ np.linalg.pinv(slopes @ turns) @ slopes


def _rotated(
    model: Model, one: Parameters, rule: Rotation, by_loadings: Floats, by_noise: Floats
) -> Floats:
    """Return the (p, q, width) derivative of the rotated loadings.

    The rule works in standard units, and a column's deviation moves with the component's own scale.
    """
    loadings, is_shared = one.loadings[0], model.shared_loadings and model.n_components > 1
    share = 0.0 if is_shared else one.weights[0]
    if loadings.shape[1] < 2:
        return by_loadings
    inflation = np.nan_to_num(model.law.mixing_moments(one.shapes[0]).scale, posinf=1)
    stretch = share * inflation * (np.einsum("ja,jaw->jw", loadings, by_loadings) + by_noise / 2)
    stretch /= np.maximum(share * inflation * Side(one.noise, one.loadings).variances, 1).T
    standardised = (by_loadings - loadings[..., None] * stretch[:, None]).reshape(loadings.size, -1)
    return by_loadings - (_forced_turns(rule, loadings) @ standardised).reshape(by_loadings.shape)


def slopes(model: Model, one: Parameters, rule: Rotation, columns: Columns) -> dict[str, Floats]:
    """Return the derivatives of one component's arrays by its row, on a new last axis."""
    law, (_, p, _, _, s), places = model.law, one.dimensions[:5], places_of(one)
    unit, values = np.eye(one.dimensions.width), _of_variables(model, one)
    shift = law.mixing_moments(one.shapes[0]).shift
    found = {
        "weights_": unit[0],
        "means_": unit[places.loc[0]]
        + np.nan_to_num(shift, posinf=0) * unit[places.skewness[0]].sum(axis=1),
        "locations_": unit[places.loc[0]],
        "skewness_": unit[places.skewness[0]],
        "df_": unit[1],
        "mixing_": np.zeros((3, len(unit))),
        "noise_variance_": unit[places.noise[0]],
    }
    for k in [k for k in range(s) if law.shapes[k].mode != "fixed"]:
        moved, step = one.copy(), SHAPE_STEP * max(abs(one.shapes[0, k]), 1)
        moved.shapes[0, k] += step
        for name in {"means_", "mixing_"} & set(values):
            found[name][:, 1 + k] = (
                np.nan_to_num(_of_variables(model, moved)[name] - values[name])[0] / step
            )
    by_loadings = unit[places.loadings[0]]
    if law.full_scale:
        half = np.einsum("jaw,ka->jkw", by_loadings, one.loadings[0])
        found["scales_"] = half + half.transpose(1, 0, 2)
        found["scales_"][np.arange(p), np.arange(p)] += found["noise_variance_"]
    else:
        found["loadings_"] = _rotated(model, one, rule, by_loadings, found["noise_variance_"])
    found = {name: found[name] for name in values}
    _discrete_attributes.add_slopes(found, one, columns)
    return found

"""The attributes that get standard errors, as functions of the standardised parameters."""

from collections.abc import Callable

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._model import moments
from msdbfa._model.laws.hyperbolic import GeneralisedHyperbolic
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters, Side
from msdbfa._model.rotation import normalised_varimax, principal_axes, varimax
from msdbfa._typing import Floats
from msdbfa.inference._discrete_attributes import discrete_jacobian, discrete_values
from msdbfa.inference._free_parameters import entry_indices

Rotation = Callable[[Floats], Floats]

ROTATION_TOLERANCE = 1e-6  # in standard units
SHAPE_STEP = 1e-5  # the relative step in a shape parameter, for a finite difference
COMPLEX_STEP = 1e-30  # the imaginary part of a polynomial then gives its derivative exactly


def find_rotation(parameters: Parameters) -> Rotation:
    """Return the rotation that leaves every component's loadings as they are."""
    for rotate in (principal_axes, varimax, normalised_varimax):
        if all(np.allclose(rotate(L), L, 0, ROTATION_TOLERANCE) for L in parameters.loadings):
            return rotate
    raise ValueError("Standard errors need loadings_ in the rotation of fit or of varimax.")


def _latent_attributes(model: Model, parameters: Parameters) -> dict[str, Floats]:
    """Return the attributes that the model would have if it saw its variables exactly."""
    law, G = model.law, parameters.dimensions.G
    means = moments.means(law, parameters)
    arrays = {"weights_": parameters.weights, "means_": means, "locations_": parameters.loc}
    if law.skew_columns:
        arrays["skewness_"] = parameters.skewness
    if isinstance(law, GeneralisedHyperbolic):
        arrays["mixing_"] = law.gig_parameters(parameters.shapes)
    elif law.shapes:
        arrays["df_"] = parameters.shapes[:, 0]
    if law.full_scale:
        return arrays | {"scales_": np.array([parameters.scale(g) for g in range(G)])}
    return arrays | {"noise_variance_": parameters.noise, "loadings_": parameters.loadings}


def _add_discrete_columns(
    means: Floats, compute: Callable[..., Floats], parameters: Parameters, columns: Columns
) -> Floats:
    """Overwrite the discrete columns' rows of ``means``, and return a row for each level.

    ``compute`` gives one column's row for its mean, and then the rows for its levels.
    """
    levels = [means[:0]]
    for j in [j for j, kind in columns.kinds.items() if kind.is_discrete]:
        rows = compute(parameters, columns, j)
        if columns.used[j]:
            means[columns.used[:j].sum()] = rows[0]
        levels.append(rows[1:])
    return np.concatenate(levels)


def attribute_values(model: Model, parameters: Parameters, columns: Columns) -> dict[str, Floats]:
    """Return the standardised attributes, each with the components on its first axis."""
    arrays = _latent_attributes(model, parameters)
    levels = _add_discrete_columns(arrays["means_"].T, discrete_values, parameters, columns)
    return arrays | ({"level_probabilities_": levels.T} if len(levels) else {})


def _rotation_constraints(rotation: Rotation, loadings: np.ndarray) -> np.ndarray:
    """Return the q (q - 1) / 2 values that a rotation makes 0, for each of many (p, q) loadings."""
    a, b = np.triu_indices(loadings.shape[2], 1)
    if rotation is principal_axes:
        return np.sum(loadings[..., a] * loadings[..., b], axis=1)
    if rotation is normalised_varimax:
        loadings = loadings / np.sqrt(np.sum(loadings**2, axis=2, keepdims=True))
    gradient = loadings * (loadings**2 - np.mean(loadings**2, axis=1, keepdims=True))
    return np.sum(loadings[..., a] * gradient[..., b] - loadings[..., b] * gradient[..., a], axis=1)


def _rotation_correction(rotation: Rotation, loadings: Floats) -> Floats:
    """Return the (pq, pq) matrix from a change in the loadings to the part that rotating undoes."""
    p, q = loadings.shape
    tangents = np.zeros((q * (q - 1) // 2, p, q))  # one for the rotation of each plane of factors
    for tangent, a, b in zip(tangents, *np.triu_indices(q, 1), strict=True):
        tangent[:, a], tangent[:, b] = loadings[:, b], -loadings[:, a]
    tangents = tangents.reshape(-1, p * q).T
    moved = loadings + COMPLEX_STEP * 1j * np.eye(p * q).reshape(-1, p, q)
    jacobian = _rotation_constraints(rotation, moved).imag.T / COMPLEX_STEP
    return tangents @ np.linalg.pinv(jacobian @ tangents) @ jacobian


def _rotated_loadings_jacobian(
    model: Model, component: Parameters, rotation: Rotation, d_loadings: Floats, d_noise: Floats
) -> Floats:
    """Return the (p, q, width) Jacobian of the rotated loadings, given those before the rotation.

    The rotation is in standard units, and a column's standard deviation moves with the component's
    own scale.
    """
    loadings = component.loadings[0]
    if loadings.shape[1] < 2:
        return d_loadings
    weight = 0.0 if model.shared_loadings and model.n_components > 1 else component.weights[0]
    weight *= np.nan_to_num(model.law.mixing_moments(component.shapes[0]).scale, posinf=1)
    d_log_sd = weight * (np.einsum("ja,jaw->jw", loadings, d_loadings) + d_noise / 2)
    d_log_sd /= np.maximum(weight * Side(component.noise, component.loadings).variances, 1).T
    standardised = (d_loadings - loadings[..., None] * d_log_sd[:, None]).reshape(loadings.size, -1)
    correction = _rotation_correction(rotation, loadings) @ standardised
    return d_loadings - correction.reshape(d_loadings.shape)


def attribute_jacobians(
    model: Model, component: Parameters, rotation: Rotation, columns: Columns
) -> dict[str, Floats]:
    """Return the derivatives of one component's attributes by its entries, on a new last axis."""
    law, p = model.law, component.dimensions.p
    identity = np.eye(component.dimensions.width)
    d = {name: identity[indices[0]] for name, indices in entry_indices(component).items()}
    shift = np.nan_to_num(law.mixing_moments(component.shapes[0]).shift, posinf=0)
    jacobians = {
        "weights_": identity[0],
        "means_": d["loc"] + shift * d["skewness"].sum(axis=1),
        "locations_": d["loc"],
        "skewness_": d["skewness"],
        "df_": identity[1],
        "mixing_": np.zeros((3, len(identity))),
        "noise_variance_": d["noise"],
    }
    values = _latent_attributes(model, component)
    for k in [k for k, shape in enumerate(law.shapes) if shape.mode != "fixed"]:
        step = SHAPE_STEP * max(abs(component.shapes[0, k]), 1)
        moved = component.copy()
        moved.shapes[0, k] += step
        for name in {"means_", "mixing_"} & set(values):
            change = _latent_attributes(model, moved)[name] - values[name]
            jacobians[name][:, 1 + k] = np.nan_to_num(change)[0] / step
    if law.full_scale:
        half = np.einsum("jaw,ka->jkw", d["loadings"], component.loadings[0])
        jacobians["scales_"] = half + half.transpose(1, 0, 2)
        jacobians["scales_"][np.arange(p), np.arange(p)] += d["noise"]
    else:
        jacobians["loadings_"] = _rotated_loadings_jacobian(
            model, component, rotation, d["loadings"], d["noise"]
        )
    jacobians = {name: jacobians[name] for name in values}
    levels = _add_discrete_columns(jacobians["means_"], discrete_jacobian, component, columns)
    return jacobians | ({"level_probabilities_": levels} if len(levels) else {})

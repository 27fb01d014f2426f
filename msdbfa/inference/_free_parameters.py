"""The parameters that a model leaves free, and the directions among them that change nothing."""

from typing import Any

import numpy as np
from scipy import sparse

from msdbfa._model.laws.directional import in_factors
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Bools, Floats

FLAT = 1e-11  # a direction that moves the law by less, squared and relatively, is rounding


def places_of(parameters: Parameters) -> Any:
    """Return a table that holds the number of each place."""
    numbers = np.arange(parameters.table.size).reshape(parameters.table.shape)
    return Parameters(numbers, parameters.dimensions)  # type: ignore[arg-type]


def _owners(model: Model, parameters: Parameters) -> Any:
    """Return, for each place, the first that is tied to it."""
    owners = places_of(parameters)
    for block in parameters.dimensions.layout.blocks.values():
        for tie in block.ties:
            # A table of nominal columns alone has no noise and no loadings to tie.
            if getattr(model, tie.constraint) and owners[block.name].size:
                owners[block.name][:] = owners[block.name].take([0], axis=tie.axis)
    for k, shape in enumerate(model.law.shapes):
        if shape.mode == "shared":
            owners.shapes[:, k] = owners.shapes[0, k]
    return owners


def fixed_places(model: Model, parameters: Parameters) -> Parameters:
    """Return a table that is 1 where a place only fixes a latent variable's origin or unit."""
    fixed, kinds = Parameters.zeros(parameters.dimensions), model.kinds
    sizes = np.array([len(shares) - 1 for shares in kinds.ordinal_shares], dtype=np.intp)
    fixed.thresholds[:, sizes.cumsum() - sizes] = fixed.thresholds[:, sizes.cumsum() - 1] = 1
    fixed.skewness[:, kinds.discrete] = 1
    fixed.noise[:, kinds.binary] = not model.isotropic or len(kinds.binary) == fixed.dimensions.p
    return fixed


def free_directions(
    model: Model, parameters: Parameters, held: Bools, slopes: Floats
) -> tuple[sparse.csr_array, Floats]:
    """Return the (K, k) derivative of the table by the free parameters, and a (k, k) curvature.

    That is what the objective's ``slopes`` by the table add to the Hessian, where the map is
    curved.
    """
    (G, p, q, r), size = parameters.dimensions[:4], parameters.table.size
    places, owners = places_of(parameters), _owners(model, parameters)
    derivative, bend = sparse.lil_array((size, size)), sparse.lil_array((size, size))
    is_plain = Parameters(~held, parameters.dimensions)  # type: ignore[arg-type]
    is_plain.weights[0] = False
    derivative[0, places.weights[1:]] = -1
    ends = np.cumsum([len(shares) for shares in model.kinds.nominal_shares], dtype=np.intp)
    for own in (own for row in places.levels for own in np.split(row, ends)[:-1]):
        is_plain.table.flat[own[0]] = False  # a column's probabilities also sum to 1
        derivative[own[0], own[1:]] = -1
    if model.law.skew_in_factors:  # K takes the first places of the skewness
        is_plain.skewness[:] = False
        for g, k, a in np.ndindex(G, r, q):
            rows, own = places.skewness[g, :, k], np.full(p, places.skewness[g, a, k])
            derivative[rows, own] = parameters.loadings[g, :, a]
            derivative[rows, owners.loadings[g, :, a]] = in_factors(parameters, g)[a, k]
            bend[own, owners.loadings[g, :, a]] = slopes[rows]
    plain = is_plain.table
    ties = (np.ones(np.count_nonzero(plain)), (places.table[plain], owners.table[plain]))
    derivative = sparse.csc_array(derivative) + sparse.csc_array(ties, shape=(size, size))
    free = np.flatnonzero(np.diff(derivative.indptr))
    curvature = sparse.csr_array(bend)[free][:, free].toarray()
    return sparse.csr_array(derivative[:, free]), curvature + curvature.T


def flat_directions(parameters: Parameters, derivative: sparse.csr_array) -> Floats:
    """Return the (k, n) directions that leave every scale matrix and all else as they are.

    They turn the loadings and, if there are too many factors, trade loadings for noise.
    """
    (_, p, q), places = parameters.dimensions[:3], places_of(parameters)
    gram = np.eye(parameters.table.size)  # of the changes in the scale's entries and the rest
    for loadings, own, noise in zip(
        parameters.loadings, places.loadings, places.noise, strict=True
    ):
        crossed = np.einsum("jb,ka->jakb", loadings, loadings).reshape(p * q, p * q)
        gram[np.ix_(own.ravel(), own.ravel())] = 2 * (
            np.kron(np.eye(p), loadings.T @ loadings) + crossed
        )
        gram[own, noise[:, None]] = gram[noise[:, None], own] = 2 * loadings
    scale_places = np.append(places.noise, places.loadings)
    involved = np.flatnonzero(abs(derivative[scale_places]).sum(axis=0))
    others = np.flatnonzero(abs(derivative[places.skewness.ravel()]).sum(axis=0))
    if np.isin(involved, others).any():  # the skewness turns with the loadings
        involved = np.union1d(involved, others)
    part = derivative[:, involved]
    values, vectors = np.linalg.eigh(part.T @ (part.T @ gram).T)
    flat = values < FLAT * values.max(initial=0)
    directions = np.zeros((derivative.shape[1], flat.sum()))
    directions[involved] = vectors[:, flat]
    return directions

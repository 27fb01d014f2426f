"""The parameters that a model leaves free, and the directions among them that change nothing."""

import numpy as np
from scipy import linalg, sparse

from msdbfa._model.common_factors import common_loadings, to_factors
from msdbfa._model.laws.directional import skewness_coefficients
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Bools, Floats, Ints

# A direction is invariant if its squared effect on the law is below this times the largest.
MAX_INVARIANT_EFFECT = 1e-11


def _index_table(parameters: Parameters) -> Parameters:
    indices = np.arange(parameters.table.size, dtype=float).reshape(parameters.table.shape)
    return Parameters(indices, parameters.dimensions)


def entry_indices(parameters: Parameters) -> dict[str, Ints]:
    """Return, for each block of parameters, the indices of its entries in the flattened table."""
    names = ("weights", "shapes", "loc", "noise", "loadings", "skewness", "thresholds", "levels")
    return {name: getattr(_index_table(parameters), name).astype(np.intp) for name in names}


def _first_tied_indices(model: Model, parameters: Parameters) -> Parameters:
    """Return a table that holds, for each entry, the index of the first entry tied to it."""
    first = _index_table(parameters)
    for block in parameters.dimensions.layout.blocks.values():
        for tie in block.ties:
            # A table of nominal columns alone has no noise and no loadings to tie.
            if getattr(model, tie.constraint) and first[block.name].size:
                first[block.name][:] = first[block.name].take([0], axis=tie.axis)
    for k, shape in enumerate(model.law.shapes):
        if shape.mode == "shared":
            first.shapes[:, k] = first.shapes[0, k]
    return first


def identifying_entries(model: Model, parameters: Parameters) -> Parameters:
    """Return a table that is 1 where an entry only fixes a latent variable's origin or unit."""
    fixed, kinds = Parameters.zeros(parameters.dimensions), model.kinds
    n_thresholds = np.array([len(levels) - 1 for levels in kinds.ordinal_shares], dtype=np.intp)
    ends = n_thresholds.cumsum()
    fixed.thresholds[:, ends - n_thresholds] = fixed.thresholds[:, ends - 1] = 1
    fixed.skewness[:, kinds.discrete] = 1
    fixed.noise[:, kinds.binary] = not model.isotropic or len(kinds.binary) == fixed.dimensions.p
    return fixed


def _vector_indices(parameters: Parameters) -> Ints:
    """Return the (G, p, 1 + q + r) indices of each location, its loadings and its skewness."""
    indices = entry_indices(parameters)
    return np.dstack([indices["loc"], indices["loadings"], indices["skewness"]])


def _common_factor_jacobian(
    model: Model, parameters: Parameters, gradient: Floats
) -> tuple[sparse.lil_array, Floats]:
    """Return the table's Jacobian by the parameters of common factors, and half of its curvature.

    Those parameters are the intercept, the common loadings, and the q coefficients that take the
    common loadings to each of a component's vectors.
    """
    indices = _vector_indices(parameters)
    (G, p, m), q = indices.shape, parameters.dimensions.q
    common = common_loadings(model.law, parameters)
    vectors = parameters.table.ravel()[indices]
    vectors[..., 0] -= parameters.weights @ parameters.loc
    coefficients = to_factors(common, parameters.noise[0]) @ vectors
    n_free = p * (1 + q) + coefficients.size
    of_common = p + np.arange(p * q).reshape(p, q)
    of_coefficients = np.arange(p * (1 + q), n_free).reshape(G, q, m)
    jacobian = sparse.lil_array((parameters.table.size, n_free))
    curvature = np.zeros((n_free, n_free))
    for g in range(G):
        jacobian[indices[g, :, 0], np.arange(p)] = 1
    for g, a, k in np.ndindex(G, q, m):
        entries = indices[g, :, k]
        jacobian[entries, of_common[:, a]] = coefficients[g, a, k]
        jacobian[entries, np.full(p, of_coefficients[g, a, k])] = common[:, a]
        curvature[of_common[:, a], of_coefficients[g, a, k]] = gradient[entries]
    return jacobian, curvature


def free_parameter_jacobian(
    model: Model, parameters: Parameters, is_fixed: Bools, gradient: Floats
) -> tuple[sparse.csr_array, Floats]:
    """Return the (K, k) Jacobian of the table by the free parameters, and a (k, k) curvature.

    Where the table is not linear in the free parameters, the objective's ``gradient`` by the table
    adds that curvature to the Hessian.
    """
    (G, p, q, r), K = parameters.dimensions[:4], parameters.table.size
    indices, first_tied = entry_indices(parameters), _first_tied_indices(model, parameters)
    jacobian, second_order = sparse.lil_array((K, K)), sparse.lil_array((K, K))
    is_direct = ~is_fixed.ravel()  # marks the entries that equal a free parameter
    # The mixing weights sum to 1, and so do the probabilities of each nominal column.
    ends = np.cumsum([len(levels) for levels in model.kinds.nominal_shares], dtype=np.intp)
    simplices = [part for row in indices["levels"] for part in np.split(row, ends)[:-1]]
    for simplex in [indices["weights"], *simplices]:
        is_direct[simplex[0]] = False
        jacobian[simplex[0], simplex[1:]] = -1
    if model.is_common:
        is_direct[_vector_indices(parameters)] = False
    elif model.law.skew_in_factors:  # the factors' skewness takes the first entries of the skewness
        is_direct[indices["skewness"]] = False
        for g, k, a in np.ndindex(G, r, q):
            skewness = indices["skewness"][g, :, k]
            factor_skewness = np.full(p, skewness[a])
            loadings = first_tied.loadings[g, :, a].astype(np.intp)
            jacobian[skewness, factor_skewness] = parameters.loadings[g, :, a]
            jacobian[skewness, loadings] = skewness_coefficients(parameters, g)[a, k]
            second_order[factor_skewness, loadings] = gradient[skewness]
    direct = np.flatnonzero(is_direct)
    ties = (np.ones(len(direct)), (direct, first_tied.table.flat[direct].astype(np.intp)))
    jacobian = sparse.csc_array(jacobian) + sparse.csc_array(ties, shape=(K, K))
    free = np.flatnonzero(np.diff(jacobian.indptr))
    curvature = sparse.csr_array(second_order)[free][:, free].toarray()
    jacobian = jacobian[:, free]
    if model.is_common:
        common_jacobian, common_curvature = _common_factor_jacobian(model, parameters, gradient)
        jacobian = sparse.hstack([jacobian, common_jacobian])
        curvature = linalg.block_diag(curvature, common_curvature)
    return sparse.csr_array(jacobian), curvature + curvature.T


def invariant_directions(parameters: Parameters, jacobian: sparse.csr_array) -> Floats:
    """Return, as columns, the directions of the free parameters that do not change the law.

    They rotate the loadings and, if there are too many factors, trade loadings for noise.
    """
    (G, p, q), indices = parameters.dimensions[:3], entry_indices(parameters)
    # The Gram matrix of each entry's effect on the scale matrices and on all other parameters.
    gram = np.eye(parameters.table.size)
    for g in range(G):
        loadings = parameters.loadings[g]
        entries, noise = indices["loadings"][g], indices["noise"][g]
        crossed = np.einsum("jb,ka->jakb", loadings, loadings).reshape(p * q, p * q)
        parallel = np.kron(np.eye(p), loadings.T @ loadings)
        gram[np.ix_(entries.ravel(), entries.ravel())] = 2 * (parallel + crossed)
        gram[entries, noise[:, None]] = gram[noise[:, None], entries] = 2 * loadings
    scale_entries = np.append(indices["noise"], indices["loadings"])
    involved = np.flatnonzero(abs(jacobian[scale_entries]).sum(axis=0))
    for name in ("skewness", "loc"):
        of_block = np.flatnonzero(abs(jacobian[indices[name].ravel()]).sum(axis=0))
        if np.isin(involved, of_block).any():  # the block is tied to the loadings
            involved = np.union1d(involved, of_block)
    part = jacobian[:, involved]
    effects, vectors = np.linalg.eigh(part.T @ (part.T @ gram).T)
    is_invariant = effects < MAX_INVARIANT_EFFECT * effects.max(initial=0)
    directions = np.zeros((jacobian.shape[1], is_invariant.sum()))
    directions[involved] = vectors[:, is_invariant]
    return directions

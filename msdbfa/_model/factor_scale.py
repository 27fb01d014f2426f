"""Algebra on scale matrices loadings loadings' + diag(noise), without forming them."""

import numpy as np

from msdbfa._typing import Floats


def times_precision(rows: Floats, loadings: Floats, noise: Floats) -> Floats:
    """Return (n, p) rows times the inverse of a factor scale, by Woodbury's identity."""
    scaled = loadings / noise[:, None]
    inner = np.eye(scaled.shape[1]) + np.einsum("ja,jb->ab", loadings, scaled)
    # einsum, because the order of BLAS's sums depends on its threads.
    scores = np.einsum("ij,aj->ia", rows, scaled.T.copy()) @ np.linalg.inv(inner)
    return rows / noise - np.einsum("ia,aj->ij", scores, scaled.T.copy())


def _woodbury(loadings: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Return the loadings over the noise, and the (G, q, q) matrices of Woodbury's identity."""
    scaled = loadings / noise[..., None]
    return scaled, np.eye(scaled.shape[-1]) + np.einsum("gja,gjb->gab", loadings, scaled)


def log_determinants(loadings: Floats, noise: Floats) -> Floats:
    """Return the log determinants of (G, p, q) and (G, p) factor scales."""
    return np.log(noise).sum(axis=1) + np.linalg.slogdet(_woodbury(loadings, noise)[1])[1]


def precision_diagonal(loadings: Floats, noise: Floats) -> Floats:
    """Return the diagonals of the inverses of (G, p, q) and (G, p) factor scales."""
    scaled, inner = _woodbury(loadings, noise)
    diagonal = 1 / noise - np.einsum("gja,gja->gj", scaled @ np.linalg.inv(inner), scaled)
    return np.maximum(diagonal, 1 / (noise + np.sum(loadings**2, axis=-1)))

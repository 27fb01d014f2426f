"""The leading principal components of weighted rows."""

import numpy as np

from msdbfa._typing import Floats

SPARE_AXES, SUBSPACE_ROUNDS = 10, 3  # enough for subspace iteration to find the leading axes
GRAM_SIDE = 4  # a Gram matrix costs less than subspace iteration, up to this many times its axes
MIN_AXIS_VARIANCE = 1e-8  # of the first axis's; anything less is rounding


def principal_components(X: Floats, weights: Floats, max_axes: int) -> tuple[Floats, Floats]:
    """Return the leading components with unit variance, and their standard deviations."""
    proportions = weights / weights.sum()
    centred = X - np.einsum("i,ij->j", proportions, X)
    scaled = centred * np.sqrt(proportions)[:, None]
    n, p = scaled.shape
    if min(n, p) > GRAM_SIDE * (max_axes + SPARE_AXES):
        image = np.random.default_rng(0).standard_normal((p, max_axes + SPARE_AXES))
        for _ in range(SUBSPACE_ROUNDS):
            image = scaled.T @ np.linalg.qr(scaled @ image)[0]
        basis = image / np.maximum(np.linalg.norm(image, axis=0), np.finfo(float).tiny)
        basis = np.linalg.qr(basis)[0]
        centred, scaled = centred @ basis, scaled @ basis
    by_rows = scaled.shape[1] > n
    variances, vectors = np.linalg.eigh(scaled @ scaled.T if by_rows else scaled.T @ scaled)
    keep = np.flatnonzero(variances > MIN_AXIS_VARIANCE * variances[-1])[::-1][:max_axes]
    if not len(keep):
        return np.zeros((n, 1)), np.ones(1)
    sds = np.sqrt(variances[keep])
    axes = scaled.T @ vectors[:, keep] / sds if by_rows else vectors[:, keep]
    return centred @ axes / sds, sds

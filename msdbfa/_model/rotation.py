"""Rules that fix the rotation, the order and the signs of standardised (p, q) loadings."""

from itertools import combinations

import numpy as np

from msdbfa._typing import Floats

_MAX_SWEEPS, _MIN_ANGLE = 200, 1e-10


def with_positive_peaks(loadings: Floats) -> Floats:
    """Change the signs of columns, so that each one's entry of largest size is positive."""
    if not loadings.size:
        return loadings
    largest = np.take_along_axis(loadings, np.abs(loadings).argmax(axis=0)[None], axis=0)
    return loadings * np.where(largest < 0, -1.0, 1.0)


def _in_standard_order(loadings: Floats) -> Floats:
    """Sort the columns by falling length, and make each column's largest entry positive."""
    order = np.argsort(-np.sum(loadings**2, axis=0), kind="stable")
    return with_positive_peaks(loadings[:, order])


def principal_axes(loadings: Floats) -> Floats:
    """Rotate to orthogonal columns."""
    vectors = np.linalg.eigh(np.einsum("ja,jb->ab", loadings, loadings))[1]
    return _in_standard_order(np.einsum("ja,ab->jb", loadings, vectors))


def _varimax_rotated(loadings: Floats) -> Floats:
    """Maximise the variance of the squared loadings, by Kaiser's pairwise rotations."""
    rotated = loadings.copy()
    for _ in range(_MAX_SWEEPS):
        largest_angle = 0.0
        for a, b in combinations(range(rotated.shape[1]), 2):
            plane = rotated[:, a] + 1j * rotated[:, b]
            angle = float(np.angle(np.sum((plane**2 - np.mean(plane**2)) ** 2))) / 4
            plane *= np.exp(-1j * angle)
            rotated[:, a], rotated[:, b] = plane.real, plane.imag
            largest_angle = max(largest_angle, abs(angle))
        if largest_angle < _MIN_ANGLE:
            break
    return rotated


def varimax(loadings: Floats) -> Floats:
    """Rotate by the raw varimax criterion, in which long rows count for more."""
    return _in_standard_order(_varimax_rotated(loadings))


def normalised_varimax(loadings: Floats) -> Floats:
    """Rotate by varimax with Kaiser's normalisation, which gives every row the same length."""
    lengths = np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), np.finfo(float).tiny)
    return _in_standard_order(lengths * _varimax_rotated(loadings / lengths))

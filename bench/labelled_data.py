"""Labelled data for the clustering comparison: public sets from a folder, and simulated ones."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Labelled = tuple[NDArray[np.float64], NDArray[np.intp]]

MAIN_SETS = (
    "wine13", "seeds", "ais", "banknote", "crabs", "thyroid", "diabetes", "penguins", "coffee",
    "wine27", "olive",
)  # fmt: skip


def read(folder: Path, name: str) -> Labelled:
    """Return the complete rows of ``name.csv`` and their classes; -1 is not to be scored."""
    frame = pd.read_csv(folder / f"{name}.csv").dropna()
    if name == "seeds":  # as in the paper; both are functions of other columns
        frame = frame.drop(columns=["area", "compactness"])
    label = frame.pop("label")
    classes = pd.factorize(label.where(label != 0))[0]  # dlbcl's 0 is "in no gate"
    return frame.to_numpy(float), classes


def _groups(
    sizes: list[int], p: int, gap: float, draw: Callable[..., NDArray[np.float64]], seed: int
) -> Labelled:
    rng = np.random.default_rng(seed)
    centres = gap * np.linalg.qr(rng.normal(size=(p, p)))[0]
    parts = [
        centre + draw(rng, (n, p)) @ (np.eye(p) + rng.normal(size=(p, p)) * 0.5 / np.sqrt(p))
        for n, centre in zip(sizes, centres, strict=False)
    ]
    return np.vstack(parts), np.repeat(np.arange(len(sizes)), sizes)


def simulated(seed: int = 0) -> dict[str, Labelled]:
    """Return groups of shapes that our model does not make."""
    normal = np.random.Generator.standard_normal
    rounded, classes = _groups([150] * 3, 5, 4.0, normal, seed)
    elongated, _ = _groups([150] * 3, 5, 4.0, normal, seed + 1)
    elongated += np.random.default_rng(seed).normal(size=(450, 1)) * 15
    return {
        "lognormal": _groups([200] * 3, 6, 3.5, lambda r, s: r.lognormal(0, 0.6, s), seed),
        "gamma": _groups([150] * 4, 8, 4.0, lambda r, s: r.gamma(1.5, 0.8, s), seed),
        "heavy tails": _groups([200] * 3, 6, 6.0, lambda r, s: r.standard_t(2.5, s), seed),
        "unequal": _groups([600, 80, 20], 6, 4.5, normal, seed),
        "rounded": (rounded.round(), classes),
        "elongated": (elongated, classes),
    }

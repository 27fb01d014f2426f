"""Labelled data for the clustering comparison: public sets from a folder, and simulated ones."""

from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Labelled = tuple[NDArray[np.float64], NDArray[np.intp]]

MAX_ROWS = 2000  # a larger set is cut to this many, so that the peers finish
FREE_ROWS = 1000  # or to this many if the number of groups is free, since mclust is then slow
WIDE = 100  # from this many columns on, the peers have diagonal scales
DIGITS = ("optdigits", "pendigits")  # like cytometry, these have one unit for all their columns


def read(folder: Path, name: str, most_rows: int | None = MAX_ROWS) -> Labelled:
    """Return complete rows of ``name.csv``, without constant columns, and their classes.

    A class of -1 is not to be scored.
    """
    frame = pd.read_csv(folder / f"{name}.csv").dropna()
    if name == "seeds":  # as in the paper; both are functions of other columns
        frame = frame.drop(columns=["area", "compactness"])
    label = frame.pop("label")
    classes = pd.factorize(label.where(label != 0) if name == "dlbcl" else label)[0]  # in no gate
    X = frame.to_numpy(float)
    if most_rows and len(X) > most_rows:
        rows = np.sort(np.random.default_rng(0).choice(len(X), most_rows, replace=False))
        X, classes = X[rows], classes[rows]
    return np.ascontiguousarray(X[:, np.ptp(X, axis=0) > 0]), classes


def names_in(folder: Path) -> list[str]:
    """Return the sets of the folder's ``baseline.tsv`` if it has one, or else all its CSV files."""
    if (folder / "baseline.tsv").exists():
        return list(pd.read_csv(folder / "baseline.tsv", sep="\t")["set"])
    if not (names := sorted(path.stem for path in folder.glob("*.csv"))):
        raise SystemExit(f"{folder} holds no CSV file.")
    return names


def read_all(folder: Path, most_rows: int = MAX_ROWS) -> dict[str, Labelled]:
    """Return the folder's sets."""
    return {name: read(folder, name, most_rows) for name in names_in(folder)}


def n_classes(classes: NDArray[np.intp]) -> int:
    """Count the classes that are scored."""
    return len(np.unique(classes[classes >= 0]))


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


def single_groups(seed: int) -> Iterator[tuple[str, NDArray[np.float64]]]:
    """Yield laws' names, each with rows of one group whose columns are correlated."""
    rng = np.random.default_rng(seed)
    draws: dict[str, Callable[[tuple[int, int]], NDArray[np.float64]]] = {
        "normal": rng.standard_normal,
        "t": lambda shape: rng.standard_t(rng.choice([3, 5]), shape),
        "gamma": lambda shape: rng.gamma(rng.choice([1, 2, 4]), size=shape),
        "log-normal": lambda shape: rng.lognormal(0, rng.choice([0.5, 1]), shape),
        "uniform": rng.random,
    }
    for (law, draw), n in product(draws.items(), (80, 200, 500, 2000, 20_000)):
        p, mixing = int(rng.choice([2, 3, 5, 10, 20, 40])), rng.choice([0.2, 0.5])
        yield law, draw((n, p)) @ (np.eye(p) + mixing * rng.normal(size=(p, p)))


def many_groups(n: int, p: int, G: int, seed: int = 0) -> Labelled:
    """Return normal groups of one size, whose columns share two factors."""
    rng = np.random.default_rng(seed)
    classes, X = rng.integers(G, size=n), rng.normal(size=(n, p))
    X += rng.normal(size=(n, 2)) @ rng.normal(0, 0.5, (2, p))
    X += rng.normal(0, 2, (G, p))[classes]
    return X, classes


def cytometry_sets(folder: Path) -> list[str]:
    """Return the large sets that ``large/baseline.tsv`` marks as cytometry."""
    sets = pd.read_csv(folder / "large" / "baseline.tsv", sep="\t")
    return list(sets["set"][sets["cytometry"] == 1])


def read_large(folder: Path) -> Iterator[tuple[str, Labelled]]:
    """Yield all the scored rows of each set that ``large/baseline.tsv`` names."""
    for name in names_in(folder / "large"):
        if (path := folder / "large" / f"{name}.npz").exists():
            with np.load(path) as arrays:
                yield name, (arrays["X"].astype(float), pd.factorize(arrays["y"])[0])
        else:
            X, classes = read(folder, name, None)
            yield name, (X[classes >= 0], classes[classes >= 0])


def read_mixed(folder: Path, name: str) -> tuple[pd.DataFrame, NDArray[np.intp]]:
    """Return ``name.csv`` as pandas reads it, with its text and missing cells, and its classes."""
    frame = pd.read_csv(folder / f"{name}.csv")
    rows = np.random.default_rng(0).choice(len(frame), min(len(frame), MAX_ROWS), replace=False)
    frame = frame.iloc[np.sort(rows)]
    return frame.drop(columns="label"), pd.factorize(frame["label"])[0]


def read_arrays(folder: Path, name: str) -> Labelled:
    """Return the rows of ``name.npz``, and its (labellings, rows) classes with -1 for noise."""
    with np.load(folder / f"{name}.npz") as arrays:
        return arrays["X"].astype(float), arrays["y"].astype(np.intp) - 1

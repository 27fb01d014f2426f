"""The tasks with known groups on which the rule of ``AutoCluster`` is fitted.

Simulated tasks come from a seed. Real ones come from a data folder, as whole tables and as random
subsets of their classes, rows and columns.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from labelled_data import FREE_ROWS, names_in, read, read_arrays, read_large, read_mixed
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

Rows = NDArray[np.float64]
Classes = NDArray[np.intp]


class Task(NamedTuple):
    """A table, with one or more reference labellings in which -1 marks a row that is not scored."""

    panel: str
    name: str
    source: str  # the table that this one is cut from; tasks of one source are held out together
    X: Any
    references: Classes  # (labellings, rows)


def _n_rows(rng: Generator, low: int = 50, high: int = 10_000) -> int:
    """Draw a number of rows. Small tables are commoner, and quicker to cluster."""
    return int(low * (high / low) ** (rng.random() ** 1.3))


def _classes(rng: Generator, n: int, G: int) -> Classes:
    """Draw the classes of n rows, in equal or in unequal proportions."""
    proportions = rng.dirichlet(np.full(G, rng.choice([2.0, 6.0, 100.0]))) + 0.1 / G
    return rng.choice(G, n, p=proportions / proportions.sum())


def _law(rng: Generator, name: str, shape: tuple[int, int]) -> Rows:
    """Draw independent columns of about unit spread, or a multivariate t."""
    if name == "multivariate t":
        df = rng.choice([3, 5, 8])
        return rng.normal(size=shape) / np.sqrt(rng.chisquare(df, (shape[0], 1)) / df)
    if name == "t":
        return 0.8 * rng.standard_t(rng.choice([3, 5]), shape)
    if name == "gamma":
        alpha = rng.choice([1, 2, 4])
        return (rng.gamma(alpha, size=shape) - alpha) / np.sqrt(alpha)
    if name == "log-normal":
        sigma = rng.choice([0.5, 1.0])
        return (rng.lognormal(0, sigma, shape) - 1) / (1.3 * sigma)
    if name == "uniform":
        return rng.uniform(-1.7, 1.7, shape)
    return rng.normal(size=shape)


LAWS = ("normal", "normal", "multivariate t", "t", "gamma", "log-normal", "uniform")


def _mixing(rng: Generator, p: int) -> Rows:
    """Draw a matrix that makes p independent columns correlated, not at all, a little or much."""
    style = rng.integers(4)
    if style == 3:  # a few common factors
        loadings = rng.normal(size=(p, rng.integers(1, 4)))
        return np.linalg.cholesky(np.eye(p) + loadings @ loadings.T * rng.choice([0.3, 1, 4])).T
    return np.eye(p) + [0, 0.2, 0.5][style] * rng.normal(size=(p, p))


def _as_recorded(rng: Generator, X: Rows) -> Rows:
    """Return the columns as they are, or exponentiated, rounded or with missing values."""
    style, Z = rng.random(), (X - X.mean(axis=0)) / X.std(axis=0)
    if style < 0.15:
        return np.exp(np.clip(Z, -6, 6) * rng.uniform(0.3, 1.2))
    if style < 0.22:
        return np.round(Z * rng.uniform(3, 6))
    if style < 0.28:
        return np.where(rng.random(X.shape) < rng.uniform(0.03, 0.25), np.nan, X)
    return X


def _centres(rng: Generator, G: int, p: int, gap: float) -> Rows:
    """Draw G centres, whose typical distance from the nearest other is ``gap``."""
    spanned = int(rng.integers(1 if G <= 4 else min(p, 2), min(p, G) + 1))
    centres = np.empty((0, spanned))
    for _ in range(G):  # the best of a few draws, so that no two centres nearly coincide
        draws = rng.uniform(size=(6, spanned))
        centres = np.vstack([centres, draws[cdist(draws, centres).min(1, initial=9).argmax()]])
    nearest = np.sort(cdist(centres, centres), axis=1)[:, 1]
    axes = np.eye(p) if rng.random() < 0.3 else np.linalg.qr(rng.normal(size=(p, p)))[0]
    return centres @ axes[:spanned] * gap / np.median(nearest)


def _groups(rng: Generator, classes: Classes, p: int, gap: float) -> Rows:
    """Draw rows around the centres of their classes, with one scale or with several."""
    G, law = classes.max() + 1, rng.choice(LAWS)
    X = _law(rng, law, (len(classes), p))
    if rng.random() < 0.5:
        for g in range(G):
            distortion = np.eye(p) + rng.normal(size=(p, p)) * 0.4 / np.sqrt(p)
            X[classes == g] = X[classes == g] @ distortion * rng.uniform(0.6, 1.2)
    return (X + _centres(rng, G, p, gap)[classes]) @ _mixing(rng, p)


def single_group(rng: Generator) -> tuple[Any, Classes]:
    """Draw one group, which may be skewed, heavy-tailed or flat."""
    n, p = _n_rows(rng, 50, 10_000), rng.choice([1, 2, 2, 3, 3, 4, 5, 6, 8, 10, 14, 20, 40, 200])
    X = _law(rng, rng.choice(LAWS), (min(n, 200_000 // p), p)) @ _mixing(rng, p)
    return _as_recorded(rng, X), np.zeros(len(X), dtype=np.intp)


def uniform_noise(rng: Generator) -> tuple[Any, Classes]:
    """Draw rows from a box, whose edges mixtures can follow only with several components."""
    n = _n_rows(rng, 100, 5000)
    return rng.random((n, rng.choice([1, 2, 2, 3, 3, 4, 6, 10]))), np.zeros(n, dtype=np.intp)


def overlapping_groups(rng: Generator) -> tuple[Any, Classes]:
    """Draw a few groups, from touching to well apart."""
    n, G = _n_rows(rng, 60, 6000), rng.choice([2, 2, 2, 3, 3, 4, 5])
    classes = _classes(rng, n, G)
    X = _groups(rng, classes, rng.choice([1, 2, 3, 4, 5, 6, 8, 12, 20]), rng.uniform(2.8, 7))
    return _as_recorded(rng, X), classes


def latent_profiles(rng: Generator) -> tuple[Any, Classes]:
    """Draw normal groups of independent columns, which differ on all of them or on one."""
    n, G, p = _n_rows(rng, 200, 6000), int(rng.integers(2, 5)), int(rng.integers(3, 10))
    classes = _classes(rng, n, G)
    direction = np.ones(p) / np.sqrt(p) if rng.random() < 0.6 else np.eye(p)[0]
    return rng.normal(size=(n, p)) + np.outer(classes, direction) * rng.uniform(2.8, 4), classes


def rare_group(rng: Generator) -> tuple[Any, Classes]:
    """Draw one to three large groups, and a distant one with 2 to 6% of the rows."""
    n, G, p = _n_rows(rng, 300, 5000), rng.choice([1, 2, 2, 3]), int(rng.integers(2, 17))
    classes = _classes(rng, n, G)
    X = _groups(rng, classes, p, rng.uniform(4, 7)) if G > 1 else rng.normal(size=(n, p))
    is_rare, j = rng.random(n) < rng.uniform(0.02, 0.06), rng.integers(p)
    X[is_rare, j] += rng.uniform(7, 14) * X[:, j].std()
    return X, np.where(is_rare, G, classes)


def many_groups(rng: Generator) -> tuple[Any, Classes]:
    """Draw seven to forty groups."""
    G = int(7 * 6 ** rng.random())
    classes = _classes(rng, _n_rows(rng, 25 * G), G)
    X = _groups(rng, classes, rng.choice([2, 2, 3, 5, 8, 16, 30]), rng.uniform(4, 9))
    return _as_recorded(rng, X), classes


def unequal_groups(rng: Generator) -> tuple[Any, Classes]:
    """Draw a few large groups and several small ones, as in cytometry."""
    G, n = int(rng.integers(5, 15)), _n_rows(rng, 2000)
    proportions = np.geomspace(1, rng.uniform(0.01, 0.05), G)
    classes = rng.choice(G, n, p=proportions / proportions.sum())
    return _groups(rng, classes, rng.choice([3, 5, 8, 16]), rng.uniform(4.5, 8)), classes


def few_rows(rng: Generator) -> tuple[Any, Classes]:
    """Draw 20 to 60 rows of one group, or of two or three that are well apart."""
    n, G, p = (
        int(rng.integers(20, 60)),
        rng.choice([1, 1, 1, 2, 3]),
        rng.choice([2, 4, 10, 30, 300]),
    )
    classes = np.arange(n) % G
    X = _law(rng, rng.choice(LAWS[:4]), (n, p))
    return X + _centres(rng, 3, p, rng.uniform(4, 7) * max(p / 10, 1) ** 0.35)[classes], classes


def groups_among_noise(rng: Generator) -> tuple[Any, Classes]:
    """Draw groups that differ in one to four columns, beside many columns of noise."""
    n, G, p = _n_rows(rng, 100, 1500), int(rng.integers(2, 5)), int(rng.integers(1, 5))
    classes = _classes(rng, n, G)
    X = rng.normal(size=(n, p)) + _centres(rng, G, p, rng.uniform(3.5, 8))[classes]
    noise = _law(rng, rng.choice(LAWS), (n, rng.choice([8, 13, 25, 60, 200])))
    return np.hstack([X, noise]), classes


def embedding(rng: Generator) -> tuple[Any, Classes]:
    """Draw many groups with several subtopics each, as unit vectors or as principal components."""
    G, p = int(3 * 12 ** rng.random()), rng.choice([100, 200, 384])
    classes = _classes(rng, _n_rows(rng, max(20 * G, 150), 2000), G)
    subtopics = classes * 4 + rng.integers(4, size=len(classes))
    decay = np.arange(1, p + 1) ** -rng.uniform(0.2, 0.5)
    X = rng.normal(size=(G, p))[classes] * rng.uniform(0.3, 0.7)
    X += rng.normal(size=(4 * G, p))[subtopics] * rng.uniform(0, 0.3) + rng.normal(size=X.shape)
    X = X * decay @ np.linalg.qr(rng.normal(size=(p, p)))[0]
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    if rng.random() < 0.4:
        scores, sds, _ = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
        X = (scores * sds)[:, : rng.choice([20, 30, 50])]
    return X, classes


def _free_shapes(rng: Generator, classes: Classes, width: float) -> Rows:
    """Place arcs, bars, boxes and blobs in the plane, so that none touches another."""
    X, placed = np.empty((len(classes), 2)), np.empty((0, 2))
    for g in range(classes.max() + 1):
        m = int(np.sum(classes == g))
        angles = rng.uniform(0, rng.choice([1, 1.5, 2]) * np.pi, m)
        outline = [
            np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(0.6, 1.5),
            np.outer(rng.uniform(-1, 1, m), [rng.uniform(1, 2), 0]),
            rng.uniform(-1, 1, (m, 2)) * rng.uniform(0.2, 0.9, 2),
            rng.normal(size=(m, 2)) * rng.uniform(0.1, 0.3),
        ][rng.integers(4)] @ np.linalg.qr(rng.normal(size=(2, 2)))[0]
        shift = np.zeros(2)
        while cdist(outline[:300] + shift, placed).min(initial=np.inf) < 6 * width:
            shift += 0.15 * rng.normal(size=2)
        placed = np.vstack([placed, outline[:300] + shift])
        X[classes == g] = outline + shift
    return X


def shapes(rng: Generator) -> tuple[Any, Classes]:
    """Draw moons, rings, spirals, stripes or assorted shapes, some with stray rows between them."""
    style = rng.choice(["moons", "rings", "spirals", "stripes", "free", "free", "free"])
    G = 2 if style == "moons" else int(rng.integers(2, 8 if style == "free" else 4))
    n = _n_rows(rng, 120 * G)
    classes = _classes(rng, n, G) if style == "free" else rng.integers(G, size=n)
    t, width = rng.random(n), rng.uniform(0.03, 0.09)
    if style == "moons":
        X = np.column_stack([np.cos(np.pi * t), np.sin(np.pi * t)])
        X[classes == 1] = [1, 0.5] - X[classes == 1]
    elif style == "stripes":
        X = np.column_stack([4 * t, 0.6 * classes + 0.2 * np.sin(rng.uniform(0, 9) * t)])
    elif style == "free":
        X = _free_shapes(rng, classes, width)
    else:
        radii, turns = 0.55 * (1.0 + classes), t
        if style == "spirals":
            along = rng.uniform(0.8, 1.6) * np.sqrt(t)
            radii, turns = 0.3 + 0.65 * G * along, along + classes / G
        X = radii[:, None] * np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])
    if rng.random() < 0.2:
        X = np.column_stack([X, 0.5 * X[:, 0] * X[:, 1] / X.std()])
    X += width * rng.normal(size=X.shape)
    if rng.random() < 0.25:
        is_stray = rng.random(n) < rng.uniform(0.01, 0.08)
        X[is_stray] = rng.uniform(X.min(axis=0), X.max(axis=0), X[is_stray].shape)
        classes = np.where(is_stray, -1, classes)
    return X, classes


def _coarsened(rng: Generator, X: Rows, classes: Classes) -> pd.DataFrame:
    """Record some or all of the columns as ratings, answers of yes or no, counts or at a limit.

    A column of text depends on the classes alone, as in the latent class model.
    """
    Z, frame = (X - X.mean(axis=0)) / X.std(axis=0), pd.DataFrame(X).add_prefix("x")
    styles = rng.choice(["rating", "binary", "count", "limit", "text"], rng.integers(1, 4))
    for j in np.flatnonzero(rng.random(X.shape[1]) < rng.choice([0.4, 0.7, 1.0])):
        z, cuts = Z[:, j], np.sort(rng.normal(size=4) * 0.3 + [-1.2, -0.4, 0.3, 1.0])
        by_class = (np.bincount(classes, z) / np.maximum(np.bincount(classes), 1))[classes] * 1.5
        frame[f"x{j}"] = {
            "rating": np.digitize(z, cuts - rng.choice([0, 0.8])),
            "binary": 1 * (z > cuts[2]),
            "count": rng.poisson(np.exp(np.minimum(z, 4) + rng.uniform(-0.5, 1))),
            "limit": np.maximum(z, np.quantile(z, rng.uniform(0.15, 0.5))),
            "text": np.array(list("abc"))[
                np.digitize(by_class + rng.normal(size=len(z)), cuts[1:3])
            ],
        }[rng.choice(styles)]
    return frame


def single_mixed_group(rng: Generator) -> tuple[Any, Classes]:
    """Draw one normal group, recorded coarsely."""
    n, p = _n_rows(rng, 100, 3000), rng.choice([3, 4, 5, 6, 8, 10, 12, 20, 30])
    loadings = rng.uniform(0.3, 1.3, (rng.integers(0, 3), p))
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, len(loadings))) @ loadings
    classes = np.zeros(n, dtype=np.intp)
    return _coarsened(rng, X, classes), classes


def mixed_groups(rng: Generator) -> tuple[Any, Classes]:
    """Draw latent classes, recorded coarsely."""
    n, G, p = _n_rows(rng, 150, 3000), int(rng.integers(2, 5)), rng.integers(6, 15)
    classes = _classes(rng, n, G)
    X = rng.normal(size=(n, p)) + rng.uniform(0.9, 1.5) * rng.normal(size=(G, p))[classes]
    return _coarsened(rng, X + rng.choice([0, 0.6]) * rng.normal(size=(n, 1)), classes), classes


# Each kind of simulated task, with the number of such tasks.
SIMULATIONS: dict[Callable[[Generator], tuple[Any, Classes]], int] = {
    single_group: 130,
    single_mixed_group: 50,
    overlapping_groups: 60,
    latent_profiles: 20,
    rare_group: 25,
    many_groups: 20,
    groups_among_noise: 20,
    embedding: 15,
    shapes: 50,
    mixed_groups: 25,
    unequal_groups: 15,
    few_rows: 50,
    uniform_noise: 25,
}


def simulated_tasks(seed: int) -> Iterator[Task]:
    """Yield the simulated tasks."""
    for kind, (simulate, count) in enumerate(SIMULATIONS.items()):
        for k in range(count):
            X, classes = simulate(np.random.default_rng([seed, kind, k]))
            name = f"{simulate.__name__} {k}"
            yield Task(f"simulated {simulate.__name__}", name, name, X, classes[None])


def subset_of(task: Task, is_projected: bool) -> Task:
    """Return a task with some of the classes, the rows and the columns of another.

    If it ``is_projected``, it has two to four principal components instead, as for a picture.
    """
    rng, classes = np.random.default_rng([is_projected, *task.name.encode()]), task.references[0]
    names, counts = np.unique(classes[classes >= 0], return_counts=True)
    names = names[counts >= min(15, np.sort(counts)[-2])]
    kept = rng.choice(names, rng.integers(2, min(len(names), 8) + 1), replace=False)
    rows = np.flatnonzero(np.isin(classes, kept))
    rows = np.sort(rng.permutation(rows)[: _n_rows(rng, 80, 1000)])
    p = task.X.shape[1]
    columns = np.sort(rng.permutation(p)[: max(min(p, 3), round(p * rng.uniform(0.4, 1.2)))])
    X = pd.DataFrame(task.X).iloc[rows, columns]
    if is_projected:
        X = PCA(min(int(rng.integers(2, 5)), p), random_state=0).fit_transform(scale(task.X[rows]))
    panel = "projections" if is_projected else "subsets"
    return Task(panel, f"{task.panel} {task.name}", task.source, X, classes[None, rows])


def whole_tables(folder: Path) -> Iterator[Task]:
    """Yield the labelled tables of a data folder, panel by panel."""
    for name in names_in(folder):
        X, classes = read(folder, name, FREE_ROWS)
        yield Task("tables", name, name, X, classes[None])
    for panel in ("further", "shapes", "embeddings"):
        for name in names_in(folder / panel):
            yield Task(panel, name, name, *read_arrays(folder / panel, name))
    for name in names_in(folder / "mixed"):
        frame, classes = read_mixed(folder / "mixed", name)
        yield Task("mixed", name, name, frame, classes[None])
    for name, (X, classes) in read_large(folder):
        yield Task("large", name, name, X, classes[None])


def real_tasks(folder: Path) -> Iterator[Task]:
    """Yield the tables of a data folder, and subsets of them."""
    for task in whole_tables(folder):
        yield task
        if task.panel != "shapes":
            yield subset_of(task, is_projected=False)
        if task.panel in ("tables", "embeddings"):
            yield subset_of(task, is_projected=True)

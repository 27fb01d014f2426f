"""Rerun the two studies of Murray, Browne and McNicholas, beside their published figures.

Usage: python examples/paper.py [seeds_dataset.txt]

The file is the seeds data of the UCI Machine Learning Repository. Without it, wine runs alone.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

from msdbfa import MFA, MSDBFA, MSTFA, ModelSearch

SEEDS_COLUMNS = ["area", "perimeter", "compactness", "length", "width", "asymmetry", "groove"]
SEEDS_CLASSES = ["Kama", "Rosa", "Canadian"]
TABLE_COLUMNS = ["G", "q", "constraints", "BIC", "ARI", "MR", "converged"]


class Study(NamedTuple):
    """Data, the paper's grid, and its G, q, BIC, ARI and misclassification rate for each model."""

    name: str
    X: pd.DataFrame
    classes: pd.Categorical
    n_components: Sequence[int]
    n_factors: Sequence[int]
    published: dict[str, tuple[int, int, float, float, float]]
    published_cross_table: list[list[int]] | None = None


def read_seeds(path: Path) -> pd.DataFrame:
    """Read rows of seven numbers and a class, with any white space between them."""
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    rows = []
    for number, line in enumerate(raw.decode(encoding, "replace").splitlines(), 1):
        if not line.strip():
            continue
        try:
            row = [float(cell) for cell in line.split()]
        except ValueError:
            row = []
        if len(row) != 8 or row[-1] not in (1, 2, 3) or not np.isfinite(row).all():
            raise ValueError(
                f"{path}, line {number}: expected seven numbers and a class of 1, 2 or 3, "
                f"between tabs or spaces, but found {line[:80]!r}"
            )
        rows.append(row)
    if not rows:
        raise ValueError(f"{path} is empty")
    return pd.DataFrame(rows, columns=[*SEEDS_COLUMNS, "label"])


def seeds_study(path: Path) -> Study:
    """Return the seeds study, which leaves out area and compactness."""
    frame = read_seeds(path)
    classes = pd.Categorical.from_codes(frame.pop("label").astype(int) - 1, SEEDS_CLASSES)
    published = {
        "MSDBFA": (3, 1, 1348.96, 0.87, 0.043),
        "MSTFA": (3, 1, 1268.72, 0.53, 0.267),
        "MFA": (3, 1, 1417.25, 0.84, 0.057),
    }
    X = frame.drop(columns=["area", "compactness"])
    return Study("Seeds", X, classes, [3], [1, 2], published)


def wine_study() -> Study:
    """Return the wine study."""
    X, codes = load_wine(return_X_y=True, as_frame=True)
    classes = pd.Categorical.from_codes(codes, ["Barolo", "Grignolino", "Barbera"])
    published = {
        "MSDBFA": (3, 1, 4908.28, 0.98, 0.006),
        "MSTFA": (3, 1, 5352.83, 0.74, 0.090),
        "MFA": (3, 1, 5345.56, 0.93, 0.023),
    }
    cross_table = [[59, 0, 0], [1, 70, 0], [0, 0, 48]]  # the paper misprints 59 as 50
    return Study("Wine", X, classes, [1, 2, 3, 4], [1, 2, 3], published, cross_table)


def by_the_papers_procedure(cls: type, X: pd.DataFrame, study: Study) -> Any:
    """Fit each model by AECM from k-means starts, without a penalty, and choose by BIC."""
    options: dict[str, Any] = {"algorithm": "aecm", "init": "kmeans", "random_state": 0}
    if cls is MSDBFA:
        options["skew_penalty"] = 0
    fits = [cls(G, q, **options).fit(X) for G in study.n_components for q in study.n_factors]
    return min(fits, key=lambda model: model.bic(X))


def by_our_defaults(cls: type, X: pd.DataFrame, study: Study) -> Any:
    """Search the paper's numbers of groups, with every other choice left to the package."""
    return ModelSearch(cls(random_state=0), study.n_components).fit(X).best_estimator_


def cross_table(classes: pd.Categorical, groups: NDArray[np.intp]) -> pd.DataFrame:
    """Count true against found classes, with the best matches on the diagonal."""
    table = pd.crosstab(classes, groups, rownames=["true"])
    matched = linear_sum_assignment(table.to_numpy(), maximize=True)[1].tolist()
    table = table.iloc[:, matched + sorted(set(range(table.shape[1])) - set(matched))]
    return table.set_axis(range(1, table.shape[1] + 1), axis=1)


def table_row(model: Any, X: pd.DataFrame, classes: pd.Categorical) -> list[Any]:
    """Return a fit's entries under ``TABLE_COLUMNS``."""
    counts = cross_table(classes, model.labels_).to_numpy()
    missed = 1 - counts[linear_sum_assignment(counts, maximize=True)].sum() / len(X)
    ari = adjusted_rand_score(classes.codes, model.labels_)
    shape = [model.n_components, model.n_factors, model.constraints]
    return [*shape, model.bic(X), ari, missed, "yes" if model.converged_ else "no"]


def report(study: Study) -> None:
    """Run one study, and print its tables."""
    X = (study.X - study.X.mean()) / study.X.std()
    rows, crossed = {}, {}
    if study.published_cross_table:
        crossed["published"] = pd.DataFrame(
            study.published_cross_table, study.classes.categories, [1, 2, 3]
        )
    for cls in (MSDBFA, MSTFA, MFA):
        G, q, *figures = study.published[cls.__name__]
        rows[cls.__name__, "published"] = [G, q, "UUU", *figures, ""]
        for source, fit in (
            ("paper's procedure", by_the_papers_procedure),
            ("our defaults", by_our_defaults),
        ):
            model = fit(cls, X, study)
            rows[cls.__name__, source] = table_row(model, X, study.classes)
            if cls is MSDBFA:
                crossed[source] = cross_table(study.classes, model.labels_)
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows), TABLE_COLUMNS)
    formats = {"BIC": "{:.2f}".format, "ARI": "{:.2f}".format, "MR": "{:.3f}".format}
    print(f"{study.name}: {len(X)} rows, {X.shape[1]} standardised columns")
    print("(BIC: lower is better. MR: the misclassification rate.)\n")
    print(table.to_string(formatters=formats), end="\n\n")
    print("MSDBFA, true against found classes")
    print(pd.concat(crossed, axis=1).to_string(), end="\n\n")


def main() -> None:
    """Run the studies for which there are data."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", type=Path, help="the path of seeds_dataset.txt")
    path = parser.parse_args().seeds
    try:
        studies = [seeds_study(path)] if path else []
    except (OSError, ValueError) as error:
        parser.error(str(error))
    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables show convergence
    for study in [*studies, wine_study()]:
        report(study)


if __name__ == "__main__":
    main()

"""Print the ARI of common factor loadings, beside that of a mixture on principal components.

The sets are the folder's wide tables, and the arrays in its ``embeddings/``. The peer has as many
principal components as the model has factors, full covariances and ten starts. It gets the wide
tables standardised, and the embeddings as they are.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from labelled_data import WIDE, Labelled, n_classes, read_all
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits
from timing import timed

from msdbfa import MFA, MTFA


def sets_in(folder: Path) -> Iterator[tuple[str, str, Labelled]]:
    """Yield each set's panel, its name, and its rows with their classes."""
    for name, (X, classes) in read_all(folder).items():
        if X.shape[1] >= WIDE:
            yield "wide", name, (scale(X), classes)
    for path in sorted(folder.glob("embeddings/*.npz")):
        with np.load(path) as arrays:
            classes = pd.factorize(arrays["y"].reshape(len(arrays["X"]), -1)[:, 0])[0]
            yield "embeddings", path.stem, (arrays["X"].astype(float), classes)


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--factors", type=int, default=8)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    q = arguments.factors
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for panel, name, (X, classes) in sets_in(arguments.folder):
        G = n_classes(classes)
        models = {c.__name__: c(G, q, constraints="common", random_state=0) for c in (MFA, MTFA)}
        peer = make_pipeline(PCA(q, random_state=0), GaussianMixture(G, n_init=10, random_state=0))
        row = rows[panel, name] = {}
        for title, model in (models | {"on components": peer}).items():
            with threadpool_limits(1):
                labels, row[f"{title}, seconds"] = timed(partial(model.fit_predict, X))
            row[title] = adjusted_rand_score(classes, labels)
        print(name, {title: round(value, 2) for title, value in row.items()}, flush=True)
    print(pd.DataFrame(rows).T.groupby(level=0).mean().round(3).to_string())


if __name__ == "__main__":
    main()

"""Cluster the Italian wines that come with scikit-learn, and save pictures of the fit."""

from typing import Any

import pandas as pd
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

from msdbfa import MSDBFA, plot

CULTIVARS = ["Barolo", "Grignolino", "Barbera"]


def main() -> None:
    """Fit, report and draw."""
    X, cultivar = load_wine(return_X_y=True, as_frame=True)
    model = MSDBFA(n_components=3, n_factors=2, random_state=0).fit(X)

    print(model.summary())
    print(f"\nAdjusted Rand index (ARI): {adjusted_rand_score(cultivar, model.labels_):.2f}\n")
    true = pd.Categorical.from_codes(cultivar, CULTIVARS)
    print(pd.crosstab(true, model.labels_, rownames=["true"], colnames=["found"]), end="\n\n")

    pictures: dict[str, Any] = {
        "pairs": plot.pairs(model, X),
        "loadings": plot.loadings(model.varimax()),
        "skewness": plot.skewness(model),
        "uncertainty": plot.uncertainty(model, X),
    }
    for name, picture in pictures.items():
        picture.figure.savefig(f"wine-{name}.png", dpi=110)
        print(f"Saved wine-{name}.png")


if __name__ == "__main__":
    main()

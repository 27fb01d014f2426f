"""Cluster the Italian wines that come with scikit-learn, and save pictures of the fit."""

from typing import Any

import pandas as pd
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score

from msdbfa import MSDBFA, AutoCluster, ModelSearch, plot

CULTIVARS = ["Barolo", "Grignolino", "Barbera"]


def compare(title: str, cultivar: Any, found: Any) -> None:
    """Print how a clustering matches the cultivars, which no fit saw."""
    print(f"\n{title}. Adjusted Rand index (ARI): {adjusted_rand_score(cultivar, found):.2f}\n")
    true = pd.Categorical.from_codes(cultivar, CULTIVARS)
    print(pd.crosstab(true, found, rownames=["true"], colnames=["found"]), end="\n\n")


def main() -> None:
    """Fit, report and draw."""
    X, cultivar = load_wine(return_X_y=True, as_frame=True)
    auto = AutoCluster(random_state=0).fit(X)
    print(auto.summary())
    compare("AutoCluster", cultivar, auto.labels_)

    model = MSDBFA(n_components=3, n_factors=2, random_state=0).fit(X)
    print(model.summary())
    compare("One MSDBFA", cultivar, model.labels_)

    search = ModelSearch(MSDBFA(random_state=0)).fit(X)
    compare(f"ModelSearch chose {search.best_params_}", cultivar, search.labels_)

    pictures: dict[str, Any] = {
        "pairs": plot.pairs(auto, X),
        "support": plot.support(auto),
        "projection": plot.projection(auto, X),
        "loadings": plot.loadings(model.varimax()),
        "skewness": plot.skewness(model),
    }
    for name, picture in pictures.items():
        picture.figure.savefig(f"wine-{name}.png", dpi=110)
        print(f"Saved wine-{name}.png")


if __name__ == "__main__":
    main()

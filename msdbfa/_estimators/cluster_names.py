"""The names by which summaries, tables and pictures show a fitted estimator's clusters."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from msdbfa._estimators.clusterer import Clusterer


def cluster_names(model: Clusterer) -> list[str]:
    """Return each cluster's name in ``classes_``, or else its number as text."""
    fitted = model._fitted_model()
    owner = getattr(model, "best_estimator_", model)
    classes = list(map(str, getattr(owner, "classes_", [])))
    return [classes[g] if g < len(classes) else str(g) for g in range(fitted.n_clusters)]

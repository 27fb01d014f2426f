"""The section on how sure the clusters are, and how sure their number is."""

from typing import Any

import numpy as np
from scipy.special import entr

from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block as RowBlock
from msdbfa._estimators import AutoCluster, ModelSearch
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._html.blocks import Block, Paragraph, Printout, Section, Table, number
from msdbfa._report.text import counted
from msdbfa._typing import Floats

_CRITERIA = ("aic", "bic", "sabic", "caic", "icl")
_TITLES = {
    "n_components": "G",
    "n_factors": "q",
    "log_likelihood": "log-lik.",
    "n_parameters": "param.",
    **{name: name.upper() for name in _CRITERIA},
}


def _membership_sums(block: RowBlock, fitted: FittedModel) -> Floats:
    """Return, for the rows of each cluster, their number, probabilities of it and entropies."""
    memberships = fitted.predict_proba(block.X)
    labels, G = memberships.argmax(axis=1), memberships.shape[1]
    terms = (1.0, memberships.max(axis=1), entr(memberships).sum(axis=1))
    return np.array([np.bincount(labels, block.row_weights * term, G) for term in terms], float)


def _ratio(sums: Any, sizes: Any) -> Floats:
    return sums / np.where(sizes > 0, sizes, np.nan)


def _separation(model: Clusterer, X: Any, sample_weight: Any) -> list[Block]:
    """Say how surely the rows belong to their clusters."""
    names = cluster_names(model)
    if (G := len(names)) == 1:
        return []
    rows = model._read_as_fitted(X, RowMetadata(sample_weight)).rows
    sizes, probabilities, entropies = rows.total(_membership_sums, model._fitted_model())
    columns = {"Mean probability": _ratio(probabilities, sizes)}
    caption = "The mean probability, under the model, that a cluster's rows belong to it."
    if isinstance(model, AutoCluster):
        labels, certainties = np.asarray(model.labels_), np.asarray(model.certainty_)
        sums = (np.bincount(labels, values, G) for values in (certainties, None))
        columns["Mean certainty"] = _ratio(*sums)
        caption += " The certainty does not take that model as true, and is of the fitted rows."
    cells = [[name, *(number(c[g], 1) for c in columns.values())] for g, name in enumerate(names)]
    entropy = 1 - entropies.sum() / (sizes.sum() * np.log(G))
    text = (
        f"The relative entropy of the classification is {entropy:.2f}. It is 1 if every row's "
        "cluster is sure, and 0 if all the clusters are equally likely."
    )
    return [Paragraph(text), Table(caption, ["Cluster", *columns], cells)]


def _as_table(caption: str, table: dict[str, Any]) -> Table:
    """Return a table of results, with as many decimals throughout each column."""
    columns = []
    for values in map(np.asarray, table.values()):
        if values.dtype.kind == "f":
            scale = 10 if (np.abs(values) >= 100).any() else 1
            columns.append([number(value, scale) for value in values])
        else:
            columns.append(list(map(str, values)))
    titles = [_TITLES.get(name, name.removeprefix("n_").replace("_", " ")) for name in table]
    return Table(caption, titles, list(zip(*columns, strict=True)))


def _choice_of_auto_cluster(model: AutoCluster) -> list[Block]:
    verdict = model.summary().partition("\n\n")[0].splitlines()[1:]
    blocks: list[Block] = [Paragraph(" ".join(verdict) or f"Agreement {model.agreement_:.2f}.")]
    if others := [
        f"{counted(other.n_clusters, 'cluster')}, with {other.support:.0%} of the votes"
        for other in model.alternatives_
    ]:
        blocks.append(Paragraph(f"Other groupings of the same rows have {'; '.join(others)}."))
    caption = "The evidence for each number of clusters that was tried."
    return [*blocks, _as_table(caption, model.results_)]


def _choice_of_search(search: ModelSearch) -> list[Block]:
    table = search.by_components()
    is_unsound = ~table.pop("converged") | table.pop("spurious")
    caption = (
        "The best model for each number of components, G, which has q factors. The choice was by "
        f"the lowest {search.criterion.upper()}."
    )
    if unsound := ", ".join(map(str, table["n_components"][is_unsound])):
        caption += f" With G = {unsound}, the fit did not converge or has a spurious component."
    # All the columns would not fit across a printed page.
    criteria = {"n_components": table["n_components"]} | {
        name: table.pop(name) for name in _CRITERIA
    }
    return [_as_table(caption, table), _as_table("The criteria of the same models.", criteria)]


def certainty(model: Clusterer, X: Any, sample_weight: Any) -> Section:
    """Return the evidence for the number of clusters, and how well they are separated."""
    if isinstance(model, AutoCluster):
        choice = _choice_of_auto_cluster(model)
    elif isinstance(model, ModelSearch):
        choice = _choice_of_search(model)
    else:
        choice = [Paragraph("The number of clusters was given, and was not chosen by the fit.")]
    summary = Printout("The model's own summary", model.summary())
    return Section("How sure that is", [*choice, *_separation(model, X, sample_weight), summary])

"""What an ``AutoCluster`` found, as text for a terminal."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.header import Header
from msdbfa._fit.report import WIDTH, FitReport
from msdbfa._io.summary import Text, counted, short_name, table
from msdbfa._model.model import Model
from msdbfa._typing import Floats

# The agreements that separate the verdicts; docs/clustering.md measures what each is worth.
_FIRM, _FAIR = 0.85, 0.6
_MOST_NAMED = 6  # columns, for each kind of transform


@dataclass(frozen=True)
class ClusterFacts:
    """What the summary of an ``AutoCluster`` tells."""

    header: Header
    classes: list[str]  # what the first clusters stand for, if the known labels were text
    sizes: Floats
    profiles: dict[str, NDArray[Any]]  # the fields of ``Profiles``
    agreement: float
    results: dict[str, NDArray[Any]]
    alternatives: list[tuple[int, float]]  # the number of clusters and the support of each
    powers: Floats | None  # of each column; None if the columns were not transformed at all
    n_principal_components: int | None
    model: Model
    report: FitReport


def _verdict(found: ClusterFacts) -> str:
    agreement = found.agreement
    if len(found.sizes) == 1:
        if len(found.results["n_clusters"]) == 1:
            return "No other number of clusters was tried."
        return f"Agreement {agreement:.2f}: one group explains the rows as well as several."
    if agreement >= _FIRM:
        return f"Agreement {agreement:.2f}: the candidate models concur."
    if agreement >= _FAIR:
        return f"Agreement {agreement:.2f}: the candidate models differ on some rows or clusters."
    return f"Agreement {agreement:.2f}: the candidate models disagree, so this is one view of many."


def _clusters(found: ClusterFacts) -> list[str]:
    names, classes = found.header.plain(), found.classes
    rows = [["cluster, and what sets it apart", "rows", "", "median", "in the rest"]]
    for g, size in enumerate(found.sizes):
        title = f"{g} ({short_name(classes[g])})" if g < len(classes) else str(g)
        rows.append([title, f"{round(size, 2):,.10g}", f"{size / found.sizes.sum():.0%}", "", ""])
        fields = (found.profiles[name][g] for name in ("columns", "higher", "inside", "outside"))
        for j, higher, inside, outside in zip(*fields, strict=True):
            if not np.isnan(higher):
                trait = f"  {'high' if higher > 0.5 else 'low'} {short_name(names[j])}"
                rows.append([trait, "", "", f"{inside:.6g}", f"{outside:.6g}"])
    return [line.rstrip() for line in table(rows)]


def _listed(names: NDArray[Any]) -> str:
    listed = ", ".join(map(short_name, names[:_MOST_NAMED]))
    return f"{listed} and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else listed


def _transform(found: ClusterFacts) -> str:
    if found.powers is None:
        return "Transform: none."
    names, powers = np.array(found.header.plain()), found.powers
    kinds = {
        "the logarithm": powers == 0,
        "a root": (powers > 0) & (powers < 1),
        "a power above 1": powers > 1,
    }
    parts = [f"{kind} of {_listed(names[has])}" for kind, has in kinds.items() if has.any()]
    if found.n_principal_components:
        components = f"{found.n_principal_components} principal components"
        parts.append(f"then {components}" if parts else components)
    return f"Transform: {'; '.join(parts) or 'a change of units alone'}."


def _notes(found: ClusterFacts) -> Iterator[str]:
    yield _transform(found)
    counts, support = found.results["n_clusters"], found.results["support"]
    if len(counts) > 1:
        first, second = np.argsort(-support, kind="stable")[:2]
        yield (
            f"Runner-up: {counted(counts[second], 'cluster')}, with support "
            f"{support[second]:.2f} against {support[first]:.2f}."
        )
    for k, (n_clusters, share) in enumerate(found.alternatives):
        yield (
            f"alternatives_[{k}] is another grouping, into {counted(n_clusters, 'cluster')}, "
            f"with {share:.0%} of the votes."
        )
    model = f"Model: MSDBFA with {' and '.join(found.model.describe_scale())}."
    if found.report.stop_reason == "held":
        model += " Its rows were held in the clusters of the consensus."
    yield model
    yield from (f"Warning: {caution}" for caution in found.report.cautions)


def summarise_clusters(found: ClusterFacts) -> Text:
    """Return the report of a fitted ``AutoCluster``."""
    heading = (
        f"AutoCluster: {counted(len(found.sizes), 'cluster')} in "
        f"{counted(round(found.sizes.sum(), 2), 'row')} of "
        f"{counted(found.header.n_columns, 'column')}"
    )
    notes = [line for note in _notes(found) for line in textwrap.wrap(note, WIDTH)]
    return Text("\n".join([heading, _verdict(found), "", *_clusters(found), *notes]))

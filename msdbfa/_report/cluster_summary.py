"""What an ``AutoCluster`` found, as text for a terminal."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msdbfa._data.header import Header
from msdbfa._data.kinds import Kind
from msdbfa._fit.report import WIDTH, FitReport
from msdbfa._model.model import Model
from msdbfa._report.mixture_summary import describe_kinds
from msdbfa._report.text import Text, counted, listed, short_name, table
from msdbfa._typing import Floats, Ints

# The agreements that separate the verdicts; docs/clustering.md measures what each is worth.
_FIRM, _FAIR = 0.85, 0.6
_FIRM_ONE = 0.7  # for one cluster: with less, the candidates mostly agree on some split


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
    transforms: dict[str, Ints]  # the columns that get each kind of power
    noise_columns: Ints
    ignored_columns: list[int]  # those, and all others that were not clustered
    n_subclusters: int | None  # None for a model of a release that kept no tree
    exact_profiles: bool  # whether they are of all the rows
    n_principal_components: int | None
    model: Model
    report: FitReport


def _verdict(found: ClusterFacts) -> str:
    agreement = found.agreement
    if len(found.sizes) == 1:
        if len(found.results["n_clusters"]) == 1:
            return "No other number of clusters was tried."
        if found.n_subclusters is None:
            return f"Agreement {agreement:.2f}: one group explains the rows as well as several."
        doubt = "The evidence is weak." if agreement < _FIRM_ONE else "Groups may still overlap."
        return (
            f"Agreement {agreement:.2f}: no valley parts the rows, and no mixture is clearly "
            f"better than one group. {doubt}"
        )
    was_chosen = len(found.results["n_clusters"]) > 1 and found.n_subclusters is not None
    other_level = " Your groups may be coarser or finer." if was_chosen else ""
    if agreement >= _FIRM and found.report.cautions:
        return f"Agreement {agreement:.2f}: the candidate models concur, but see the warnings."
    if agreement >= _FIRM:
        return f"Agreement {agreement:.2f}: the candidate models concur." + other_level
    if agreement >= _FAIR:
        return f"Agreement {agreement:.2f}: the candidate models differ on some rows or clusters."
    return f"Agreement {agreement:.2f}: the candidate models disagree, so this is one view of many."


def _told_apart(first: float, second: float) -> list[str]:
    """Return two different numbers with the fewest digits, from six, that show the difference."""
    digits = next(n for n in range(6, 18) if f"{first:.{n}g}" != f"{second:.{n}g}")
    return [f"{first:.{digits}g}", f"{second:.{digits}g}"]


def _trait(name: str, kind: Kind | None, profile: dict[str, float]) -> list[str] | None:
    """Return a line on one column: its medians or, if they show no difference, its means.

    A nominal column has the shares of one level.
    """
    if kind is not None and kind.name == "nominal":
        if not profile["higher"] > 0.5:
            return None
        level = kind.level_names()[kind.levels.index(profile["levels"])]
        shares = [f"{profile[side]:.0%}" for side in ("inside_mean", "outside_mean")]
        return [f"  {short_name(f'{name}: {level}')} (share)", "", "", *shares]
    sign = np.sign(profile["higher"] - 0.5)
    title = f"  {'high' if sign > 0 else 'low'} {short_name(name)}"
    for suffix, note in (("", ""), ("_mean", " (mean)")):
        # Files of format version 2 have no means.
        inside, outside = (profile.get(side + suffix, np.nan) for side in ("inside", "outside"))
        if sign * (inside - outside) > 0:
            if kind is not None and kind.texts and not suffix:  # a median may lie between levels
                ends = np.array([inside, outside]) + np.array([sign, -sign]) / 4
                return [title, "", "", *(short_name(kind.texts[round(end)]) for end in ends)]
            return [title + note, "", "", *_told_apart(inside, outside)]
    return None


def _clusters(found: ClusterFacts) -> list[str]:
    names, classes = found.header.display_names(), found.classes
    rows = [["cluster, and what sets it apart", "rows", "", "median", "in the rest"]]
    for g, size in enumerate(found.sizes):
        title = f"{g} ({short_name(classes[g])})" if g < len(classes) else str(g)
        rows.append([title, f"{round(size, 2):,.10g}", f"{size / found.sizes.sum():.0%}", "", ""])
        for k, j in enumerate(found.profiles["columns"][g]):
            profile = {field: array[g, k] for field, array in found.profiles.items()}
            line = _trait(names[j], found.header.kinds.get(j), profile)
            if line is not None:
                rows.append(line)
    return [line.rstrip() for line in table(rows)]


def _transform(found: ClusterFacts) -> str:
    names = np.array(found.header.display_names())
    parts = [
        f"{kind} of {listed(names[columns].tolist())}" for kind, columns in found.transforms.items()
    ]
    if found.n_principal_components:
        components = f"{found.n_principal_components} principal components"
        parts.append(f"then {components}" if parts else components)
    return f"Transform: {'; '.join(parts) or 'none'}."


def _notes(found: ClusterFacts) -> Iterator[str]:
    if not found.exact_profiles:
        yield "The medians are those of a sample of the rows."
    if len(found.noise_columns):
        kept = np.delete(np.array(found.header.display_names()), found.ignored_columns)
        yield (
            f"Left out as noise: {counted(len(found.noise_columns), 'column')}, unrelated to all "
            f"others and with no sign of groups. The rest are {listed(kept.tolist())}."
        )
    yield from describe_kinds(found.header)
    yield _transform(found)
    counts, support = found.results["n_clusters"], found.results["support"]
    if len(counts) > 1:
        first, second = np.argsort(-support, kind="stable")[:2]
        yield (
            f"Runner-up: {counted(counts[second], 'cluster')}, with support "
            f"{support[second]:.2f} against {support[first]:.2f}."
            + ("" if found.n_subclusters is None else f" It is labels_at({counts[second]}).")
        )
    if (found.n_subclusters or 0) > len(found.sizes):
        yield f"subclusters_ has {found.n_subclusters} finer groups, which plot.tree draws."
    for k, (n_clusters, share) in enumerate(found.alternatives):
        yield (
            f"alternatives_[{k}] is another grouping, into {counted(n_clusters, 'cluster')}, "
            f"with {share:.0%} of the votes."
        )
    model = f"Model: MSDBFA with {' and '.join(found.model.describe_scale())}."
    if found.report.stop_reason == "held":
        model += " Its rows were held in the clusters of the consensus."
    yield model
    yield from found.report._entropy_note()
    yield from (f"Warning: {caution}" for caution in found.report.cautions)


def summarise_clusters(found: ClusterFacts) -> Text:
    """Return the report of a fitted ``AutoCluster``."""
    heading = (
        f"AutoCluster: {counted(len(found.sizes), 'cluster')} in "
        f"{counted(round(found.sizes.sum(), 2), 'row')} of "
        f"{counted(found.header.n_columns, 'column')}"
    )
    notes = [line for note in _notes(found) for line in textwrap.wrap(note, WIDTH)]
    return Text(
        "\n".join([heading, *textwrap.wrap(_verdict(found), WIDTH), "", *_clusters(found), *notes])
    )

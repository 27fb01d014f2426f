"""The summary of an ``AutoCluster``, as text for a terminal."""

import textwrap
from collections.abc import Iterator

import numpy as np

from msdbfa._auto.describe.result import Description
from msdbfa._data.kinds import Kind
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._fit.report import WIDTH, FitReport
from msdbfa._report.mixture_summary import describe_kinds
from msdbfa._report.text import Text, counted, listed, short_name, table

# The agreements that separate the verdicts; docs/clustering.md measures what each is worth.
_FIRM, _FAIR = 0.85, 0.6
_FIRM_ONE = 0.85  # for one cluster: with less, real tables often have groups


def _verdict(description: Description, report: FitReport) -> str:
    agreement = description.agreement
    if description.origin != "search":
        made = {"merged": "You merged these clusters", "recut": "You chose the number of clusters"}
        return f"{made[description.origin]}. Agreement {agreement:.2f} with the candidate models."
    if len(description.sizes) == 1:
        if len(description.results["n_clusters"]) == 1:
            return "No other number of clusters was tried."
        if description.hierarchy is None:
            return f"Agreement {agreement:.2f}: one group explains the rows as well as several."
        doubt = "Groups may still overlap."
        if agreement < _FIRM_ONE:
            results = description.results
            G = results["n_clusters"][1 + results["support"][1:].argmax()]
            doubt = f"The evidence is weak. The best split has {G} clusters, and is labels_at({G})."
        return (
            f"Agreement {agreement:.2f}: no valley parts the rows, and no mixture is clearly "
            f"better than one group. {doubt}"
        )
    was_chosen = len(description.results["n_clusters"]) > 1 and description.hierarchy is not None
    other_level = " Your groups may be coarser or finer." if was_chosen else ""
    if agreement >= _FIRM and report.cautions:
        return f"Agreement {agreement:.2f}: the candidate models concur, but see the warnings."
    if agreement >= _FIRM:
        return f"Agreement {agreement:.2f}: the candidate models concur." + other_level
    if agreement >= _FAIR:
        return f"Agreement {agreement:.2f}: the candidate models differ on some rows or clusters."
    return f"Agreement {agreement:.2f}: the candidate models disagree, so this is one view of many."


def _format_distinctly(first: float, second: float) -> list[str]:
    """Return two different numbers with the fewest digits, from six, that show the difference."""
    digits = next(n for n in range(6, 18) if f"{first:.{n}g}" != f"{second:.{n}g}")
    return [f"{first:.{digits}g}", f"{second:.{digits}g}"]


def _column_line(name: str, kind: Kind | None, profile: dict[str, float]) -> list[str] | None:
    """Return a line on one column: its medians or, if they show no difference, its means.

    A nominal column has the percentages of one level.
    """
    if kind is not None and kind.name == "nominal":
        if not profile["higher"] > 0.5:
            return None
        level = kind.level_names()[kind.levels.index(profile["levels"])]
        percentages = [f"{profile[side]:.0%}" for side in ("inside_mean", "outside_mean")]
        return [f"  {short_name(f'{name}: {level}')} (share)", "", "", *percentages]
    sign = np.sign(profile["higher"] - 0.5)
    title = f"  {'high' if sign > 0 else 'low'} {short_name(name)}"
    for suffix, note in (("", ""), ("_mean", " (mean)")):
        inside, outside = (profile[side + suffix] for side in ("inside", "outside"))
        if sign * (inside - outside) > 0:
            if kind is not None and kind.texts and not suffix:  # a median may lie between levels
                ends = np.array([inside, outside]) + np.array([sign, -sign]) / 4
                return [title, "", "", *(short_name(str(kind.texts[round(end)])) for end in ends)]
            return [title + note, "", "", *_format_distinctly(inside, outside)]
    return None


def _cluster_table(fitted: FittedModel, description: Description) -> list[str]:
    names, classes = fitted.header.display_names(), description.names
    rows = [["cluster, and what sets it apart", "rows", "", "median", "in the rest"]]
    total = description.sizes.sum()
    for g, size in enumerate(description.sizes):
        title = f"{g} ({short_name(classes[g])})" if g < len(classes) else str(g)
        rows.append([title, f"{round(size, 2):,.10g}", f"{size / total:.0%}", "", ""])
        for k, j in enumerate(description.profiles.columns[g]):
            profile = {name: array[g, k] for name, array in description.profiles._asdict().items()}
            if line := _column_line(names[j], fitted.header.kinds.get(j), profile):
                rows.append(line)
    return [line.rstrip() for line in table(rows)]


def _describe_transform(fitted: FittedModel) -> str:
    names = np.array(fitted.header.display_names())
    parts = [
        f"{kind} of {listed(names[columns].tolist())}"
        for kind, columns in fitted.transform.describe_powers().items()
    ]
    if (axes := fitted.transform.axes) is not None:
        components = f"{axes.vectors.shape[1]} principal components"
        parts.append(f"then {components}" if parts else components)
    return f"Transform: {'; '.join(parts) or 'none'}."


def _notes(fitted: FittedModel, description: Description) -> Iterator[str]:
    if not description.exact_profiles:
        yield "The medians are those of a sample of the rows."
    if len(description.noise_columns):
        clustered = np.delete(np.array(fitted.header.display_names()), fitted.ignored)
        yield (
            f"Left out as noise: {counted(len(description.noise_columns), 'column')}, unrelated to "
            f"all others and with no sign of groups. The rest are {listed(clustered.tolist())}."
        )
    yield from describe_kinds(fitted.header)
    yield _describe_transform(fitted)
    counts, support = description.results["n_clusters"], description.results["support"]
    if len(counts) > 1 and description.origin == "search":
        first, second = np.argsort(-support, kind="stable")[:2]
        yield (
            f"Runner-up: {counted(counts[second], 'cluster')}, with support "
            f"{support[second]:.2f} against {support[first]:.2f}."
            + ("" if description.hierarchy is None else f" It is labels_at({counts[second]}).")
        )
    if description.hierarchy and len(description.hierarchy.sizes) > len(description.sizes):
        n_subclusters = len(description.hierarchy.sizes)
        yield f"subclusters_ has {n_subclusters} finer groups, which plot.tree draws."
    for k, n_clusters in enumerate(description.rival_counts):
        yield (
            f"alternatives_[{k}] is another grouping, into {counted(n_clusters, 'cluster')}, "
            f"with {description.rival_support[k]:.0%} of the votes."
        )
    model = f"Model: MSDBFA with {' and '.join(fitted.mixture.model.describe_scale())}."
    has_one_each = len(description.component_clusters) == len(description.sizes)
    if not has_one_each:
        model += f" The clusters have {len(description.component_clusters)} components in all."
    if fitted.mixture.report.stop_reason == "held":
        model += " Its rows were held in the chosen clusters."
    yield model
    if has_one_each:  # the entropy is that of the components
        yield from fitted.mixture.report._entropy_note()
    yield from (f"Warning: {caution}" for caution in fitted.mixture.report.cautions)


def summarise_clusters(fitted: FittedModel, description: Description) -> Text:
    """Return the summary of a fitted ``AutoCluster``."""
    heading = (
        f"AutoCluster: {counted(len(description.sizes), 'cluster')} in "
        f"{counted(round(description.sizes.sum(), 2), 'row')} of "
        f"{counted(fitted.header.n_columns, 'column')}"
    )
    notes = [line for note in _notes(fitted, description) for line in textwrap.wrap(note, WIDTH)]
    verdict = textwrap.wrap(_verdict(description, fitted.mixture.report), WIDTH)
    return Text("\n".join([heading, *verdict, "", *_cluster_table(fitted, description), *notes]))

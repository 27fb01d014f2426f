"""What an ``AutoCluster`` found, as text for a terminal."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from msdbfa._fit.report import WIDTH
from msdbfa._io.summary import Text, counted, short_name, table

# The agreements that separate the verdicts; docs/clustering.md measures what each is worth.
_FIRM, _FAIR = 0.85, 0.6
_MOST_NAMED = 6  # columns, for each kind of transform


def _verdict(fitted: Any) -> str:
    agreement = fitted.agreement_
    if fitted.n_clusters_ == 1:
        if len(fitted.results_["n_clusters"]) == 1:
            return "No other number of clusters was tried."
        return f"Agreement {agreement:.2f}: one group explains the rows as well as several."
    if agreement >= _FIRM:
        return f"Agreement {agreement:.2f}: the candidate models concur."
    if agreement >= _FAIR:
        return f"Agreement {agreement:.2f}: the candidate models differ on some rows or clusters."
    return f"Agreement {agreement:.2f}: the candidate models disagree, so this is one view of many."


def _clusters(fitted: Any) -> list[str]:
    sizes, profiles = fitted._findings["sizes"], fitted._findings["profiles"]
    names, classes = fitted._header.plain(), list(getattr(fitted, "classes_", []))
    rows = [["cluster, and what sets it apart", "rows", "", "median", "in the rest"]]
    for g, size in enumerate(sizes):
        title = f"{g} ({short_name(classes[g])})" if g < len(classes) else str(g)
        rows.append([title, f"{round(size, 2):,.10g}", f"{size / sizes.sum():.0%}", "", ""])
        fields = (profiles[name][g] for name in ("columns", "higher", "inside", "outside"))
        rows += [
            [f"  {'high' if higher > 0.5 else 'low'} {short_name(names[j])}", "", ""]
            + [f"{median:.6g}" for median in medians]
            for j, higher, *medians in zip(*fields, strict=True)
            if not np.isnan(higher)
        ]
    return [line.rstrip() for line in table(rows)]


def _transform(fitted: Any) -> str:
    step, parts = fitted._step, []
    if step is None:
        return "Transform: none."
    names, powers = np.array(fitted._header.plain()), step.powers_
    for kind, chosen in (
        ("the logarithm", powers == 0),
        ("a root", (powers > 0) & (powers < 1)),
        ("a power above 1", powers > 1),
    ):
        listed = ", ".join(map(short_name, names[chosen][:_MOST_NAMED]))
        more = f" and {chosen.sum() - _MOST_NAMED:,} more" * int(chosen.sum() > _MOST_NAMED)
        parts += [f"{kind} of {listed}{more}"] * bool(listed)
    if step.n_components:
        parts.append(f"{'then ' * bool(parts)}{step.n_components} principal components")
    return f"Transform: {'; '.join(parts) or 'a change of units alone'}."


def _notes(fitted: Any) -> Iterator[str]:
    results, mixture = fitted.results_, fitted._mixture
    yield _transform(fitted)
    ranked = np.argsort(-results["support"], kind="stable")
    for k in ranked[1:2]:
        yield (
            f"Runner-up: {counted(results['n_clusters'][k], 'cluster')}, with support "
            f"{results['support'][k]:.2f} against {results['support'][ranked[0]]:.2f}."
        )
    for k, rival in enumerate(fitted.alternatives_):
        yield (
            f"alternatives_[{k}] is another grouping, into {counted(rival.n_clusters, 'cluster')}, "
            f"with {rival.support:.0%} of the votes."
        )
    held = " Its rows were held in the clusters of the vote."
    yield (
        f"Model: MSDBFA with {counted(mixture.n_factors, 'factor')} and constraints "
        f"{mixture.constraints}.{held * (mixture.fit_report_.stop_reason == 'held')}"
    )
    yield from (f"Warning: {caution}" for caution in mixture.fit_report_.cautions)


def summarise_clusters(fitted: Any) -> Text:
    """Return the report of a fitted ``AutoCluster``."""
    heading = (
        f"AutoCluster: {counted(fitted.n_clusters_, 'cluster')} in "
        f"{counted(round(fitted._findings['sizes'].sum(), 2), 'row')} of "
        f"{counted(fitted.n_features_in_, 'column')}"
    )
    notes = [line for note in _notes(fitted) for line in textwrap.wrap(note, WIDTH)]
    return Text("\n".join([heading, _verdict(fitted), "", *_clusters(fitted), *notes]))

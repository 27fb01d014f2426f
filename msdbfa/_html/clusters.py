"""The sections on the clusters themselves: what was found, the profiles and the pictures."""

from typing import Any

import numpy as np

from msdbfa import plot
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._html.blocks import (
    Block,
    Paragraph,
    Picture,
    Section,
    Table,
    cluster_title,
    number,
    percentage,
)
from msdbfa.plot._profiles import Profile, draw_heat_map, draw_lines, effective_rows
from msdbfa.plot._style import MAX_DISTINCT_COLOURS

CLUSTERS_PER_TABLE = 4  # more would not fit across a printed page
MAX_PROFILE_COLUMNS = 40
MAX_PROFILE_LEVELS = 12  # of one column
N_MARKERS = 3  # the columns that are named as setting a cluster apart
MIN_MARKER_DIFFERENCE = 0.2  # in standard deviations; a smaller one sets nothing apart


def _markers(profile: Profile, g: int) -> str:
    """Name the columns in which cluster g differs most from the other rows."""
    differences = np.nan_to_num(profile.cells["difference"][g])
    sizes = np.where(profile.is_level, differences, np.abs(differences))  # a level must be commoner
    phrases: dict[int, str] = {}  # one for each column
    for k in np.argsort(-sizes, kind="stable"):
        if len(phrases) == N_MARKERS or sizes[k] < MIN_MARKER_DIFFERENCE:
            break
        side = "" if profile.is_level[k] else "high " if differences[k] > 0 else "low "
        phrases.setdefault(profile.positions[k], side + profile.titles[k])
    return "; ".join(phrases.values())


def findings(model: Clusterer, profile: Profile) -> Section:
    """Return the clusters with their sizes and what sets them apart."""
    sizes = profile.cells["size"][:, 0]
    rows = [
        [name, f"{sizes[g]:,.0f}", percentage(sizes[g] / sizes.sum()), _markers(profile, g)]
        for g, name in enumerate(cluster_names(model))
    ]
    titles = ["Cluster", "Rows", "Share", "What sets it apart"]
    caption = "Each row counts in its most probable cluster."
    blocks: list[Block] = [Table(caption, titles, rows, text_columns=[3])]
    n_fitted = model._fitted_model().mixture.n_samples_seen
    if abs(sizes.sum() / n_fitted - 1) > 0.01:
        text = f"The model was fitted to {n_fitted:,.0f} rows, and this page describes "
        blocks.append(Paragraph(f"{text}{sizes.sum():,.0f}."))
    return Section("What was found", blocks)


def _profile_rows(profile: Profile, j: int, name: str) -> list[list[str]]:
    """Return the rows of the profile table for column j, with a cell for each cluster."""
    cells = np.flatnonzero(profile.positions == j)
    table = {title: values[:, cells] for title, values in profile.cells.items()}
    missing = 1 - table["observed"][:, 0].sum() / table["size"][:, 0].sum()
    title = f"{name} ({percentage(missing)} missing)" if missing > 1e-9 else name
    if not profile.is_level[cells[0]]:
        quartiles = np.hstack([table[k] for k in ("median", "lower_quartile", "upper_quartile")])
        # Three digits of the range, or none after the point if all the values are whole.
        scale = np.ptp(np.nan_to_num(quartiles, nan=np.nanmax([0, *quartiles.flat])))
        scale = 100 if np.all(np.nan_to_num(quartiles) % 1 == 0) else scale or None
        texts = [[number(value, scale) for value in row] for row in quartiles]
        return [[title, *("–" if m == "–" else f"{m} ({low} to {high})" for m, low, high in texts)]]
    counts = np.nan_to_num(table["share"]) * table["observed"]
    commonest = np.sort(np.argsort(-counts.sum(axis=0), kind="stable")[:MAX_PROFILE_LEVELS])
    if len(commonest) < len(cells):
        title += f": the {len(commonest)} commonest of {len(cells)} levels"
    rows = [[title]]
    for k in commonest:
        pairs = zip(counts[:, k], table["share"][:, k], strict=True)
        rows.append(
            [f"\u2003{table['level'][0, k]}", *(f"{n:,.0f} ({percentage(p)})" for n, p in pairs)]
        )
    return rows


def profiles(model: Clusterer, profile: Profile) -> Section:
    """Return the table that describes each cluster, in parts that fit across a page."""
    names, sizes = cluster_names(model), profile.cells["size"][:, 0]
    ranked = profile.positions[np.argsort(-np.sum(profile.differences**2, axis=0), kind="stable")]
    columns = list(dict.fromkeys(ranked.tolist()))
    column_names = model._fitted_model().header.display_names()
    shown = sorted(columns[:MAX_PROFILE_COLUMNS])
    rows = [row for j in shown for row in _profile_rows(profile, j, column_names[j])]
    blocks: list[Block] = []
    if len(shown) < len(columns):
        text = (
            f"These are the {len(shown)} of {len(columns):,} columns in which the clusters differ "
            "most. The model's method profile gives all of them."
        )
        blocks.append(Paragraph(text))
    caption = "Median (quartiles), or number of rows (%), among the rows that have the column."
    for part in np.array_split(range(len(names)), -(-len(names) // CLUSTERS_PER_TABLE)):
        titles = [f"{cluster_title(names, g)}\nn = {sizes[g]:,.0f}" for g in part]
        cells = [row if len(row) == 1 else [row[0], *(row[1 + g] for g in part)] for row in rows]
        blocks.append(Table(caption, ["Column", *titles], cells))
    return Section("Profiles", blocks)


def pictures(model: Clusterer, X: Any, sample_weight: Any, profile: Profile) -> Section:
    """Return the pictures that suit a model's columns and its number of clusters."""
    G, blocks = len(profile.cells["size"]), list[Block]()
    if G > 1:
        heat_map = draw_heat_map(
            model, profile, profile.most_different(profile.eligible("heatmap")), None
        )
        caption = "How each cluster differs from all the other rows: red is higher, and blue lower."
        blocks.append(Picture.from_figure(caption, heat_map))
    if 1 < G <= MAX_DISTINCT_COLOURS:
        n_rows = effective_rows(model, X, sample_weight, profile)
        for kind in ("means", "probabilities"):
            if len(shown := profile.most_different(profile.eligible(kind), limit=25)):
                caption = f"Each cluster's {kind}, with 95% intervals that take its rows as known."
                lines = draw_lines(model, profile, shown, n_rows, None)
                blocks.append(Picture.from_figure(caption, lines))
    if model._fitted_model().mixture.columns.used.sum() > 2:
        caption = "The rows, or a sample of them, in the plane that best separates the clusters."
        blocks.append(Picture.from_figure(caption, plot.projection(model, X)))
    else:
        caption = "The rows, or a sample of them, under the model's densities."
        blocks.append(Picture.from_figure(caption, plot.pairs(model, X)))
    return Section("Pictures", blocks)

"""The donors' proportions of each cluster, by condition."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from msdbfa.inference import AbundanceComparison
from msdbfa.plot import _style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS_ACROSS = 6
_JITTER = 0.15  # the most that a donor's points move to either side of their condition


def abundances(result: AbundanceComparison) -> Figure:
    """Draw each donor's proportion of every cluster, by condition, with a panel for each cluster.

    A bar marks the median of each condition, and lines join the samples of a donor. Each title has
    the cluster's p-value, corrected for the number of clusters.

    Parameters
    ----------
    result : AbundanceComparison
        From :func:`msdbfa.inference.compare_abundances`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(result, AbundanceComparison):
        raise ValueError(
            f"result must come from inference.compare_abundances; got {type(result).__name__}."
        )
    G, levels = len(result.pvalues), result.levels or []
    donors = np.cumsum(np.append(False, result.donors[1:] != result.donors[:-1]))
    x = conditions = np.array([levels.index(c) if levels else c for c in result.conditions], float)
    if levels:
        x = conditions + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(x))[donors]
    names = [_style.shortened(str(level)) for level in levels]
    rotation = 90 if sum(map(len, names)) > 18 else 0
    n_rows = -(-G // _MAX_PANELS_ACROSS)
    n_columns = -(-G // n_rows)
    size = 0.4 + n_columns * max(1.7, 0.25 * len(levels)), 0.5 + 2.1 * n_rows
    figure = _style.pyplot().figure(figsize=size, layout="constrained")
    for g, percentages in enumerate(100 * result.abundances.T):
        ax = figure.add_subplot(n_rows, n_columns, g + 1)
        for donor in range(donors[-1] + 1 if result.paired else 0):
            ax.plot(x[donors == donor], percentages[donors == donor], color="0.8", lw=0.7, zorder=0)
        ax.scatter(x, percentages, 16, color=_style.colour(g), alpha=0.8, clip_on=False)
        for k in range(len(levels)):
            ax.hlines(np.median(percentages[conditions == k]), k - 0.3, k + 0.3, color="0.2")
        if levels:
            ax.set_xticks(range(len(levels)), names, rotation=rotation, **_style.PLAIN_TEXT)
            ax.set_xlim(-0.6, len(levels) - 0.4)
        name = result._names[g]
        title = f"cluster {g}" if name == str(g) else _style.shortened(name)
        ax.set_title(f"{title}\np = {result.pvalues[g]:.2g}", size="medium", **_style.PLAIN_TEXT)
        ax.set_ylim(0, 1.08 * percentages.max() or 1)
        ax.tick_params(labelsize="small")
        ax.spines[["top", "right"]].set_visible(False)
    figure.supylabel("% of the donor's rows", size="medium")
    return figure

"""The sections on outcomes and covariates."""

import numpy as np

from msdbfa._html.blocks import (
    Block,
    Paragraph,
    Section,
    Table,
    cluster_title,
    number,
    percentage,
    pvalue,
    stated_pvalue,
)
from msdbfa._report.text import counted
from msdbfa.inference import MembershipRegression, OutcomeComparison

LEVELS_PER_TABLE = 5  # more would not fit across a printed page
MAX_LISTED_PAIRS = 15

OUTCOME_METHODS = (
    "Outcomes were compared by the three-step method of Bolck, Croon and Hagenaars, and pairs of "
    "clusters with Holm's correction."
)
COVARIATE_METHODS = (
    "Membership was regressed on the covariates by multinomial logistic regression, with Vermunt's "
    "three-step correction."
)
NESTING_METHODS = (
    "The rows were nested in units, so the standard errors are from the jackknife that leaves out "
    "one unit at a time, and an outcome's test is by changes of sign of the units' terms."
)


def _differing_pairs(result: OutcomeComparison, names: list[str]) -> Paragraph:
    """Name the pairs of clusters that differ, in any level of the outcome."""
    table, G = result.pairwise(), len(names)
    pvalues = table["pvalue"].reshape(G * (G - 1) // 2, -1).min(axis=1)
    first, second = np.triu_indices(G, 1)
    differing = [k for k in np.argsort(pvalues, kind="stable") if pvalues[k] < 0.05]
    listed = [
        f"{names[first[k]]} and {names[second[k]]} ({stated_pvalue(pvalues[k])})"
        for k in differing[:MAX_LISTED_PAIRS]
    ]
    text = (
        f"With Holm's correction, {len(differing)} of {counted(len(pvalues), 'pair')} of clusters "
    )
    text += f"{'differs' if len(differing) == 1 else 'differ'} at the 5% level"
    clearest = ". The clearest are " if len(listed) < len(differing) else ": "
    return Paragraph(f"{text}{clearest}{'; '.join(listed)}." if listed else f"{text}.")


def _outcome_blocks(name: str, result: OutcomeComparison, names: list[str]) -> list[Block]:
    arrays = np.reshape([result.estimate, *result.confidence_intervals()], (3, len(names), -1))
    if result.levels:  # the correction can take a proportion a little beyond 0 or 1
        arrays = np.clip(arrays, 0, 1)
    scale = np.ptp(arrays[np.isfinite(arrays)])
    texts = np.vectorize(percentage if result.levels else lambda x: number(x, scale))(arrays)
    titles = list(map(str, result.levels or ["Mean"]))
    what = "percentage of each level" if result.levels else "mean"
    caption = (
        f"{name}: the {what} in each cluster (95% interval). Test that the clusters are alike: "
        f"{stated_pvalue(result.pvalue)}."
    )
    blocks: list[Block] = []
    for part in np.array_split(range(len(titles)), -(-len(titles) // LEVELS_PER_TABLE)):
        rows = [
            [cluster, *("{} ({} to {})".format(*texts[:, g, k]) for k in part)]
            for g, cluster in enumerate(names)
        ]
        blocks.append(Table(caption, ["Cluster", *(titles[k] for k in part)], rows))
    return [*blocks, _differing_pairs(result, names)] if len(names) > 2 else blocks


def outcomes(results: list[tuple[str, OutcomeComparison]], names: list[str]) -> Section:
    """Return each named outcome's estimates in the clusters, and the pairs that differ."""
    blocks = [block for name, result in results for block in _outcome_blocks(name, result, names)]
    notes = dict.fromkeys(result.note for _, result in results)
    return Section("Outcomes", [*blocks, *map(Paragraph, notes)])


def covariates(result: MembershipRegression, names: list[str]) -> Section:
    """Return the odds ratios of each term, for each cluster against the reference."""
    table, rows = result.table(), []
    for k, term in enumerate(result.terms[1:], 1):
        rows.append([term])
        for i in range(k, len(table["term"]), len(result.terms)):
            ratio, low, high = (
                number(table[f"odds_ratio{end}"][i]) for end in ("", "_lower", "_upper")
            )
            cluster = f"\u2003{cluster_title(names, table['cluster'][i])}"
            rows.append([cluster, ratio, f"{low} to {high}", pvalue(table["pvalue"][i])])
    caption = (
        f"The odds of each cluster against cluster {names[result.reference]}, for one more unit of "
        "a covariate, or for a level against its first. The p-values have no correction."
    )
    titles = ["Term and cluster", "Odds ratio", "95% interval", "p"]
    return Section("Covariates", [Table(caption, titles, rows), Paragraph(result.note)])

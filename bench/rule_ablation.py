"""Leave out each term of AutoCluster's rule and each source of candidates, and print the change.

The rule is fitted again each time, and scored on tasks that were held out. The scores are those of
the chosen candidates, before any final mixture. A term or a source earns its place if some kind of
table loses without it.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
from rule_examples import Example, example_of, searches
from rule_fitting import Rule, held_out_rules, present_rule, score

from msdbfa._auto.propose.mixtures import SCALES
from msdbfa._auto.propose.pool import CUTS, Candidate


def mean_aris(examples: Sequence[Example], like: Rule) -> pd.Series:
    """Return the held-out mean ARI of each panel."""
    examples = [example for example in examples if len(example.aris)]
    return score(examples, held_out_rules(examples, like)).groupby("panel")["ARI"].mean()


def without_each_term(examples: Sequence[Example]) -> dict[str, pd.Series]:
    """Return the panels' scores without each term."""
    rule, scores = present_rule(), {}
    for field, terms in rule._asdict().items():
        for term in terms:
            others = {name: weight for name, weight in terms.items() if name != term}
            scores[f"{field}: {term}"] = mean_aris(examples, rule._replace(**{field: others}))
    return scores


def _filters() -> dict[str, Callable[[Candidate], bool]]:
    """Return, for each source and each later scale of mixture, a filter that leaves it out."""

    def lacks_source(source: str) -> Callable[[Candidate], bool]:
        return lambda candidate: candidate.source != source

    def lacks_scale(has_factors: bool, constraints: str) -> Callable[[Candidate], bool]:
        return lambda candidate: (
            candidate.mixture is None
            or (candidate.mixture.scale.n_factors > 0) != has_factors
            or candidate.mixture.scale.constraints != constraints
        )

    sources = {source: lacks_source(source) for source in (*CUTS, "mixture merger", "k-means")}
    return sources | {f"{c}, q={q}": lacks_scale(q > 0, c) for q, c in SCALES[1:]}


def without_each_source(folder: Path, cache: Path) -> dict[str, pd.Series]:
    """Return the panels' scores without each source of candidates."""
    return {
        f"source: {name}": mean_aris(
            searches(folder, cache, partial(example_of, is_kept=is_kept)), present_rule()
        )
        for name, is_kept in _filters().items()
    }


def print_changes(scores: dict[str, pd.Series], baseline: pd.Series) -> None:
    """Print each omission's mean change over the panels, and the three panels that lose most."""
    for name, aris in scores.items():
        changes = aris - baseline
        losses = ", ".join(f"{panel} {loss:+.3f}" for panel, loss in changes.nsmallest(3).items())
        print(f"{name:45} mean {changes.mean():+.3f}; {losses}", flush=True)


def main() -> None:
    """Run the ablation."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--cache", type=Path, required=True, help="a folder that keeps the tasks' candidates"
    )
    arguments = parser.parse_args()
    examples = searches(arguments.folder, arguments.cache, example_of)
    baseline = mean_aris(examples, present_rule())
    print(baseline.round(3).to_string())
    print_changes(without_each_term(examples), baseline)
    print_changes(without_each_source(arguments.folder, arguments.cache), baseline)


if __name__ == "__main__":
    main()

"""Fit the rule by which ``AutoCluster`` chooses, and write its coefficients into the package.

The tasks are seeded simulations, and the labelled tables of a data folder with subsets of them.
The terms are those of the present rule. The printed scores are from rules that were fitted without
the table in question or its subsets, and ``--held-out`` saves those rules for the benchmarks.
"""

import argparse
import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "bench"))

from rule_examples import example_of, searches
from rule_fitting import Rule, fit_rule, held_out_rules, present_rule, score

from msdbfa._auto.choose import coefficients


def write_coefficients(rule: Rule) -> None:
    """Replace the package's coefficients."""
    lines = [f'"""{coefficients.__doc__}"""', ""]
    for name, weights in (("CANDIDATES", rule.candidates), ("ONE_GROUP", rule.one_group)):
        entries = [f'    "{term}": {round(weight, 2)},' for term, weight in weights.items()]
        lines += [f"{name} = {{", *entries, "}"]
    Path(coefficients.__file__).write_text("\n".join(lines) + "\n")


def main() -> None:
    """Fit the rule."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the tasks' candidates")
    parser.add_argument("--held-out", type=Path, help="a JSON file for the held-out rules")
    arguments = parser.parse_args()
    found = searches(arguments.folder, arguments.cache, example_of)
    examples = [example for example in found if len(example.aris)]
    rules = held_out_rules(examples, present_rule())
    print(score(examples, rules).groupby("panel").mean(numeric_only=True).round(3).to_string())
    write_coefficients(fit_rule(examples, present_rule()))
    if arguments.held_out:
        arguments.held_out.write_text(json.dumps(rules))


if __name__ == "__main__":
    main()

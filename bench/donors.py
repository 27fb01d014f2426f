"""Print the level and the power of the tests for nested rows, by simulation and beside limma."""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from msdbfa import MFA, inference
from msdbfa.inference._external_variables import Variable
from msdbfa.inference._outcomes import compare_variable
from msdbfa.inference._regression import regress_on_variables
from msdbfa.inference._three_step import Assignments

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

SHARES = np.array([0.5, 0.3, 0.15, 0.05])
CENTRES = 3.5 * np.eye(4)  # so about one row in fifty is in the wrong cluster
DONOR_SPREAD = 0.4  # of each cluster's log weight
SIZE_SPREAD = 0.6  # of the log of a donor's number of rows, so the largest has several times more
EFFECT = np.array([0, 0, 1.0, 0])  # of the condition, on the log weights

# Propeller's test, on tables of counts: limma's moderated t of logits that have 0.5 rows added.
PROPELLER = """
arguments <- commandArgs(TRUE)
for (study in split(read.csv(arguments[1]), ~study)) {
  counts <- as.matrix(study[, -(1:2)]) + 0.5
  fit <- limma::lmFit(t(qlogis(counts / rowSums(counts))), cbind(1, study$case))
  cat(fit$coefficients[, 2], limma::eBayes(fit, robust = TRUE)$p.value[, 2], "\\n")
}
"""


class Study(NamedTuple):
    """One value of each field for each row."""

    X: Floats
    cluster: Ints
    donor: Ints
    case: Ints


def study(rng: np.random.Generator, n_donors: int, effect: bool, paired: bool = False) -> Study:
    """Return donors of unequal sizes, of which half are cases, or each has both conditions."""
    donor = np.arange(n_donors).repeat(1 + paired)
    case = np.arange(len(donor)) % 2
    log_weights = np.log(SHARES) + DONOR_SPREAD * rng.normal(size=(n_donors, 4))[donor]
    log_weights += paired * DONOR_SPREAD / 2 * rng.normal(size=(len(donor), 4))
    shares = softmax(log_weights + effect * np.outer(case, EFFECT), axis=1)
    sizes = np.ceil(150 * rng.lognormal(0, SIZE_SPREAD, len(donor))).astype(int)
    counts = rng.multinomial(sizes, shares)
    cluster = np.tile(np.arange(4), len(donor)).repeat(counts.ravel())
    X = CENTRES[cluster] + rng.normal(size=(len(cluster), 4))
    return Study(X, cluster, donor.repeat(sizes), case.repeat(sizes))


def fitted(rows: Study) -> MFA:
    """Return a mixture whose components are in the order of the true clusters."""
    return MFA(4, constraints="CCC", init=rows.cluster, tol=0.1).fit(rows.X)


def rejections(rng: np.random.Generator, n_donors: int, effect: bool) -> dict[str, float]:
    """Return whether each test rejects at 5%, in one study."""
    X, cluster, donor, case = rows = study(rng, n_donors, effect)
    model = fitted(rows)
    outcome = 0.5 * rng.normal(size=n_donors)[donor] + rng.normal(size=len(X))
    outcome += 0.5 * effect * (cluster == 2)
    # The public functions would each assign the rows again, which is half of the work.
    assigned = Assignments.assign(model, X, None, donor)
    condition = Variable("case", case.astype(float), None)
    age = Variable("age", rng.normal(size=n_donors)[donor], None)
    means = compare_variable(assigned, Variable("outcome", outcome, None))
    odds = regress_on_variables(assigned, [condition, age])
    shares = inference.compare_abundances(model, X, case, nested_in=donor)
    pairs = study(rng, n_donors, effect, paired=True)
    paired = inference.compare_abundances(model, pairs.X, pairs.case, nested_in=pairs.donor)
    pvalues = {
        "abundances": shares.pvalues[2] if effect else shares.pvalues.min(),
        "abundances, paired": paired.pvalues[2] if effect else paired.pvalues.min(),
        "outcome of rows": means.pvalue,
        "outcome of donors": compare_variable(assigned, condition).pvalue,
        "regression, condition": odds.pvalue[2, 1] if effect else odds.pvalue[1:, 1],
    }
    if not effect:
        pvalues["regression, number"] = odds.pvalue[1:, 2]
        pvalues["pairwise"] = means.pairwise()["pvalue"].min()
        pvalues["abundances, one cluster"] = shares.uncorrected_pvalues
    rates = {name: float(np.mean(pvalue < 0.05)) for name, pvalue in pvalues.items()}
    lower, upper = np.array(means.confidence_intervals()) - 0.5 * effect * (np.arange(4) == 2)
    return rates | {"interval of a mean misses": float(np.mean((lower > 0) | (upper < 0)))}


def _print_rates(n_samples: int, donors: list[int], effect: bool) -> None:
    rates = {}
    for n_donors in donors:
        rngs = (np.random.default_rng([n_donors, seed]) for seed in range(n_samples))
        rates[n_donors] = pd.DataFrame([rejections(rng, n_donors, effect) for rng in rngs]).mean()
    print((100 * pd.DataFrame(rates)).round(1), flush=True)


def level(n_samples: int, donors: list[int]) -> None:
    """Print the percentage of true nulls that are rejected."""
    _print_rates(n_samples, donors, effect=False)


def power(n_samples: int, donors: list[int]) -> None:
    """Print the percentage of true effects that are found."""
    _print_rates(n_samples // 5, donors, effect=True)


def propeller(n_samples: int, donors: list[int]) -> None:
    """Print how compare_abundances agrees with propeller's method, given the same counts."""
    if not shutil.which("Rscript"):
        raise SystemExit("This part needs R, with limma and statmod.")
    model = fitted(study(np.random.default_rng(0), 40, False))
    for n_donors in donors:
        found: dict[str, list[Any]] = defaultdict(list)
        for seed in range(n_samples // 5):
            X, _, donor, case = study(np.random.default_rng([n_donors, seed]), n_donors, True)
            result = inference.compare_abundances(model, X, case, nested_in=donor)
            counts = result.abundances * result.sizes[:, None]
            found["ours"].append([*result.estimate, *result.uncorrected_pvalues])
            found["counts"].append(np.column_stack([[seed] * n_donors, result.conditions, counts]))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "counts.csv")
            table = pd.DataFrame(np.vstack(found["counts"]), columns=["study", "case", *"abcd"])
            table.to_csv(path, index=False)
            Path(folder, "test.R").write_text(PROPELLER)
            command = ["Rscript", str(Path(folder, "test.R")), str(path)]
            theirs = np.loadtxt(subprocess.check_output(command, text=True).splitlines())
        ours = np.array(found["ours"])
        correlation = np.corrcoef(ours[:, :4].ravel(), theirs[:, :4].ravel())[0, 1]
        alike = np.mean((ours[:, 4:] < 0.05) == (theirs[:, 4:] < 0.05))
        print(
            f"{n_donors} donors: correlation of estimates {correlation:.3f}, same decision "
            f"{alike:.0%}, uncorrected power {np.mean(ours[:, 6] < 0.05):.0%} against "
            f"{np.mean(theirs[:, 6] < 0.05):.0%}",
            flush=True,
        )


def rare_events(n_samples: int, _: list[int]) -> None:
    """Print the coverage of 95% intervals for an event's rate, in clusters of 20 to 200 rows."""
    rates = np.array([0.005, 0.01, 0.03, 0.1])
    covered = []
    for seed in range(n_samples):
        rng = np.random.default_rng(seed)
        cluster = rng.choice(4, 400, p=SHARES)
        X = CENTRES[cluster] + rng.normal(size=(400, 4))
        model = fitted(Study(X, cluster, cluster, cluster))
        result = inference.compare_outcomes(model, X, rng.random(400) < rates[cluster])
        lower, upper = result.confidence_intervals()
        is_near = np.abs(result.estimate - rates) < 1.96 * result.standard_error
        covered.append([(lower <= rates) & (rates <= upper), is_near])
    print(pd.DataFrame(np.mean(covered, axis=0), ["ours", "normal interval"], rates))


def main() -> None:
    """Run the simulations."""
    parts = {part.__name__: part for part in (level, power, rare_events, propeller)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--donors", type=int, nargs="+", default=[6, 10, 20, 40])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in arguments.parts:
            print(name, flush=True)
            parts[name](arguments.samples, arguments.donors)


if __name__ == "__main__":
    main()

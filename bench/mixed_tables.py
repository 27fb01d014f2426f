"""Print how the models fare on tables with nominal, ordinal, count and censored columns.

The folder holds CSV files with a column ``label``. Without it, only the simulations run. The peer
is StepMix, with normal and multinomial columns. Times are processor seconds on one thread.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from labelled_data import n_classes, names_in, read_mixed
from numpy.typing import NDArray
from rule_fitting import rule_without
from scipy.stats import gmean
from simulation import one_factor
from sklearn.metrics import adjusted_rand_score
from stepmix.stepmix import StepMix
from stepmix.utils import get_mixed_descriptor
from threadpoolctl import threadpool_limits
from timing import timed

from msdbfa import MFA, MSDBFA, MTFA, AutoCluster, inference

Rows = NDArray[np.float64]

LAWS = (MFA, MTFA, MSDBFA)


def stepmix(frame: pd.DataFrame, G: int, n_init: int) -> NDArray[np.intp]:
    """Return StepMix's groups. Numbers are standardised, and text is categorical."""
    numbers = frame.select_dtypes("number")
    codes = frame.drop(columns=numbers.columns).apply(lambda column: column.factorize()[0])
    coded = pd.concat([(numbers - numbers.mean()) / numbers.std(), codes.where(codes >= 0)], axis=1)
    blocks = {
        f"{kind}{'_nan' if coded[part.columns].isna().any().any() else ''}": list(part.columns)
        for kind, part in (("continuous", numbers), ("categorical", codes))
        if part.shape[1]
    }
    data, measurement = get_mixed_descriptor(coded, **blocks)
    model = StepMix(G, measurement=measurement, n_init=n_init, random_state=0, progress_bar=0)
    return model.fit(data).predict(data)


def real_tables(folder: Path, rules_file: Path | None) -> None:
    """Print the ARI of each set, at the true G and with nothing given."""
    records = {}
    for name in names_in(folder):
        frame, classes = read_mixed(folder, name)
        G, score = n_classes(classes), partial(adjusted_rand_score, classes)
        with rule_without(name, rules_file):
            ours, seconds = timed(partial(AutoCluster(G, random_state=0).fit_predict, frame))
            free, free_seconds = timed(partial(AutoCluster(random_state=0).fit_predict, frame))
        theirs, peer_seconds = timed(partial(stepmix, frame, G, 10))
        records[name] = {
            **{"G": G, "ARI": score(ours), "StepMix": score(theirs)},
            **{"time / StepMix": seconds / peer_seconds, "seconds": seconds},
            **{"free G": free.max() + 1, "free ARI": score(free), "free seconds": free_seconds},
        }
    table = pd.DataFrame(records).T
    print(table.round(2).to_string())
    means = table[["ARI", "StepMix", "free ARI"]].mean().round(3).to_dict()
    print(means, f"time / StepMix {gmean(table['time / StepMix']):.2f}", flush=True)


def many_rows() -> None:
    """Print the time for 100,000 rows of 10 continuous and 10 nominal columns in 5 groups."""
    rng, n = np.random.default_rng(0), 100_000
    groups = rng.integers(5, size=n)
    frame = pd.DataFrame(rng.normal(size=(5, 10))[groups] + one_factor(rng, n, 10)).add_prefix("x")
    for j in range(10):
        below = rng.dirichlet(np.ones(4), 5).cumsum(axis=1)[groups]
        frame[f"c{j}"] = np.array(list("abcd"))[(rng.random((n, 1)) > below[:, :3]).sum(axis=1)]
    ours, seconds = timed(partial(MTFA(5, 2, random_state=0).fit_predict, frame))
    theirs, peer_seconds = timed(partial(stepmix, frame, 5, 1))
    scores = [round(adjusted_rand_score(groups, one), 3) for one in (ours, theirs)]
    print(f"MTFA(5, 2) over one start of StepMix: {seconds / peer_seconds:.2f}; ARIs {scores}")


def awkward_group(kind: str, seed: int) -> Any:
    """Return one group whose values pile up."""
    rng, n, p = np.random.default_rng(seed), (150, 400, 1000, 3000)[seed % 4], (4, 6, 10)[seed % 3]
    Z = one_factor(rng, n, p)
    if kind == "items at a ceiling":
        return np.clip(np.round(rng.uniform(3.8, 4.6, p) + Z), 1, 5)
    if kind == "counts with zeros":
        return rng.poisson(np.exp(rng.uniform(0.6, 1.3) * Z + rng.uniform(-0.5, 0.5)))
    X, k = np.exp(Z), rng.integers(1, p + 1)
    limit = np.quantile(X[:, :k], rng.uniform(0.15, 0.4), axis=0)
    X[:, :k] = np.where(X[:, :k] < limit, limit * rng.choice([1, 0.5, 0]), X[:, :k])
    return X


def single_groups() -> None:
    """Print how many of 24 such groups get one cluster."""
    for kind in ("below a limit", "items at a ceiling", "counts with zeros"):
        found = [AutoCluster(random_state=0).fit(awkward_group(kind, seed)) for seed in range(24)]
        print(f"{kind}: {sum(one.n_clusters_ == 1 for one in found)} of 24", flush=True)


def censored_means() -> None:
    """Print the error of the means of two columns, with 30% of 2,000 rows below a limit."""
    limit = -0.524  # the normal law's 30% point
    for law in LAWS:
        errors = []
        for seed in range(20):
            X = one_factor(np.random.default_rng(seed), 2000, 6)
            X[:, :2] = np.maximum(X[:, :2], limit)
            model = law(1, limits=dict.fromkeys(range(2), (limit, None)), random_state=0).fit(X)
            errors.append(model.means_[0, :2])
        print(f"{law.__name__}: bias {np.mean(errors):.3f}, mean error {np.abs(errors).mean():.3f}")


def level_of_the_test() -> None:
    """Print how often one group of items at a ceiling is rejected for two."""
    models, pvalues = (
        [MSDBFA(G, column_kinds=dict.fromkeys(range(4), "ordinal")) for G in (1, 2)],
        [],
    )
    for seed in range(100):
        X = np.clip(np.round(4.2 + one_factor(np.random.default_rng(seed), 300, 4)), 1, 5)
        test = inference.likelihood_ratio_test(
            models[0], models[1], X, n_resamples=19, random_state=seed
        )
        pvalues.append(test.pvalue)
    print(f"Rejected at 5%: {sum(p <= 0.05 for p in pvalues)} of {len(pvalues)}")


def main() -> None:
    """Run the comparison."""
    simulations = (many_rows, single_groups, censored_means, level_of_the_test)
    parts = {part.__name__: part for part in simulations}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--rules", type=Path, help="as for clustering.py")
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        if arguments.folder:
            real_tables(arguments.folder, arguments.rules)
        for name in arguments.parts:
            parts[name]()


if __name__ == "__main__":
    main()

"""Small tables with known groups, for the tests of how tables are read."""

import io

import numpy as np
import pandas as pd

from catalogue import warnings_of
from msdbfa import AutoCluster

AGREEMENT = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]


def auto(*arguments, **options):
    return AutoCluster(*arguments, random_state=0, **options)


def heard(call, *arguments, **options):
    """Return a call's result, and all its warnings as one text."""
    result, texts = warnings_of(call, *arguments, **options)
    return result, " ".join(texts)


def alternating_groups(seed, n=300, gap=3.0):
    rng, kind = np.random.default_rng(seed), np.arange(n) % 2
    X = pd.DataFrame(rng.normal(size=(n, 3)) + gap * kind[:, None], columns=list("abc"))
    return X, kind, rng


def two_groups(n, p, gap=4.0, seed=0):
    """Return two groups that differ in the first two of p normal columns."""
    rng = np.random.default_rng(seed)
    z, X = rng.integers(0, 2, n), rng.normal(size=(n, p))
    X[:, :2] += gap * z[:, None]
    return rng, pd.DataFrame(X, columns=[f"x{j}" for j in range(p)]), z


def three_groups():
    rng, y = np.random.default_rng(0), np.arange(300) % 3
    return rng, pd.DataFrame(rng.normal(size=(300, 3)) + 4 * np.eye(3)[y], columns=list("abc")), y


def steps(values, levels):
    """Return the levels of equally many values each, from the lowest."""
    cuts = np.quantile(values, np.arange(1, len(levels)) / len(levels))
    return np.array(levels)[np.digitize(values, cuts)]


def through_stata(table, value_labels):
    file = io.BytesIO()
    table.to_stata(file, write_index=False, value_labels=value_labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def assays():
    """Return one population as two laboratories record it, and each row's detection limit."""
    rng = np.random.default_rng(0)
    true = np.exp(0.3 + 0.3 * rng.normal(size=(400, 1)) + 0.52 * rng.normal(size=(400, 4)))
    limit = np.where(rng.random((400, 1)) < 0.5, 0.5, 1.5)
    return pd.DataFrame(np.maximum(true, limit), columns=["lead", "zinc", "tin", "iron"]), limit

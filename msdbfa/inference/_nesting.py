"""Rows that are nested in donors, schools or patients, which are then the independent units."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import fdtrc

from msdbfa._typing import Floats, Ints
from msdbfa.inference._external_variables import read_labels

MIN_UNITS = 4  # two for each side of a comparison
# Of the variance for independent rows. Units that are exactly alike have less, and a test would
# then divide one rounding error by another.
MIN_RELATIVE_VARIANCE = 1e-10


@dataclass(frozen=True)
class Units:
    """The unit that each row belongs to."""

    index: Ints  # of each row's unit; -1 for a row that does not count
    labels: list[Any]

    @classmethod
    def read(cls, nested_in: Any, X: Any, weights: Floats) -> Self:
        """Read the argument ``nested_in``. Every row that has a weight must have a label."""
        index, labels = read_labels(nested_in, "nested_in", X, len(weights))
        if (lacks_label := (index < 0) & (weights > 0)).any():
            raise ValueError(
                f"nested_in has no label in row {lacks_label.argmax()}. Give every row its unit, "
                "or a sample_weight of 0."
            )
        return cls(index, labels)

    def with_rows(self, weights: Floats) -> Self:
        """Return the units that have a row with a weight, and refuse too few of them."""
        present = np.unique(self.index[weights > 0])
        if len(present) < MIN_UNITS:
            raise ValueError(
                f"nested_in has too few donors or other units: {len(present)} with usable rows, "
                f"and at least {MIN_UNITS} are needed to tell how much they differ."
            )
        index = np.where(weights > 0, np.searchsorted(present, self.index), -1)
        return type(self)(index, [self.labels[k] for k in present])

    def summing_matrix(self, weights: Floats) -> sparse.csc_array:
        """Return the (units, n) matrix that makes each unit's weighted sum of its rows' values."""
        rows = np.flatnonzero(self.index >= 0)
        shape = len(self.labels), len(weights)
        return sparse.csc_array((weights[rows], (self.index[rows], rows)), shape=shape)


def jackknife_variance(changes: Floats) -> Floats:
    """Return the variances of estimates, given how leaving out each unit moves them."""
    return np.sum(changes**2, axis=0) * (len(changes) - 1) / len(changes)


def jackknife_df(leverages: Floats) -> Floats:
    """Return the jackknife's degrees of freedom, given the units' leverages, which sum to 1.

    They are one less than the number of units, unless a few large or unusual units carry an
    estimate. The effective number of units then sets them. It gets one more, not one less, because
    the jackknife overstates the variance in just those cases.
    """
    return np.minimum(1 / np.sum(leverages**2, axis=0) + 1, len(leverages) - 1)


class FTest(NamedTuple):
    """A test whose statistic has an F distribution under the null."""

    statistic: float
    df: float
    denominator_df: float
    pvalue: float


def sign_flip_test(estimate: Floats, scores: Floats) -> FTest:
    """Test whether k estimates are 0, given the (units, k) terms whose sum they are under the null.

    A unit's term is as likely to have either sign, and the squared length of the estimate is
    compared with those of all the sums with changed signs. Their mean and variance are known in
    closed form, and set the degrees of freedom of an F distribution. Unlike a Wald test, this needs
    no more units than estimates, and holds its level when a few units are much the largest. The
    estimates are scaled to have the variance 1 for independent rows.
    """
    n_units = len(scores)
    lengths = np.sum(scores**2, axis=1)
    gram = scores.T @ scores if scores.shape[1] < n_units else scores @ scores.T
    # As a proportion of its largest possible value, the squared length has the mean 1 / n_units.
    largest = n_units * lengths.sum()
    cross_products = np.sum(gram**2) - np.sum(lengths**2)
    if largest < MIN_RELATIVE_VARIANCE or not cross_products > np.finfo(float).eps * largest**2:
        return FTest(0.0, 1.0, n_units - 1.0, 1.0)  # no two units bear on one contrast
    variance = 2 * cross_products / largest**2
    df = 2 * ((n_units - 1) / n_units**2 / variance - 1) / n_units
    proportion = min(estimate @ estimate / largest, 1 - np.finfo(float).eps)
    statistic = (n_units - 1) * proportion / (1 - proportion)
    denominator_df = df * (n_units - 1)
    pvalue = fdtrc(df, denominator_df, statistic)
    return FTest(float(statistic), float(df), float(denominator_df), float(pvalue))

"""Each donor's proportions of the clusters, and their test between conditions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import false_discovery_control

from msdbfa._data.kinds import MAX_LEVELS
from msdbfa._data.reading import check_values
from msdbfa._data.row_metadata import RowMetadata
from msdbfa._data.rows import Block
from msdbfa._estimators.cluster_names import cluster_names
from msdbfa._estimators.clusterer import Clusterer
from msdbfa._fit.fitted_model import FittedModel
from msdbfa._preprocess.sampling_weights import SAMPLING_WEIGHTS_NOTE, are_sampling_weights
from msdbfa._report.result_table import ResultTable, cluster_columns
from msdbfa._typing import Floats, Ints
from msdbfa._warnings import warn
from msdbfa.inference._external_variables import Variable, read_variable
from msdbfa.inference._fitted_problem import check_model
from msdbfa.inference._logistic_normal import fit_proportions, residual_df
from msdbfa.inference._nesting import Units
from msdbfa.inference._result import Result


@dataclass(frozen=True, repr=False)
class AbundanceComparison(Result):
    """The result of :func:`compare_abundances`. Print it to read it.

    A sample is a donor's rows or, if the comparison is paired, a donor's rows in one condition.

    Attributes
    ----------
    abundances : ndarray of shape (n_donors, G), or (n_samples, G) if paired
        Each sample's proportions of the clusters, by the labels of ``predict``.
    donors, conditions, sizes : ndarray
        Each sample's label in ``nested_in``, its condition, and its number of rows.
    estimate, standard_error : ndarray of shape (G,), or (G, n_levels - 1) for over two levels
        Each cluster's log odds ratio: of each later level against the first, or for one more unit
        of a numeric condition.
    pvalues : ndarray of shape (G,)
        Each cluster's test of no difference, corrected for the number of clusters by Benjamini and
        Hochberg's method.
    uncorrected_pvalues : ndarray of shape (G,)
        The same tests before that correction.
    levels : list or None
        The levels of the condition, unless it is numeric.
    paired : bool
        Whether the conditions were compared within donors.
    error_df : int
        The degrees of freedom of the standard errors.
    note : str
        What was taken as the unit.
    """

    abundances: Floats
    donors: NDArray[Any]
    conditions: NDArray[Any]
    sizes: Floats
    estimate: Floats
    standard_error: Floats
    pvalues: Floats
    uncorrected_pvalues: Floats
    levels: list[Any] | None
    paired: bool
    note: str
    error_df: float = np.inf
    _names: Sequence[str] = ()

    def _heading(self, level: float) -> str:
        if self.levels is None:
            return "Log odds ratio of each cluster, for one more unit of the condition"
        compared = self.levels[1] if len(self.levels) == 2 else "each level"
        return f"Log odds ratio of each cluster, in {compared} against {self.levels[0]}"

    def table(self, level: float = 0.95) -> ResultTable:
        """Return a row for each cluster, or for each cluster and level but the first.

        The p-values are those of the cluster, and the intervals have no correction.
        """
        G, k = self.estimate.reshape(len(self.pvalues), -1).shape
        table = ResultTable(cluster_columns(np.arange(G).repeat(k), self._names))
        if self.levels and k > 1:
            table["level"] = np.array(self.levels[1:] * G, dtype=object)
        table.update({name: a.flatten() for name, a in self._estimate_columns(level).items()})
        with np.errstate(over="ignore"):
            table["odds_ratio"] = np.exp(table["estimate"])
        table["pvalue"] = self.pvalues.repeat(k)
        table["uncorrected_pvalue"] = self.uncorrected_pvalues.repeat(k)
        return table


def _checked_labels(block: Block, fitted: FittedModel) -> Ints:
    check_values(block, fitted.header)
    return fitted.predict(block.X)


def _check_replicates(donors: Ints, conditions: Ints, titles: list[Any], paired: bool) -> None:
    """Refuse a level that fewer than two donors have, or levels that no donor connects."""
    n_donors = np.bincount(conditions, minlength=len(titles))
    if n_donors.min() < 2:
        raise ValueError(
            f"Too few donors: condition {titles[n_donors.argmin()]!r} has {n_donors.min()} "
            f"{'that also has another condition' if paired else 'in nested_in'}, and each "
            "condition needs at least 2 to tell how much donors differ."
        )
    has_level = csr_array((np.ones(len(donors)), (donors, conditions)))
    if paired and connected_components(has_level.T @ has_level)[0] > 1:
        raise ValueError(
            "condition varies within donors, but some of its levels never share a donor with the "
            "others, so they cannot be compared as pairs. Compare each set of levels alone."
        )


def _design(donors: Ints, conditions: Ints, values: Floats, levels: list[Any] | None) -> Floats:
    """Return the samples' terms, given their indices among the condition's distinct values."""
    if levels is None:
        return values[conditions, None]
    _check_replicates(donors, conditions, levels, len(np.unique(donors)) < len(donors))
    return np.eye(len(levels))[conditions, 1:]


def _distinct_conditions(condition: Variable, weights: Floats) -> tuple[Floats, list[Any] | None]:
    """Return the condition's distinct values, and their names. Two numbers count as levels."""
    values = np.unique(condition.values[weights > 0])
    if len(values) < 2:
        raise ValueError("condition has fewer than two different values.")
    if condition.levels is not None:
        return values, [condition.levels[int(value)] for value in values]
    if len(values) == 2:
        return values, [int(value) if value.is_integer() else value for value in values.tolist()]
    return values, None


def compare_abundances(
    model: Clusterer,
    X: ArrayLike,
    condition: ArrayLike,
    *,
    nested_in: ArrayLike,
    sample_weight: ArrayLike | None = None,
) -> AbundanceComparison:
    """Test whether each cluster is commoner in one condition, with the donor as the unit.

    Each cluster's log odds in the donors are regressed on the condition, with a variance between
    donors that is added to the binomial one. If the condition varies within donors, they are each
    compared with themselves. The proportions sum to 1, so if one cluster grows the others shrink.
    Half a row is added to each count, so where donors have only a few rows of a cluster, its log
    odds ratio is drawn towards 0.

    Parameters
    ----------
    model : fitted vector mixture, ModelSearch or AutoCluster
    X : array-like or data frame of shape (n_samples, n_features)
        The rows of all the donors. They need not be those of the fit.
    condition : array-like of shape (n_samples,)
        Each row's condition. Text, categories or two numbers are levels, which are compared with
        the first category or else the first in sorted order. Other numbers get a slope. The rows
        that lack it are left out.
    nested_in : array-like of shape (n_samples,)
        Each row's donor, school or patient. Each level needs two of them, and pairs need three.
    sample_weight : array-like of shape (n_samples,), optional
        As in :func:`standard_errors`.

    Returns
    -------
    AbundanceComparison
    """
    check_model(model)
    names = cluster_names(model)
    if (G := len(names)) < 2:
        raise ValueError("model has one cluster, so there is nothing to compare.")
    if nested_in is None:
        raise ValueError("nested_in must name each row's donor; compare_outcomes needs none.")
    rows = model._read_as_fitted(X, RowMetadata(sample_weight)).rows
    weights = rows.joined(attrgetter("row_weights"))
    units = Units.read(nested_in, X, weights)
    variable = read_variable(condition, "condition", X, len(weights), units.index)
    weights = weights * ~np.isnan(variable.values)
    values, levels = _distinct_conditions(variable, weights)

    # Count the rows of each sample, which is a pair of a donor and a condition.
    is_counted = weights > 0
    weights = weights[is_counted]
    labels = rows.joined(_checked_labels, model._fitted_model())[is_counted]
    codes = units.index * len(values) + np.searchsorted(values, variable.values)
    codes, samples = np.unique(codes[is_counted], return_inverse=True)
    donors, conditions = np.divmod(codes, len(values))
    counts = np.bincount(samples * G + labels, weights, len(codes) * G).reshape(-1, G)
    sizes = counts.sum(axis=1)
    abundances = counts / sizes[:, None]
    if are_sampling_weights(rows):
        warn(f"{SAMPLING_WEIGHTS_NOTE}: each row is one observation of its donor.")
        sizes = sizes**2 / np.bincount(samples, weights**2)  # Kish's effective number of rows

    n_conditions = np.bincount(donors)[donors]  # of each sample's donor
    if n_conditions.max() > MAX_LEVELS:
        raise ValueError(
            f"condition has over {MAX_LEVELS} values within one donor, so it describes rows and "
            "not samples. Use membership_regression with nested_in."
        )
    paired = bool(n_conditions.max() > 1)
    is_tested = n_conditions > 1 if paired else np.full(len(codes), True)
    tested_donors = np.unique(donors[is_tested], return_inverse=True)[1]
    n_donors = tested_donors.max() + 1
    if n_donors < (needed := 3 if paired else 4):
        example = units.labels[donors[n_conditions.argmax()]]
        reason = f"condition varies within donor {example!r}, so it is paired, and " * paired
        raise ValueError(
            f"Too few donors: {reason}nested_in has {n_donors} that can be compared, but at least "
            f"{needed} are needed to tell how much donors differ."
        )
    if not is_tested.all():
        warn(
            f"condition varies within {n_donors:,} donors, so each is compared with itself. The "
            f"other {np.sum(~is_tested):,} have one condition, and are left out of the tests."
        )
    design = _design(tested_donors, conditions[is_tested], values, levels)
    strata = tested_donors if paired else 0 * tested_donors
    if (df := residual_df(design, strata)) < 1:
        raise ValueError(f"Too few donors: {n_donors} cannot compare {len(values)} conditions.")
    fits = [fit_proportions(p[is_tested], sizes[is_tested], design, strata) for p in abundances.T]
    shape = (G,) if design.shape[1] == 1 else (G, -1)
    pvalues = np.array([fit.pvalue for fit in fits])
    how = "each compared with itself" if paired else "as the independent units"
    return AbundanceComparison(
        abundances=abundances,
        donors=np.array(units.labels, dtype=object)[donors],
        conditions=(values if levels is None else np.array(levels, dtype=object))[conditions],
        sizes=sizes,
        estimate=np.reshape([fit.log_odds_ratios for fit in fits], shape),
        standard_error=np.reshape([fit.errors for fit in fits], shape),
        pvalues=false_discovery_control(pvalues),
        uncorrected_pvalues=pvalues,
        levels=levels,
        paired=paired,
        note=(
            f"The tests take {n_donors:,} donors, {how}, and the clusters as known. The p-values "
            f"are corrected for {G} clusters, to control the false discovery rate."
        ),
        error_df=df,
        _names=names,
    )

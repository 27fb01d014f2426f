"""Normal, t and SDB components, for rows whose cells may be intervals."""

from dataclasses import replace

import numpy as np

from msdbfa._core.laws.estep import EStep
from msdbfa._core.laws.intervals import IntervalEStep
from msdbfa._data.rows import Block
from msdbfa._model.laws.base import (
    HALF_NORMAL_MEAN,
    NORMAL_DF,
    SCORING_CUTOFF,
    Accuracy,
    Law,
    open_pass,
)
from msdbfa._model.laws.quadrature_rules import MAX_PRODUCT_FACTORS, rules
from msdbfa._model.laws.sdb import (
    SITE_TOLERANCE,
    SMOOTH_TOLERANCE,
    WORST_PROPAGATION,
    Sdb,
    influence,
)
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Floats, Ints

# A rule is accepted once it is this near to the last one, in a row's log-likelihood.
_RTOL_FEW_FACTORS, _RTOL_MANY_FACTORS, _ROUGH_RTOL = 1e-4, 2e-3, 1e-2
_FASTEST_FALL = 30  # of the error from one rule to the next; two that are nearer agree by chance
_MEANS_RTOL = 1e-3  # of the density, where conditional means are wanted
_SINGLE_RANGE = 100.0  # a log density beyond this would lose its last digits in single precision


def _integrals(one: Parameters, block: Block, rtol: Floats, wanted: str, n_threads: int) -> Floats:
    """Integrate each row by ever finer rules, until two agree.

    Parameters
    ----------
    one : Parameters
        Those of one component.
    block : Block
    rtol : ndarray of shape (n,)
    wanted : {"single", "double", "means"}
        The log density in some precision, or all that ``IntervalEStep.integrate`` can give.
    n_threads : int
    """
    assert block.ends is not None
    step = IntervalEStep(one.dimensions, 0, SCORING_CUTOFF, SITE_TOLERANCE, wanted != "single")
    has_scale = bool(one.shapes.min(initial=np.inf) <= NORMAL_DF)
    results, rows, changes = None, np.arange(len(block.X)), np.zeros(len(block.X))
    for rule in rules(one.dimensions.q, has_scale):
        X, ends = block.X[rows], block.ends[rows]
        finer = step.integrate(one.table, X, ends, rule, wanted == "means", n_threads)
        results = np.full_like(finer, np.inf) if results is None else results
        change = np.abs(finer[:, 0] - results[rows, 0])
        is_open = ~(np.maximum(change, changes[rows] / _FASTEST_FALL) <= rtol[rows])
        results[rows], changes[rows] = finer, np.where(np.isfinite(change), change, 0)
        if not len(rows := rows[is_open]):
            break
    assert results is not None
    return results


class _WithIntervals(Law):
    """What the two laws share. With no variable at all, only the nominal columns are left."""

    e_step_bias, resolution = Sdb.e_step_bias, 1e-6

    def _step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, tolerance: float, precise: bool
    ) -> EStep:
        if not dimensions.p:
            return EStep(dimensions, extras, cutoff)
        return IntervalEStep(dimensions, extras, cutoff, tolerance, precise)

    def e_step(self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool) -> EStep:
        """Return the compiled E-step, which is expectation propagation."""
        return self._step(dimensions, extras, cutoff, SITE_TOLERANCE, precise)

    def smooth_step(self, dimensions: Dimensions) -> EStep:
        """Return the E-step with sweeps that go on until the sites have settled."""
        return self._step(dimensions, Extras.NONE, SCORING_CUTOFF, SMOOTH_TOLERANCE, True)

    def log_joint(
        self,
        parameters: Parameters,
        block: Block,
        accuracy: Accuracy,
        n_threads: int,
        classes: Ints | None = None,
    ) -> Floats:
        """Integrate the rows that have an interval, and leave the others to the plain law."""
        if block.ends is None:
            return Law.log_joint(self, parameters, block, accuracy, n_threads, classes)
        log_joint = np.empty((len(block.X), parameters.dimensions.G))
        is_exact = np.asarray(np.isnan(block.ends[..., 0]).all(axis=1))
        options = (accuracy, n_threads, classes)
        for rows, log_joint_of in (
            (is_exact, self.of_exact_values().log_joint),
            (~is_exact, self._of_intervals),
        ):
            if rows.any():
                log_joint[rows] = log_joint_of(parameters, block.take(rows), *options)
        return log_joint

    def _of_intervals(
        self,
        parameters: Parameters,
        block: Block,
        accuracy: Accuracy,
        n_threads: int,
        classes: Ints | None,
    ) -> Floats:
        """Propagate, and then integrate each pair as closely as its share of the row needs."""
        step = self.density_step(parameters.dimensions, accuracy)
        rows = open_pass(step, block, n_threads, classes)
        log_joint = rows.log_joint(parameters.table)
        has_few = parameters.dimensions.q <= MAX_PRODUCT_FACTORS
        if accuracy == "fitting" or (accuracy == "rough" and not has_few):
            return log_joint
        rtol = _RTOL_FEW_FACTORS if has_few else _RTOL_MANY_FACTORS
        rtol, share = _ROUGH_RTOL if accuracy == "rough" else rtol, influence(log_joint, accuracy)
        log_prior, matters = rows.log_prior(parameters.table), share * WORST_PROPAGATION > rtol
        log_units = np.log(parameters.noise).sum(axis=1) / 2
        with np.errstate(invalid="ignore"):
            sizes = np.maximum(np.abs(log_joint - log_prior), np.abs(log_units))
        for precision, suits in (
            ("single", sizes < _SINGLE_RANGE),
            ("double", sizes >= _SINGLE_RANGE),
        ):
            for g in np.flatnonzero((matters & suits).any(axis=0)).tolist():
                own = np.flatnonzero(matters[:, g] & suits[:, g])
                one, tolerances = parameters.take([g]), rtol / share[own, g]
                found = _integrals(one, block.take(own), tolerances, precision, n_threads)
                log_joint[own, g] = log_prior[own, g] + found[:, 0]
        return log_joint

    def _means(self, parameters: Parameters, g: int, block: Block, n_threads: int) -> list[Floats]:
        """Return E[1 / t], E[U / t], and each censored value's mean distance beyond its limit."""
        rtol, q = np.full(len(block.X), _MEANS_RTOL), parameters.dimensions.q
        means = _integrals(parameters.take([g]), block, rtol, "means", n_threads)
        return np.split(means, [1, 2, 2 + q], axis=1)[1:]

    def factor_scores(self, parameters: Parameters, g: int, block: Block, n_threads: int) -> Floats:
        """Return E[U / t | x] under component g."""
        if block.ends is None:
            return np.zeros((len(block.X), parameters.dimensions.q))
        return self._means(parameters, g, block, n_threads)[1]

    def conditional_means(
        self, parameters: Parameters, g: int, block: Block, n_threads: int
    ) -> Floats:
        """Return the means of the latent values, as they apply to missing and censored cells."""
        if block.ends is None:
            return block.X
        inverse_t, scores, beyond = self._means(parameters, g, block, n_threads)
        means = parameters.loc[g] + np.einsum("ia,ja->ij", scores, parameters.loadings[g])
        means += HALF_NORMAL_MEAN * inverse_t * parameters.skewness[g].sum(axis=1)
        for k, j in enumerate(parameters.dimensions.kinds.censored):
            lower, upper = block.ends[:, k].T
            means[:, j] = np.select(
                [np.isfinite(upper), np.isfinite(lower)],
                [upper - beyond[:, k], lower + beyond[:, k]],
                means[:, j],
            )
        return means


class IntervalSymmetric(_WithIntervals, Symmetric):  # type: ignore[misc]
    """Normal or t components."""

    def of_exact_values(self) -> Law:
        """Return the same law for rows that have no intervals."""
        return Symmetric(self.df)


class IntervalSdb(_WithIntervals, Sdb):  # type: ignore[misc]
    """SDB components. An ordinal or a count variable has no skewness."""

    def of_exact_values(self) -> Law:
        """Return the same law for rows that have no intervals."""
        return Sdb(self.df)


def with_intervals(law: Law, has_variables: bool) -> Law:
    """Return the form of a normal, t or SDB law that takes intervals. No variables need no df."""
    changed = {Symmetric: IntervalSymmetric, Sdb: IntervalSdb}[type(law.of_exact_values())](law.df)
    return changed if has_variables or law.df is None else replace(changed, df=np.inf)

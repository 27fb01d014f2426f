"""Normal, t and SDB components, for rows whose cells may be intervals."""

from dataclasses import replace

import numpy as np

from msdbfa._core.laws.estep import EStep
from msdbfa._core.laws.intervals import IntervalEStep
from msdbfa._data.columns import Columns
from msdbfa._data.rows import Block
from msdbfa._model.laws import base, sdb
from msdbfa._model.laws.base import SCORING_CUTOFF, Accuracy, Law, open_pass
from msdbfa._model.laws.quadrature_rules import MAX_PRODUCT_FACTORS
from msdbfa._model.laws.refinement import refine
from msdbfa._model.laws.sdb import SITE_TOLERANCE, SMOOTH_TOLERANCE, Sdb, integrals_needed
from msdbfa._model.laws.symmetric import Symmetric
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Floats, Ints

# A rule is accepted once a row's log-likelihood changes by less than this from the previous rule.
_RTOL_FEW_FACTORS, _RTOL_MANY_FACTORS = 1e-4, 2e-3
_MEANS_RTOL = 1e-3  # the density's tolerance, where conditional means are wanted
_SINGLE_RANGE = 100.0  # a log density beyond this would lose its last digits in single precision


def _integrate_rows(
    component: Parameters, block: Block, rtol: Floats, wanted: str, n_threads: int
) -> Floats:
    """Integrate each row under one component by ever finer rules, until two rules agree.

    ``wanted`` is "single" or "double" for the log density in that precision, or "means" for all
    that ``IntervalEStep.integrate`` can give.
    """
    X, ends = block.X, block.ends
    assert ends is not None
    precise, with_means = wanted != "single", wanted == "means"
    step = IntervalEStep(component.dimensions, 0, SCORING_CUTOFF, SITE_TOLERANCE, precise)
    has_mixing = bool(component.shapes.min(initial=np.inf) <= base.NORMAL_DF)

    def integrate(rows: Ints, rule: Floats, is_aligned: bool) -> Floats:
        return step.integrate(
            component.table, X[rows], ends[rows], rule, is_aligned, with_means, n_threads
        )

    return refine(integrate, component.dimensions.q, has_mixing, rtol)


class _WithIntervals(Law):
    """Base of the laws that take intervals. With no variable, only nominal columns are left."""

    e_step_bias = Sdb.e_step_bias
    resolution = 1e-6

    def _step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, tolerance: float, precise: bool
    ) -> EStep:
        if not dimensions.p:
            return EStep(dimensions, extras, cutoff)
        return IntervalEStep(dimensions, extras, cutoff, tolerance, precise)

    def e_step(self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool) -> EStep:
        """Return the compiled E-step, which is expectation propagation."""
        return self._step(dimensions, extras, cutoff, SITE_TOLERANCE, precise)

    def coarse_step(self, dimensions: Dimensions, extras: Extras) -> EStep:
        tolerance = sdb.coarse_tolerance(dimensions)
        return self._step(dimensions, extras, base.COARSE_CUTOFF, tolerance, False)

    def smooth_step(self, dimensions: Dimensions) -> EStep:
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
        exact_log_joint = self.without_intervals().log_joint
        for rows, method in ((is_exact, exact_log_joint), (~is_exact, self._interval_log_joint)):
            if rows.any():
                log_joint[rows] = method(parameters, block.take(rows), accuracy, n_threads, classes)
        return log_joint

    def _interval_log_joint(
        self,
        parameters: Parameters,
        block: Block,
        accuracy: Accuracy,
        n_threads: int,
        classes: Ints | None,
    ) -> Floats:
        """Run expectation propagation, and integrate the densities whose errors would matter."""
        step = self.density_step(parameters.dimensions, accuracy)
        workspace = open_pass(step, block, n_threads, classes)
        log_joint = workspace.log_joint(parameters.table)
        has_few_factors = parameters.dimensions.q <= MAX_PRODUCT_FACTORS
        if accuracy == "fitting" or (accuracy == "rough" and not has_few_factors):
            return log_joint
        rtol = _RTOL_FEW_FACTORS if has_few_factors else _RTOL_MANY_FACTORS
        log_prior = workspace.log_prior(parameters.table)
        log_units = np.log(parameters.noise).sum(axis=1) / 2
        with np.errstate(invalid="ignore"):
            sizes = np.maximum(np.abs(log_joint - log_prior), np.abs(log_units))
        masks = {"single": sizes < _SINGLE_RANGE, "double": sizes >= _SINGLE_RANGE}
        for matters, rtols in integrals_needed(log_joint, accuracy, rtol):
            for precision, suits in masks.items():
                for g in np.flatnonzero((matters & suits).any(axis=0)).tolist():
                    i = np.flatnonzero(matters[:, g] & suits[:, g])
                    component, rows = parameters.take([g]), block.take(i)
                    integrals = _integrate_rows(component, rows, rtols[i, g], precision, n_threads)
                    log_joint[i, g] = log_prior[i, g] + integrals[:, 0]
        return log_joint

    def _posterior_means(
        self, parameters: Parameters, g: int, block: Block, n_threads: int
    ) -> list[Floats]:
        """Return E[1 / t], E[U / t], and each censored value's mean distance beyond its limit."""
        rtol = np.full(len(block.X), _MEANS_RTOL)
        means = _integrate_rows(parameters.take([g]), block, rtol, "means", n_threads)
        return np.split(means, [1, 2, 2 + parameters.dimensions.q], axis=1)[1:]

    def factor_scores(self, parameters: Parameters, g: int, block: Block, n_threads: int) -> Floats:
        if block.ends is None:
            return np.zeros((len(block.X), parameters.dimensions.q))
        return self._posterior_means(parameters, g, block, n_threads)[1]

    def conditional_means(
        self, parameters: Parameters, g: int, block: Block, n_threads: int
    ) -> Floats:
        """Return the means of the latent values, as they apply to missing and censored cells."""
        if block.ends is None:
            return block.X
        inverse_t, scores, beyond = self._posterior_means(parameters, g, block, n_threads)
        means = parameters.loc[g] + np.einsum("ia,ja->ij", scores, parameters.loadings[g])
        means += base.HALF_NORMAL_MEAN * inverse_t * parameters.skewness[g].sum(axis=1)
        for k, j in enumerate(parameters.dimensions.kinds.censored):
            lower, upper = block.ends[:, k].T
            means[:, j] = np.where(np.isfinite(lower), lower + beyond[:, k], means[:, j])
            means[:, j] = np.where(np.isfinite(upper), upper - beyond[:, k], means[:, j])
        return means


class IntervalSymmetric(_WithIntervals, Symmetric):  # type: ignore[misc]
    """Normal or t components."""

    def without_intervals(self) -> Law:
        return Symmetric(self.df)


class IntervalSdb(_WithIntervals, Sdb):  # type: ignore[misc]
    """SDB components. An ordinal or a count variable has no skewness."""

    def without_intervals(self) -> Law:
        return Sdb(self.df)


def with_intervals(law: Law, has_variables: bool) -> Law:
    """Return the form of a normal, t or SDB law that takes intervals. No variables need no df."""
    changed = {Symmetric: IntervalSymmetric, Sdb: IntervalSdb}[type(law.without_intervals())](
        law.df
    )
    return changed if has_variables or law.df is None else replace(changed, df=np.inf)


def law_for_columns(law: Law, columns: Columns) -> Law:
    """Return the law itself, unless some columns have intervals or all are nominal."""
    has_variables = bool(columns.used.any())
    is_unchanged = has_variables and not columns.latent.with_intervals
    return law if is_unchanged else with_intervals(law, has_variables)

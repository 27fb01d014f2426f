"""SDB skew-t components with a factor scale."""

from collections.abc import Iterator

import numpy as np

from msdbfa._core.integrate.factor import sdb_density
from msdbfa._core.laws.sdb import SdbEStep
from msdbfa._data.rows import Block
from msdbfa._model.laws.base import (
    COARSE_CUTOFF,
    HALF_NORMAL_MEAN,
    HALF_NORMAL_VARIANCE,
    SAMPLED_RTOL,
    SCORING_CUTOFF,
    Accuracy,
    Law,
    open_pass,
    row_maxima,
)
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Bools, Floats, Ints

# The error allowed in a row's log-likelihood, by the number of factors.
_FEW_FACTORS, _RTOL_FEW_FACTORS, _RTOL_MANY_FACTORS = 3, 8e-6, 1e-3
_ROUGH_FACTORS, _ROUGH_RTOL = 2, 1e-2  # true errors are ten times smaller
MAX_PROPAGATION_ERROR = 0.1  # the worst error of expectation propagation in a log density
_NEAR_TIE = np.exp(-0.5)  # a ratio of memberships; five times the widest that errors have reversed
_CLOSE_TIE = np.exp(-5 * _ROUGH_RTOL)  # a ratio that the errors of rough integrals could reverse
# Sweeps end when the posterior moves less than this, squared and in standard deviations.
SITE_TOLERANCE, SMOOTH_TOLERANCE = 1e-4, 1e-9


def _core_arguments(parameters: Parameters, g: int) -> tuple[Floats, Floats, Floats, Floats, float]:
    skewness = parameters.skewness[g, :, 0]
    df = float(parameters.shapes[g, 0])
    return parameters.loc[g], skewness, parameters.loadings[g], parameters.noise[g], df


def _rtol(parameters: Parameters) -> float:
    return _RTOL_FEW_FACTORS if parameters.dimensions.q <= _FEW_FACTORS else _RTOL_MANY_FACTORS


def coarse_tolerance(dimensions: Dimensions) -> float:
    """Return the sweeps' tolerance in a loose fit, whose own tolerance grows with the variables."""
    return SITE_TOLERANCE * dimensions.p


def error_influence(log_joint: Floats, accuracy: Accuracy) -> Floats:
    """Return the fraction of each log joint density's error that reaches the wanted result."""
    with np.errstate(invalid="ignore"):
        influence = np.exp(log_joint - row_maxima(log_joint))
    if accuracy not in ("memberships", "labels"):
        return influence
    if accuracy == "labels":
        influence[~(influence > _NEAR_TIE)] = 0
    # The best component's error changes the memberships only as far as it has rivals.
    best = np.arange(len(influence)), log_joint.argmax(axis=1)
    influence[best] = 0
    influence[best] = np.minimum(np.einsum("ig->i", influence), 1)
    return influence


def integrals_needed(
    log_joint: Floats, accuracy: Accuracy, rtol: float
) -> Iterator[tuple[Bools, Floats]]:
    """Yield which approximate log joint densities to integrate, and the tolerance of each.

    ``rtol`` is the tolerance of an exact row. The caller puts the integrals into ``log_joint``
    before it asks for more, since rough integrals settle most of the near ties between labels.
    """
    rtol = max(rtol, {"rough": _ROUGH_RTOL, "sampled": SAMPLED_RTOL}.get(accuracy, 0.0))
    stages = [(_ROUGH_RTOL, 0.0), (rtol, _CLOSE_TIE)] if accuracy == "labels" else [(rtol, 0.0)]
    for stage_rtol, min_influence in stages:
        influence = error_influence(log_joint, accuracy)
        matters = influence > max(stage_rtol / MAX_PROPAGATION_ERROR, min_influence)
        yield matters, stage_rtol / np.where(matters, influence, 1.0)
        if not matters.any():
            return


class Sdb(Law):
    """X = loc + skewness * V + (loadings U + noise) / t, where t V is p half-normals."""

    diagonal_skew = True
    e_step_bias = 0.012  # the bias of expectation propagation, where the skewness is sharp
    resolution = 3e-7
    skew_moments = HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE
    skew_columns = 1

    def e_step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool
    ) -> SdbEStep:
        """Return the compiled E-step, which is expectation propagation."""
        return SdbEStep(dimensions, extras, cutoff, SITE_TOLERANCE, precise)

    def coarse_step(self, dimensions: Dimensions, extras: Extras) -> SdbEStep:
        """Return the E-step with fewer sweeps, and on fewer of each row's components."""
        return SdbEStep(dimensions, extras, COARSE_CUTOFF, coarse_tolerance(dimensions), False)

    def smooth_step(self, dimensions: Dimensions) -> SdbEStep:
        """Return the E-step with sweeps that go on until expectation propagation has converged."""
        return SdbEStep(dimensions, Extras.NONE, SCORING_CUTOFF, SMOOTH_TOLERANCE, True)

    def integrate(
        self, parameters: Parameters, g: int, X: Floats, rtol: Floats, n_threads: int
    ) -> Floats:
        """Return component g's log density, with one tolerance for each row."""
        return sdb_density.log_density(X, *_core_arguments(parameters, g), rtol, n_threads)[0]

    def log_joint(
        self,
        parameters: Parameters,
        block: Block,
        accuracy: Accuracy,
        n_threads: int,
        classes: Ints | None = None,
    ) -> Floats:
        """Run expectation propagation, and integrate the densities whose errors would matter."""
        step = self.density_step(parameters.dimensions, accuracy)
        workspace = open_pass(step, block, n_threads, classes)
        log_joint = workspace.log_joint(parameters.table)
        # With more factors, even a loose integral of sharp skewness takes milliseconds a row.
        is_too_slow = accuracy == "rough" and parameters.dimensions.q > _ROUGH_FACTORS
        if accuracy == "fitting" or is_too_slow:
            return log_joint
        law = Sdb(self.df) if accuracy == "rough" else self
        log_prior = workspace.log_prior(parameters.table)
        for matters, rtols in integrals_needed(log_joint, accuracy, _rtol(parameters)):
            for g in np.flatnonzero(matters.any(axis=0)).tolist():
                i = np.flatnonzero(matters[:, g])
                integrals = law.integrate(parameters, g, block.X[i], rtols[i, g], n_threads)
                log_joint[i, g] = log_prior[i, g] + integrals
        return log_joint

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the factor scores, and the mean shift of a missing variable."""
        rtol = np.full(len(X), _rtol(parameters))
        component = _core_arguments(parameters, g)
        scores, inverse_t = sdb_density.latent_means(X, *component, rtol, n_threads)
        # With nothing observed and df <= 1 there is no mean, and the typical t stands in.
        inverse_t = np.where(np.isfinite(inverse_t), inverse_t, 1.0)
        return scores, HALF_NORMAL_MEAN * np.outer(inverse_t, parameters.skewness[g])

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Draw one half-normal for each variable."""
        return skewness[:, 0] * np.abs(rng.standard_normal((len(t), len(skewness)))) / t

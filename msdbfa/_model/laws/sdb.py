"""SDB skew-t components with a factor scale."""

import numpy as np

from msdbfa._core.integrate.factor import sdb_density
from msdbfa._core.laws.sdb import SdbEStep
from msdbfa._data.rows import Block
from msdbfa._model.laws.base import (
    HALF_NORMAL_MEAN,
    HALF_NORMAL_VARIANCE,
    SCORING_CUTOFF,
    Accuracy,
    Law,
    open_pass,
    row_maxima,
)
from msdbfa._model.layout import Dimensions
from msdbfa._model.parameters import Extras, Parameters
from msdbfa._typing import Floats, Ints

# The error allowed in a row's log-likelihood, by the number of factors.
_FEW_FACTORS, _RTOL_FEW_FACTORS, _RTOL_MANY_FACTORS = 3, 8e-6, 1e-3
_ROUGH_FACTORS, _ROUGH_RTOL = 2, 1e-2  # true errors are ten times smaller
WORST_PROPAGATION = 0.1  # the error of expectation propagation in a log density, at its worst
_NEAR_TIE = np.exp(-0.5)  # of the best share; five times the gap that such errors have overturned
# Sweeps end when the posterior moves less than this, squared and in standard deviations.
SITE_TOLERANCE, SMOOTH_TOLERANCE = 1e-4, 1e-9


def _component(parameters: Parameters, g: int) -> tuple[Floats, Floats, Floats, Floats, float]:
    loc, skewness = parameters.loc[g], parameters.skewness[g, :, 0]
    return (
        loc,
        skewness,
        parameters.loadings[g],
        parameters.noise[g],
        float(parameters.shapes[g, 0]),
    )


def _rtol(parameters: Parameters) -> float:
    return _RTOL_FEW_FACTORS if parameters.dimensions.q <= _FEW_FACTORS else _RTOL_MANY_FACTORS


def influence(log_joint: Floats, accuracy: Accuracy) -> Floats:
    """Return the share of an error in each log joint density that reaches what is wanted."""
    with np.errstate(invalid="ignore"):
        share = np.exp(log_joint - row_maxima(log_joint))
    if accuracy not in ("memberships", "labels"):
        return share
    if accuracy == "labels":
        share[~(share > _NEAR_TIE)] = 0
    # The best component's error changes the memberships only as far as it has rivals.
    best = np.arange(len(share)), log_joint.argmax(axis=1)
    share[best] = 0
    share[best] = np.minimum(np.einsum("ig->i", share), 1)
    return share


class Sdb(Law):
    """X = loc + skewness * V + (loadings U + noise) / t, where t V is p half-normals."""

    diagonal_skew = True
    e_step_bias = 0.012  # of expectation propagation, where the skewness is sharp
    resolution = 3e-7

    @property
    def skew_moments(self) -> tuple[float, float]:
        """The half-normal's."""
        return HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE

    @property
    def skew_columns(self) -> int:
        """One skewness for each variable."""
        return 1

    def e_step(
        self, dimensions: Dimensions, extras: Extras, cutoff: float, precise: bool
    ) -> SdbEStep:
        """Return the compiled E-step, which is expectation propagation."""
        return SdbEStep(dimensions, extras, cutoff, SITE_TOLERANCE, precise)

    def smooth_step(self, dimensions: Dimensions) -> SdbEStep:
        """Return the E-step with sweeps that go on until the sites have settled."""
        return SdbEStep(dimensions, Extras.NONE, SCORING_CUTOFF, SMOOTH_TOLERANCE, True)

    def integrate(
        self, parameters: Parameters, g: int, X: Floats, rtol: Floats, n_threads: int
    ) -> Floats:
        """Return component g's log density, with one tolerance for each row."""
        return sdb_density.log_density(X, *_component(parameters, g), rtol, n_threads)[0]

    def log_joint(
        self,
        parameters: Parameters,
        block: Block,
        accuracy: Accuracy,
        n_threads: int,
        classes: Ints | None = None,
    ) -> Floats:
        """Propagate, and then integrate each pair as closely as its share of the row needs."""
        step = self.density_step(parameters.dimensions, accuracy)
        rows = open_pass(step, block, n_threads, classes)
        log_joint = rows.log_joint(parameters.table)
        # With more factors, even a loose integral of sharp skewness takes milliseconds a row.
        is_dear = accuracy == "rough" and parameters.dimensions.q > _ROUGH_FACTORS
        if accuracy == "fitting" or is_dear:
            return log_joint
        rtol = _ROUGH_RTOL if accuracy == "rough" else _rtol(parameters)
        law = Sdb(self.df) if accuracy == "rough" else self
        share = influence(log_joint, accuracy)
        matters = share * WORST_PROPAGATION > rtol
        log_prior = rows.log_prior(parameters.table)
        for g in np.unique(np.nonzero(matters)[1]).tolist():
            own = np.flatnonzero(matters[:, g])
            log_density = law.integrate(
                parameters, g, block.X[own], rtol / share[own, g], n_threads
            )
            log_joint[own, g] = log_prior[own, g] + log_density
        return log_joint

    def latent_means(
        self, parameters: Parameters, g: int, X: Floats, n_threads: int
    ) -> tuple[Floats, Floats]:
        """Return the factor scores, and the mean shift of a variable that was not seen."""
        rtol = np.full(len(X), _rtol(parameters))
        scores, inverse_t = sdb_density.latent_means(X, *_component(parameters, g), rtol, n_threads)
        # With nothing observed and df <= 1 there is no mean, and the typical t stands in.
        inverse_t = np.where(np.isfinite(inverse_t), inverse_t, 1.0)
        return scores, HALF_NORMAL_MEAN * np.outer(inverse_t, parameters.skewness[g])

    def draw_shift(self, skewness: Floats, t: Floats, rng: np.random.Generator) -> Floats:
        """Draw one half-normal for each variable."""
        return skewness[:, 0] * np.abs(rng.standard_normal((len(t), len(skewness)))) / t

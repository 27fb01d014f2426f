"""SDB skew-t components with a factor scale."""

import numpy as np

from msdbfa._core.integrate.factor import sdb_density
from msdbfa._core.laws.sdb import SdbEStep
from msdbfa._model.laws.base import HALF_NORMAL_MEAN, HALF_NORMAL_VARIANCE, SCORING_CUTOFF, Law
from msdbfa._model.parameters import Dimensions, Extras, Parameters
from msdbfa._typing import Floats

# The error allowed in a row's log-likelihood, by the number of factors.
_FEW_FACTORS, _RTOL_FEW_FACTORS, _RTOL_MANY_FACTORS = 3, 8e-6, 1e-3
_ROUGH_FACTORS, _ROUGH_RTOL = 2, 1e-2  # true errors are ten times smaller
_WORST_PROPAGATION = 0.1  # the error of expectation propagation in a log density, at its worst
# Sweeps end when the posterior moves less than this, squared and in standard deviations.
SITE_TOLERANCE, _SMOOTH_TOLERANCE = 1e-4, 1e-9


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


class Sdb(Law):
    """X = loc + skewness * V + (loadings U + noise) / t, where t V is p half-normals."""

    diagonal_skew = True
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
        return SdbEStep(dimensions, Extras.NONE, SCORING_CUTOFF, _SMOOTH_TOLERANCE, True)

    def integrate(
        self, parameters: Parameters, g: int, X: Floats, rtol: Floats, n_threads: int
    ) -> Floats:
        """Return component g's log density, with one tolerance for each row."""
        return sdb_density.log_density(X, *_component(parameters, g), rtol, n_threads)[0]

    def log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Integrate adaptively."""
        return self._refined(parameters, X, _rtol(parameters), n_threads)

    def competing_log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Integrate only the rows for which components compete."""
        return self._refined(parameters, X, _rtol(parameters), n_threads, fewest_rivals=2)

    def rough_log_density(self, parameters: Parameters, X: Floats, n_threads: int) -> Floats:
        """Integrate loosely. Expectation propagation alone is biased where skewness is sharp."""
        if parameters.dimensions.q > _ROUGH_FACTORS:  # sharp skewness then takes milliseconds a row
            return self.fitting_log_density(parameters, X, n_threads)
        return Sdb(self.df)._refined(parameters, X, _ROUGH_RTOL, n_threads)

    def _refined(
        self, parameters: Parameters, X: Floats, rtol: float, n_threads: int, fewest_rivals: int = 1
    ) -> Floats:
        """Return the log densities, each pair as closely as its share of the row needs."""
        log_density = self.fitting_log_density(parameters, X, n_threads)
        with np.errstate(divide="ignore", invalid="ignore"):
            joint = log_density + np.log(parameters.weights)
            share = np.exp(joint - joint.max(axis=1, keepdims=True))
        matters = share * _WORST_PROPAGATION > rtol
        matters[matters.sum(axis=1) < fewest_rivals] = False
        for g in np.flatnonzero(matters.any(axis=0)).tolist():
            rows = np.flatnonzero(matters[:, g])
            tolerances = rtol / share[rows, g]
            log_density[rows, g] = self.integrate(parameters, g, X[rows], tolerances, n_threads)
        return log_density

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

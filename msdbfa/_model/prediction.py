"""A fitted mixture in the user's units, and what it says about blocks of rows."""

from dataclasses import dataclass, replace

import numpy as np

from msdbfa._core.threads import resolve_threads
from msdbfa._data.columns import Columns
from msdbfa._data.kinds import ALL_CONTINUOUS
from msdbfa._data.rows import Block
from msdbfa._errors import FitError
from msdbfa._model.laws.base import Accuracy, Law, row_maxima
from msdbfa._model.laws.intervals import with_intervals
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints

NEGLIGIBLE_SHARE = 1e-12  # a component with less of a row adds nothing to its imputed values
MIN_LOG_SHARE = -1000.0  # stands for minus infinity, where the share itself is 0


def normalise(log_joint: Floats) -> tuple[Floats, Floats]:
    """Return each row's log density and its memberships, from the (n, G) log joint densities."""
    best = row_maxima(log_joint)
    shares = np.exp(log_joint - best)
    mass = np.einsum("ig->i", shares)[:, None]
    return (best + np.log(mass))[:, 0], shares / mass


def _totals_and_entropy(log_joint: Floats, weights: Floats) -> Floats:
    log_density, shares = normalise(log_joint)
    log_shares = np.maximum(log_joint - log_density[:, None], MIN_LOG_SHARE)
    entropies = [-row_maxima(log_shares)[:, 0], -np.einsum("ig,ig->i", shares, log_shares)]
    return np.array([np.sum(weights * term) for term in (log_density, 1.0, *entropies)])


def likelihood_totals(log_joint: Floats, weights: Floats) -> Floats:
    """Return some rows' log-likelihood, size and entropy.

    The entropy is that of ICL: minus the log membership of each row's own component.
    """
    return _totals_and_entropy(log_joint, weights)[:3]


@dataclass(frozen=True)
class Predictor:
    """The parameters cover the used columns; the methods take and give all of the user's."""

    law: Law
    parameters: Parameters
    columns: Columns
    n_threads: int | None
    accuracy: Accuracy = "exact"

    @property
    def _threads(self) -> int:
        return resolve_threads(self.n_threads)

    def log_joint(self, X: Floats, labels: Ints | None = None, need: Accuracy = "exact") -> Floats:
        """Return log(weight_g f_g(x)), (n, G), which is -inf where a known label rules g out.

        An exact predictor works no more closely than the caller's ``need``.
        """
        accuracy = need if self.accuracy == "exact" else self.accuracy
        block = self.columns.modelled(Block(X, labels=labels))
        log_joint = self.law.log_joint(self.parameters, block, accuracy, self._threads)
        is_scored = np.isfinite(row_maxima(log_joint))
        if not is_scored.all():
            row = X[is_scored.argmin()]
            raise FitError(f"The row {row} is too far from every component to be scored.")
        return log_joint

    def of_columns(self, kept: list[int], as_latent: int | None = None) -> "Predictor":
        """Return the marginal law of some modelled columns, of which one may lose its kind."""
        old, latent = self.columns, self.columns.latent
        kinds = {k: old.kinds[j] for k, j in enumerate(kept) if j in old.kinds and j != as_latent}
        columns = Columns(old.used[kept], old.centre[kept], old.scale[kept], (), kinds)
        variables = (np.cumsum(old.used) - 1)[kept][columns.used]
        parameters = self.parameters.resized(kinds=ALL_CONTINUOUS).of_variables(variables)
        parameters = parameters.with_fewest_factors().resized(kinds=columns.latent.variable_kinds)
        for k, places in columns.latent.places.items():
            name = "levels" if k in columns.latent.nominal else "thresholds"
            parameters[name][:, places] = self.parameters[name][:, latent.places[kept[k]]]
        law = self.law.of_exact_values()
        if columns.latent.with_intervals or not len(variables):
            law = with_intervals(law, bool(len(variables)))
        return replace(self, law=law, parameters=parameters, columns=columns)

    def score_samples(self, X: Floats) -> Floats:
        """Return each row's log density."""
        return normalise(self.log_joint(X))[0]

    def predict_proba(self, X: Floats) -> Floats:
        """Return the memberships, (n, G)."""
        return normalise(self.log_joint(X, need="memberships"))[1]

    def predict(self, X: Floats) -> Ints:
        """Return each row's most probable component."""
        return self.log_joint(X, need="labels").argmax(axis=1)

    def transform(self, X: Floats) -> Floats:
        """Return the factor scores under each row's most probable component."""
        groups, block = self.predict(X), self.columns.modelled(Block(X))
        scores = np.empty((len(X), self.parameters.dimensions.n_factor_scores))
        for g in np.unique(groups).tolist():
            rows = groups == g
            scores[rows] = self.law.factor_scores(
                self.parameters, g, block.take(rows), self._threads
            )
        return scores

    def latent_means(self, X: Floats) -> Floats:
        """Return the used columns, with conditional means for the missing and censored cells.

        An ordinal or a count column has its latent value, or the typical one for what was seen.
        """
        block = self.columns.modelled(Block(X))
        is_unknown, censored = np.isnan(block.X), list(self.parameters.dimensions.kinds.censored)
        if block.ends is not None:
            is_unknown[:, censored] |= ~np.isnan(block.ends[:, : len(censored), 0])
        rows, filled = np.flatnonzero(is_unknown.any(axis=1)), block.X.copy()
        block, means = block.take(rows), np.zeros_like(filled[rows])
        for g, share in enumerate(self.predict_proba(X[rows]).T):
            near = share > NEGLIGIBLE_SHARE
            own = self.law.conditional_means(self.parameters, g, block.take(near), self._threads)
            means[near] += share[near, None] * own
        filled[rows] = np.where(is_unknown[rows], means, block.X)
        return filled

    def sample_component(self, g: int, n: int, rng: np.random.Generator) -> Floats:
        """Draw n rows of all the user's columns from component g."""
        columns, latent, parameters = self.columns, self.columns.latent, self.parameters
        X = np.full((n, len(columns.used)), np.nan)
        X[:, columns.used] = self.law.sample(parameters, g, n, rng)
        for j in latent.with_intervals:
            X[:, j] = latent.recorded(X[:, j], j, parameters.thresholds[g])
        for j in latent.nominal:
            chances = parameters.levels[g, latent.places[j]]
            X[:, j] = rng.choice(columns.kinds[j].levels, n, p=chances / chances.sum())
        columns.fill_unused(X)
        return X

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Draw rows, in random order, and their components."""
        weights = self.parameters.weights
        groups = rng.choice(len(weights), size=n, p=weights / weights.sum()).astype(np.intp)
        X = np.empty((n, len(self.columns.used)))
        for g in range(len(weights)):
            rows = np.flatnonzero(groups == g)
            X[rows] = self.sample_component(g, len(rows), rng)
        return X, groups

    def assess(self, block: Block) -> tuple[Floats, Ints]:
        """Return the totals and the entropy of a block, and the component of each row.

        Known labels fix those.
        """
        log_joint = self.log_joint(block.X, block.labels)
        weights = np.where(self.columns.modelled(block).is_empty, 0.0, block.row_weights)
        return _totals_and_entropy(log_joint, weights), log_joint.argmax(axis=1)

    def totals(self, block: Block) -> Floats:
        """Return a block's ``likelihood_totals``."""
        return self.assess(block)[0][:3]

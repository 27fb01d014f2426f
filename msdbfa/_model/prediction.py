"""A fitted mixture in the user's units, and what it says about blocks of rows."""

from dataclasses import dataclass, replace

import numpy as np

from msdbfa._core.threads import resolve_threads
from msdbfa._data.columns import Columns
from msdbfa._data.kinds import ALL_CONTINUOUS
from msdbfa._data.rows import Block
from msdbfa._errors import FitError
from msdbfa._model.laws.base import Accuracy, Law, row_maxima
from msdbfa._model.laws.intervals import law_for_columns
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints

NEGLIGIBLE_MEMBERSHIP = 1e-12  # a component with less adds nothing to a row's imputed values
MIN_LOG_MEMBERSHIP = -1000.0  # stands for minus infinity, so that 0 log 0 is 0


def normalise(log_joint: Floats) -> tuple[Floats, Floats]:
    """Return each row's log density and its memberships, from the (n, G) log joint densities."""
    best = row_maxima(log_joint)
    ratios = np.exp(log_joint - best)
    mass = np.einsum("ig->i", ratios)[:, None]
    return (best + np.log(mass))[:, 0], ratios / mass


def likelihood_totals(log_joint: Floats, weights: Floats, soft_entropy: bool = False) -> Floats:
    """Return the rows' log-likelihood, total weight and ICL entropy, and any ``soft_entropy``.

    ICL's entropy sums -log(largest membership), and the soft entropy -membership log(membership).
    """
    log_density, memberships = normalise(log_joint)
    log_memberships = np.maximum(log_joint - log_density[:, None], MIN_LOG_MEMBERSHIP)
    terms: list[Floats | float] = [log_density, 1.0, -row_maxima(log_memberships)[:, 0]]
    if soft_entropy:
        terms.append(-np.einsum("ig,ig->i", memberships, log_memberships))
    return np.array([np.sum(weights * term) for term in terms])


@dataclass(frozen=True)
class Predictor:
    """A fitted mixture. The parameters cover the used columns, and the methods all the columns."""

    law: Law
    parameters: Parameters
    columns: Columns
    n_threads: int | None
    accuracy: Accuracy = "exact"

    @property
    def threads(self) -> int:
        return resolve_threads(self.n_threads)

    def log_joint(self, X: Floats, labels: Ints | None = None, need: Accuracy = "exact") -> Floats:
        """Return log(weight_g f_g(x)), (n, G), which is -inf where a known label rules g out.

        If ``accuracy`` is "exact", the result is only as accurate as the caller's ``need``.
        """
        return self._log_joint(X, self.columns.modelled(Block(X, labels=labels)), need)

    def _log_joint(self, X: Floats, block: Block, need: Accuracy) -> Floats:
        accuracy = need if self.accuracy == "exact" else self.accuracy
        log_joint = self.law.log_joint(self.parameters, block, accuracy, self.threads)
        is_scored = np.isfinite(row_maxima(log_joint))
        if not is_scored.all():
            row = X[is_scored.argmin()]
            raise FitError(f"The row {row} is too far from every component to be scored.")
        return log_joint

    def of_columns(self, subset: list[int], as_latent: int | None = None) -> "Predictor":
        """Return the marginal law of some modelled columns. ``as_latent`` loses its kind.

        A limit that differs from row to row is no part of the law.
        """
        full = self.columns
        with_kind = full.kinds.keys() - {as_latent}
        kinds = {
            k: full.kinds[j]._replace(limit_columns=(-1, -1))
            for k, j in enumerate(subset)
            if j in with_kind
        }
        columns = Columns(full.used[subset], full.centre[subset], full.scale[subset], (), kinds)
        variables = (np.cumsum(full.used) - 1)[subset][columns.used]
        parameters = self.parameters.resized(kinds=ALL_CONTINUOUS).select_variables(variables)
        parameters = parameters.with_fewest_factors().resized(kinds=columns.latent.variable_kinds)
        for k, span in columns.latent.places.items():
            name = "levels" if k in columns.latent.nominal else "thresholds"
            parameters[name][:, span] = self.parameters[name][:, full.latent.places[subset[k]]]
        law = law_for_columns(self.law.without_intervals(), columns)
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
        block = self.columns.modelled(Block(X))
        groups = self._log_joint(X, block, "labels").argmax(axis=1)
        scores = np.empty((len(X), self.parameters.dimensions.n_factor_scores))
        for g in np.unique(groups).tolist():
            rows = block.take(groups == g)
            scores[groups == g] = self.law.factor_scores(self.parameters, g, rows, self.threads)
        return scores

    def latent_means(self, X: Floats) -> Floats:
        """Return the used columns, with conditional means for the missing and censored cells.

        An ordinal or a count column has its latent value, or the typical one for what was seen.
        """
        block = self.columns.modelled(Block(X))
        is_unknown = np.isnan(block.X)
        if block.ends is not None:
            censored = list(self.parameters.dimensions.kinds.censored)
            is_unknown[:, censored] |= ~np.isnan(block.ends[:, : len(censored), 0])
        rows = np.flatnonzero(is_unknown.any(axis=1))
        filled = block.X.copy()
        block = block.take(rows)
        means = np.zeros_like(block.X)
        for g, membership in enumerate(self.predict_proba(X[rows]).T):
            near = membership > NEGLIGIBLE_MEMBERSHIP
            given_g = self.law.conditional_means(self.parameters, g, block.take(near), self.threads)
            means[near] += membership[near, None] * given_g
        filled[rows] = np.where(is_unknown[rows], means, block.X)
        return filled

    def sample_component(self, g: int, n: int, rng: np.random.Generator) -> Floats:
        """Draw n rows of all the user's columns from component g."""
        latent = self.columns.latent
        values = self.law.sample(self.parameters, g, n, rng)
        for j, k in zip(latent.with_intervals, latent.variable_kinds.with_intervals, strict=True):
            values[:, k] = latent.recorded(values[:, k], j, self.parameters.thresholds[g])
        X = self.columns.extend(values)
        for j in latent.nominal:
            masses = self.parameters.levels[g, latent.places[j]]
            X[:, j] = rng.choice(latent.kinds[j].levels, n, p=masses / masses.sum())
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

    def assess(self, block: Block, soft_entropy: bool = True) -> tuple[Floats, Ints]:
        """Return a block's ``likelihood_totals``, and each row's known or likeliest component."""
        modelled = self.columns.modelled(Block(block.X, labels=block.labels))
        log_joint = self._log_joint(block.X, modelled, "exact")
        weights = np.where(modelled.is_empty, 0.0, block.row_weights)
        return likelihood_totals(log_joint, weights, soft_entropy), log_joint.argmax(axis=1)

    def totals(self, block: Block) -> Floats:
        """Return a block's log-likelihood, total weight and ICL entropy."""
        return self.assess(block, soft_entropy=False)[0]

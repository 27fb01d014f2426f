"""A fitted mixture in the user's units, and what it says about blocks of rows."""

from dataclasses import dataclass

import numpy as np

from msdbfa._core.threads import resolve_threads
from msdbfa._data.columns import Columns
from msdbfa._data.relations import complete_rows
from msdbfa._data.rows import Block
from msdbfa._errors import FitError
from msdbfa._model.laws.base import Accuracy, Law
from msdbfa._model.parameters import Parameters
from msdbfa._typing import Floats, Ints

NEGLIGIBLE_SHARE = 1e-12  # a component with less of a row adds nothing to its imputed values


def normalise(log_joint: Floats) -> tuple[Floats, Floats]:
    """Return each row's log density and its memberships, from the (n, G) log joint densities."""
    best = log_joint.max(axis=1, keepdims=True)
    shares = np.exp(log_joint - best)
    mass = shares.sum(axis=1, keepdims=True)
    return (best + np.log(mass))[:, 0], shares / mass


def totals_of(log_joint: Floats, weights: Floats) -> Floats:
    """Return some rows' log-likelihood, size and entropy.

    The entropy is that of ICL: minus the log membership of each row's own component.
    """
    log_density = normalise(log_joint)[0]
    terms = [log_density, np.ones_like(weights), log_density - log_joint.max(axis=1)]
    return np.array([np.sum(weights * term) for term in terms])


@dataclass(frozen=True)
class Predictor:
    """The parameters cover the used columns; the methods take and give all of the user's."""

    law: Law
    parameters: Parameters
    columns: Columns
    n_threads: int | None
    accuracy: Accuracy = "exact"

    def log_joint(self, X: Floats, labels: Ints | None = None, need: Accuracy = "exact") -> Floats:
        """Return log(weight_g f_g(x)), (n, G), which is -inf where a known label rules g out.

        An exact predictor works no more closely than the caller's ``need``.
        """
        accuracy = need if self.accuracy == "exact" else self.accuracy
        block, threads = (
            Block(self.columns.of_used(X), labels=labels),
            resolve_threads(self.n_threads),
        )
        log_joint = self.law.log_joint(self.parameters, block, accuracy, threads)
        is_scored = np.isfinite(log_joint.max(axis=1))
        if not is_scored.all():
            row = X[is_scored.argmin()]
            raise FitError(f"The row {row} is too far from every component to be scored.")
        return log_joint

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
        groups, used = self.predict(X), self.columns.of_used(X)
        scores = np.empty((len(X), self.parameters.dimensions.n_factor_scores))
        threads = resolve_threads(self.n_threads)
        for g in np.unique(groups).tolist():
            rows = groups == g
            scores[rows] = self.law.latent_means(self.parameters, g, used[rows], threads)[0]
        return scores

    def impute(self, X: Floats) -> Floats:
        """Return a copy of X with each missing cell replaced by its conditional mean."""
        filled, parameters = complete_rows(X, self.columns.relations).copy(), self.parameters
        guessed = np.isnan(filled)
        rows = np.flatnonzero(np.isnan(self.columns.of_used(X)).any(axis=1))
        used = self.columns.of_used(X[rows])
        means, threads = np.zeros_like(used), resolve_threads(self.n_threads)
        for g, share in enumerate(self.predict_proba(X[rows]).T):
            near = share > NEGLIGIBLE_SHARE
            own = self.law.conditional_means(parameters, g, used[near], threads)
            means[near] += share[near, None] * own
        filled[np.ix_(rows, self.columns.used)] = np.where(np.isnan(used), means, used)
        self.columns.reconcile(filled, guessed)
        self.columns.fill_unused(filled)
        return filled

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Draw rows, in random order, and their components."""
        weights = self.parameters.weights
        groups = rng.choice(len(weights), size=n, p=weights / weights.sum()).astype(np.intp)
        X = np.full((n, len(self.columns.used)), np.nan)
        for g in range(len(weights)):
            rows = np.flatnonzero(groups == g)
            drawn = self.law.sample(self.parameters, g, len(rows), rng)
            X[np.ix_(rows, self.columns.used)] = drawn
        self.columns.fill_unused(X)
        return X, groups

    def assess(self, block: Block) -> tuple[Floats, Ints]:
        """Return a block's ``totals_of`` and its rows' components, which known labels fix."""
        log_joint = self.log_joint(block.X, block.labels)
        empty = np.isnan(self.columns.of_used(block.X)).all(axis=1)
        weights = np.where(empty, 0.0, block.row_weights)
        return totals_of(log_joint, weights), log_joint.argmax(axis=1)

    def totals(self, block: Block) -> Floats:
        """Return the totals of ``assess``."""
        return self.assess(block)[0]

"""The fitted model that a clustering estimator holds, in the user's columns and units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msdbfa._data.columns import Columns
from msdbfa._data.dummies import without_dummies
from msdbfa._data.header import Header
from msdbfa._data.rows import Block
from msdbfa._fit.report import FitReport
from msdbfa._model import imputation, moments
from msdbfa._model.common_factors import common_factor_scores
from msdbfa._model.frozen_law import FrozenLaw
from msdbfa._model.model import Model
from msdbfa._model.parameters import Parameters
from msdbfa._model.prediction import Predictor
from msdbfa._model.tail_probability import Tails
from msdbfa._model.units import used_parameters
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Floats, Ints


class FittedModel(ABC):
    """A fitted mixture, with the transform that takes the user's columns to the mixture's.

    Each X is an array of the user's columns, with text as integer codes. The model holds no array
    with an entry for each fitted row, so its methods are cheap to send to Dask's workers.
    """

    header: Header  # of the user's table

    @property
    @abstractmethod
    def mixture(self) -> "FittedMixture":
        """The mixture of the transformed columns."""

    @property
    @abstractmethod
    def transform(self) -> Transform:
        """The transform of the columns, which may leave them as they are."""

    @property
    def ignored(self) -> list[int]:
        """The positions of the columns that were declared "ignore", or that the transform masks."""
        mask = self.transform.mask
        masked = [] if mask is None else np.flatnonzero(mask.ignored).tolist()
        kinds = without_dummies(self.header.kinds)
        return [*masked, *(j for j, kind in kinds.items() if kind.name == "ignore")]

    @property
    def component_clusters(self) -> Ints:
        """The cluster that each of the mixture's components belongs to."""
        return np.arange(self.mixture.model.n_components)

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(self.component_clusters.max()) + 1

    def summed_by_cluster(self, by_component: Floats) -> Floats:
        """Add up the last axis, which has a value for each component, within each cluster."""
        return by_component @ np.eye(self.n_clusters)[self.component_clusters]

    def predict(self, X: Floats) -> Ints:
        """Return each row's most probable cluster."""
        return self.transform.apply_then(self.mixture.predictor.predict, X)

    def predict_proba(self, X: Floats) -> Floats:
        """Return each row's probability of each cluster."""
        return self.transform.apply_then(self.mixture.predictor.predict_proba, X)

    @abstractmethod
    def score_samples(self, X: Floats) -> Floats:
        """Return each row's log density."""

    @abstractmethod
    def likelihood_totals(self, block: Block) -> Floats:
        """Return a block's log-likelihood, its summed weight, and the entropy term of ICL."""

    @abstractmethod
    def tail_probability(self, X: Floats) -> Floats:
        """Return, for each row, the probability that the model draws a less likely row."""

    @abstractmethod
    def impute(self, seed: int | None, X: Floats) -> Floats:
        """Return X with its missing values predicted or, given a seed, drawn at random."""

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Draw n rows, and return them with their clusters."""

    @abstractmethod
    def law(self) -> FrozenLaw:
        """Return the joint law of all the modelled columns."""


@dataclass(frozen=True)
class FittedMixture(FittedModel):
    """A mixture of a table's untransformed columns, with the results of its fit."""

    model: Model
    header: Header
    columns: Columns
    parameters: Parameters  # in the user's units, with zeros for the columns that were left out
    noise_floor: Floats  # the least noise variance of each used column, in standardised units
    totals: Floats  # the ``likelihood_totals`` of the fitted rows, or of the last batch
    n_samples_seen: float  # the summed weight of the rows of all the batches
    n_parameters: int
    n_iter: int
    converged: bool
    report: FitReport
    classes: list[str]  # the class names of the first components, if the known labels were text
    n_threads: int | None = None
    common_loadings: Floats | None = None  # (p, q) like ``parameters``, if the model has them

    @property
    def mixture(self) -> "FittedMixture":
        """The mixture itself, since there is no transform."""
        return self

    @property
    def transform(self) -> Transform:
        """The transform that changes nothing."""
        return Transform(self.columns)

    @cached_property
    def predictor(self) -> Predictor:
        """The mixture of the used columns, which computes the densities."""
        parameters = used_parameters(self.parameters, self.columns)
        return Predictor(self.model.law, parameters, self.columns, self.n_threads)

    @cached_property
    def _tails(self) -> Tails:
        """The simulation behind ``tail_probability``, which all the blocks of rows share."""
        return Tails(self.predictor)

    def score_samples(self, X: Floats) -> Floats:
        return self.predictor.score_samples(X)

    def likelihood_totals(self, block: Block) -> Floats:
        return self.predictor.totals(block)

    def tail_probability(self, X: Floats) -> Floats:
        return self._tails(X)

    def impute(self, seed: int | None, X: Floats) -> Floats:
        return imputation.impute(self.predictor, seed, X)

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        return self.predictor.sample(n, rng)

    def law(self) -> FrozenLaw:
        return FrozenLaw._of(self.predictor, self.header)

    def factor_scores(self, X: Floats) -> Floats:
        """Return the rows' common factors, or else those of each row's likeliest component."""
        if self.common_loadings is None:
            return self.predictor.transform(X)
        return common_factor_scores(self.predictor, self.common_loadings[self.columns.used], X)

    def means(self) -> Floats:
        """Return the (G, p) means of the components, with NaN where there is no mean."""
        return moments.column_means(self.model.law, self.predictor.parameters, self.columns)

    def covariances(self) -> Floats:
        """Return the (G, p, p) covariance matrices of the components."""
        law, parameters = self.model.law, self.predictor.parameters
        components = range(self.model.n_components)
        return np.array([moments.covariance(law, parameters, g, self.columns) for g in components])

    def level_probabilities(self) -> dict[int, Floats]:
        """Return the (G, levels) probabilities of each nominal or ordinal column, by position."""
        return {
            j: moments.level_probabilities(self.predictor.parameters, self.columns, j)
            for j, kind in self.columns.kinds.items()
            if kind.has_levels
        }

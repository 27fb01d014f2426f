"""A classifier's probabilities, from those of its mixtures."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from msdbfa._classify.stacking import log_sum_by_class, tempered_log_posterior
from msdbfa._data.dataset import check_block
from msdbfa._data.header import Header
from msdbfa._data.rows import Block
from msdbfa._model.prediction import Predictor
from msdbfa._preprocess.transforms import Transform
from msdbfa._typing import Floats, Ints


class FittedMember(NamedTuple):
    """One mixture of a classifier, as prediction needs it."""

    transform: Transform | None
    predictor: Predictor
    weight: float
    temperature: float  # divides the log densities
    share_power: float  # multiplies the log proportions of the classes


@dataclass(frozen=True)
class Posterior:
    """The weighted mean of the members' class probabilities, adjusted to the user's priors."""

    members: list[FittedMember]
    component_classes: Ints
    log_proportions: Floats  # of the classes in the fit
    null_weight: float  # of the null model, which predicts those proportions for every row
    log_prior_ratios: Floats  # the log of the user's priors over those proportions
    min_observed: int  # the fewest cells that a validated row had, but at least 1

    def _observed_fractions(self, X: Floats) -> Floats:
        """Return, as (n, 1), each row's modelled cells over ``min_observed``, but at most 1."""
        first = self.members[0]
        is_modelled = (first.transform or first.predictor).columns.is_modelled
        n_observed = np.sum(~np.isnan(X) & is_modelled, axis=1, keepdims=True)
        return np.minimum(n_observed / self.min_observed, 1)

    def log_proba(self, X: Floats) -> Floats:
        """Return the (n, classes) log probabilities."""
        log_mean = np.full((len(X), len(self.log_proportions)), -np.inf)
        if self.null_weight:
            log_mean[:] = np.log(self.null_weight) + self.log_proportions
        fractions = self._observed_fractions(X)
        for transform, predictor, weight, temperature, share_power in self.members:
            # The power offsets a bias in the densities, to which each observed cell adds its part.
            power = share_power + (1 - share_power) * (1 - fractions)
            rows = transform.apply(X) if transform else X
            log_joint = predictor.log_joint(rows, need="memberships")
            by_class = log_sum_by_class(log_joint, self.component_classes)
            tempered = tempered_log_posterior(by_class, self.log_proportions, temperature, power)
            log_mean = np.logaddexp(log_mean, np.log(weight * (1 - self.null_weight)) + tempered)
        return log_softmax(log_mean + self.log_prior_ratios, axis=1)

    def proba(self, X: Floats) -> Floats:
        """Return the (n, classes) probabilities."""
        return np.exp(self.log_proba(X))

    def predict(self, class_names: np.ndarray, X: Floats) -> np.ndarray:
        """Return the name of each row's most probable class."""
        return class_names[self.log_proba(X).argmax(axis=1)]

    def count_correct(self, block: Block, header: Header, label_classes: Ints) -> Floats:
        """Return the weight of a block's correctly classified rows, and of all its labelled rows.

        ``label_classes`` holds the number of each label's class, or -1 for unknown.
        """
        check_block(block, header)
        block = block.take(label_classes[block.row_labels] >= 0)
        is_correct = self.log_proba(block.X).argmax(axis=1) == label_classes[block.row_labels]
        return np.array([block.row_weights[is_correct].sum(), block.row_weights.sum()])

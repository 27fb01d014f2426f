"""A classifier's probabilities, from those of its mixtures."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax

from msdbfa._classify.stacking import sum_by_class, tempered_log_posterior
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
    temperature: float
    share_power: float


@dataclass(frozen=True)
class Posterior:
    """The weighted mean of the members' class probabilities, moved to the user's priors.

    Attributes
    ----------
    members : list of FittedMember
    classes : ndarray of int
        The class of each component.
    log_shares : ndarray
        The classes' shares in the fit.
    doubt : float
        The weight that those shares alone have, beside the members.
    shift : ndarray
        The log of the user's priors over those shares.
    """

    members: list[FittedMember]
    classes: Ints
    log_shares: Floats
    doubt: float
    shift: Floats

    def log_proba(self, X: Floats) -> Floats:
        """Return the (n, classes) log probabilities."""
        mean = np.full((len(X), len(self.shift)), -np.inf)
        if self.doubt:
            mean[:] = np.log(self.doubt) + self.log_shares
        for transform, predictor, weight, temperature, share_power in self.members:
            rows = transform.apply(X) if transform else X
            joint = sum_by_class(predictor.log_joint(rows, need="memberships"), self.classes)
            own = tempered_log_posterior(joint, self.log_shares, temperature, share_power)
            mean = np.logaddexp(mean, np.log(weight * (1 - self.doubt)) + own)
        return log_softmax(mean + self.shift, axis=1)

    def proba(self, X: Floats) -> Floats:
        """Return the probabilities."""
        return np.exp(self.log_proba(X))

    def predict(self, names: Any, X: Floats) -> Any:
        """Return the name of each row's most probable class."""
        return names[self.log_proba(X).argmax(axis=1)]

    def count_hits(self, block: Block, header: Header, numbers: Ints) -> Floats:
        """Return the weight of a block's rows whose class is predicted, and of all that have one.

        ``numbers`` takes the block's labels to the numbers of the classes, or to -1 for none.
        """
        check_block(block, header)
        block = block.take(numbers[block.row_labels] >= 0)
        is_hit = self.log_proba(block.X).argmax(axis=1) == numbers[block.row_labels]
        return np.array([block.row_weights[is_hit].sum(), block.row_weights.sum()])

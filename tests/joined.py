"""A mixture of three components, of which the first and the last make one cluster."""

import numpy as np

from msdbfa import MFA
from msdbfa._fit.fitted_model import FittedMixture


class JoinedMixture(FittedMixture):
    component_clusters = np.array([0, 1, 0])

    def predict_proba(self, X):
        return self.summed_by_cluster(super().predict_proba(X))

    def predict(self, X):
        return self.predict_proba(X).argmax(axis=1)


class Joined(MFA):
    def _fitted_model(self):
        fitted = super()._fitted_model()
        return JoinedMixture(**{k: getattr(fitted, k) for k in fitted.__dataclass_fields__})


def separate_and_joined(seed=0, n=450):
    """Return rows, their components, and one fit with three clusters and with two."""
    component = np.arange(n) % 3
    X = 3.5 * np.eye(3, 4)[component] + np.random.default_rng(seed).normal(size=(n, 4))
    separate = MFA(3, constraints="CCC", init=component).fit(X)
    joined = Joined()
    joined.__dict__.update(vars(separate), classes_=np.array(["ends", "middle"], dtype=object))
    return X, component, separate, joined

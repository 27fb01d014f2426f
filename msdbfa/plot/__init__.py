"""Pictures of fitted models and searches. They need Matplotlib, the ``plot`` extra.

Most take a fitted mixture, an ``AutoCluster``, or a search that stands for its winner. Each returns
the axes or the figure that it drew, and never calls ``show``. A cluster has one colour in all of
them, and goes by its name in ``classes_`` if it has one.
"""

from msdbfa.plot._abundances import abundances
from msdbfa.plot._criteria import convergence, criterion, parameter_counts, support
from msdbfa.plot._heat_maps import loadings, skewness
from msdbfa.plot._pairs import pairs
from msdbfa.plot._profiles import profiles
from msdbfa.plot._projection import projection
from msdbfa.plot._scores_and_uncertainty import factor_scores, uncertainty
from msdbfa.plot._tree import tree

__all__ = [
    "abundances",
    "convergence",
    "criterion",
    "factor_scores",
    "loadings",
    "pairs",
    "parameter_counts",
    "profiles",
    "projection",
    "skewness",
    "support",
    "tree",
    "uncertainty",
]

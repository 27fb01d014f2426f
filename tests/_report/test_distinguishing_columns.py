"""The columns that set each cluster apart."""

import numpy as np
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

from msdbfa._data.columns import Columns
from msdbfa._data.rows import Block
from msdbfa._report.distinguishing_columns import find_profiles


def test_profiles_hold_medians_and_areas_under_the_curve():
    rng, groups = np.random.default_rng(0), np.arange(303) % 3
    X = rng.normal(size=(303, 5)).round(1) + 3 * np.eye(5)[groups] * [1, -1, 1, 0, 0]
    columns = Columns(np.ones(5, bool), np.zeros(5), np.ones(5), ())
    found = find_profiles(Block(X), groups, 3, columns)
    for g in range(3):
        assert found.columns[g, 0] == g
        assert_allclose(found.higher[g, 0], roc_auc_score(groups == g, X[:, g]))
        assert found.inside[g, 0] == np.median(X[groups == g, g])
        assert abs(found.outside[g, 0] - np.median(X[groups != g, g])) < 0.11

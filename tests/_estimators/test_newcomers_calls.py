"""Calls that a newcomer makes in the first hour."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from msdbfa import MTFA, AutoCluster, ModelSearch
from tables import three_groups


def test_saving_before_the_fit(tmp_path):
    with pytest.raises(NotFittedError):
        AutoCluster().save(tmp_path / "model.npz")


def test_a_search_has_its_winners_means():
    means = ModelSearch(MTFA(random_state=0), 3, 1, "UUU").fit(three_groups()[1]).means_
    assert_allclose(means[means.argmax(axis=0)], 4 * np.eye(3), atol=0.3)

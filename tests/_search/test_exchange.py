"""A search's winner does not rest on one lucky start."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer, load_wine

from catalogue import groups
from msdbfa import MFA, MTFA, ModelSearch
from msdbfa._search import tuning

pytestmark = pytest.mark.filterwarnings("ignore:The winner has")
TABLES = {"wine": load_wine().data[:, :7], "cancer": load_breast_cancer().data[:250, 20:26]}


def winning_bic(X, seed):
    return ModelSearch(MFA(random_state=seed), [3, 4, 5], [1, 2], ["UCU", "UUU"]).fit(X).bic(X)


@pytest.mark.parametrize("name", TABLES)
def test_four_seeds_agree_on_an_optimum_that_separate_grids_miss(name, monkeypatch):
    values = [winning_bic(TABLES[name], seed) for seed in range(4)]
    assert np.ptp(values) < 1
    monkeypatch.setattr(tuning, "MAX_EXCHANGES", 0)
    assert max(values) < winning_bic(TABLES[name], 0) - 5


def test_known_labels_keep_their_components():
    X, y = groups(G=3, gap=2.0)
    labels = np.where(np.arange(len(y)) % 10 == 0, y, -1)
    estimators = [MFA(random_state=0), MTFA(random_state=0)]
    search = ModelSearch(estimators, [2, 3, 4], 1, criterion="aic").fit(X, labels=labels)
    assert (search.labels_ == labels)[labels >= 0].all()
    assert ((search.results_["error"] != "") == (search.results_["n_components"] == 2)).all()

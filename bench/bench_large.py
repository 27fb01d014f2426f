"""Scoring and fitting on large tables: ``./run bench --data=FOLDER -k large``.

Ratios are of processor time on one thread.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from labelled_data import n_classes, read_large
from scipy.stats import gmean
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from conftest import processor_seconds
from msdbfa import MSDBFA, MTFA
from msdbfa._data.dataset import prepare
from msdbfa._data.reading import read_table
from msdbfa._data.vectors import Vectors
from msdbfa._fit.assessment import assess

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("one_thread")]
FITTED_ROWS, SCORED_ROWS, MOST_COMPONENTS = 2000, 5000, 8  # these keep the many fits short


def listed(values):
    return ", ".join(f"{name} {value:.3g}" for name, value in values.nlargest(15).items())


@pytest.mark.parametrize("q", [1, 2, 3, 4, 6])
def test_scoring(meter, data_folder, q):
    ratios = pd.Series()

    def score_all():
        for name, (X, classes) in read_large(data_folder):
            if q < X.shape[1]:
                rows = np.random.default_rng(0).permutation(X)[:SCORED_ROWS]
                G = min(n_classes(classes), MOST_COMPONENTS)
                models = [
                    cls(G, q, n_init=2, random_state=0).fit(rows[:FITTED_ROWS])
                    for cls in (MSDBFA, MTFA)
                ]
                ours, peer = (processor_seconds(partial(m.score_samples, rows)) for m in models)
                ratios[name] = ours / peer

    meter.ours(score_all, 1)
    meter.note(listed(ratios))
    meter.report("score_samples / a t mixture's, geometric mean", gmean(ratios))
    meter.report("the worst", ratios.max(), at_most=200)


def test_fits(meter, data_folder):
    rows = {}

    def fit_all():
        for name, (X, classes) in read_large(data_folder):
            G, began = n_classes(classes), time.process_time()
            model = MSDBFA(G, 2, random_state=0).fit(X)
            ours, data = time.process_time() - began, prepare(read_table(X, Vectors(None, None)))
            scoring = processor_seconds(partial(assess, model._predictor(), data))
            peer = processor_seconds(partial(GaussianMixture(G, random_state=0).fit, scale(X)))
            rows[name] = ours / peer, scoring / ours, adjusted_rand_score(classes, model.labels_)

    meter.ours(fit_all, 1)
    table = pd.DataFrame(rows, index=["ratio", "share", "ARI"]).T
    meter.note(listed(table["ratio"]))
    meter.report("time / one start of GaussianMixture", gmean(table["ratio"]), at_most=2)
    meter.report("largest share of the scoring in a fit", table["share"].max(), at_most=0.25)
    meter.report("mean ARI", table["ARI"].mean())

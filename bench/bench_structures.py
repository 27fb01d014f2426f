"""Models with no factors or common loadings, against their peers: ``./run bench -k structures``.

Ratios are of processor time on one thread.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from labelled_data import WIDE, many_groups, n_classes, names_in, read, read_all
from mixed_tables import read_mixed, stepmix
from scipy.stats import gmean
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale
from timing import processor_seconds, timed

from msdbfa import MFA, MSTFA, MTFA

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("one_thread")]


def compare(meter, cases, peer, at_most):
    """Report the times and the ARIs of named cases, each with its classes and two calls."""
    rows = {}

    def fit_all():
        for name, classes, ours, theirs in cases:
            our_labels = ours()
            their_labels, their_seconds = timed(theirs)
            scores = [adjusted_rand_score(classes, labels) for labels in (our_labels, their_labels)]
            rows[name] = processor_seconds(ours) / their_seconds, *scores

    meter.ours(fit_all, 1)
    table = pd.DataFrame(rows, ["ratio", "ours", "theirs"]).T
    meter.note(", ".join(f"{name} {value:.2g}" for name, value in table.ratio.nlargest(5).items()))
    meter.note(f"mean ARI {table.ours.mean():.3f}, and {table.theirs.mean():.3f} for {peer}")
    meter.report(f"time / {peer}, geometric mean", gmean(table.ratio), at_most=at_most)


def test_latent_profiles(meter, data_folder):
    cases = []
    for name, (X, classes) in read_all(data_folder).items():
        if X.shape[1] < WIDE:
            G = n_classes(classes)
            peer = GaussianMixture(G, covariance_type="diag", n_init=10, random_state=0)
            ours = partial(MFA(G, 0, random_state=0).fit_predict, X)
            cases.append((name, classes, ours, partial(peer.fit_predict, scale(X))))
    compare(meter, cases, "a diagonal GaussianMixture", at_most=0.3)


def test_latent_classes(meter, data_folder):
    cases = []
    for name in names_in(data_folder / "mixed"):
        frame, classes = read_mixed(data_folder / "mixed", name)
        ours = partial(MFA(classes.nunique(), 0, random_state=0).fit_predict, frame)
        cases.append((name, classes, ours, partial(stepmix, frame, classes.nunique(), 10)))
    compare(meter, cases, "StepMix", at_most=0.1)


def test_common_loadings(meter, data_folder):
    tables = {name: read(data_folder, name) for name in ("colon", "srbct")}  # of 2,000 and 2,308
    tables["simulated"] = many_groups(300, 2000, 5)
    ratios = pd.Series()

    def fit_all():
        for name, (X, classes) in tables.items():
            for cls in (MFA, MTFA, MSTFA):
                common, free = (
                    timed(partial(cls(n_classes(classes), 4, constraints=c, random_state=0).fit, X))
                    for c in ("common", "UUU")
                )
                ratios[f"{name} {cls.__name__}"] = common[1] / free[1]

    meter.ours(fit_all, 1)
    meter.note(", ".join(f"{name} {value:.2f}" for name, value in ratios.items()))
    meter.report("time / the unconstrained model's, geometric mean", gmean(ratios), at_most=1)
    meter.report("the worst", np.max(ratios))

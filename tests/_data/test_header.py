"""Column labels of every type come back as they went in."""

import datetime
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from catalogue import groups
from msdbfa import MFA, AutoCluster, MixtureClassifier, ModelSearch, load

X, Y = groups(120, 3)
LABELS = {
    "floats": pd.Index([400.5, 410.0, np.inf]),
    "integers": pd.Index([2, 0, 1]),
    "mixed": pd.Index(["007", 8, 2.5]),
    "levels": pd.MultiIndex.from_tuples([("x", 1), ("x", 2), ("y", 1)]),
    "timestamps": pd.date_range("2020-01-01", periods=3),
    "zones": pd.date_range("2020-01-01", periods=3, tz="Europe/Paris"),
    "dates": pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
    "periods": pd.period_range("2020-01", periods=3, freq="M"),
    "durations": pd.timedelta_range("1h", periods=3),
    "intervals": pd.interval_range(0, 3),
}


def test_sample_as_frame_has_the_fitted_labels():
    """Wavelengths as labels come back as the floats that they were, so concat lines them up."""
    rng, kind = np.random.default_rng(11), np.arange(300) % 2
    X = pd.DataFrame(rng.normal(size=(300, 3)) + 3.0 * kind[:, None], columns=[400.5, 410.0, 420.5])
    new = MFA(2, 1, random_state=0).fit(X).sample(5, as_frame=True)[0]
    assert pd.concat([X, new]).shape == (305, 3)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_keep_their_type_in_results_and_in_storage(labels, tmp_path):
    frame = pd.DataFrame(X, columns=labels)
    model = MFA(2, limits={labels[1]: (-1.0, None)}, random_state=0).fit(frame)
    model.save(tmp_path / "model.npz")
    for copy in (model, load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        assert list(copy.sample(2, as_frame=True)[0]) == list(copy.column_kinds_) == list(labels)
        assert copy.limits_ == copy.limits == {labels[1]: (-1.0, None)}
        assert list(copy.profile(frame)["column"][:3]) == list(labels)
    assert type(model.sample(2, as_frame=True)[0].columns) is type(labels)


@pytest.mark.parametrize(
    "estimator", [AutoCluster(2), ModelSearch(MFA(), 2, 1, "UUU"), MixtureClassifier(MFA())]
)
def test_every_estimator_keeps_labels(estimator, tmp_path):
    frame = pd.DataFrame(np.exp(X), columns=LABELS["timestamps"])
    estimator.fit(frame, Y).save(tmp_path / "model.npz")
    for copy in (estimator, load(tmp_path / "model.npz")):
        assert list(copy.column_kinds_) == list(frame)


def test_a_label_of_an_unknown_type_is_saved_as_its_text(tmp_path):
    frame = pd.DataFrame(X, columns=[Fraction(1, k) for k in (2, 3, 4)])
    model = MFA(2, limits={Fraction(1, 2): (-1.0, None)}, random_state=0).fit(frame)
    assert list(model.column_kinds_) == list(frame)
    model.save(tmp_path / "model.npz")
    copy = load(tmp_path / "model.npz")
    assert copy.score(frame) == model.score(frame)
    assert list(copy.fit(frame).limits_) == [frame.columns[0]]

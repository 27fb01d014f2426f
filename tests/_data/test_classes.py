"""Labels and targets reach their own rows and classes, from every container."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.calibration import CalibratedClassifierCV

from catalogue import warnings_of
from msdbfa import MFA, MixtureClassifier, load

NAMES, RNG = list("abcd"), np.random.default_rng(0)
Y = RNG.integers(3, size=600)
X = RNG.gamma(3, size=(600, 4)) + 15 * np.eye(4)[Y]
FRAME = pd.DataFrame(X, columns=NAMES)
KEYED = FRAME.assign(y=Y, key=RNG.integers(40, size=600))
HIDDEN = np.arange(600) % 3 == 0
TEXT = pd.Series(np.array(["x", "y", "z"])[Y]).mask(HIDDEN)


def mixture():
    return MFA(3, random_state=0)


def classifier(**parameters):
    return MixtureClassifier(MFA(), random_state=0, **parameters)


def test_null_labels_of_an_arrow_dictionary_column_are_unknown(tmp_path):
    TEXT.astype("category").to_frame("y").to_parquet(tmp_path / "labels.parquet")
    labels = pq.read_table(tmp_path / "labels.parquet")["y"]
    assert_array_equal(mixture().fit(X, labels=labels).labels_, Y)
    assert_array_equal(classifier().fit(X, labels).predict(X), np.array(["x", "y", "z"])[Y])


def test_null_cells_of_an_arrow_dictionary_column_are_missing():
    holed = FRAME.round(1).assign(a=lambda frame: frame.a.mask(HIDDEN))
    model, table = mixture().fit(holed), pa.Table.from_pandas(holed.astype({"a": "category"}))
    assert_array_equal(model.score_samples(table), model.score_samples(holed))


def test_labels_stay_with_dask_rows_whose_index_was_reset(tmp_path):
    known_divisions = dd.from_pandas(KEYED, npartitions=4)
    known_divisions.to_parquet(tmp_path / "rows")
    stored = dd.read_parquet(tmp_path / "rows")
    for rows, truth in ((known_divisions, Y), (stored[stored.key > 5], Y[KEYED.key > 5])):
        found = mixture().fit(rows[NAMES].reset_index(drop=True), labels=rows.y)
        assert_array_equal(found.labels_.compute(), truth)


def test_the_targets_of_a_shuffled_dask_frame_stay_with_their_rows():
    shuffled, model = dd.from_pandas(KEYED, npartitions=8).shuffle("key"), classifier()
    assert not warnings_of(model.fit, shuffled[NAMES], shuffled.y)[1]
    assert_allclose(model.predict_proba(FRAME), np.eye(3)[Y], atol=0.05)
    assert model.score(shuffled[NAMES], shuffled.y) == model.score(FRAME, Y) == 1


@pytest.mark.parametrize(
    "y",
    [
        TEXT.tolist(),
        TEXT.astype("category"),
        pl.from_pandas(TEXT),
        np.ma.masked_array(np.array(["x", "y", "z"])[Y], HIDDEN),
    ],
    ids=["list", "categorical", "polars", "masked"],
)
def test_missing_targets_are_unknown(y):
    model = classifier().fit(X, y)
    assert model.classes_.tolist() == ["x", "y", "z"]
    assert_array_equal(model.predict_proba(X), classifier().fit(X, TEXT).predict_proba(X))
    assert model.score(X, y) == 1


def test_score_leaves_out_rows_without_a_label():
    known, model = np.where(HIDDEN, -1, Y), classifier()
    assert not warnings_of(model.fit, X, known)[1]
    assert model.score(X, Y) == model.score(X, known) == 1


def test_a_class_called_minus_one_is_not_lost_in_silence():
    for estimator in (classifier(), CalibratedClassifierCV(classifier(), cv=3)):
        with pytest.warns(UserWarning, match="-1"):
            estimator.fit(X, Y - 1)


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_named_priors_go_to_their_classes_and_are_stored(container, tmp_path):
    model = classifier(priors=container({"z": 0.7, "x": 0.1, "y": 0.2})).fit(X, TEXT)
    assert_allclose(model.priors_, [0.1, 0.2, 0.7])
    model.save(tmp_path / "model.npz")
    assert_allclose(load(tmp_path / "model.npz").fit(X, TEXT).priors_, [0.1, 0.2, 0.7])


@pytest.mark.parametrize("key", [0, np.int64(0)])
def test_integer_keys_are_stored(key, tmp_path):
    model = classifier(n_components={key: 2}).fit(X, Y)
    model.save(tmp_path / "model.npz")
    loaded = load(tmp_path / "model.npz")
    assert loaded.n_components == {0: 2}
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))

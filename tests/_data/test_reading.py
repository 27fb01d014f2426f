"""What each kind of input gets."""

import copy
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.base import clone

from catalogue import (
    MODELS,
    everything,
    groups,
    name_of,
    winner,
    with_holes,
)
from msdbfa import MFA, MSDBFA, MSTFA

X, Y = groups()
NAMES = ["a", "b", "c", "d"]
WHOLE = np.round(20 * X)


@pytest.fixture(params=everything(), ids=name_of)
def estimator(request):
    return clone(request.param)


def test_containers_give_the_same_fit(estimator, tmp_path):
    np.save(tmp_path / "rows.npy", WHOLE)
    read_only, frame = WHOLE.copy(), pd.DataFrame(WHOLE, columns=NAMES)
    read_only.flags.writeable = False
    expected = winner(estimator.fit(WHOLE)).locations_
    for given_as in [
        WHOLE.tolist(), WHOLE.astype(np.int16), WHOLE.astype(np.float32), WHOLE.astype(">f8"),
        WHOLE.astype(object), read_only, np.load(tmp_path / "rows.npy", mmap_mode="r"),
        np.asfortranarray(WHOLE), np.repeat(WHOLE, 2, axis=1)[:, ::2], frame,
        frame.astype({"a": "Int64", "b": "Float32", "c": "category"}), pl.DataFrame(WHOLE, NAMES),
    ]:  # fmt: skip
        before = copy.deepcopy(given_as)
        assert_array_equal(winner(estimator.fit(given_as)).locations_, expected)
        assert_array_equal(np.asarray(given_as), np.asarray(before))


def test_every_spelling_of_a_missing_value():
    holed = with_holes(WHOLE, 0.1)
    expected = MSDBFA(2, random_state=0).fit(holed).locations_
    for given_as in [
        pd.DataFrame(holed).astype("Int64"),
        pd.DataFrame(holed).astype("Int64").astype(object),
        pl.DataFrame(holed).fill_nan(None).cast(pl.Int64),
        np.where(np.isnan(holed), None, holed).tolist(),
        np.ma.array(WHOLE, mask=np.isnan(holed)),
    ]:
        assert_array_equal(MSDBFA(2, random_state=0).fit(given_as).locations_, expected)


@pytest.mark.parametrize("value", ["red", "1,5"])
def test_text_is_named_and_shown(estimator, value):
    frame = pd.DataFrame(X, columns=NAMES).astype({"c": str})
    frame.loc[7, "c"] = value
    for given_as, column in [
        (frame, "'c'"), (pl.DataFrame(frame.to_dict("list")), "'c'"), (frame.to_numpy(), "2"),
        (frame.to_numpy().tolist(), "2"), (frame.to_numpy().astype(str), "2"),
    ]:  # fmt: skip
        with pytest.raises(ValueError, match=f"Column {column} .*'{value}'.* row 7"):
            estimator.fit(given_as)


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (np.where(X[3, 1] == X, np.inf, X), {}, "infinity .* row 3, column 1"),
        (sparse.csr_array((10**6, 10**4)), {}, "sparse.*limit.*principal components"),
        (X + 0j, {}, "Complex"),
        (X[:0], {}, "0 sample"),
        (X[:, 0], {}, "2D array"),
        ([[1, 2], [3]], {}, "differ in length"),
        (np.tile(X[:1], (9, 1)), {}, "distinct rows"),
        (X, {"sample_weight": -Y}, "sample_weight .* row 120"),
        (X, {"sample_weight": Y * np.nan}, "sample_weight"),
        (X, {"sample_weight": 0 * Y}, "weight above zero"),
        (X, {"sample_weight": Y[1:]}, "sample_weight .* 240 rows"),
        (X, {"labels": Y + 1}, "labels holds 2"),
        (X, {"labels": Y - 2}, "labels .* row 0"),
        (X, {"labels": Y + 0.5}, "labels .* integers"),
        (X, {"labels": ["a", *Y[1:].tolist()]}, "labels mixes text and numbers"),
        (X, {"labels": np.resize(["a", "b", "c"], 240)}, "labels holds 3 classes"),
        (X, {"labels": 0 * Y}, "no row for component 1"),
    ],
)
def test_bad_input_names_its_cause(estimator, data, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator.fit(data, **arguments)


@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_more_components_than_distinct_rows(cls):
    with pytest.raises(ValueError, match="n_components=4 .* 3 distinct rows"):
        cls(4).fit(np.tile(X[:3], (20, 1)))


def test_prediction_checks_the_columns(estimator):
    frame = pd.DataFrame(X, columns=NAMES)
    estimator.fit(frame)
    for other in (frame[NAMES[::-1]], frame.rename(columns={"a": "z"}), frame[NAMES[:3]]):
        with pytest.raises(ValueError, match="feature names should match"):
            estimator.predict(other)
    with pytest.raises(ValueError, match="infinity .* column 'a'"):
        estimator.score_samples(frame.assign(a=np.inf))


def test_impute_keeps_the_container(estimator):
    frame = pd.DataFrame(with_holes(X, 0.1), columns=NAMES, index=np.arange(240)[::-1])
    frame["d"] = WHOLE[:, 3].astype(int)
    filled = estimator.fit(frame).impute(frame)
    assert frame.isna().any().any() and not filled.isna().any().any()
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    polars = estimator.impute(pl.DataFrame(frame.to_dict("list")).fill_nan(None))
    assert polars.columns == NAMES
    assert_array_equal(polars.to_numpy(), filled.to_numpy())


@pytest.mark.parametrize(
    "make",
    [pa.Table.from_pandas, pa.RecordBatch.from_pandas, pl.from_pandas,
     lambda f: f.rename(columns=ord), lambda f: f.rename(columns=NAMES.index),
     lambda f: f.rename(columns={"a": 1}), lambda f: pd.concat({"top": f}, axis=1),
     lambda f: dd.from_pandas(f.rename(columns=ord), npartitions=2)],
    ids=["Arrow", "batch", "Polars", "numbers", "positions", "mixed", "levels", "Dask"],
)  # fmt: skip
def test_any_kind_of_column_name_is_checked(make):
    frame = pd.DataFrame(X, columns=NAMES)
    model = pickle.loads(pickle.dumps(MFA(2, random_state=0).fit(make(frame))))
    assert_array_equal(model.predict(make(frame)), model.labels_)
    with pytest.raises(ValueError, match="same order"):
        model.predict(make(frame[NAMES[::-1]]))


@pytest.mark.parametrize(
    "dates",
    [pd.date_range("2020", periods=240, tz="UTC"), pd.period_range("2020", periods=240, freq="M"),
     pd.date_range("2020", periods=240).date, pd.timedelta_range(0, periods=240)],
    ids=["zoned", "periods", "days", "durations"],
)  # fmt: skip
def test_dates_are_left_out_or_refused_with_advice(dates):
    frame = pd.DataFrame(X, columns=NAMES).assign(visit=dates)
    with pytest.raises((ValueError, TypeError), match=r"'visit'.*Convert"):
        MSTFA(2).fit(frame)
    if dates.dtype.kind == "m":  # a duration is a measurement, whose unit the user must choose
        with pytest.raises((ValueError, TypeError), match=r"'visit'.*Convert"):
            MSDBFA(2).fit(frame)
        return
    with pytest.warns(UserWarning, match="'visit' holds dates, so it was left out"):
        model = MSDBFA(2, random_state=0).fit(frame)
    assert model.log_likelihood_ == MSDBFA(2, random_state=0).fit(X).log_likelihood_


def test_a_lazy_polars_frame_is_refused_with_advice():
    with pytest.raises(TypeError, match="Collect it"):
        MSDBFA(2).fit(pl.DataFrame(X).lazy())


def test_masks_are_kept_in_lists():
    masked, model = np.ma.masked_equal(np.where(X > 8, -999, X), -999), MFA(2).fit(X)
    expected = model.score(masked.filled(np.nan))
    assert model.score(list(masked)) == model.score([list(row) for row in masked]) == expected


def test_impute_fills_nan_and_null_in_arrow_columns():
    holed = pd.DataFrame(with_holes(X, 0.1), columns=NAMES)
    model = MFA(2, random_state=0).fit(holed)
    for table in (pa.table({n: holed[n].to_numpy() for n in NAMES}), pa.Table.from_pandas(holed)):
        assert_array_equal(model.impute(table).to_pandas(), model.impute(holed))
        filled = model.impute(table.to_pandas(types_mapper=pd.ArrowDtype))
        assert_array_equal(filled.to_numpy(float, na_value=np.nan), model.impute(holed))


NANOSECONDS = 1_700_000_000_000_000_001 + np.random.default_rng(0).integers(10**15, size=240)


@pytest.mark.parametrize("first", [None, NANOSECONDS[0]], ids=["with a hole", "whole"])
@pytest.mark.parametrize(
    "make",
    [lambda f: f, pl.from_pandas, pa.Table.from_pandas, lambda f: f.astype(object),
     lambda f: f.convert_dtypes(dtype_backend="pyarrow"), lambda f: dd.from_pandas(f, 3)],
    ids=["pandas", "Polars", "Arrow", "objects", "Arrow-backed", "Dask"],
)  # fmt: skip
def test_impute_keeps_every_digit_of_large_integers(make, first):
    times = pd.array([first, *NANOSECONDS[1:]], "Int64" if first is None else "int64")
    frame = pd.DataFrame(with_holes(X[:, :3], 0.1), columns=NAMES[:3]).assign(d=times)
    column = MFA(2, random_state=0).fit(frame).impute(make(frame))["d"]
    values = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
    assert [int(value) for value in values[1:]] == NANOSECONDS[1:].tolist()
    assert abs(values[0] - NANOSECONDS[0]) < 10**15


def test_impute_keeps_large_integers_in_arrays():
    whole = np.column_stack([WHOLE.astype(np.int64), NANOSECONDS])
    model, masked = MFA(2, random_state=0).fit(whole), np.ma.array(whole, mask=np.eye(240, 5))
    for given_as in (masked, masked.tolist(), da.from_array(masked, 100, asarray=False)):
        assert np.asarray(model.impute(given_as))[5:].tolist() == whole[5:].tolist()

"""``impute`` changes only the missing cells, and keeps each column's type."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

from msdbfa import MFA, MSDBFA
from tables import alternating_groups, heard, two_groups

KINDS = {"score": "ordinal", "visits": "count", "flag": "ordinal"}


def typed_table():
    """Return a table of many types, each with holes in its first third."""
    X, kind, rng = alternating_groups(0)
    names = np.array(["north", "south"])[kind]
    X = X.assign(
        a=X.a.astype("float32"),
        b=X.b.astype("Float64"),
        score=pd.array(rng.integers(1, 4, 300), "Int8"),
        visits=pd.array(rng.poisson(2, 300), "UInt16"),
        flag=pd.array(rng.random(300) < 0.5, "boolean"),
        text=pd.array(names, "string[pyarrow]"),
        ward=pd.Categorical(names, ["south", "north", "unused"]),
        code=pd.Categorical(rng.choice([101, 205, 330], 300)),
        month=pd.Categorical(rng.choice([12, 1, 2], 300), [12, 1, 2], ordered=True),
        answer=pd.Categorical(rng.random(300) < 0.5),
    )
    X = X.mask((rng.random(X.shape) < 0.1) & (X.index < 100)[:, None])
    return X.assign(whole=rng.integers(0, 50, 300), full=kind == 1)


TABLE = typed_table()
CONTAINERS = {
    "pandas": lambda frame: frame,
    "arrow": pa.table,
    "arrow in pandas": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda frame: pl.from_pandas(frame.astype({"answer": "boolean"})),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
    # Until it is computed, a continuous column of nullable integers may need fractions.
    "arrow in dask": lambda frame: dd.from_pandas(
        CONTAINERS["arrow in pandas"](frame).astype({"whole": int, "full": bool}), 3
    ),
}


def cells(table):
    table = pa.table(table.compute() if hasattr(table, "compute") else table)
    return pd.DataFrame(table.to_pydict())[TABLE.columns]


@pytest.fixture(scope="module")
def model():
    return heard(MFA(2, 1, column_kinds=KINDS, tol=1.0, random_state=0).fit, TABLE)[0]


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_column_keeps_its_type_and_its_observed_cells(model, container):
    table = CONTAINERS[container](TABLE)
    filled = model.impute(table)
    if hasattr(table, "schema"):
        assert filled.schema == table.schema
    else:
        computed = filled.compute() if "dask" in container else filled
        assert filled.dtypes.tolist() == computed.dtypes.tolist() == table.dtypes.tolist()
    assert_frame_equal(cells(filled), cells(model.impute(TABLE)))
    assert cells(filled).notna().all(axis=None)
    assert ((cells(filled) == cells(TABLE)) | TABLE.isna()).all(axis=None)


@pytest.mark.parametrize("container", ["pandas", "arrow", "dask"])
def test_a_level_that_the_categories_lack_is_added_in_its_place(model, container):
    rows = TABLE.assign(month=pd.Categorical([12, 2, None] * 100, [12, 2], ordered=True))
    filled = model.impute(CONTAINERS[container](rows), draw=True, random_state=0)
    filled = filled.to_pandas() if container == "arrow" else filled
    month = filled["month"].compute() if container == "dask" else filled["month"]
    assert list(month.cat.categories) == [12, 1, 2] and set(month) == {12, 1, 2}


@pytest.mark.parametrize("container", ["pandas", "arrow", "polars"])
def test_an_empty_column_of_another_type_gets_its_text(model, container):
    filled = model.impute(CONTAINERS[container](TABLE.assign(text=np.nan, ward=None)))
    assert set(cells(filled)["text"]) == set(cells(filled)["ward"]) == {"north", "south"}


def test_an_imputed_dask_categorical_can_be_computed():
    X, kind, _ = alternating_groups(3)
    X["ward"] = pd.Series(np.array(["north", "south"])[kind]).mask(X.index == 5)
    lazy = dd.from_pandas(X, npartitions=3).astype({"ward": "category"})
    filled = MFA(2, 1, random_state=0).fit(lazy).impute(lazy).compute()
    assert filled["ward"].tolist() == ["north", "south"] * 150


def test_impute_keeps_an_arrow_tables_text_type():
    X, kind, _ = alternating_groups(4)
    ward = pa.array([None, *np.array(["north", "south"])[kind[1:]]], pa.large_string())
    table = pa.table({**X.to_dict("list"), "ward": ward})
    assert MFA(2, 1, random_state=0).fit(table).impute(table).schema == table.schema


@pytest.mark.filterwarnings("ignore:X has levels that the fit never saw")
def test_impute_keeps_an_observed_level_whose_rows_had_no_weight():
    rng, X, z = two_groups(200, 2)
    X["ward"], weights = np.where(z, "north", "south"), rng.poisson(1, 200)
    X.loc[np.flatnonzero(weights == 0)[0], "ward"] = "isolation"
    filled = MSDBFA(2, random_state=0).fit(X, sample_weight=weights).impute(X, draw=True)
    assert_frame_equal(filled, X)

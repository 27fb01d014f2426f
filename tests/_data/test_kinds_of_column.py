"""How text, categories, dates and limits are read."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mixed import patients
from msdbfa import MFA, MGHFA, MSDBFA, MSTFA, AutoCluster, ModelSearch, SDBMixture

FRAME, OPTIONS, _ = patients(300, holes=0.05)
PAIN = list(FRAME["pain"].cat.categories)
NUMBERS = patients(300)[0][["age", "mass"]]


def as_polars(frame):
    cells = frame.astype(object).where(frame.notna(), None).to_dict("list")
    return pl.DataFrame(cells, strict=False).cast({"pain": pl.Enum(PAIN)})


CONTAINERS = {
    "categorical": lambda frame: frame.astype({"ward": "category"}),
    "objects": lambda frame: frame.astype({"ward": object}),
    "polars": as_polars,
    "polars categorical": lambda frame: as_polars(frame).cast({"ward": pl.Categorical}),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "arrow in pandas": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
}


@pytest.fixture(scope="module")
def model():
    return MFA(2, random_state=0, **OPTIONS).fit(FRAME)


def test_the_attributes_say_how_each_column_was_taken(model):
    assert model.column_kinds_ == dict.fromkeys(["age", "mass", "lead"], "continuous") | {
        "visits": "count", "pain": "ordinal", "ward": "nominal",
    }  # fmt: skip
    assert model.limits_ == {"lead": (0.95, None)}
    assert {name: list(own) for name, own in model.levels_.items()} == {
        "pain": PAIN, "ward": ["east", "north", "west"],
    }  # fmt: skip


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_is_read_alike(model, container):
    table = CONTAINERS[container](FRAME)
    again = MFA(2, random_state=0, **OPTIONS).fit(table)
    assert again.column_kinds_ == model.column_kinds_ and list(again.levels_["pain"]) == PAIN
    assert again.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=0.05)
    assert_allclose(np.asarray(model.score_samples(table)), model.score_samples(FRAME), atol=1e-6)
    filled = model.impute(table)
    assert type(filled) is type(table)
    filled = filled.compute() if container == "dask" else filled
    filled = filled if isinstance(filled, pd.DataFrame) else filled.to_pandas()
    for name in ("pain", "ward"):
        assert filled[name].tolist() == model.impute(FRAME)[name].tolist()


def test_columns_of_an_array_go_by_position():
    cells = FRAME.drop(columns="pain").to_numpy()
    by_position = MFA(2, column_kinds={3: "count"}, limits={2: (0.95, None)}, random_state=0)
    by_name = MFA(2, random_state=0, **OPTIONS).fit(FRAME.drop(columns="pain"))
    assert by_position.fit(cells).log_likelihood_ == by_name.log_likelihood_
    assert by_position.column_kinds_[4] == "nominal"


def test_numbers_stay_continuous_in_a_mixture():
    frame = NUMBERS.assign(score=pd.Categorical(np.arange(300) % 12, ordered=True))
    assert set(MFA(1).fit(frame).column_kinds_.values()) == {"continuous"}


@pytest.mark.parametrize("estimator", [MFA(2), AutoCluster(2)], ids=["MFA", "AutoCluster"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.map(lambda v: f"{v:.1f}".replace(".", ",")), r"'\d+,\d'"),
        (lambda x: x.map(lambda v: f"{100 * v:,.1f}"), r"'\d,\d+\.\d'"),
        (lambda x: x.map(lambda v: f"{v:.0f} mm"), r"'\d+ mm'"),
        (lambda x: x.astype(str).mask(x.index == 9, "#DIV/0!"), "'#DIV/0!' in row 9"),
        (lambda x: x.astype(str).mask(x.index == 0, "years"), "'years' in row 0"),
        (lambda x: (x > 55).astype(int).astype(str).mask(x.index == 4, "?"), r"'\?' in row 4"),
        (lambda x: x.astype(str).mask(x < 45, "<45"), r"limits=\{'age': \(45, None\)\}"),
    ],
)
def test_misread_numbers_are_refused(estimator, spoil, message):
    with pytest.raises(ValueError, match=f"'age'.*{message}"):
        estimator.fit(NUMBERS.assign(age=spoil(NUMBERS["age"])))


@pytest.mark.parametrize("mark", [";", "\t", "|"])
def test_whole_lines_in_one_column_are_refused(mark):
    with pytest.raises(ValueError, match="separator"):
        AutoCluster().fit(pd.read_csv(io.StringIO(FRAME.to_csv(sep=mark, index=False))))


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        ([f"patient {chr(97 + i % 26)}{chr(97 + i // 26)}" for i in range(300)], "names"),
        (pd.date_range("2020", periods=30).strftime("%d/%m/%Y").repeat(10), "dates"),
    ],
)
def test_names_and_dates_are_left_out_with_a_warning(cells, reason):
    frame = NUMBERS.assign(note=cells)
    with pytest.warns(UserWarning, match=f"'note' holds {reason}"):
        fitted = MFA(1).fit(frame)
    assert fitted.column_kinds_["note"] == "ignore"
    assert fitted.log_likelihood_ == MFA(1).fit(NUMBERS).log_likelihood_
    assert fitted.impute(frame)["note"].equals(frame["note"])


@given(st.lists(st.sampled_from([str.upper, str.title, " {} ".format]), min_size=1, max_size=5))
def test_case_and_spaces_make_no_new_level(model, changes):
    frame = FRAME.dropna().reset_index(drop=True)
    spoilt = frame.copy()
    for i, change in enumerate(changes):
        spoilt.loc[i, "ward"] = change(spoilt.loc[i, "ward"])
    assert_array_equal(model.score_samples(spoilt), model.score_samples(frame))
    with pytest.warns(UserWarning, match="differ only in case, spaces"):
        assert len(MFA(1, **OPTIONS).fit(spoilt).levels_["ward"]) == 3


def test_a_new_level_is_missing_with_one_warning(model):
    with pytest.warns(UserWarning, match="'south' in column 'ward'") as caught:
        scores = model.score_samples(FRAME.assign(ward="south"))
    assert len(caught) == 1
    assert_array_equal(scores, model.score_samples(FRAME.assign(ward=None)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column_kinds": {"height": "count"}}, "column_kinds.*'height'"),
        ({"column_kinds": {"age": "score"}}, "'score'"),
        ({"column_kinds": ["age"]}, "mapping"),
        ({"column_kinds": {"age": "count"}}, "'age'.*whole number"),
        ({"column_kinds": {"age": "nominal"}}, "'age'.*limit of 256"),
        ({"column_kinds": {"ward": "ordinal"}}, "'ward'.*no order"),
        ({"column_kinds": {"ward": "continuous"}}, "'ward'.*text"),
        ({"limits": {"lead": (2, 1)}}, "low below high"),
        ({"limits": {"lead": 0.95}}, r"\(low, high\)"),
        ({"algorithm": "aecm"}, "'pain'.*aecm.*'auto'"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        MSDBFA(2, **options).fit(FRAME)


@pytest.mark.parametrize(
    "estimator", [MSTFA(2), MGHFA(2), SDBMixture(2), ModelSearch([MFA(), MSTFA()], n_components=2)]
)
def test_other_laws_refuse_and_name_those_that_can(estimator):
    with pytest.raises(ValueError, match="'pain'.*MFA, MTFA, MSDBFA, AutoCluster"):
        estimator.fit(FRAME)


def test_a_column_that_is_all_censored_is_left_out():
    with pytest.warns(UserWarning, match="Left out of the model: column 'lead'"):
        assert "100% at or below 99" in MFA(2, limits={"lead": (99, None)}).fit(FRAME).summary()

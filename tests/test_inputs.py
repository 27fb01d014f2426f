"""What each kind of input gets."""

import copy
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

from catalogue import MODELS, everything, groups, name_of, wine, winner, with_holes
from msdbfa import MFA, MSDBFA, MTFA

X, Y = groups()
NAMES = ["a", "b", "c", "d"]
WHOLE = np.round(20 * X)


@pytest.fixture(params=everything(), ids=name_of)
def estimator(request):
    return clone(request.param)


def finds_the_groups(fitted, rows=slice(None)):
    return adjusted_rand_score(Y[rows], fitted.labels_[: len(Y)][rows]) > 0.95


def is_finite(fitted):
    model = winner(fitted)
    return all(np.isfinite(getattr(model, name)).all() for name in [*model._arrays, "history_"])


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


def test_units_only_shift_the_likelihood(estimator):
    units = np.array([1e-9, 1e9, 1.0, 1e3])
    plain, scaled = clone(estimator).fit(X), estimator.fit(X * units + [0, 0, 1e7, -1e7])
    assert_array_equal(scaled.labels_, plain.labels_)
    shift = winner(scaled).log_likelihood_ - winner(plain).log_likelihood_
    assert_allclose(shift, -len(X) * np.log(units).sum(), atol=0.02)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [(7.0, "constant"), (np.nan, "entirely missing"), (X[:, 1], "linear function of 'b'"),
     (X[:, 0] - 2 * X[:, 3], "linear function of 'a', 'd'")],
    ids=["constant", "missing", "duplicate", "difference"],
)  # fmt: skip
def test_a_useless_column_is_left_out(estimator, extra, reason):
    frame = pd.DataFrame(X, columns=NAMES).assign(extra=extra)
    with pytest.warns(UserWarning, match=f"'extra' .*{reason}") as caught:
        estimator.fit(frame)
    assert len(caught) == 1 and is_finite(estimator) and "extra" in estimator.summary()
    assert_array_equal(estimator.predict(frame), clone(estimator).fit_predict(X))
    assert estimator.sample(5)[0].shape == (5, 5)


def test_a_rounded_total_is_left_out():
    with pytest.warns(UserWarning, match="column 0 .*linear"):
        MSDBFA(2).fit(np.column_stack([X.sum(axis=1), X]).round(2))


def test_a_block_of_identical_rows(estimator):
    estimator.fit(np.vstack([X, np.tile(X[0], (60, 1))]))
    assert is_finite(estimator) and finds_the_groups(estimator)


def test_heavy_ties(estimator):
    tied = np.column_stack([np.round(X[:, :3] / 3), np.maximum(X[:, 3], np.quantile(X[:, 3], 0.3))])
    assert is_finite(estimator.fit(tied)) and finds_the_groups(estimator)


def test_a_lone_code_takes_no_component(estimator):
    coded = X.copy()
    coded[5, 2] = -9999
    assert is_finite(estimator.fit(coded)) and finds_the_groups(estimator, np.arange(len(X)) != 5)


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
        (sparse.csr_array(X), {}, "Sparse"),
        (X + 0j, {}, "Complex"),
        (X[:0], {}, "0 sample"),
        (X[:, 0], {}, "2D array"),
        ([[1, 2], [3]], {}, "differ in length"),
        (np.tile(X[:1], (9, 1)), {}, "distinct rows"),
        (pd.DataFrame(X, columns=NAMES).assign(d=pd.Timestamp(0)), {}, "'d' .*dates"),
        (X, {"sample_weight": -Y}, "sample_weight .* row 120"),
        (X, {"sample_weight": Y * np.nan}, "sample_weight"),
        (X, {"sample_weight": 0 * Y}, "weight above zero"),
        (X, {"sample_weight": Y[1:]}, "sample_weight .* 240 rows"),
        (X, {"labels": Y + 1}, "labels holds 2"),
        (X, {"labels": Y - 2}, "labels .* row 0"),
        (X, {"labels": Y + 0.5}, "labels .* integers"),
        (X, {"labels": Y.astype(str)}, "labels holds text"),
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


@pytest.mark.parametrize("df", ["free", np.inf])
@pytest.mark.parametrize("cls", MODELS, ids=name_of)
def test_a_far_row_gets_a_finite_score(cls, df):
    model = cls(2, random_state=0)
    model = (model.set_params(df=df) if hasattr(model, "df") else model).fit(X)
    side = np.sign(getattr(model, "skewness_", np.ones((2, 4))).reshape(2, 4))
    far = 1e9 * np.vstack([-side, side, np.eye(4)])
    assert np.isfinite(model.score_samples(far)).all()
    assert_allclose(model.predict_proba(far).sum(axis=1), 1)


@pytest.mark.parametrize("cls", [cls for cls in MODELS if hasattr(cls(), "df")], ids=name_of)
@pytest.mark.parametrize(
    ("kind", "bound", "side"), [("uniform", 200, "upper"), ("wild", 1, "lower")]
)
def test_df_ends_at_its_bound(cls, kind, bound, side):
    rng = np.random.default_rng(0)
    wild = rng.normal(size=(800, 4)) / np.sqrt(rng.chisquare(0.5, (800, 1)))
    with warnings.catch_warnings(action="error"):
        model = cls(random_state=0).fit(wild if kind == "wild" else rng.random((800, 4)))
    assert_allclose(model.df_, bound, rtol=1e-3)
    assert f"df is at its {side} bound" in model.summary()


def test_normal_data_reach_the_upper_bound():
    half = np.random.default_rng(1).normal(size=(1000, 4))
    assert MTFA().fit(half).df_[0] > 60


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    cls=st.sampled_from(MODELS),
    n=st.integers(8, 60),
    p=st.integers(2, 6),
    G=st.integers(1, 3),
    holes=st.floats(0, 0.4),
    power=st.integers(-9, 9),
    seed=st.integers(0, 999),
)
def test_any_shape_scale_and_pattern_gives_a_usable_model(cls, n, p, G, holes, power, seed):
    rng = np.random.default_rng(seed)
    data = with_holes(rng.standard_t(4, (n, p)) * 10.0 ** (power * rng.random(p)), holes, seed)
    model = cls(G, max_iter=50, random_state=seed).fit(data)
    assert is_finite(model)
    assert_allclose(model.predict_proba(data).sum(axis=1), 1)
    assert_allclose(model.score_samples(data).sum(), model.log_likelihood_)
    seen = ~np.isnan(data)
    assert_array_equal(model.impute(data)[seen], data[seen])
    assert np.isfinite(model.impute(data)[:, seen.any(axis=0)]).all()


def test_wine_with_a_fifth_missing():
    full, y = wine()
    scores = []
    for seed in range(5):
        holed = with_holes(full, 0.2, seed)
        model, gone = MSDBFA(3, random_state=seed).fit(holed), np.isnan(holed)
        scores.append(adjusted_rand_score(y, model.labels_))
        by_means = (np.nanmean(holed, axis=0) - full)[gone]
        assert np.sum((model.impute(holed) - full)[gone] ** 2) < 0.7 * np.sum(by_means**2)
    assert np.mean(scores) >= 0.85


def test_an_empty_row_adds_nothing(estimator):
    padded = np.vstack([X, np.full((3, 4), np.nan)])
    plain, model = winner(clone(estimator).fit(X)), winner(estimator.fit(padded))
    assert_array_equal(model.locations_, plain.locations_)
    assert_allclose(model.predict_proba(padded)[-1], model.weights_)
    assert_allclose(model.score_samples(padded)[-1], 0, atol=1e-12)
    assert_allclose(model.bic(padded), plain.bic(X))


def test_impute_keeps_the_container(estimator):
    frame = pd.DataFrame(with_holes(X, 0.1), columns=NAMES, index=np.arange(240)[::-1])
    frame["d"] = WHOLE[:, 3].astype(int)
    filled = estimator.fit(frame).impute(frame)
    assert frame.isna().any().any() and not filled.isna().any().any()
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
    polars = estimator.impute(pl.DataFrame(frame.to_dict("list")).fill_nan(None))
    assert polars.columns == NAMES
    assert_array_equal(polars.to_numpy(), filled.to_numpy())


@pytest.mark.parametrize("cls", [MSDBFA, MTFA, MFA], ids=name_of)
@pytest.mark.parametrize("fault", ["code", "block"])
def test_one_odd_row_does_not_regroup_the_wines(cls, fault):
    clean, _ = wine()
    odd = np.vstack([clean, np.tile(clean[5], (60, 1))]) if fault == "block" else clean.copy()
    odd[3, 4] = -9999 if fault == "code" else odd[3, 4]
    expected, found = (cls(3, 2, random_state=0).fit_predict(rows) for rows in (clean, odd))
    assert adjusted_rand_score(expected, found[: len(clean)]) > 0.8

"""Profiles, importances, and ``AutoCluster`` as a model of the user's columns."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from sklearn.base import clone

import msdbfa
from catalogue import everything, groups, name_of
from mixed import patients
from msdbfa import MFA, MSDBFA, AutoCluster
from msdbfa._estimators.view import View

PATIENTS, OPTIONS, _ = patients(holes=0.05)


def positive_groups(n=600, p=3, seed=0):
    rng = np.random.default_rng(seed)
    logs = 0.5 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, p))
    logs[::3] += np.resize([3, -3], p)
    return pd.DataFrame(np.exp(logs)).add_prefix("m")


POSITIVE = positive_groups()


@pytest.fixture(scope="module")
def found():
    return AutoCluster(2, random_state=0).fit(POSITIVE)


@pytest.mark.parametrize("estimator", [MSDBFA(2, **OPTIONS), AutoCluster(2)], ids=name_of)
def test_a_profile_is_what_pandas_gives(estimator):
    fitted = clone(estimator).set_params(random_state=0).fit(PATIENTS)
    table, labels = pd.DataFrame(fitted.profile(PATIENTS)), fitted.predict(PATIENTS)
    assert len(table) == 2 * (4 + 4 + 3)
    assert_array_equal(table.groupby("cluster")["size"].first(), np.bincount(labels))
    for name in ("age", "lead", "visits"):
        own, expected = table[table["column"] == name], PATIENTS[name].groupby(labels).describe()
        titles = ["observed", "mean", "sd", "lower_quartile", "median", "upper_quartile"]
        assert_allclose(
            own[titles], expected[["count", "mean", "std", "25%", "50%", "75%"]], atol=1e-9
        )
        gap = np.diff(expected["mean"])[0] / np.sqrt(np.mean(expected["std"] ** 2))
        assert_allclose(own["difference"], [-gap, gap])
    for name in ("pain", "ward"):
        own = table[table["column"] == name].pivot(index="cluster", columns="level", values="share")
        assert_allclose(own, pd.crosstab(labels, PATIENTS[name], normalize="index")[own.columns])
    assert pd.DataFrame(fitted.profile(dd.from_pandas(PATIENTS, npartitions=3))).equals(table)


@given(st.lists(st.integers(0, 4), min_size=60, max_size=60))
def test_weights_in_a_profile_repeat_rows(found, weights):
    rows, weights = POSITIVE[:61], [1, *weights]
    weighted = pd.DataFrame(found.profile(rows, sample_weight=weights))
    pd.testing.assert_frame_equal(
        weighted, pd.DataFrame(found.profile(rows.loc[rows.index.repeat(weights)]))
    )


@pytest.mark.parametrize("estimator", [*everything(), AutoCluster(2, random_state=0)], ids=name_of)
def test_the_telling_columns_have_the_most_importance(estimator):
    X, y = groups(400, 4, gap=0.0)
    X = np.random.default_rng(0).permutation(X) + np.outer(y, [0, 12, 0, 6])
    importances = clone(estimator).fit(X).feature_importances_
    assert importances.sum() == pytest.approx(1) and importances[[1, 3]].sum() > 0.9


@pytest.mark.parametrize("estimator", [MSDBFA(2), AutoCluster(2)], ids=name_of)
def test_columns_that_differ_only_in_spread_come_first(estimator):
    X = np.random.default_rng(0).normal(size=(600, 30))
    X[::2, [4, 11, 23]] *= 4
    importances = clone(estimator).set_params(random_state=0).fit(X).feature_importances_
    assert set(np.argsort(-importances)[:3]) == {4, 11, 23}


def test_importances_are_mutual_informations():
    fitted = MFA(2, random_state=0, **OPTIONS).fit(PATIENTS)
    draws, components = fitted.sample(100_000, random_state=0, as_frame=True)
    found = []
    for name in ("age", "pain", "ward"):
        alone = draws.assign(**{other: np.nan for other in draws if other != name})
        shares = fitted.predict_proba(alone)[np.arange(len(draws)), components]
        found.append(np.mean(np.log(shares / fitted.weights_[components])))
    own = fitted.feature_importances_[[0, 4, 5]]
    assert_allclose(own / own.sum(), found / np.sum(found), rtol=0.02)
    assert not MFA(1).fit(POSITIVE).feature_importances_.any()


@pytest.mark.parametrize("estimator", [MSDBFA(3), AutoCluster(3)], ids=name_of)
def test_the_summary_has_the_relative_entropy(estimator):
    fitted = clone(estimator).set_params(random_state=0).fit(POSITIVE)
    expected = 1 - special.entr(fitted.predict_proba(POSITIVE)).sum() / (600 * np.log(3))
    assert f"Relative entropy of the classification: {expected:.3f}" in fitted.summary()


def test_the_moments_are_those_of_the_rows(tmp_path):
    holed = POSITIVE.mask(np.random.default_rng(0).random(POSITIVE.shape) < 0.1) + 1e6
    weights = 1 + np.arange(600) % 4
    AutoCluster(2, random_state=0).fit(holed, sample_weight=weights).save(tmp_path / "found.npz")
    fitted, values = msdbfa.load(tmp_path / "found.npz"), np.ma.masked_invalid(holed)
    for g, own in enumerate(fitted.predict_proba(holed).T * weights):
        gaps = values - np.ma.average(values, 0, own)
        assert_allclose(fitted.means_[g] - 1e6, np.ma.average(values - 1e6, 0, own), rtol=1e-4)
        products = np.ma.average(gaps[:, :, None] * gaps[:, None], 0, own)
        assert_allclose(fitted.covariances_[g], products, rtol=1e-3)
        assert fitted.weights_[g] == pytest.approx(own.sum() / weights.sum(), rel=1e-4)


def test_the_density_in_the_user_s_units_integrates_to_one(found):
    assert not found._fitted_model().transform.is_raw
    x = np.sinh(np.linspace(-14, 14, 20_001)) / 100
    rows = pd.DataFrame({"m0": x, "m1": np.nan, "m2": np.nan})
    assert np.exp(found.score_samples(rows)) @ np.gradient(x) == pytest.approx(1, abs=1e-3)


def test_samples_and_imputations_stay_positive(found):
    drawn = found.sample(50_000, random_state=0, as_frame=True)[0]
    assert list(drawn) == list(POSITIVE) and (drawn > 0).all().all()
    assert all(stats.ks_2samp(drawn[name], POSITIVE[name]).pvalue > 0.01 for name in drawn)
    assert np.mean(found.tail_probability(drawn) < 0.05) == pytest.approx(0.05, abs=0.01)
    holed = POSITIVE.mask(np.random.default_rng(0).random(POSITIVE.shape) < 0.3)
    for filled in (found.impute(holed), found.impute(holed, draw=True, random_state=0)):
        assert (filled > 0).all().all() and filled.where(holed.notna()).equals(holed)
        assert np.corrcoef(np.log(filled["m0"]), np.log(POSITIVE["m0"]))[0, 1] > 0.8


def test_a_mixed_table_is_imputed_and_sampled():
    frame = PATIENTS.assign(total=PATIENTS["age"] + PATIENTS["mass"], site=1.0)
    fitted = AutoCluster(2, random_state=0).fit(frame)
    filled = fitted.impute(frame, draw=True, random_state=0)
    assert ((filled == frame) | frame.isna()).all().all()
    for table in (filled, fitted.sample(2000, as_frame=True)[0]):
        assert table.notna().all().all() and table["pain"].dtype == frame["pain"].dtype
        assert table["lead"].min() == 0.95 and table["visits"].min() >= 0
        assert_allclose(table["total"], table["age"] + table["mass"])
    assert np.isnan(fitted.means_[:, 4:6]).all() and (fitted.means_[:, -1] == 1).all()
    assert (AutoCluster(2, **OPTIONS).fit(PATIENTS).impute(PATIENTS)["lead"] != 0.95).all()


def test_codes_and_columns_of_noise_are_imputed_too():
    noise = np.random.default_rng(1).normal(5, 1, (600, 20))
    frame = POSITIVE.join(pd.DataFrame(noise).add_prefix("noise"))
    frame.loc[:9, "m0"], frame.loc[:9, "noise0"] = -999, np.nan
    fitted = AutoCluster(2, random_state=0).fit(frame)
    assert fitted.column_kinds_["noise0"] == "ignore" and not fitted.feature_importances_[3:].any()
    assert_allclose(fitted.means_[:, 3:], 5, atol=0.3)
    filled = fitted.impute(frame)
    assert (filled > 0).all().all() and filled[10:].equals(frame[10:])
    assert_allclose(fitted.sample(5000)[0][:, 3:].std(axis=0), 1, atol=0.15)
    assert np.nanmin(fitted.profile(frame)["mean"]) > 0


def test_principal_components_refuse_what_has_no_meaning():
    X = np.log(positive_groups(90, 150).to_numpy())
    fitted = AutoCluster(2, random_state=0).fit(X)
    assert fitted.covariances_.shape == (2, 150, 150) and fitted.feature_importances_.min() > 0
    assert_allclose(fitted.means_[1], X[::3].mean(axis=0), atol=1e-6)
    for call in (
        fitted.score_samples,
        fitted.tail_probability,
        fitted.impute,
        lambda _: fitted.sample(),
    ):
        with pytest.raises(ValueError, match="principal components"):
            call(X)


@pytest.mark.parametrize("n_components", [None, 3])
def test_a_view_is_undone(n_components):
    frame = POSITIVE.assign(m1=np.log(POSITIVE["m1"]) ** 3, total=POSITIVE["m0"] + POSITIVE["m2"])
    view = View(n_components=n_components).fit(frame)
    assert_allclose(view.inverse_transform(view.transform(frame)), frame, rtol=1e-6, atol=1e-9)


def test_a_view_gives_text_back():
    frame = PATIENTS.dropna()
    view = View(**OPTIONS).fit(frame)
    assert (
        view.inverse_transform(view.transform(frame))[:, 4:].tolist()
        == frame.to_numpy()[:, 4:].tolist()
    )


@pytest.mark.parametrize("seed", [5, 8])
def test_a_column_that_tells_by_chance_does_not_displace_the_others(seed):
    X = np.random.default_rng(seed).normal(size=(600, 30))
    X[::2, :3] *= 3
    assert "ignore" not in AutoCluster(2, random_state=0).fit(X).column_kinds_.values()

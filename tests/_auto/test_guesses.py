"""A guess about a column gives back the values that it took."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score as ari

from tables import auto, heard, two_groups

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def customers():
    rng, n = np.random.default_rng(0), 600
    buys = rng.random(n) < 0.6
    X = pd.DataFrame(
        {
            "spend": np.where(buys, rng.lognormal(4, 0.5, n), 0).round(2),
            "recency": np.where(buys, rng.gamma(4, 10, n).round(), 365),
            "age": rng.normal(40, 8, n),
        }
    )
    return X, auto().fit(X)


def test_sampled_customers_can_spend_nothing(customers):
    X, found = customers
    new, _ = found.sample(2000, as_frame=True)
    assert (new["spend"] == 0).mean() == pytest.approx((X["spend"] == 0).mean(), abs=0.1)


@pytest.mark.parametrize(("column", "tied", "end"), [("spend", 0, 0.1), ("recency", 365, 0.9)])
def test_a_law_has_its_mass_on_the_tied_value(customers, column, tied, end):
    X, found = customers
    proportion = (X[column] == tied).mean()
    law = found.marginal(column)
    assert law.ppf(end) == tied
    assert law.cdf(tied) - law.cdf(tied - 1) == pytest.approx(proportion, abs=0.03)
    draws = found.conditional({"age": 40}).marginal(column).rvs(2000, random_state=0)
    assert np.mean(draws == tied) == pytest.approx(proportion, abs=0.06)


def test_a_law_is_conditional_on_a_tied_value_but_not_on_a_far_one(customers):
    found = customers[1]
    assert found.conditional({"recency": 365}).marginal("spend").median() == 0
    with pytest.raises(ValueError, match="far beyond.*'recency'"):
        found.conditional({"recency": 1e6})


def test_values_far_beyond_a_guessed_limit_are_outliers(customers):
    row = pd.DataFrame({"spend": [-1e6], "recency": [1e5], "age": [40.0]})
    chance, said = heard(customers[1].tail_probability, row)
    assert chance[0] == 0 and "'spend'" in said and "'recency'" in said


def test_drawn_imputations_keep_the_zeros_of_a_pile():
    rng, X, _ = two_groups(600, 2)
    spend = np.where(rng.random(600) < 0.35, 0, np.round(20 + rng.gamma(4, 10, 600), 2))
    holes = rng.random(600) < 0.3
    X["spend"] = np.where(holes, np.nan, spend)
    drawn = auto().fit(X).impute(X, draw=True, random_state=0)["spend"][holes]
    assert abs(np.mean(drawn == 0) - np.mean(spend == 0)) < 0.12


def test_a_new_code_in_a_recognised_score_is_not_its_top_level():
    rng, X, z = two_groups(300, 2, gap=1.5)
    for name in ("q1", "q2"):
        X[name] = np.digitize(3 * z + rng.normal(size=300), [0, 1, 2, 3]) + 1
    new = pd.DataFrame({"x0": [0.7], "x1": 0.7, "q1": 99, "q2": 3})
    found = auto(2).fit(X)
    probabilities, said = heard(found.predict_proba, new)
    assert "99 in column 'q1'" in said
    assert_array_equal(probabilities, found.predict_proba(new.assign(q1=np.nan)))
    assert found.impute(new).equals(new)


def test_profile_with_a_named_score_that_is_noise():
    rng, X, _ = two_groups(300, 14)
    X["score"] = rng.integers(1, 6, 300)
    assert "score" in auto(column_kinds={"score": "ordinal"}).fit(X).profile(X)["column"]


def test_samples_of_a_binary_noise_column_are_binary():
    rng, X, _ = two_groups(300, 2)
    X = np.hstack([X, rng.integers(0, 2, (300, 12))])
    assert set(auto().fit(X).sample(3000)[0][:, 2:].ravel()) == {0, 1}


def test_dummy_columns_come_back_as_dummy_columns():
    rng, X, z = two_groups(200, 2)
    regions = np.where(rng.random(200) < 0.5, np.array(["N", "S"])[z], rng.choice([*"NSE"], 200))
    X = pd.get_dummies(X.assign(region=regions)).convert_dtypes()
    found, dummies = auto(2).fit(X), ["region_E", "region_N", "region_S"]
    assert {found.column_kinds_[name] for name in dummies} == {"nominal"}
    membership = found.predict_proba(X)
    means = membership.T @ X.to_numpy(dtype=float) / membership.sum(axis=0)[:, None]
    assert_allclose(found.means_, means, atol=1e-6)
    assert (found.sample(50, as_frame=True)[0][dummies].sum(axis=1) == 1).all()
    holed = X.mask(rng.random(X.shape) < 0.3)
    filled, said = heard(found.impute, holed)
    assert (filled[dummies].sum(axis=1) == 1).all() and not said
    assert filled.dtypes.equals(X.dtypes) and filled.mask(holed.isna()).equals(holed)
    with pytest.raises(ValueError, match="'region_N'.*dummy.*'region_E'"):
        found.marginal("region_N")


def test_cytometry_is_not_told_to_drop_its_markers():
    """After arcsinh(x / 5), a negative marker of mass cytometry is mostly exactly 0."""
    rng = np.random.default_rng(0)
    kind = rng.integers(0, 4, 2000)
    on = np.kron(np.eye(4), np.ones(3))
    counts = rng.poisson(np.where(on[kind], 150 * rng.lognormal(0, 0.4, (2000, 12)), 0.03))
    found, said = heard(auto().fit, np.arcsinh(counts / 5))
    assert ari(kind, found.labels_) > 0.95 and not said


def test_mass_cytometry_markers_are_not_called_constant():
    rng = np.random.default_rng(0)
    group = rng.choice(4, 1200, p=[0.4, 0.3, 0.2, 0.1])
    on = np.array([[1, 1, 0, 0, 0, 0], [1, 0, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0], [0, 0, 0, 0, 1, 1]])
    counts = rng.poisson(np.where(on[group], 120, 0.7) * rng.lognormal(0, 0.5, (1200, 6)))
    cells = np.arcsinh(np.where(counts > 0, counts - rng.random(counts.shape), 0) / 5)
    found, said = heard(auto().fit, cells)
    assert ari(group, found.labels_) > 0.95 and not said

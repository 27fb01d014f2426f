"""How outcomes and covariates are read, and the intervals of rare events."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import adjusted_rand_score

from msdbfa import MFA, AutoCluster, inference


def groups(seed, n=300, gap=3.0):
    rng, kind = np.random.default_rng(seed), np.arange(n) % 2
    return (
        pd.DataFrame(rng.normal(size=(n, 3)) + gap * kind[:, None], columns=list("abc")),
        kind,
        rng,
    )


def two_groups(n, p, gap=4.0, seed=0):
    """Two groups that differ in the first two of p normal columns."""
    rng = np.random.default_rng(seed)
    z, X = rng.integers(0, 2, n), rng.normal(size=(n, p))
    X[:, :2] += gap * z[:, None]
    return rng, pd.DataFrame(X, columns=[f"x{j}" for j in range(p)]), z


def messages(call):
    """The text of the warnings that a call gives, or of its ValueError."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError as error:
            return str(error)
    return " ".join(str(one.message) for one in caught)


def heard(call):
    """Return the result of a call, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), " ".join(str(w.message) for w in caught)


def cluster(table, **options):
    return heard(lambda: AutoCluster(random_state=0, **options).fit(table))


def three_groups(rng, n):
    group = rng.integers(0, 3, n)
    X = pd.DataFrame(rng.normal(size=(n, 4)) + 4.5 * np.eye(3, 4)[group], columns=list("abcd"))
    found, _ = cluster(X)
    assert adjusted_rand_score(group, found.labels_) > 0.95
    return X, group, found, [np.bincount(found.labels_[group == g]).argmax() for g in range(3)]


def test_the_first_category_is_a_covariates_reference():
    """As in get_dummies and R, the term is the drug against placebo, the first category."""
    X, kind, rng = groups(1)
    arm = np.where(rng.random(300) < 0.3 + 0.4 * kind, "drug", "placebo")
    covariates = pd.DataFrame({"arm": pd.Categorical(arm, ["placebo", "drug"])})
    result = inference.membership_regression(MFA(2, 1, random_state=0).fit(X), X, covariates)
    assert result.terms == ["intercept", "arm: drug"]


def test_an_arrow_dictionary_outcome_gets_shares():
    """A dictionary column of codes is categorical alone too, as it is in a table of one column."""
    X, _, rng = groups(5)
    table = pa.table({"ward": pa.array(rng.choice([101, 205, 330], 300)).dictionary_encode()})
    model = MFA(2, 1, random_state=0).fit(X)
    assert inference.compare_outcomes(model, X, table["ward"]).levels == [101, 205, 330]


def test_a_code_for_no_answer_in_an_outcome_is_named():
    """An outcome with -999 in 5% of its rows gives means near -50 without a word."""
    rng, X, z = two_groups(400, 3)
    outcome = np.where(rng.random(400) < 0.05, -999, 10 + z + rng.normal(size=400))
    assert "-999" in messages(lambda: MFA(2, random_state=0).fit(X.assign(y=outcome)))  # control
    model = MFA(2, random_state=0).fit(X)
    assert "-999" in messages(lambda: inference.compare_outcomes(model, X, outcome))


def test_the_first_category_of_a_covariate_is_the_reference():
    """With the categories placebo, low and high, the odds are against "high"."""
    rng, X, _ = two_groups(400, 3)
    model, codes = MFA(2, random_state=0).fit(X), rng.integers(0, 3, 400)

    def terms(ordered):
        arm = pd.Categorical.from_codes(codes, ["placebo", "low", "high"], ordered=ordered)
        return inference.membership_regression(model, X, pd.DataFrame({"arm": arm})).terms

    assert terms(True) == ["intercept", "arm: low", "arm: high"]  # control
    assert terms(False) == ["intercept", "arm: low", "arm: high"]


def test_interval_of_an_outcome_that_never_occurred():
    """With no event in about 150 rows, a 95% interval for the rate still reaches 1%."""
    rng = np.random.default_rng(0)
    X, group, found, number = three_groups(rng, 450)
    event = (rng.random(450) < np.array([0, 0.1, 0.2])[group]).astype(int)
    table = inference.compare_outcomes(found, X, event).table()
    assert table["upper"][number[0]] > 0.01


def test_no_answer_code_in_an_outcome():
    """A code of -999 in the outcome is taken as missing or named, as it is in the table."""
    rng = np.random.default_rng(1)
    X, group, found, number = three_groups(rng, 450)
    outcome = np.where(rng.random(450) < 0.04, -999, rng.normal(10 + 3 * group, 2))
    result, said = heard(lambda: inference.compare_outcomes(found, X, outcome))
    assert np.allclose(result.estimate[number], [10, 13, 16], atol=0.6) or "999" in said


def test_outcome_with_the_same_index_in_another_order():
    """An outcome with X's default index, reordered, is matched by it or brings a warning."""
    rng = np.random.default_rng(2)
    X, group, found, number = three_groups(rng, 450)
    outcome = pd.Series(rng.normal(10 + 3 * group, 2)).sample(frac=1, random_state=0)
    result, said = heard(lambda: inference.compare_outcomes(found, X, outcome))
    assert np.allclose(result.estimate[number], [10, 13, 16], atol=0.6) or "index" in said


X, KIND, RNG = groups(7, gap=20.0)  # so far apart that the ordinary analyses are exact
MODEL = MFA(2, constraints="CCC", init=KIND).fit(X)
OUTCOME = RNG.normal(10 + KIND)
CODES = RNG.integers(0, 3, 300)
ARMS = ["placebo", "low", "high"]


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (pd.Categorical.from_codes(CODES + 1, ["unused", *ARMS]), ARMS),
        (pd.CategoricalIndex(pd.Categorical.from_codes(CODES, ARMS)), ARMS),
        (pd.Categorical.from_codes(CODES, [12, 1, 2], ordered=True), [12, 1, 2]),
        (pd.Categorical.from_codes(CODES, ["aa", "Aa", "AA"]), ["aa", "Aa", "AA"]),
        (pl.Series(np.array(ARMS)[CODES], dtype=pl.Enum(ARMS)), ARMS),
        (pa.DictionaryArray.from_arrays(CODES, ARMS), ARMS),
        (pa.chunked_array([pa.array(np.array([3, 5, 9])[CODES]).dictionary_encode()]), [3, 5, 9]),
        (pa.array(np.array(["a", "b", "c"])[CODES]), ["a", "b", "c"]),
    ],
)
def test_categories_keep_their_levels_and_order_in_any_container(column, levels):
    found = inference.compare_outcomes(MODEL, X, column)
    assert found.levels == levels
    assert_allclose(found.estimate, pd.crosstab(KIND, CODES, normalize="index"), atol=1e-9)
    terms = inference.membership_regression(MODEL, X, column).terms[1:]
    assert [term.partition(": ")[2] for term in terms] == list(map(str, levels[1:]))


@pytest.mark.parametrize(("code", "n_coded"), [(-999, 12), (99, 5), (-9999, 1)])
def test_a_code_is_missing_unless_a_mask_says_otherwise(code, n_coded):
    coded, missing = (np.where(np.arange(300) < n_coded, x, OUTCOME) for x in (code, np.nan))
    for analyse in (inference.compare_outcomes, inference.membership_regression):
        found, said = heard(lambda: analyse(MODEL, X, coded))  # noqa: B023
        assert f"has {code} in {n_coded} of its rows" in said
        assert_allclose(found.estimate, heard(lambda: analyse(MODEL, X, missing))[0].estimate)  # noqa: B023
    kept = inference.compare_outcomes(MODEL, X, np.ma.masked_invalid(coded))
    assert_allclose(kept.estimate, pd.Series(coded).groupby(KIND).mean())


def test_a_number_with_one_labelled_value_gets_means():
    age = np.minimum(60 + np.arange(300) % 35, 89)
    labelled = pd.Categorical(age, ordered=True).rename_categories({89: "89 and over"})
    with pytest.warns(UserWarning, match="'89 and over' as 89"):
        found = inference.compare_outcomes(MODEL, X, labelled)
    assert_allclose(found.estimate, pd.Series(age).groupby(KIND).mean())


def test_dummies_and_a_columns_name_as_covariates():
    arm = pd.Series(pd.Categorical.from_codes(CODES, ARMS), name="arm")
    dummies = pd.get_dummies(arm, prefix="arm", drop_first=True)
    assert_allclose(
        *(inference.membership_regression(MODEL, X, z).estimate for z in (arm, dummies))
    )
    with pytest.raises(ValueError, match="Pass the column itself"):
        inference.membership_regression(MODEL, X, "arm")


def test_ordinary_outcomes_have_no_codes():
    rng = np.random.default_rng(0)
    for outcome in (rng.poisson(3, 300), rng.integers(-1, 2, 300), rng.integers(18, 100, 300)):
        assert not heard(lambda: inference.compare_outcomes(MODEL, X, outcome))[1]  # noqa: B023


def test_one_old_donor_is_no_code_however_many_rows_it_has():
    donor = np.arange(300) // 30
    age = np.array([31, 35, 38, 40, 42, 45, 47, 50, 52, 88])[donor]
    for analyse in (inference.compare_outcomes, inference.membership_regression):
        assert not heard(lambda: analyse(MODEL, X, age, nested_in=donor))[1]  # noqa: B023
        coded = np.where(donor == 9, -999, age)
        assert "-999" in heard(lambda: analyse(MODEL, X, coded, nested_in=donor))[1]  # noqa: B023


def test_a_reordered_index_is_matched_and_a_fresh_one_is_not():
    covariates = pd.DataFrame({"y": OUTCOME})
    with pytest.warns(UserWarning, match="matched with X by the index"):
        found = inference.membership_regression(MODEL, X, covariates.sample(frac=1, random_state=0))
    assert_allclose(found.estimate, inference.membership_regression(MODEL, X, covariates).estimate)
    shuffled = X.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="paired with X by position"):
        found = inference.compare_outcomes(MODEL, shuffled, pd.Series(OUTCOME[shuffled.index]))
    assert_allclose(found.estimate, pd.Series(OUTCOME).groupby(KIND).mean())


@pytest.mark.parametrize("n_events", [0, 1, 4, 149])
def test_a_rate_in_sure_clusters_has_wilsons_interval(n_events):
    event = np.arange(300) // 2 < np.where(KIND, 20, n_events)
    low, high = stats.binomtest(n_events, 150).proportion_ci(method="wilson")
    for outcome, entry, expected in (
        (event, 0, [low, high]),
        (2 - event, 0, [2 - high, 2 - low]),
        (np.where(event, "yes", "no"), (0, 1), [low, high]),
    ):
        ends = inference.compare_outcomes(MODEL, X, outcome).confidence_intervals()
        assert_allclose([end[entry] for end in ends], expected, atol=1e-6)


def test_a_cost_that_never_occurred_may_still_occur():
    cost = np.where(KIND & (np.arange(300) < 60), 100 + OUTCOME, 0)
    low, high = inference.compare_outcomes(MODEL, X, cost).confidence_intervals()
    assert low[0] == pytest.approx(0, abs=1e-9) and 2 < high[0] < 4


def test_two_clusters_without_events_do_not_differ():
    X, group, found, number = three_groups(np.random.default_rng(0), 450)
    event = (group == 2) & (np.arange(450) % 4 == 0)
    pairs = inference.compare_outcomes(found, X, event).pairwise()
    has_events = (pairs["cluster"] == number[2]) | (pairs["other"] == number[2])
    assert pairs["pvalue"][~has_events] > 0.5 and (pairs["pvalue"][has_events] < 1e-4).all()

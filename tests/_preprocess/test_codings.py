"""The same information gives the same groups however it is coded, or else one warning."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score as ari

from catalogue import warnings_of
from msdbfa import MFA, MSDBFA, MSTFA, ModelSearch, inference
from tables import AGREEMENT, auto, heard, through_stata, two_groups


@settings(max_examples=2)
@given(st.integers(0, 2**16), st.integers(3, 5))
def test_numbers_text_categories_and_dummies_give_the_same_groups(seed, n_levels):
    """The measurements alone leave many rows in doubt, so the coded columns matter."""
    rng = np.random.default_rng(seed)
    group = rng.integers(0, 2, 300)
    measurements = pd.DataFrame(rng.normal(size=(300, 3)) + 1.5 * group[:, None]).add_prefix("x")
    # The groups favour alternate levels, so the numbers that code them have no useful order.
    favoured = [rng.choice(np.arange(g, n_levels, 2)) for g in group]
    mode = np.where(rng.random(300) < 0.8, favoured, rng.integers(0, n_levels, 300))
    smokes = (rng.random(300) < 0.25 + 0.5 * group).astype(int)
    words = measurements.assign(
        mode=np.array(["bus", "car", "tram", "bike", "foot"])[mode],
        smoker=np.array(["no", "yes"])[smokes],
    )
    numbers = measurements.assign(mode=mode + 1, smoker=smokes)
    categorical = {"mode": "category", "smoker": "category"}
    codings = [
        numbers,
        numbers.astype(categorical),
        words.astype(categorical),
        pd.get_dummies(words),
        pd.get_dummies(words, drop_first=True, dtype=float),
    ]
    labels = auto(2).fit(words).labels_
    assert ari(group, labels) > 0.7
    for table in codings:
        assert ari(labels, auto(2).fit(table).labels_) > 0.95


def test_categories_from_a_stata_file():
    """Stata's reader calls every labelled column ordered, and a type is not overruled."""
    rng = np.random.default_rng(0)
    group = rng.integers(0, 2, 600)
    codes = 2 * rng.integers(0, 3, (600, 4)) + (group[:, None] ^ (rng.random((600, 4)) < 0.1))
    table = pd.DataFrame(codes + 1, columns=["work", "shop", "school", "leisure"])
    modes = dict(enumerate(["bus", "car", "tram", "bike", "train", "foot"], 1))
    table = through_stata(table, dict.fromkeys(table, modes))
    (warning,) = warnings_of(auto().fit, table)[1]
    advice = dict.fromkeys(table, "nominal")
    assert f"column_kinds={advice}" in warning
    found, said = heard(auto(column_kinds=advice).fit, table)
    assert ari(group, found.labels_) > 0.75 and not said


def test_numbers_with_one_value_label():
    rng = np.random.default_rng(0)
    group = rng.random(500) < 0.5
    age = np.minimum(np.round(45 + 30 * group + 8 * rng.normal(size=500)), 89).astype(int)
    table = pd.DataFrame({"age": age, "a": rng.normal(size=500) + group, "b": rng.normal(size=500)})
    found, said = heard(auto().fit, through_stata(table, {"age": {89: "89 and over"}}))
    assert ari(group, found.labels_) > 0.8 and "'89 and over' as 89" in said


@pytest.mark.parametrize("words", [AGREEMENT, ["nie", "selten", "manchmal", "oft", "immer"]])
def test_ratings_in_words(words):
    """Known words give the order. Of other words the data give it, and a warning shows it."""
    rng = np.random.default_rng(0)
    group = rng.random(500) < 0.5
    hidden = 0.75 * rng.normal(size=(500, 1)) + 0.66 * rng.normal(size=(500, 6))
    hidden += 1.5 * (group[:, None] - 0.5) * np.resize([1, -1], 6)
    codes = pd.DataFrame(np.digitize(hidden, [-1.3, -0.45, 0.45, 1.3])).add_prefix("item")
    table = codes.map(words.__getitem__).astype("category")
    found, said = heard(auto().fit, table)
    assert ari(group, found.labels_) > 0.9
    assert found.levels_["item0"].tolist() in (words, words[::-1])
    assert ("item0" in said) == (words != AGREEMENT)
    assert "column_kinds={'item0': " in heard(MFA(2, random_state=0).fit, table)[1]
    said = heard(MFA(2, random_state=0).fit, pd.get_dummies(table))[1]
    assert f"the scale {words}" in said or f"the scale {words[::-1]}" in said


def test_dummy_columns_of_one_category():
    rng = np.random.default_rng(2)
    group = rng.random(400) < 0.5
    table = pd.DataFrame(rng.normal(size=(400, 4)) + 1.6 * group[:, None], columns=list("abcd"))
    table = pd.get_dummies(table.assign(region=rng.choice(["N", "S", "E", "W"], 400)))
    assert ari(group, auto().fit(table).labels_) > 0.7
    model, (warning,) = warnings_of(MFA(2, 0, random_state=0).fit, table)
    assert ari(group, model.labels_) > 0.7
    assert "column_kinds={('region_E', 'region_N', 'region_S', 'region_W'): 'nominal'}" in warning


def binary_items():
    rng = np.random.default_rng(2)
    kind = rng.choice(3, 1000, p=[0.5, 0.3, 0.2])
    chance = np.array([[0.1] * 8, [0.85] * 4 + [0.15] * 4, [0.85] * 8])
    return pd.DataFrame((rng.random((1000, 8)) < chance[kind]).astype(int)).add_prefix("i"), kind


def test_a_mixture_of_0_1_items_is_that_of_their_words_and_has_their_means():
    X, _ = binary_items()
    model, said = heard(MFA(3, random_state=0).fit, X)
    in_words = MFA(3, random_state=0).fit(X.map(["no", "yes"].__getitem__))
    assert model.log_likelihood_ == pytest.approx(in_words.log_likelihood_)
    assert "column_kinds={'i0': 'nominal', ...}" in said
    assert model.weights_ @ model.means_ == pytest.approx(X.mean().to_numpy(), abs=1e-3)
    assert model.marginal(list(X)).mean() == pytest.approx(X.mean().to_numpy(), abs=1e-3)


def test_latent_classes_of_0_1_items_are_found():
    X, kind = binary_items()
    search, said = heard(ModelSearch(MFA(random_state=0)).fit, X)
    assert ari(kind, search.labels_) > 0.8 and "column_kinds" in said


def test_other_laws_are_not_told_to_take_log_ratios_of_dummies():
    rng, X, _ = two_groups(120, 2)
    said = heard(MSTFA(1).fit, pd.get_dummies(X.assign(r=rng.choice([*"NSE"], 120))))[1]
    assert "{('r_E', 'r_N', 'r_S'): 'nominal'}" in said and "log-ratios" not in said


def smokers():
    """Return one group, in which a yes-or-no answer is related to the measurements."""
    rng = np.random.default_rng(0)
    hidden = (rng.normal(size=(1000, 5)) + 0.8 * rng.normal(size=(1000, 1))) / 1.28
    X = pd.DataFrame(hidden[:, :4], columns=list("abcd"))
    return X.assign(smoker=np.where(hidden[:, 4] > 0.6, "yes", "no"))


def test_a_yes_no_column_does_not_split_one_group():
    assert auto().fit(smokers()).n_clusters_ == 1


def test_a_search_and_a_test_say_if_a_group_only_explains_a_yes_no_column():
    X, advice = smokers(), "column_kinds={'smoker': 'ordinal'}"
    search = ModelSearch(MFA(random_state=0), [1, 2, 3], 1, "UUU")
    assert advice in heard(search.fit, X)[1]
    search.set_params(estimator__column_kinds={"smoker": "ordinal"})
    assert not heard(search.fit, X)[1] and search.best_estimator_.n_components == 1
    models = MFA(1), MFA(2)
    test = inference.likelihood_ratio_test
    assert advice in heard(test, *models, X, n_resamples=1, random_state=0)[1]


def test_a_yes_no_column_of_true_groups_brings_no_warning():
    rng, X, z = two_groups(300, 4)
    X["smoker"] = np.where(rng.random(300) < 0.2 + 0.6 * z, "yes", "no")
    assert not heard(ModelSearch(MFA(random_state=0), [1, 2, 3], 1, "UUU").fit, X)[1]


def test_undeclared_items_at_a_ceiling_do_not_make_the_test_reject():
    """The test takes the items as they are, so it must point to ``column_kinds``."""
    rng = np.random.default_rng(0)
    hidden = 4.2 + 0.7 * rng.normal(size=(300, 1)) + 0.7 * rng.normal(size=(300, 4))
    models, X = (MSDBFA(G, random_state=0) for G in (1, 2)), hidden.round().clip(1, 5)
    said = heard(inference.likelihood_ratio_test, *models, X, n_resamples=19, random_state=0)[1]
    assert "column_kinds={0: 'ordinal', 1: 'ordinal', 2: 'ordinal', 3: 'ordinal'}" in said


def test_the_ones_of_a_count_are_no_second_limit():
    rng = np.random.default_rng(0)
    is_small = rng.random(600) < 0.9
    counts = np.where(is_small, rng.random(600) < 0.3, rng.integers(2, 200, 600))
    X = np.column_stack([counts, rng.normal(size=(600, 2))])
    assert "detection limit" not in heard(MFA(1).fit, X)[1]

"""Rows that are nested in donors, pairs of clusters, and the reference cluster."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

from mixed import patients
from msdbfa import MFA, MSDBFA, inference
from msdbfa.inference._logistic_normal import fit_proportions
from msdbfa.inference._nesting import sign_flip_test

CENTRES = 30.0 * np.eye(3)  # so far apart that every row's cluster is sure


def cells(seed, n_donors=8, effect=0.0, paired=False, size=100):
    """Return X, and each row's cluster, donor and condition. Donors differ, also in size."""
    rng = np.random.default_rng(seed)
    donor = np.arange(n_donors).repeat(1 + paired)
    case = np.arange(len(donor)) % 2
    log_weights = 0.5 * rng.normal(size=(n_donors, 3))[donor] + np.outer(case, [0, 0, effect])
    log_weights += 0.2 * rng.normal(size=log_weights.shape)
    sizes = np.ceil(size * rng.lognormal(0, 0.6, len(donor))).astype(int)
    counts = rng.multinomial(sizes, special.softmax(log_weights, axis=1))
    cluster = np.tile(np.arange(3), len(donor)).repeat(counts.ravel())
    X = CENTRES[cluster] + rng.normal(size=(len(cluster), 3))
    return X, cluster, donor.repeat(sizes), case.repeat(sizes)


X, CLUSTER, DONOR, CASE = cells(0)
OUTCOME = np.random.default_rng(0).normal(0.3 * CLUSTER + DONOR % 3)
MODEL = MFA(3, constraints="CCC", init=CLUSTER).fit(X)
NAMED = MFA(3, constraints="CCC").fit(X, labels=np.array(["B", "NK", "T"])[CLUSTER])


def test_cells_of_eight_donors_are_not_eight_thousand_replicates():
    # Donors differ, and conditions do not.
    rng = np.random.default_rng(0)
    donor = np.repeat(np.arange(8), 1000)
    kind = rng.random(8000) < rng.beta(8, 8, 8)[donor]
    X = rng.normal(size=(8000, 3)) + 5 * kind[:, None]
    model = MFA(2, random_state=0).fit(X)
    condition = np.where(donor % 2, "case", "control")
    assert inference.compare_outcomes(model, X, condition, nested_in=donor).pvalue > 0.01


def test_a_result_says_what_it_took_as_independent():
    for analyse in (inference.compare_outcomes, inference.membership_regression):
        plain, nested = analyse(MODEL, X, CASE), analyse(MODEL, X, CASE, nested_in=DONOR)
        assert "rows as independent" in plain.note and "8 independent units" in nested.note
        assert_allclose(nested.estimate, plain.estimate)


def jackknife(estimate):
    changes = [estimate(d != DONOR) - estimate(DONOR >= 0) for d in range(8)]
    return np.sqrt(np.sum(np.square(changes), axis=0) * 7 / 8)


def test_the_errors_are_those_of_leaving_out_each_donor():
    def means(rows):
        return pd.Series(OUTCOME[rows]).groupby(CLUSTER[rows]).mean().to_numpy()

    def slopes(rows):
        fit = LogisticRegression(C=1e12, tol=1e-9).fit(CASE[rows, None], CLUSTER[rows])
        return fit.coef_[1:, 0] - fit.coef_[0, 0]

    found = inference.compare_outcomes(MODEL, X, OUTCOME, nested_in=DONOR)
    assert_allclose(found.standard_error, jackknife(means))
    differences = jackknife(lambda rows: means(rows)[[1, 2, 2]] - means(rows)[[0, 0, 1]])
    assert_allclose(found.pairwise()["standard_error"], differences)
    odds = inference.membership_regression(MODEL, X, CASE, nested_in=DONOR)
    assert_allclose(odds.standard_error[1:, 1], jackknife(slopes), rtol=0.1)  # by one Newton step


def test_rows_that_are_their_own_donors_are_independent():
    noise = np.random.default_rng(1).normal(size=len(X))
    for analyse in (inference.compare_outcomes, inference.membership_regression):
        plain, nested = analyse(MODEL, X, noise), analyse(MODEL, X, noise, nested_in=range(len(X)))
        assert_allclose(nested.standard_error, plain.standard_error, rtol=0.02)
        assert_allclose(nested.pvalue, plain.pvalue, atol=0.02)


def test_the_f_test_approximates_all_changes_of_sign():
    rng = np.random.default_rng(0)
    scores = rng.normal(0.3, 1, (14, 3)) * rng.lognormal(0, 0.4, (14, 1))
    signs = 1 - 2 * (np.arange(2**14)[:, None] >> np.arange(14) & 1)
    lengths = np.sum((signs @ scores) ** 2, axis=1)
    for pvalue in (0.5, 0.05):
        estimate = np.sqrt(np.quantile(lengths, [1 - pvalue]))
        assert sign_flip_test(estimate, scores).pvalue == pytest.approx(pvalue, rel=0.15)


def test_the_tests_hold_their_level_with_eight_donors():
    pvalues = []
    for seed in range(150):
        X, _, donor, case = cells(seed, size=40)
        pvalues.append(
            [
                inference.compare_outcomes(MODEL, X, case, nested_in=donor).pvalue,
                inference.membership_regression(MODEL, X, case, nested_in=donor).pvalue[1, 1],
                inference.compare_abundances(MODEL, X, case, nested_in=donor).pvalues.min(),
            ]
        )
    assert_allclose(np.mean(np.array(pvalues) < 0.1, axis=0), 0.1, atol=0.06)


@pytest.mark.parametrize("paired", [False, True])
def test_large_samples_get_the_t_test_of_their_logits(paired):
    X, cluster, donor, case = cells(1, effect=1.0, paired=paired)
    condition = pd.Categorical.from_codes(case, ["control", "case"])
    found = inference.compare_abundances(MODEL, X, condition, nested_in=donor, sample_weight=1e6)
    shares = pd.crosstab([donor, case], cluster, normalize="index").to_numpy()
    logits = special.logit(shares)
    test = (stats.ttest_rel if paired else stats.ttest_ind)(logits[1::2], logits[::2])
    assert_allclose(found.abundances, shares)
    assert_allclose(found.estimate / found.standard_error, test.statistic, rtol=1e-4)
    assert_allclose(found.pvalues, stats.false_discovery_control(test.pvalue), rtol=1e-3)
    assert_allclose(found.confidence_intervals(), test.confidence_interval(), atol=1e-4)
    assert found.paired == paired and "case against control" in repr(found)


def test_three_conditions_get_an_analysis_of_variance_and_numbers_a_slope():
    options = {"nested_in": DONOR, "sample_weight": 1e6}
    found = inference.compare_abundances(MODEL, X, np.array(list("abc"))[DONOR % 3], **options)
    logits = special.logit(found.abundances)
    test = stats.f_oneway(*(logits[k::3] for k in range(3)))
    assert_allclose(found.uncorrected_pvalues, test.pvalue, rtol=1e-4)
    assert found.estimate.shape == (3, 2) and list(found.table()["level"][:2]) == ["b", "c"]
    found = inference.compare_abundances(MODEL, X, 30 + 2 * DONOR, **options)
    line = stats.linregress(30 + 2 * np.arange(8), logits[:, 0])
    assert_allclose([found.estimate[0], found.uncorrected_pvalues[0]], line[0:4:3], rtol=1e-4)


@pytest.mark.parametrize(
    ("counts", "sizes", "differs"),
    [
        ([0] * 6, [100, 2000] * 3, False),
        ([0, 1] * 3, [500] * 6, False),
        ([0, 2, 0, 3, 0, 2], [100, 2000] * 3, False),
        ([0, 60, 0, 40, 0, 90], [1000] * 6, True),
    ],
)
def test_zeros_are_evidence_only_where_rows_were_expected(counts, sizes, differs):
    design, sizes = (np.arange(6.0) % 2)[:, None], np.array(sizes, float)
    pvalue = fit_proportions(counts / sizes, sizes, design, np.zeros(6, int)).pvalue
    assert pvalue < 0.01 if differs else pvalue > 0.2


def test_weights_repeat_rows_and_dask_rows_are_taken():
    weights = np.arange(len(X)) % 3
    rows = np.arange(len(X)).repeat(weights)
    for analyse in (
        inference.compare_abundances,
        inference.compare_outcomes,
        inference.membership_regression,
    ):
        weighted = analyse(MODEL, X, CASE, nested_in=DONOR, sample_weight=weights)
        repeated = analyse(MODEL, da.from_array(X[rows], 300), CASE[rows], nested_in=DONOR[rows])
        assert_allclose(weighted.standard_error, repeated.standard_error, rtol=1e-6)


def test_a_mixed_table_with_missing_values_is_taken():
    frame, options, groups = patients(holes=0.1)
    model = MSDBFA(2, random_state=0, **options).fit(frame)
    ward = np.argsort(np.argsort(groups + np.random.default_rng(0).normal(size=600))) // 50
    arm = np.where(np.arange(600) % 50, np.where(ward < 6, "a", "b"), None)
    assert inference.compare_abundances(model, frame, arm, nested_in=ward).pvalues[0] < 0.05
    assert inference.compare_outcomes(model, frame, groups, nested_in=ward).pvalue < 0.01


def test_donors_with_one_condition_are_left_out_of_a_paired_test():
    X, _, donor, case = cells(2, paired=True)
    rows = (donor > 1) | (case == 0)
    with pytest.warns(UserWarning, match="The other 2 have one condition"):
        found = inference.compare_abundances(MODEL, X[rows], case[rows], nested_in=donor[rows])
    assert found.error_df == 5 and len(found.abundances) == 14


def test_donors_that_are_exactly_alike_show_no_difference():
    donor, rows = np.arange(8).repeat(60), CENTRES[np.arange(480) % 3]
    age = np.random.default_rng(0).normal(size=8)[donor]
    means = inference.compare_outcomes(MODEL, rows, age, nested_in=donor)
    odds = inference.membership_regression(MODEL, rows, age, nested_in=donor)
    shares = inference.compare_abundances(MODEL, rows, age, nested_in=donor)
    pvalues = [means.pvalue, *means.pairwise()["pvalue"], *odds.pvalue[:, 1], *shares.pvalues]
    assert min(pvalues) > 0.99


def test_a_cluster_of_one_donor_has_no_finite_error():
    rows = (CLUSTER < 2) | (DONOR == 0)
    with pytest.warns(UserWarning, match="Cluster T has rows in only one unit"):
        found = inference.compare_outcomes(NAMED, X[rows], OUTCOME[rows], nested_in=DONOR[rows])
    assert np.isinf(found.standard_error).tolist() == [False, False, True]
    assert list(found.pairwise()["pvalue"][1:]) == [1, 1]


@pytest.mark.parametrize(
    ("analyse", "variable", "donor", "message"),
    [
        (inference.compare_outcomes, OUTCOME, DONOR % 3, "too few donors.*: 3 "),
        (inference.compare_outcomes, OUTCOME, DONOR[1:], "nested_in must have"),
        (inference.compare_outcomes, OUTCOME, np.where(DONOR, DONOR, np.nan), "no label in row 0"),
        (inference.membership_regression, DONOR == 3, DONOR, "only in the unit 3"),
        (inference.compare_abundances, CASE, CASE, "Too few donors: nested_in has 2"),
        (inference.compare_abundances, DONOR == 3, DONOR, "condition 1 has 1 in nested_in"),
        (inference.compare_abundances, np.arange(len(X)) == 0, DONOR, "varies within donor 0"),
        (inference.compare_abundances, 0 * CASE, DONOR, "fewer than two different"),
        (inference.compare_abundances, (DONOR % 4).astype(str), DONOR // 2, "never share a donor"),
    ],
)
def test_a_design_that_cannot_be_tested_is_refused_by_name(analyse, variable, donor, message):
    with pytest.raises(ValueError, match=message):
        analyse(MODEL, X, variable, nested_in=donor)


def test_pairs_of_sure_clusters_get_welchs_test_with_holms_correction():
    pairs = inference.compare_outcomes(NAMED, X, OUTCOME).pairwise()
    assert list(zip(pairs["name"], pairs["other_name"], strict=True)) == [
        ("NK", "B"), ("T", "B"), ("T", "NK"),
    ]  # fmt: skip
    sides = zip(pairs["cluster"], pairs["other"], strict=True)
    tests = [
        stats.ttest_ind(*(OUTCOME[g == CLUSTER] for g in pair), equal_var=False) for pair in sides
    ]
    statistics = pairs["estimate"] / pairs["standard_error"]
    assert_allclose(statistics, [test.statistic for test in tests], rtol=0.01)
    raw = np.sort(2 * stats.norm.sf(np.abs(statistics)))
    assert_allclose(np.sort(pairs["pvalue"]), np.maximum.accumulate(raw * [3, 2, 1]))
    margins = stats.norm.isf(0.025 / 3) * pairs["standard_error"]
    assert_allclose(pairs["upper"], pairs["estimate"] + margins)


@pytest.mark.parametrize("donor", [None, DONOR])
def test_another_reference_gives_the_same_model(donor):
    X_near = X - 0.88 * CENTRES[CLUSTER]  # the clusters overlap, so the correction matters
    model = MFA(3, constraints="CCC", init=CLUSTER).fit(X_near)
    model.classes_ = np.array(["B", "NK", "T"], dtype=object)
    first, last = (
        inference.membership_regression(model, X_near, OUTCOME, reference=g, nested_in=donor)
        for g in (0, "T")
    )
    assert_allclose(last.estimate, first.estimate - first.estimate[2], atol=1e-6)
    assert_allclose(last.standard_error[0], first.standard_error[2], rtol=1e-5)
    table = last.table()
    assert table["name"] == ["B", "B", "NK", "NK"] and "against cluster T" in repr(last)
    assert_allclose(np.log(table["odds_ratio_upper"]), table["upper"])
    assert_allclose(last.odds_ratio[:2].ravel(), table["odds_ratio"])
    with pytest.raises(ValueError, match="reference must be"):
        inference.membership_regression(model, X_near, OUTCOME, reference=3)

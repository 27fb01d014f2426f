import numpy as np
import pytest
from scipy import stats

from catalogue import groups, small_search, with_holes
from msdbfa import MFA, MSDBFA, MTFA, AutoCluster, MatrixMixture
from msdbfa.inference import likelihood_ratio_test


def test_a_regular_case_has_the_chi_squared_law():
    X = np.random.default_rng(0).normal(size=(300, 4)) + np.random.default_rng(1).normal(
        size=(300, 1)
    )
    result = likelihood_ratio_test(MFA(constraints="UUC"), MFA(), X, random_state=0)
    assert stats.kstest(result.null_distribution, stats.chi2(3).cdf).pvalue > 0.01
    assert result.pvalue == pytest.approx(stats.chi2(3).sf(result.statistic), abs=0.1)
    assert result.statistic == pytest.approx(
        600 * (result.alternative.score(X) - result.null.score(X))
    )


def test_it_holds_its_level_for_one_more_group():
    rng, models = np.random.default_rng(0), [MFA(G, constraints="CCU", n_init=1) for G in (1, 2)]
    pvalues = [
        likelihood_ratio_test(
            *models, rng.normal(size=(40, 2)), n_resamples=4, random_state=k
        ).pvalue
        for k in range(120)
    ]
    assert (
        stats.chisquare(np.bincount(np.round(np.multiply(pvalues, 5)).astype(int))[1:]).pvalue
        > 0.01
    )


def test_it_finds_groups_and_skewness():
    X, counts = with_holes(groups(400)[0], 0.05), np.arange(400) % 2 + 1
    options = {"n_resamples": 9, "random_state": 0}
    assert (
        likelihood_ratio_test(MSDBFA(1), small_search(2), X, sample_weight=counts, **options).pvalue
        == 0.1
    )
    skewed = np.random.default_rng(0).gamma(2, size=(300, 4))
    one, two = (
        likelihood_ratio_test(MTFA(), MSDBFA(), skewed, n_jobs=n, **options) for n in (1, 2)
    )
    assert one.pvalue == 0.1 and (one.null_distribution == two.null_distribution).all()
    matrices = [MatrixMixture(G, law="t") for G in (1, 2)]
    assert likelihood_ratio_test(*matrices, X.reshape(-1, 2, 2), **options).pvalue == 0.1


def test_refusals():
    X, y = groups()
    with pytest.raises(ValueError, match="alternative must be"):
        likelihood_ratio_test(MFA(), AutoCluster(), X)
    with pytest.raises(ValueError, match="init of alternative"):
        likelihood_ratio_test(MFA(), MFA(2, init=y), X)
    with pytest.raises(ValueError, match="n_resamples"):
        likelihood_ratio_test(MFA(), MFA(2), X, n_resamples=0)

"""Weights that are not whole numbers come from a survey, and each row is one observation."""

import numpy as np
import pytest

from catalogue import normal_groups
from msdbfa import MFA
from msdbfa.inference import likelihood_ratio_test, standard_errors


def survey_weights(rng, n):
    weights = rng.lognormal(0, 0.8, n)
    return weights / weights.mean()


def one_against_two(X, weights):
    with pytest.warns(UserWarning, match="sampling weights"):
        return likelihood_ratio_test(
            MFA(1), MFA(2), X, n_resamples=19, sample_weight=weights, random_state=0
        ).pvalue


def test_the_likelihood_ratio_test_keeps_its_level_and_its_power():
    rng = np.random.default_rng(0)
    samples = [rng.normal(size=(300, 1)) + rng.normal(size=(300, 4)) for _ in range(12)]
    pvalues = np.array([one_against_two(X, survey_weights(rng, 300)) for X in samples])
    assert np.sum(pvalues <= 0.05) <= 2 and 0.3 < pvalues.mean() < 0.75
    X = normal_groups(0, [150, 150], [0, 4], 4)[0]
    assert one_against_two(X, survey_weights(rng, 300)) == 0.05


@pytest.mark.parametrize(("method", "rtol"), [("sandwich", 0.02), ("bootstrap", 0.15)])
def test_the_error_of_a_share_is_that_of_a_weighted_mean(method, rtol):
    X, truth = normal_groups(0, [500, 500], [0, 6], 4)
    w = survey_weights(np.random.default_rng(0), 1000)
    right = np.linalg.norm(w * (truth - np.average(truth, weights=w))) / w.sum()
    model = MFA(2, random_state=0).fit(X, sample_weight=w)
    with pytest.warns(UserWarning, match="sampling weights"):
        errors = standard_errors(model, X, method=method, sample_weight=w, random_state=0)
    assert errors["weights_"][0] == pytest.approx(right, rel=rtol)

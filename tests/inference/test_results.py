"""The interface that all the results share."""

import pickle

import numpy as np
import pytest
from scipy import stats

from catalogue import groups
from msdbfa import MFA, inference

X, GROUPS = groups()
OUTCOME = GROUPS + np.random.default_rng(0).normal(size=len(X))
DONOR = np.random.default_rng(0).integers(0, 8, len(X))
MODEL = MFA(2, random_state=0).fit(X)
ANALYSES = {
    "errors": lambda: inference.standard_errors(MODEL, X),
    "outcomes": lambda: inference.compare_outcomes(MODEL, X, OUTCOME),
    "regression": lambda: inference.membership_regression(MODEL, X, OUTCOME),
    "abundances": lambda: inference.compare_abundances(MODEL, X, DONOR % 2, nested_in=DONOR),
    "test": lambda: inference.likelihood_ratio_test(MFA(1), MODEL, X, n_resamples=9),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_every_result_has_the_same_methods_and_columns(name):
    result = ANALYSES[name]()
    wide, narrow = result.table(), result.table(0.5)
    assert {"estimate", "standard_error", "lower", "upper"} <= set(wide)
    assert wide["lower"][0] <= narrow["lower"][0] < narrow["upper"][0] < wide["upper"][0]
    assert "estimate" in result.summary() and result.note in " ".join(result.summary().split())
    assert type(result.estimate) is type(result.standard_error) and result.confidence_intervals()
    assert list(result.to_pandas()) == list(wide.to_pandas()) == list(wide)
    assert "<th>estimate</th>" in result._repr_html_()
    stored = pickle.dumps(result)
    assert b"inference._" not in stored and pickle.loads(stored).summary() == result.summary()


def test_the_former_names_still_work():
    errors = ANALYSES["errors"]()
    np.testing.assert_equal(errors.table()["error"], errors.table()["standard_error"])
    assert errors.estimates is errors.estimate


def test_a_resampled_pvalue_has_the_exact_binomial_interval():
    assert ANALYSES["test"]().confidence_intervals() == pytest.approx(
        (0, stats.beta.ppf(0.975, 1, 9))
    )

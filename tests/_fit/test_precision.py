"""Where a fit stops with tol="auto", and what takes it further."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalogue import groups, wine
from msdbfa import MSDBFA, MTFA, ModelSearch, inference

X = groups(4000, 10, gap=2.0)[0]


@pytest.fixture(scope="module")
def loose():
    return MSDBFA(2, n_init=2, random_state=0).fit(X)


@pytest.fixture(scope="module")
def tight():
    return MSDBFA(2, n_init=2, tol=0.01, random_state=0).fit(X)


def test_a_large_fit_stops_within_its_estimates_errors_and_says_so(loose, tight):
    report = loose.fit_report_
    assert loose.converged_ and 1 < report.tolerance <= 0.05 * loose.n_parameters_
    assert f"a gain of {report.tolerance:.3g} " in repr(report)
    assert np.ptp(loose.history_[-4:]) < report.tolerance
    assert report.n_passes < tight.fit_report_.n_passes
    assert tight.history_[-1] - loose.history_[-1] < 0.1 * loose.n_parameters_


def test_a_given_tol_is_met_even_if_it_is_the_old_default(tight):
    assert_allclose(tight.fit_report_.tolerance, 0.01 * tight.n_parameters_ / 50)
    assert tight.converged_ and np.ptp(tight.history_[-4:]) < tight.fit_report_.tolerance


def test_a_small_table_is_fitted_tightly():
    auto, given = (MSDBFA(3, tol=tol, random_state=0).fit(wine()[0]) for tol in ("auto", 0.01))
    assert_array_equal(auto.history_, given.history_)


def test_another_word_is_refused():
    with pytest.raises(ValueError, match="tol"):
        MSDBFA(tol="loose").fit(X)


def test_standard_errors_are_those_of_the_maximum(loose, tight):
    before = loose.means_
    found, expected = (inference.standard_errors(model, X) for model in (loose, tight))
    assert "maximum" in found.note and not expected.note
    assert_array_equal(loose.means_, before)
    for name in ("weights_", "means_"):
        assert_allclose(found[name], expected[name], rtol=0.02)
        gaps = found.estimate[name] - expected.estimate[name]
        assert np.abs(gaps / expected[name]).max() < 0.1


def test_a_likelihood_ratio_compares_maxima():
    result = inference.likelihood_ratio_test(
        MTFA(1, 1), MTFA(1, 2), X[:2000], n_resamples=1, random_state=0
    )
    assert result.null.fit_report_.tolerance == result.alternative.fit_report_.tolerance == 0.01


def test_a_search_compares_maxima():
    auto, given = (
        ModelSearch(MTFA(tol=tol, n_init=2, random_state=0), [2], [1, 2], ["UUU"]).fit(X)
        for tol in ("auto", 0.01)
    )
    assert_array_equal(auto.results_["bic"], given.results_["bic"])

"""The paper's algorithm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from catalogue import groups, wine
from msdbfa import MSDBFA, MTFA
from msdbfa._fit.runs.aecm import aitken_converged


def test_the_papers_procedure_ascends():
    X, _ = wine()
    options = {"algorithm": "aecm", "init": "kmeans", "skew_penalty": 0, "max_iter": 300}
    with pytest.warns(ConvergenceWarning):
        history = MSDBFA(3, random_state=0, **options).fit(X).history_
    assert np.diff(history).min() > 0 and history[-1] > -2240


def test_both_algorithms_find_one_optimum():
    X, _ = groups(600, 6)
    fits = [MTFA(2, algorithm=name, tol=1e-4, random_state=0).fit(X) for name in ("auto", "aecm")]
    assert_allclose(fits[0].log_likelihood_, fits[1].log_likelihood_, atol=0.02)


def test_aitken_looks_at_the_limit():
    slow, fast = (list(-(rate ** np.arange(3.0)) * 0.5) for rate in (0.999, 0.001))
    assert not aitken_converged(slow, 0.01)  # tiny steps, but 0.5 still to gain
    assert aitken_converged(fast, 0.01)

"""Requests that are refused at once."""

import numpy as np
import pytest

from msdbfa import MSDBFA, SDBMixture


@pytest.mark.parametrize(
    ("model", "p"),
    [
        (MSDBFA(10**6), 4),
        (MSDBFA(2, 2000), 5000),
        (MSDBFA(algorithm="aecm"), 5000),
        (SDBMixture(), 99),
    ],
)
def test_an_absurd_request_is_refused(model, p):
    with pytest.raises(ValueError, match="limit of"):
        model.fit(np.random.default_rng(0).normal(size=(10, p)))

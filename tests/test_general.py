import json
from pathlib import Path

import numpy as np

from msdbfa._core import general

RTOL = 5e-4


def reference(name):
    cases = json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    for case in cases:
        loadings = np.array(case["loadings"])
        upper = np.atleast_2d(case["upper"])
        scale = loadings @ loadings.T + np.diag(case["noise"])
        yield case, (np.full_like(upper, -np.inf), upper, scale, float(case["df"]))


def test_reference_probabilities(kernel):
    for case, box in reference("t_logcdf"):
        log_p, _ = general.log_probability(*box, RTOL, 1)
        atol = 1e-8 if len(case["noise"]) <= 3 else 1e-3
        np.testing.assert_allclose(log_p, case["logcdf"], rtol=0, atol=atol)

import numpy as np
import pandas as pd

from catalogue import groups
from msdbfa import MSDBFA


def test_the_summary_fits_a_terminal():
    X, _ = groups(900, 40, 9)
    frame = pd.DataFrame(X * np.geomspace(1e-9, 1e9, 40), columns=[f"{j}" * 40 for j in range(40)])
    model = MSDBFA(9, tol=1, random_state=0).fit(frame)
    text = model.summary()
    assert max(map(len, text.splitlines())) <= 80 and repr(text) == text
    assert f"BIC {model.bic(frame):.2f}" in text and "first 30 columns" in text

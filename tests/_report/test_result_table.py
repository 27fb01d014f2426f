"""Tables of results, which are dicts that also print and convert."""

import pickle
from html import unescape

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context

from catalogue import groups
from msdbfa import MFA, AutoCluster, ModelSearch, load
from msdbfa._report.result_table import ResultTable

X, GROUPS = groups()
SEARCH = ModelSearch(MFA(random_state=0), [1, 2, 3], 1, "CCC").fit(X)


@pytest.mark.parametrize("table", [SEARCH.results_, SEARCH.profile(X)], ids=["results", "profile"])
def test_a_table_is_a_dict_that_prints_and_converts(table):
    assert isinstance(table, dict) and all(isinstance(c, np.ndarray) for c in table.values())
    pd.testing.assert_frame_equal(table.to_pandas(), pd.DataFrame(table))
    assert set(table) <= set(repr(table).split()) and "array(" not in repr(table)
    assert table._repr_html_().count("<tr>") == 1 + len(table.to_pandas())
    stored = pickle.dumps(table)
    assert b"_report" not in stored and repr(pickle.loads(stored)) == repr(table)


def test_a_saved_search_has_its_table_again(tmp_path):
    SEARCH.save(tmp_path / "search.npz")
    assert repr(load(tmp_path / "search.npz").results_) == repr(SEARCH.results_)


def test_a_long_table_shows_its_ends():
    lines = repr(ResultTable(square=np.arange(1000.0) ** 2)).splitlines()
    assert len(lines) < 70 and lines[-3].split() == ["999", "998001"] and "1,000 rows" in lines[-1]


def test_names_stay_text_in_a_notebook():
    html = ResultTable({"<b>": np.array(["<script>&"])})._repr_html_()
    assert "<th>&lt;b&gt;</th>" in html and "<td>&lt;script&gt;&amp;</td>" in html


def test_a_table_that_the_user_made_ragged_prints_as_a_dict():
    table = ResultTable(a=[1, 2], note="mine")
    assert repr(table) == "{'a': [1, 2], 'note': 'mine'}" and table._repr_html_() is None


def test_a_notebook_shows_a_fits_findings_as_text():
    frame = pd.DataFrame(X, columns=["<script>", *"bcd"])
    for model in (MFA(2), ModelSearch(MFA(), [2], 1, "CCC"), AutoCluster(2, random_state=0)):
        assert "sk-container" in model._repr_mimebundle_()["text/html"]
        html = model.fit(frame)._repr_mimebundle_()["text/html"]
        assert html == model._repr_html_() and "<script>" not in html
        assert model.summary() in unescape(html)
    with config_context(display="text"):
        assert model._repr_mimebundle_() == {"text/plain": repr(model)}


def test_a_profile_names_the_clusters_that_have_names():
    model = MFA(2).fit(X, labels=np.array(["B", "T"])[GROUPS])
    assert list(model.profile(X)["name"]) == ["B"] * 4 + ["T"] * 4

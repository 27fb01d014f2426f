"""The page that ``msdbfa.report`` writes."""

import json
import re
import shutil
import subprocess
import sys
from html import escape, unescape
from pathlib import Path

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import msdbfa
from catalogue import groups
from joined import separate_and_joined
from mixed import patients
from msdbfa import MFA, AutoCluster, MatrixMixture, ModelSearch, inference, load

plt.switch_backend("agg")
X, GROUPS = groups()
MODEL = MFA(2, random_state=0).fit(X)
MARKUP = ["<script>alert(1)</script>", '"><img src=x>', "{{ 7 * 7 }} $\\no$", "цена & </table>"]
BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
A4_WIDTH = 673  # in CSS pixels, within the margins


@pytest.fixture
def page(tmp_path):
    def write(model, rows, **options):
        msdbfa.report(model, rows, tmp_path / "report.html", **options)
        assert not plt.get_fignums()
        return (tmp_path / "report.html").read_text("utf-8")

    return write


def text_of(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html.partition("<body>")[2])).split())


@pytest.fixture(scope="module")
def page_with_markup(tmp_path_factory):
    """Return the page of a search in which every name and level is markup, or is very long."""
    frame = pd.DataFrame(1e6 * X, columns=[*MARKUP[:3], "long" * 40])
    frame[MARKUP[3]] = np.array(MARKUP)[GROUPS + np.arange(240) % 3]
    search = ModelSearch(MFA(random_state=0), [2], 0, "CUU")
    search.fit(frame, labels=np.array(MARKUP)[GROUPS])
    others = pd.DataFrame({MARKUP[0]: np.array(MARKUP)[np.arange(240) % 4]})
    path = tmp_path_factory.mktemp("report") / "report.html"
    msdbfa.report(search, frame, path, outcomes=others, covariates=others)
    return path.read_text("utf-8")


def test_names_and_levels_stay_text(page_with_markup):
    assert all(name in text_of(page_with_markup) for name in MARKUP)
    assert "<script" not in page_with_markup and "<img src=x" not in page_with_markup
    addresses = re.findall(r'<[^>]* (?:src|href)="(.{1,5})', page_with_markup)
    assert {"data:", "#sect"} == set(addresses) and "url(" not in page_with_markup


@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
def test_a_browser_shows_it_whole_on_a_phone_and_on_paper(page_with_markup, tmp_path):
    # The page forbids scripts, so another page holds it in frames and measures those.
    printed = page_with_markup.replace("@media print", "@media all")
    frames = [(page_with_markup, 360), (printed, A4_WIDTH)]
    (tmp_path / "frames.html").write_text(
        '<meta charset="utf-8">'
        + "".join(f'<iframe width={w} srcdoc="{escape(html)}"></iframe>' for html, w in frames)
        + """<script>onload = () => { document.body.textContent = JSON.stringify(
            [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
                overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
                pictures: [...page.images].map(image => image.naturalWidth),
                loaded: page.defaultView.performance.getEntriesByType("resource").length,
                scripts: page.scripts.length,
                clusters: [...page.querySelector("tbody").rows].map(r => r.cells[0].innerText),
            }))) }</script>""",
        "utf-8",
    )
    options = ["--headless", "--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    options += [f"--user-data-dir={tmp_path / 'browser'}", (tmp_path / "frames.html").as_uri()]
    shown = subprocess.run([BROWSER, *options], capture_output=True, timeout=120, check=True).stdout
    measures = json.loads(unescape(re.search(r"<body>(.*)</body>", shown.decode())[1]))
    assert len(measures) == 2
    for frame in measures:
        assert frame["overflow"] <= 0 and frame["loaded"] == frame["scripts"] == 0
        assert len(frame["pictures"]) == 4 and min(frame["pictures"]) > 500
        assert frame["clusters"] == sorted(MARKUP[:2])


def test_the_numbers_are_those_of_the_table_and_of_inference(page):
    frame, options, kind = patients(holes=0.05)
    found = AutoCluster(2, random_state=7, **options).fit(frame)
    rng, ward = np.random.default_rng(0), np.arange(600) % 12
    others = pd.DataFrame({"stay": rng.normal(5 + kind, 2), "dose": rng.normal(kind)})
    text = text_of(page(found, frame, outcomes=others, covariates=others["dose"], nested_in=ward))
    first = frame[found.labels_ == 0]
    assert "{:.1f} ({:.1f} to {:.1f})".format(*first["age"].quantile([0.5, 0.25, 0.75])) in text
    east = first["ward"].dropna() == "east"
    assert f"east {east.sum()} ({east.mean():.1%})" in text
    stay = inference.compare_outcomes(found, frame, others["stay"], nested_in=ward).table()
    assert (
        "{:.2f} ({:.2f} to {:.2f})".format(*(stay[k][1] for k in ("estimate", "lower", "upper")))
        in text
    )
    odds = inference.membership_regression(found, frame, others["dose"], nested_in=ward)
    assert f"Cluster 1 {odds.odds_ratio[1, 1]:#.3g}" in text and "12 independent units" in text
    assert f"{found.agreement_:.2f}" in text and "censored at or below" in text
    assert f"msdbfa {msdbfa.__version__}, with the seed 7." in text


def test_the_warnings_of_the_fit_and_of_the_page_are_on_it(page):
    rows = np.column_stack([X, np.ones(240)])
    with pytest.warns(UserWarning, match="Left out") as caught:
        model = MFA(2).fit(rows)
    with pytest.warns(UserWarning, match="-999"):
        text = text_of(page(model, rows, outcomes=np.where(np.arange(240) % 20, X[:, 1], -999)))
    assert str(caught[0].message) in text and "outcomes has -999" in text
    assert "left out, as constant" in text and "no fixed seed" in text


def test_many_clusters_and_columns_are_cut_to_what_can_be_read(page):
    rng, kind = np.random.default_rng(0), np.arange(300) % 30
    rows = rng.normal(size=(300, 300))
    rows[:, 250] += 10 * (kind % 2)
    html = page(MFA(30, 0, constraints="CCC").fit(rows, labels=kind), rows)
    assert "40 of 300 columns" in html and '"row">x250<' in html
    assert max(head.count("<th ") for head in re.findall("(?s)<thead>.*?</thead>", html)) <= 5


def test_a_cluster_of_two_components_is_one_cluster(page):
    rows, component, _, joined = separate_and_joined()
    text = text_of(page(joined, rows, outcomes=component))
    assert text.startswith("2 clusters in 450 rows") and "3 normal components in 2 clusters" in text


ANSWERS = pd.DataFrame(np.where(X > 0, "yes", "no"))
ODD_FITS = {
    "one cluster": lambda: (MFA(1).fit(X), X, {"outcomes": GROUPS}),
    "one column": lambda: (MFA(2).fit(X[:, :1]), X[:, :1], {}),
    "levels alone": lambda: (MFA(2, 0).fit(ANSWERS), ANSWERS, {}),
    "an empty cluster": lambda: (MODEL, X[MODEL.labels_ == 0], {}),
    "weighted Dask": lambda: (MODEL, da.from_array(X, (90, -1)), {"sample_weight": 0.5 + GROUPS}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ODD_FITS)
def test_an_odd_fit_has_every_section_and_no_nan(page, name):
    model, rows, options = ODD_FITS[name]()
    html = page(model, rows, **options)
    assert html.count("<h2>") >= 7 and "<img" in html
    assert not re.search(r"\bnan\b", text_of(html))


def test_an_auto_cluster_of_release_0_2_has_a_page(page):
    found = load(Path(__file__).parents[1] / "saved" / "v2-AutoCluster.npz")
    rows = found.sample(100, as_frame=hasattr(found, "feature_names_in_"))[0]
    assert "this page describes 100" in page(found, rows)


def test_a_failure_is_named_and_keeps_the_old_page(page, tmp_path, monkeypatch):
    (tmp_path / "report.html").write_text("old")
    with pytest.raises(ValueError, match="In column 'same' of outcomes"):
        page(MODEL, X, outcomes=pd.DataFrame({"same": np.ones(240)}))
    with pytest.raises(ValueError, match="vector mixture"):
        page(MatrixMixture(law="normal").fit(X.reshape(-1, 2, 2)), X)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="Matplotlib"):
        page(MODEL, X)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

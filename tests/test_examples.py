"""The examples, and the code in the README and the manual."""

import doctest
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import msdbfa

plt.switch_backend("agg")
ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    """Blocks share their names. One that starts with >>> must also print what it shows."""
    names, runner = {"__name__": "page"}, doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if block.startswith(">>>"):
            test = doctest.DocTestParser().get_doctest(block, names, page.name, None, 0)
            assert runner.run(test, clear_globs=False).failed == 0
            names = test.globs
        else:
            exec(block, names)


def test_docstring_examples():
    runner = doctest.DocTestRunner()
    for name in msdbfa.stats.__all__:
        for test in doctest.DocTestFinder().find(getattr(msdbfa.stats, name)):
            runner.run(test)
    assert runner.tries >= 8 and runner.failures == 0


def test_wine(capsys, tmp_path):
    runpy.run_path(str(ROOT / "examples" / "wine.py"), run_name="__main__")
    shown = capsys.readouterr().out
    auto, single, searched = map(float, re.findall(r"\(ARI\): (\S+)", shown))
    assert min(auto, single) >= 0.96 and searched >= 0.9 and "Barbera" in shown
    assert (tmp_path / "wine-pairs.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def paper():
    return runpy.run_path(str(ROOT / "examples" / "paper.py"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_seeds_reader_takes_stray_tabs(paper, tmp_path, encoding):
    path = tmp_path / "seeds.txt"
    path.write_bytes("1\t2\t\t3\t4\t5\t6\t7.5\t1\r\n\n1 2 3 4 5 6 7 3\t\n".encode(encoding))
    assert paper["read_seeds"](path)[["groove", "label"]].to_numpy().tolist() == [[7.5, 1], [7, 3]]
    path.write_text("1 2 3 4 5 6 7 1\n1,5 2 3 4 5 6 7 1\n")
    with pytest.raises(ValueError, match="line 2.*1,5"):
        paper["read_seeds"](path)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_study_prints_its_tables(paper, tmp_path, capsys):
    classes = np.repeat([1, 2, 3], 20)
    rows = np.random.default_rng(0).normal(size=(60, 7)) + 12 * np.eye(7)[classes + 2]
    np.savetxt(tmp_path / "seeds.txt", np.column_stack([rows, classes]))
    paper["report"](paper["seeds_study"](tmp_path / "seeds.txt")._replace(n_factors=[1]))
    shown = capsys.readouterr().out
    assert len(re.findall(r"(procedure|defaults) +3 .* 1\.00 0\.000", shown)) == 6
    assert "1348.96" in shown and re.search(r"Rosa +0 +20 +0", shown)

"""Progress bars."""

import io
import sys
import time

import pytest

from catalogue import groups
from msdbfa import MSDBFA, ModelSearch, _progress
from msdbfa._fit import driver


def test_verbose_shows_a_progress_bar(capsys):
    X, _ = groups()
    MSDBFA(2).fit(X)
    assert capsys.readouterr() == ("", "")
    MSDBFA(2, verbose=1).fit(X)
    assert "passes" in capsys.readouterr().err


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("searches", [False, True])
@pytest.mark.parametrize(
    ("stream", "options", "patience", "shown"),
    [
        (Terminal, {}, 0, True),
        (Notebook, {}, 0, True),
        (Terminal, {}, 600, False),
        (Terminal, {"verbose": 0}, 0, False),
        (io.StringIO, {}, 0, False),
    ],
)
def test_long_work_shows_a_bar_to_a_person(stream, options, patience, shown, searches, monkeypatch):
    fit = driver.fit
    monkeypatch.setattr(driver, "fit", lambda *a, **k: time.sleep(0.2) or fit(*a, **k))
    monkeypatch.setattr(_progress, "PATIENCE", patience)
    monkeypatch.setattr(_progress.multiprocessing, "parent_process", lambda: None)
    monkeypatch.setattr(sys, "stderr", stream())
    model = ModelSearch(MSDBFA(), 2, 1, "UUU", **options) if searches else MSDBFA(2, **options)
    model.fit(groups()[0])
    assert (type(model).__name__ in sys.stderr.getvalue()) == shown

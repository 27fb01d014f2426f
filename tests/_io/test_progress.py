"""Progress bars."""

from catalogue import groups
from msdbfa import MSDBFA


def test_verbose_shows_a_progress_bar(capsys):
    X, _ = groups()
    MSDBFA(2).fit(X)
    assert capsys.readouterr() == ("", "")
    MSDBFA(2, verbose=1).fit(X)
    assert "passes" in capsys.readouterr().err

import os
import sys

import pytest

from specarto_jax.cli.common import ProgressBar


def work():
    with ProgressBar("map", 100) as bar:
        with bar.compiling():
            pass
        for done in range(101):
            bar(done, "mapping")


def test_a_notebook_that_forces_colour_gets_a_few_plain_lines(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    work()
    lines = capsys.readouterr().err.split("\n")
    assert lines[:2] == ["map compiling, once for this size", "map   0% mapping"] and len(lines) == 13


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_gets_one_line_that_is_redrawn(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = os.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "w", encoding="utf-8") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        work()
        shown = ""
        while "\n" not in shown:
            shown += screen.read(1 << 16).decode(errors="replace")
    assert shown.count("\n") == 1 and "100%" in shown

"""Long work shows itself on a terminal, and nowhere else."""

import io
import time

import pytest

from paneldpd import progress as module


@pytest.mark.parametrize(
    ("is_terminal", "patience", "shows"), [(True, 0.05, True), (True, 60, False), (False, 0.05, False)]
)
def test_progress(is_terminal, patience, shows, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(module, "_PATIENCE", patience)
    monkeypatch.setattr(module, "_TICK", 0.02)
    with module.progress("Working") as show:
        show("a step")
        time.sleep(0.5)
    assert ("Working: a step" in stream.getvalue()) == shows
    assert bool(stream.getvalue()) == shows

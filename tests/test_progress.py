"""What a progress bar says on a terminal."""

import io
import sys

from harm_stream.terminal import progress_bar, progress_note


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_bar_that_stands_still_says_why(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress_note("compiling"), progress_bar("Reading") as progress:
        progress(12_000, 0)
    assert all(words in terminal.getvalue() for words in ("Reading", "12,000", "compiling"))

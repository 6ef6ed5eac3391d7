import io
import logging
import sys
import threading

from dist_escape.core import progress as module
from dist_escape.core.progress import heartbeat, progress
from dist_escape.numerics.compile_notice import compiling


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_gets_a_bar_on_which_text_stays_text(monkeypatch):
    monkeypatch.setattr(module, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress("reading", 4) as bar:
        bar.advance(3, "[bold]file")
    assert "3/4" in terminal.getvalue()
    assert "[bold]file" in terminal.getvalue()


def test_a_log_gets_plain_lines_from_the_outermost_work_only(monkeypatch, caplog):
    monkeypatch.setattr(module, "_SECONDS_BETWEEN_LINES", 0)
    monkeypatch.setattr(module.logger, "handlers", [caplog.handler])
    monkeypatch.setattr(module.logger, "propagate", False)
    with caplog.at_level(logging.INFO, "dist_escape"), progress("folds", 2) as outer:
        with progress("sweep") as inner:
            inner.advance()
        outer.advance(1, "done")
    assert caplog.messages == ["folds 1/2 done"]


def test_a_silence_is_broken_by_a_line_that_says_why(monkeypatch):
    lines, heard = [], threading.Event()

    class Listener(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("still"):
                lines.append(record.getMessage().split()[1])
                heard.set()

    monkeypatch.setattr(module, "_LONGEST_SILENCE", 0.05)
    monkeypatch.setattr(module, "logger", logger := logging.Logger("test"))
    logger.addHandler(Listener())
    with heartbeat():
        assert heard.wait(60)
    heard.clear()
    with compiling(), heartbeat():
        assert heard.wait(60)
    assert (lines[0], lines[-1]) == ("working", "compiling")

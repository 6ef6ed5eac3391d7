"""Progress of long work: a bar on a terminal, and otherwise lines on the `dist_escape` logger."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dist_escape.numerics.compile_notice import is_compiling

logger = logging.getLogger("dist_escape")

_SECONDS_BEFORE_BAR = 0.3
_SECONDS_BETWEEN_LINES = 2.0
_LONGEST_SILENCE = 3.5
# Work inside other work, such as the fits of a cross-validation, stays silent.
_outermost = threading.Lock()
_bar_is_shown = threading.Event()
_visible: list["Progress"] = []  # at most one


class Progress:
    """Counts the finished units of one piece of work."""

    def __init__(self, description: str, total: int | None, visible: bool) -> None:
        self._description, self._total, self._visible = description, total, visible
        self._done = 0
        self._started = time.monotonic()
        self._logged = self._started
        self._bar: Any = None
        self._lock = threading.Lock()

    def advance(self, units: int = 1, note: str = "") -> None:
        with self._lock:
            if not self._visible:
                return
            self._done += units
            now = time.monotonic()
            if sys.stderr is not None and sys.stderr.isatty():
                if now - self._started >= _SECONDS_BEFORE_BAR:
                    self._draw(note)
            elif now - self._logged >= _SECONDS_BETWEEN_LINES or (note and self._logged == self._started):
                # Quick work logs nothing, unless it has something to say.
                self._logged = now
                count = f"{self._done}/{self._total}" if self._total else str(self._done)
                logger.info("%s", f"{self._description} {count} {note}".rstrip())

    def _draw(self, note: str) -> None:
        if self._bar is None:
            from rich import console, progress

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[note]}", markup=False),
                console=console.Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._bar.add_task(self._description, total=self._total, note=note)
            self._bar.start()
            _bar_is_shown.set()
        self._bar.update(self._bar.task_ids[0], completed=self._done, note=note)

    def _close(self) -> None:
        with self._lock:
            self._visible = False
        if self._bar is not None:
            self._bar.stop()
            _bar_is_shown.clear()


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Progress]:
    """Report on a piece of work with `total` units."""
    visible = _outermost.acquire(blocking=False)
    work = Progress(description, total, visible)
    if visible:
        _visible.append(work)
    try:
        yield work
    finally:
        if visible:
            _visible.clear()
            work._close()
            _outermost.release()


def remark(note: str) -> None:
    """From inside a long unit of whatever work is being shown: say how far that unit has come."""
    for work in _visible[:]:
        work.advance(0, note)


@contextmanager
def heartbeat() -> Iterator[None]:
    """Log a line whenever a few seconds have passed without one. A bar has a running clock, and needs none."""
    started = last_heard = time.monotonic()
    finished = threading.Event()

    def hear(_: logging.LogRecord | None) -> bool:
        nonlocal last_heard
        last_heard = time.monotonic()
        return True

    def beat() -> None:
        while not finished.wait(_LONGEST_SILENCE / 10):
            if _bar_is_shown.is_set():
                hear(None)
            elif (now := time.monotonic()) - last_heard > _LONGEST_SILENCE:
                logger.info("still %s (%.0f s)", "compiling" if is_compiling() else "working", now - started)

    logger.addFilter(hear)
    (thread := threading.Thread(target=beat, name="dist-escape-heartbeat", daemon=True)).start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        logger.removeFilter(hear)

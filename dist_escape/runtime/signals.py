"""Time to save a checkpoint between SIGTERM or Ctrl-C and the end of the process."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from dist_escape.core.progress import logger
from dist_escape.errors import TransientError
from dist_escape.runtime.scheduler import current_client

if TYPE_CHECKING:
    from distributed import Client

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# After a signal, a cluster may be without workers for this long. A nanny replaces a dead one sooner.
_SECONDS_WITHOUT_WORKERS = 10.0
_POLL_SECONDS = 0.5


class Interrupt:
    """Remembers a signal until the work is at a point where it can stop."""

    def __init__(self) -> None:
        self.number: int | None = None
        self._had_ctrl_c = False
        self._is_stuck = False

    @property
    def requested(self) -> bool:
        return self.number is not None

    def raise_if_requested(self) -> None:
        """Stop as the signal asked: KeyboardInterrupt for Ctrl-C, exit status 143 for SIGTERM."""
        if self.number == signal.SIGINT:
            raise KeyboardInterrupt
        if self.number is not None:
            raise SystemExit(128 + self.number)

    def _receive(self, number: int, _frame: object) -> None:
        if self._is_stuck:
            self._is_stuck = False  # what follows is tidying up
            self.raise_if_requested()
        # A second Ctrl-C does not wait. A second SIGTERM does: launchers often deliver one request twice,
        # to the process and to its group, and have SIGKILL for when their patience ends.
        if number == signal.SIGINT:
            if self._had_ctrl_c:
                raise KeyboardInterrupt
            self._had_ctrl_c = True
        self.number = self.number or number

    def _watch(self, client: "Client", ended: threading.Event, ending: threading.Lock) -> None:
        """Without workers, the point at which the work can stop never comes. Then the signal is sent again."""
        last_hope = time.monotonic()
        while time.monotonic() - last_hope < _SECONDS_WITHOUT_WORKERS:
            if ended.wait(_POLL_SECONDS):
                return
            if not self.requested or _has_workers(client):
                last_hope = time.monotonic()
        with ending:
            if self.number and not ended.is_set():
                logger.warning("stopped without any worker; the same call resumes from the last checkpoint")
                self._is_stuck = True
                _signal_main_thread(self.number)


def _has_workers(client: "Client") -> bool:
    with suppress(Exception):  # a scheduler that is lost or silent has none to offer
        return bool(client.sync(client.scheduler.ncores, callback_timeout=_SECONDS_WITHOUT_WORKERS))
    return False


def _signal_main_thread(number: int) -> None:
    if hasattr(signal, "pthread_kill"):  # which also wakes it from a wait
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)


@contextmanager
def deferred_interrupts(enabled: bool = True) -> Iterator[Interrupt]:
    """Hold back stop signals until the block asks for it, ends, or has no workers to get there."""
    interrupt = Interrupt()
    # Python lets only the main thread handle signals.
    handled = STOP_SIGNALS if enabled and threading.current_thread() is threading.main_thread() else ()
    previous = {
        number: signal.signal(number, interrupt._receive)
        for number in handled
        # A shell has its background jobs ignore the Ctrl-C that is meant for the foreground.
        if signal.getsignal(number) is not signal.SIG_IGN
    }
    ended, ending = threading.Event(), threading.Lock()
    if previous and (client := current_client()):
        threading.Thread(target=interrupt._watch, args=(client, ended, ending), daemon=True).start()
    try:
        yield interrupt
    except TransientError:
        # Whoever sent the signal is stopping the cluster too, and does not want the call to be tried again.
        interrupt.raise_if_requested()
        raise
    finally:
        try:
            with ending:
                ended.set()
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
    interrupt.raise_if_requested()

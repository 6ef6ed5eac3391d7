"""Time to save a checkpoint between SIGTERM or Ctrl-C and the end of the process."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupt:
    """Remembers a signal until the work is at a point where it can stop."""

    def __init__(self) -> None:
        self.number: int | None = None
        self._had_ctrl_c = False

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
        # A second Ctrl-C does not wait. A second SIGTERM does: launchers often deliver one request twice,
        # to the process and to its group, and have SIGKILL for when their patience ends.
        if number == signal.SIGINT:
            if self._had_ctrl_c:
                raise KeyboardInterrupt
            self._had_ctrl_c = True
        self.number = self.number or number


@contextmanager
def deferred_interrupts(enabled: bool = True) -> Iterator[Interrupt]:
    """Hold back stop signals until the block asks for it, or ends."""
    interrupt = Interrupt()
    # Python lets only the main thread handle signals.
    handled = STOP_SIGNALS if enabled and threading.current_thread() is threading.main_thread() else ()
    previous = {
        number: signal.signal(number, interrupt._receive)
        for number in handled
        # A shell has its background jobs ignore the Ctrl-C that is meant for the foreground.
        if signal.getsignal(number) is not signal.SIG_IGN
    }
    try:
        yield interrupt
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    interrupt.raise_if_requested()

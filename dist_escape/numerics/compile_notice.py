"""Tells the user that a wait is a one-time compile. It does not import numba, so the command line can ask at once."""

import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager

NOTICE = "Compiling for this processor. That happens once, and later runs use the result."

# Numba's lock lets only one thread compile at a time.
_depth, _has_told = 0, False


def is_compiling() -> bool:
    return _depth > 0


@contextmanager
def compiling() -> Iterator[None]:
    global _depth, _has_told
    if not _has_told:
        _has_told = True
        # A warning, because Python shows no lower level unless logging has been set up.
        logging.getLogger("dist_escape").warning(NOTICE)
    collects = gc.isenabled()
    # The compiler makes millions of small objects, which the collector would scan again and again.
    gc.disable()
    _depth += 1
    try:
        yield
    finally:
        _depth -= 1
        if collects:
            if not gc.get_freeze_count():
                # Most of them stay. This files them as old without a scan.
                gc.freeze()
                gc.unfreeze()
            gc.enable()

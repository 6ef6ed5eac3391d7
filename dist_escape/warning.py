"""Warnings that a reading was a guess, and remedies that suit the place where a message is raised."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dist_escape.errors import InputError

_PACKAGE = os.path.dirname(__file__) + os.sep
_NAMES_AN_OPTION = re.compile(r"\w=\S* \(--")
_detour = ContextVar("detour", default="")


def warn(message: str) -> None:
    """A UserWarning, attributed to the line of the user's program that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_with_detour(message), UserWarning, stacklevel=level)


@contextmanager
def options_are_elsewhere(detour: str) -> Iterator[None]:
    """For a method that takes no reading options: add `detour` to each message that names one."""
    token = _detour.set(detour)
    try:
        yield
    except InputError as error:
        error.args = (_with_detour(str(error)),)
        raise
    finally:
        _detour.reset(token)


def _with_detour(message: str) -> str:
    detour = _detour.get()
    return f"{message} {detour}" if detour not in message and _NAMES_AN_OPTION.search(message) else message

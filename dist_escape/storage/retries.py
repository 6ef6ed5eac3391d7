"""Which failures of a file system pass by themselves, and waiting for them to do so."""

import errno
import ftplib
import os
import socket
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from dist_escape.core.progress import logger
from dist_escape.errors import InputError

T = TypeVar("T")

_DEFAULT_SECONDS = "45"
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 5.0
_PASSING_STATUSES = {408, 425, 429, 500, 502, 503, 504}
_NETWORK_ERRNOS = {errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH}
_PASSING_ERRNOS = {errno.EAGAIN, errno.EBUSY, errno.ESTALE, *_NETWORK_ERRNOS}
# Of aiohttp and botocore, which need not be installed.
_PASSING_CLASSES = {"ClientConnectionError", "ClientPayloadError", "ConnectionError", "HTTPClientError"}
_enabled = ContextVar("retries", default=True)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """`error` and what led to it. fsspec reports many failures as a missing file, caused by the real one."""
    while error is not None:
        yield error
        error = error.__cause__


def http_status(error: BaseException) -> int | None:
    """What the server answered, if the failure came from one."""
    for cause in causes(error):
        response = getattr(cause, "response", None)
        if isinstance(response, dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if isinstance(status := getattr(cause, "status", None), int):
            return status
    return None


def is_passing(error: BaseException) -> bool:
    """Whether the same operation may succeed a little later."""
    if status := http_status(error):
        return status in _PASSING_STATUSES
    chain = list(causes(error))
    if any(isinstance(cause, InputError) or _is_wrong_address(cause) for cause in chain):
        return False
    return any(
        isinstance(cause, TimeoutError | ftplib.error_temp | socket.gaierror)
        or getattr(cause, "errno", None) in _PASSING_ERRNOS
        or any(kind.__name__ in _PASSING_CLASSES for kind in type(cause).__mro__)
        for cause in chain
    )


def _is_wrong_address(error: BaseException) -> bool:
    unknown_name = isinstance(error, socket.gaierror) and error.errno != socket.EAI_AGAIN
    return unknown_name or isinstance(error, ssl.SSLCertVerificationError)


def retrying(operation: Callable[[], T], place: str) -> T:
    """`operation()`, tried again after each passing failure until the time for that is over."""
    pause, deadline = _FIRST_PAUSE, None
    while True:
        try:
            return operation()
        except Exception as error:
            if not (_enabled.get() and is_passing(error)):
                raise
            if deadline is None:
                deadline = time.monotonic() + patience()
                logger.warning("%s is out of reach. Trying again for %g s.", place, patience())
            if time.monotonic() >= deadline:
                raise
        time.sleep(max(0, min(pause, deadline - time.monotonic())))
        pause = min(2 * pause, _LONGEST_PAUSE)


@contextmanager
def without_retries() -> Iterator[None]:
    """For tidying up, which is not worth a second wait."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)


def patience() -> float:
    """For how many seconds a passing fault is waited out."""
    seconds = os.environ.get("DIST_ESCAPE_RETRY_SECONDS") or _DEFAULT_SECONDS
    if not seconds.replace(".", "", 1).isdecimal():
        raise InputError(f"DIST_ESCAPE_RETRY_SECONDS must be a number of seconds, not {seconds!r}.")
    return float(seconds)

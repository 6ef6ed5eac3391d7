"""The errors that users can act on. Each message names the cause and the remedy."""

from functools import cache
from typing import Any


class InputError(ValueError):
    """An argument, a file or a value in it cannot be used."""


class StoreError(InputError):
    """A store, model or checkpoint is missing, damaged, foreign or in the way."""


class WriteConflict(StoreError):
    """Another write came first, or at the same time."""


class ResourceError(InputError):
    """The work cannot run on these workers: too little memory, or another version."""


class TransientError(Exception):
    """A fault outside the call, such as an outage, outlasted the retries. The same call may succeed later."""


class StorageError(StoreError, OSError):
    """A file system refused an operation."""


class StorageOutage(TransientError, StorageError):
    """A file system is out of reach, or full."""


class ClusterOutage(TransientError, ResourceError):
    """The scheduler or its workers did not come in time, or were lost."""


class OutOfSightError(StoreError):
    """A worker does not see the files that the driver sees."""


# What the user named cannot be used. Any other failure of the system may pass.
_WRONG_PATH = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError, PermissionError)


def may_pass(error: BaseException) -> bool:
    """Whether the same call may succeed later."""
    if isinstance(error, TransientError):
        return True
    return isinstance(error, OSError) and not isinstance(error, (InputError, *_WRONG_PATH))


def as_transient(error: Exception, message: str) -> TransientError:
    """Another library's `error` as a `TransientError`. It keeps its class too, for programs that catch that."""
    kind: Any = type(error)
    copy = kind.__new__(_transient_kind(kind), *error.args)
    vars(copy).update(vars(error), _original=error, _message=message)
    copy.args = error.args
    for name in ("errno", "strerror", "filename") if isinstance(error, OSError) else ():
        setattr(copy, name, getattr(error, name))
    return copy


@cache
def _transient_kind(kind: type[Exception]) -> type[Exception]:
    members = {
        "__module__": __name__,
        "__str__": lambda error: error._message,
        "__reduce__": lambda error: (as_transient, (error._original, error._message)),
    }
    return type(f"Transient{kind.__name__}", (TransientError, kind), members)

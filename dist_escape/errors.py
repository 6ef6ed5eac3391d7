"""The errors that users can act on. Each message names the cause and the remedy."""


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
    """The scheduler or its workers did not come in time."""


class OutOfSightError(StoreError):
    """A worker does not see the files that the driver sees."""

"""The errors that users can mend. Each message names the cause and the remedy."""


class InputError(ValueError):
    """An argument, a file or a value in it cannot be used."""


class StoreError(InputError):
    """A store, model or checkpoint is missing, damaged, foreign or in the way."""


class ResourceError(InputError):
    """The work cannot run on these workers: too little memory, or another version."""

"""The exceptions and warnings that distflex raises on purpose, always on every rank."""


class InputError(ValueError):
    """A job, file or argument is wrong. The message names it, the cause and the remedy."""


class StorageError(OSError):
    """A checkpoint or result could not be written. Earlier ones are still whole."""


class ResultWarning(UserWarning):
    """The run finished, but its answer may be wrong. The message says why, and what to change."""

"""The exceptions that distflex raises on purpose. Each is raised on every rank."""


class InputError(ValueError):
    """A job, file or argument is wrong. The message names it, the cause and the remedy."""


class StorageError(OSError):
    """A checkpoint or result could not be written. Earlier ones are still whole."""

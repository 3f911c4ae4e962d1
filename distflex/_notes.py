"""Notes are the sentences that a run adds to its summary. Some of them are warnings."""

from collections.abc import Iterable


class WarningNote(str):
    """A note which says that the answer may be wrong. A right job on ordinary files has none.

    It goes into the same lists as other notes. Wrap the finished sentence, since joining or
    formatting strings gives a plain string again.
    """


def warnings_among(notes: Iterable[str]) -> list[str]:
    """The warnings, each once, in their order."""
    return list(dict.fromkeys(str(note) for note in notes if isinstance(note, WarningNote)))

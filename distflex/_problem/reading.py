"""What every reader of a job's inputs needs, in one object."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files import InputFiles, LabelledArray, expand
from .._files.ledger import account_of, merge_ledgers, notes_of
from .._grid.gases import Gas
from .._job.job import Job
from .._parallel.team import Team
from .gas import gas_of


class Reading:
    """The reading of one job by a team. Creating it is collective.

    A note that arises on every rank goes into `notes`. One about a file that only some ranks open
    goes to that file (`Dataset.note` and `Dataset.warn`), and reaches `notes` through `settle`.
    """

    def __init__(
        self,
        job: Job,
        team: Team,
        pause: Callable[[], None] = lambda: None,
        show: Callable[[str], None] = lambda progress: None,
    ) -> None:
        self.job = job
        self.team = team
        self._pause = pause
        self._show = show
        self.notes: list[str] = []
        self.account: list[str] = []  # what of each file was not used
        self.masks: dict[str, Any] = {}  # the maps of regions that have been read, by file
        rules = job.file_rules()
        folders = [job.base, Path.cwd(), job.input_folder()] if rules else []
        self.files = InputFiles(rules, folders, job.input_files())
        unmatched = team.first(self.files.unmatched_patterns) if rules else []
        if unmatched:
            names = ", ".join(sorted({Path(spec).name for spec in job.input_files()})[:10])
            raise job.error(
                f'[files."{unmatched[0]}"] matches no input of the job. Correct the pattern, or '
                f"remove the table. The inputs are {names or 'none'}."
            )

    def pause(self, progress: str = "reading the inputs") -> None:
        """Long work calls this collectively now and then. It may raise."""
        self._show(progress)
        self._pause()

    @cached_property
    def gas(self) -> Gas:
        return gas_of(self.job)

    def array(self, value: Any, key: str, **wanted: Any) -> LabelledArray:
        """Open a key's value, with what `keep` drops taken out. `wanted` is as for `InputFiles`."""
        array = self.files.array(value, key, **wanted)
        try:
            array.apply_keep()
        except BaseException:
            array.file.close()
            raise
        return array

    def settle(self) -> None:
        """Join the ranks' accounts of the files, and add the notes on them. Collective."""
        ledger = self.team.fold(self.files.ledger, merge_ledgers)
        self.account = account_of(ledger)
        self.notes += [note for note in notes_of(ledger) if note not in self.notes]


def files_of(value: str | Sequence[str], key: str) -> list[str]:
    """The "FILE" or "FILE:NAME" of each file that a key's patterns match."""
    specs = []
    for pattern in [value] if isinstance(value, str) else value:
        found = expand(pattern)
        if not found:
            raise InputError(
                f"{key}: no file matches {pattern}. Paths are relative to the job file, or to "
                "inputs.directory."
            )
        specs += found
    return list(dict.fromkeys(specs))


def title_of(array: LabelledArray, value: Any, key: str) -> str:
    """What messages call a key's array."""
    return f"{key} ({array.name})" if isinstance(value, str) else key


def counted(count: int, noun: str) -> str:
    """Such as "1 field" or "1,200 fields"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"

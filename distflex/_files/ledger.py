"""The account of each file: what it holds, what of that was used, and what is in doubt.

One key may use a column that another leaves alone, and each rank opens different files. So readers
only make entries here, and the verdict waits until all the inputs have been read.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from .._notes import WarningNote
from .names import listing, natural_key
from .rules import job_lines

# The account shows at most this many of a file's unused names.
_MOST_LISTED = 100


@dataclass
class FileRecord:
    path: str
    pattern: str  # which stands for the file in [files]
    names: list[str] = field(default_factory=list)  # of its variables or columns
    used: set[str] = field(default_factory=set)
    # For some names, why the answer may be wrong if they are never used.
    doubts: dict[str, str] = field(default_factory=dict)
    # The same for a reason that several names share, which gets one warning.
    shared_doubts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # for the account

    @property
    def unused(self) -> tuple[str, ...]:
        return tuple(name for name in dict.fromkeys(self.names) if name not in self.used)


Ledger = dict[str, FileRecord]


def merge_ledgers(ours: Ledger, theirs: Ledger) -> Ledger:
    """Join the entries of two ranks. The first ledger is changed."""
    for path, record in theirs.items():
        own = ours.setdefault(path, record)
        if own is not record:
            own.names = own.names or record.names
            own.used |= record.used
            own.doubts |= record.doubts
            own.shared_doubts |= record.shared_doubts
            own.notes += record.notes
            own.remarks += record.remarks
    return ours


def account_of(ledger: Ledger) -> list[str]:
    """A line for each set of files that leave the same names unused, and the readers' remarks."""
    alike: dict[tuple[str, tuple[str, ...]], list[FileRecord]] = defaultdict(list)
    remarks = []
    for record in _in_order(ledger):
        name = Path(record.path).name
        remarks += [f"{name}: {remark}" for remark in sorted(set(record.remarks))]
        if record.unused:
            alike[record.pattern, record.unused].append(record)
    lines = []
    for (_, unused), records in alike.items():
        listed = ", ".join(unused[:_MOST_LISTED])
        if len(unused) > _MOST_LISTED:
            listed += f" and {len(unused) - _MOST_LISTED} more"
        files = and_more(Path(records[0].path).name, len(records))
        lines.append(f"not used in {files}: {listed}")
    return remarks + lines


def notes_of(ledger: Ledger) -> list[str]:
    """The readers' notes, and a warning for each doubtful name that nothing used."""
    notes: list[str] = []
    doubted: dict[tuple[str, str], list[FileRecord]] = defaultdict(list)
    for record in _in_order(ledger):
        notes += sorted(set(record.notes))
        for name in record.unused:
            if name in record.doubts:
                doubted[record.pattern, name].append(record)
    for (_, name), records in doubted.items():
        files = and_more(records[0].path, len(records))
        notes.append(WarningNote(f"In {files}, {name!r} was not used. {records[0].doubts[name]}"))
    return notes + _shared_warnings(ledger)


def _shared_warnings(ledger: Ledger) -> list[str]:
    """One for each pattern, from the first of its files that has such doubts."""
    warnings: dict[str, str] = {}
    for record in _in_order(ledger):
        names = [name for name in record.unused if name in record.shared_doubts]
        if names and record.pattern not in warnings:
            reason = record.shared_doubts[names[0]]
            warnings[record.pattern] = WarningNote(
                f"In {record.path}, nothing used {listing(names)}. {reason} If that is meant, "
                f"add to the job:{job_lines(record.pattern, ignore=names)}"
            )
    return list(warnings.values())


def and_more(first: str, count: int) -> str:
    """The first of `count` files, as a message names them all."""
    return first if count == 1 else f"{first} and {count - 1:,} more"


def _in_order(ledger: Ledger) -> Iterable[FileRecord]:
    """An order that does not depend on which rank opened which file."""
    return (ledger[path] for path in sorted(ledger, key=natural_key))

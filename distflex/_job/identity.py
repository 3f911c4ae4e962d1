"""What a run remembers of its job, so that a resumed run can tell what has changed.

The *identity* is all that decides the iterates, by job key. A resumed run must match it. The
*questions* are all else that decides the results. If they change, the results are worked out again.

The parts of a problem enter what they have read or worked out, such as an array's fingerprint. The
schema supplies the rest, so no key can be left out.
"""

import math
from collections.abc import Mapping
from typing import Any

from .job import Job, plain
from .keys import NAME, Key, Resume
from .paths import KeyPath


def complete_identity(job: Job, entries: Mapping[str, Any]) -> dict[str, Any]:
    """The parts' `entries`, with the value of every other key that a resumed run must match.

    A key at its default has no entry, so a run that is older than the key still matches.
    """
    identity = dict(entries)
    for path, row in job.rows():
        key = ".".join(path)
        if row.resume not in (Resume.MATCH, Resume.INHERIT) or key in entries:
            continue
        if row.through is not None:
            _require_entry(entries, path, row)
        elif job[key] != row.default:
            identity[key] = plain(job[key])
    return identity


def complete_questions(job: Job, entries: Mapping[str, Any]) -> dict[str, Any]:
    """The parts' `entries`, with the value of every other key that may bear on the results.

    That includes a key which the identity holds only `through` its effect on the iterates: the
    length of a step may have none, and still dates the totals.
    """
    questions = dict(entries)
    for path, row in job.rows():
        key = ".".join(path)
        is_in_identity = row.resume is not Resume.RECOMPUTE and row.through is None
        if row.resume is Resume.FREE or is_in_identity or key in entries:
            continue
        if job.is_literal(key):
            value = plain(job[key])
            # A bound may be infinite, which JSON cannot hold as a number.
            questions[key] = str(value) if value in (-math.inf, math.inf) else value
        elif row.resume is Resume.RECOMPUTE:
            _require_entry(entries, path, row)
    return questions


def _require_entry(entries: Mapping[str, Any], path: KeyPath, row: Key) -> None:
    entry = row.through or ""
    is_entered = entry in entries or entry.replace(NAME, path[1]) in entries
    assert is_entered, f"nothing enters {row.through}, which stands for {'.'.join(path)}"

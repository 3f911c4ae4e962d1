"""A run's identity: all that decides its iterates, by job key. A resumed run must match it.

The parts of a problem enter what they have read or worked out, such as an array's fingerprint. The
schema supplies the rest, so no key can be left out.
"""

from collections.abc import Mapping
from typing import Any

from .job import Job, plain
from .keys import NAME, Resume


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
            names = {row.through, row.through.replace(NAME, path[1])}
            assert names & entries.keys(), f"the identity has no {row.through}, for {key}"
        elif job[key] != row.default:
            identity[key] = plain(job[key])
    return identity

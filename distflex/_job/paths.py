"""From a dotted key to its path, in which a user's name is one part even if it holds dots.

So `files.site_*.csv.zone` has the path ("files", "site_*.csv", "zone"), and the schema lists it as
`files.NAME.zone`.
"""

import re
from collections.abc import Sequence

from .keys import NAME
from .schema import KEYS, NAMED_TABLES, TABLES

KeyPath = tuple[str, ...]

# A part of a dotted key: text in either kind of quotes, as in TOML, or else all up to the next dot.
_PART = re.compile(r"""(?:^|\.)(?:"([^"]*)"(?=\.|$)|'([^']*)'(?=\.|$)|([^.]*))""")


def split_key(key: str) -> KeyPath:
    return tuple("".join(groups) for groups in _PART.findall(key))


def find_path(parts: Sequence[str], is_table: bool = False) -> KeyPath:
    """Join the parts of a user's name. The name is the shortest that a known key follows."""
    if parts[0] not in NAMED_TABLES or len(parts) <= 2:
        return tuple(parts)
    for end in range(2, len(parts)):
        path = _with_name(parts, end)
        if listed(path) in KEYS or listed(path) in TABLES or owner_of_entry(path):
            return path
    if is_table:
        return _with_name(parts, len(parts))
    return _with_name(parts, len(parts) - 1)  # The last part is a key that is not known.


def listed(path: KeyPath) -> str:
    """The key as the schema lists it."""
    if path[0] in NAMED_TABLES and len(path) > 1:
        return ".".join((path[0], NAME, *path[2:]))
    return ".".join(path)


def owner_of_entry(path: KeyPath) -> KeyPath | None:
    """The key whose table of entries holds this path, as `smooth.mean` holds `smooth.mean.fire`."""
    for end in range(1, len(path)):
        row = KEYS.get(listed(path[:end]))
        if row is not None and row.has_entries:
            return path[:end]
    return None


def _with_name(parts: Sequence[str], end: int) -> KeyPath:
    return (parts[0], ".".join(parts[1:end]), *parts[end:])

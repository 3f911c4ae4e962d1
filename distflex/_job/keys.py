"""What a row of the schema says of a key: its parser, its default and its rule for a resume."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

from .values import Parser

# In a key of the schema, this stands for a name that the user chooses, as in `sites.NAME.sigma`.
NAME = "NAME"


class Resume(Enum):
    """What --resume does if a key has changed since the run began."""

    # The key decides the iterates, so the resume is refused.
    MATCH = "match"
    # The same, but a job that leaves the key out takes the earlier run's value. This is for a
    # default that is computed, and that a later release may compute differently.
    INHERIT = "inherit"
    # The key changes only the results. They are worked out again, without iterating.
    RECOMPUTE = "recompute"
    # The key limits the run, or says where things are. It may change at any time.
    FREE = "free"


@dataclass(frozen=True)
class Key:
    parse: Parser
    resume: Resume
    # What `job.get(key)` gives if the job leaves the key out. A default that depends on the problem
    # is None here, and is passed to `job.get` instead.
    default: Any = None
    # A resume compares the key's own value, unless this names the entry of the run's identity that
    # stands for it. A key that may name a file needs one, since the content counts, not the name.
    through: str | None = None
    # Whether `fit.parameters` may list the key.
    can_fit: bool = False
    # Whether the value may be a table of the user's own entries, which can be set one at a time.
    has_entries: bool = False

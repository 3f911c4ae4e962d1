"""The files that `model.strips` names, in order."""

import itertools
import re
from datetime import datetime
from pathlib import Path

from .._errors import InputError
from .._files import expand, natural_key, split_spec

_DATES = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def list_strips(spec: str) -> list[str]:
    """Expand an absolute "PATTERN" or "PATTERN:NAME" into one array for each time step."""
    specs = expand(spec)
    if not specs:
        raise InputError(
            f"model.strips: no file matches {spec}. Paths are relative to the job file, or to "
            "inputs.directory."
        )
    _check_numbering([str(split_spec(one, Path())[0]) for one in specs], spec)
    return specs


def _check_numbering(paths: list[str], pattern: str) -> None:
    if len(paths) == 1:
        return
    parts = [natural_key(path) for path in paths]
    stray = next(
        (p for p, own in zip(paths, parts, strict=True) if own[::2] != parts[0][::2]), None
    )
    if stray is not None:
        raise InputError(
            f"model.strips: {pattern} matches both {paths[0]} and {stray}, which differ in more "
            "than a number. Narrow the pattern, or move the stray file."
        )
    times = _times(paths)
    varying = [i for i in range(1, len(parts[0]), 2) if len({own[i] for own in parts}) > 1]
    if times is None and len(varying) > 1:
        raise InputError(
            f"model.strips: more than one number varies in the names that {pattern} matches, so "
            "their order is unclear. Number the files by step, or name them by date."
        )
    numbers = times or [int(own[varying[0]]) if varying else 0 for own in parts]
    gaps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    stride = 1 if times is None else min(gaps)
    for (earlier, later), gap, number in zip(
        itertools.pairwise(paths), gaps, numbers, strict=False
    ):
        if gap == 0:
            raise InputError(f"model.strips: {earlier} and {later} are the same step. Remove one.")
        if gap != stride:
            missing = f"number {number + 1}" if times is None else "a step"
            raise InputError(
                f"model.strips: there is a gap in the numbering: {missing} is missing between "
                f"{earlier} and {later}. Add it; a step that nothing sees needs a matrix of zeros."
            )


def _times(paths: list[str]) -> list[int] | None:
    """Seconds since 1900, if every name holds a date."""
    stamps = [re.search(r"(?:19|20)[0-9]{2}(?:[-_T:x]?[0-9]{2}){2,5}", Path(p).name) for p in paths]
    try:
        digits = [re.sub("[^0-9]", "", stamp[0] if stamp else "") for stamp in stamps]
        dates = [datetime.strptime(stamp, _DATES[len(stamp)]) for stamp in digits]
    except (KeyError, ValueError):
        return None
    seconds = [int((date - datetime(1900, 1, 1)).total_seconds()) for date in dates]
    return seconds if len(set(seconds)) > 1 else None

"""The files that `model.strips` names, in order."""

import itertools
import re
from datetime import datetime
from pathlib import Path

from .._errors import InputError
from .._files import expand, natural_key, split_spec

# A year, and then two to five pairs of digits, each of which may follow a separator.
_DATE_IN_NAME = re.compile(r"(?:19|20)[0-9]{2}(?:[-_T:x]?[0-9]{2}){2,5}")
# The format of a date, by its number of digits.
_DATE_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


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
    """The names must count the steps, by number or by date, with none missing or repeated."""
    if len(paths) == 1:
        return
    _refuse_strays(paths, pattern)
    times = _times_in_names(paths)
    if times is None:
        numbers = _numbers_in_names(paths, pattern)
        stride = 1
    else:
        numbers = times
        stride = min(later - earlier for earlier, later in itertools.pairwise(times))

    for place, (earlier, later) in enumerate(itertools.pairwise(paths)):
        gap = numbers[place + 1] - numbers[place]
        if gap == 0:
            raise InputError(f"model.strips: {earlier} and {later} are the same step. Remove one.")
        if gap != stride:
            missing = f"number {numbers[place] + 1}" if times is None else "a step"
            raise InputError(
                f"model.strips: there is a gap in the numbering: {missing} is missing between "
                f"{earlier} and {later}. Add it; a step that nothing sees needs a matrix of zeros."
            )


def _refuse_strays(paths: list[str], pattern: str) -> None:
    texts = [natural_key(path)[0::2] for path in paths]  # each name without its numbers
    for path, text in zip(paths, texts, strict=True):
        if text != texts[0]:
            raise InputError(
                f"model.strips: {pattern} matches both {paths[0]} and {path}, which differ in more "
                "than a number. Narrow the pattern, or move the stray file."
            )


def _numbers_in_names(paths: list[str], pattern: str) -> list[int]:
    """For each name, the one number in it that is not the same in all."""
    numbers_by_name = [natural_key(path)[1::2] for path in paths]
    numbers_by_place = zip(*numbers_by_name, strict=True)
    varying = [numbers for numbers in numbers_by_place if len(set(numbers)) > 1]
    if len(varying) > 1:
        raise InputError(
            f"model.strips: more than one number varies in the names that {pattern} matches, so "
            "their order is unclear. Number the files by step, or name them by date."
        )
    if not varying:
        return [0] * len(paths)  # They differ only in leading zeros, as H_1 and H_01 do.
    return [int(number) for number in varying[0]]


def _times_in_names(paths: list[str]) -> list[int] | None:
    """Seconds since 1900, if every name holds a date and the dates are not all the same."""
    seconds = []
    for path in paths:
        stamp = _DATE_IN_NAME.search(Path(path).name)
        if stamp is None:
            return None
        digits = re.sub("[^0-9]", "", stamp[0])
        try:
            date = datetime.strptime(digits, _DATE_FORMATS[len(digits)])
        except ValueError:
            return None
        seconds.append(int((date - datetime(1900, 1, 1)).total_seconds()))
    return seconds if len(set(seconds)) > 1 else None

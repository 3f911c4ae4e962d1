"""Parsing a job file's TOML, with a remedy for the usual mistakes."""

import re
import tomllib
from pathlib import Path
from typing import Any

from .._errors import InputError

# Word processors and web pages put no-break spaces at the ends of lines and around "=".
_ODD_SPACES = re.compile(r"(?m)(^|(?<==))[ \xa0]+|[ \xa0]+(?==|$)")
_LONGEST_QUOTE = 80


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(_ODD_SPACES.sub(" ", text))
    except (ValueError, RecursionError) as error:
        line = _faulty_line(text, str(error))
        where = f" in: {line[:_LONGEST_QUOTE]}" if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{where}. {_remedy(line)}") from None


def parse_value(text: str) -> Any:
    """A value as TOML reads it, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def _faulty_line(text: str, complaint: str) -> str:
    number = re.search(r"line (\d+)", complaint)
    if number is None:
        return ""
    return text.split("\n")[int(number[1]) - 1].strip()


def _remedy(line: str) -> str:
    if "\\" in line:
        return "Write paths with / or in 'single quotes'."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write numbers with a decimal point."
    return 'Write key = value, with text in "straight quotes".'

"""Split a text table into rows of cells: find its comments and its delimiter."""

import csv
import re
from dataclasses import dataclass

from ..faults import Unusable
from ..names import KNOWN_NAMES, column_key
from ..numerals import is_missing, is_number, is_word

SPACES = " "
"""The delimiter that stands for any run of white space."""

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_REMARK = re.compile(r"((?:^|[,;\s])[-+−]?[\d.]+(?:[eEdD][-+]?\d+)?)\s+[#%!]\s[^\"]*$")
_DECIMAL = re.compile(r"[-+−]?\d+,\d+(?:[eEdD][-+−]?\d+)?")
_WORD = re.compile(
    r'"((?:[^"]|"")*)"(?!\S)'  # quoted
    r"|(\d{4}-\d\d-\d\d \d\d?:\d\d\S*"  # a date with its time
    r"|\S+(?: (?:\([^)]*\)|\[[^]]*\])(?!\S))?)"  # a word, perhaps with units
)
_DATE_AND_TIME = re.compile(r"[^,;|]*\bdate\w* +(time|hour)[^,;|]*", re.IGNORECASE)
# The delimiter is guessed from so many lines at each end.
_SAMPLE = 200
# A header is looked for among the first so many lines.
_MOST_TITLES = 10

Lines = list[tuple[int, str]]  # each with its number in the file


@dataclass(frozen=True)
class Row:
    """The trimmed cells of a line."""

    line: int
    cells: list[str]

    @property
    def used(self) -> int:
        """The number of cells, without the empty ones at the end."""
        count = len(self.cells)
        while count and not self.cells[count - 1]:
            count -= 1
        return count


@dataclass(frozen=True)
class Sheet:
    """A file's rows without comments and empty rows, and the last comment above them."""

    rows: list[Row]
    delimiter: str | None
    comment: list[str]


def split_text(text: str, declared: str | None = None) -> Sheet:
    """Split a table. Its delimiter is None if it has one column."""
    lines, comments, stated = _sort_lines(text)
    if not lines:
        raise Unusable("has no rows of data; copy or write the file again")
    comment = next((words for number, words in comments[::-1] if number < lines[0][0]), "")
    if any(map(_DATE_AND_TIME.fullmatch, [comment, *(line for _, line in lines[:_MOST_TITLES])])):
        # A date and its time are one cell, unless the header names both. Two spaces part them.
        lines = [(n, re.sub(r"(?<=-\d\d) (?=\d\d?:)", "  ", line)) for n, line in lines]
    delimiter = stated or declared or _delimiter([line for _, line in lines], comment)
    rows = [Row(number, _split(line, delimiter)) for number, line in lines]
    # Titles may stand above a comment that names the columns.
    for number, words in comments if delimiter not in (None, SPACES) else ():
        titles = [row for row in rows[:_MOST_TITLES] if row.line < number]
        names_columns = len(words.rstrip(delimiter).split(delimiter)) >= rows[-1].used > 2
        if titles and len(titles) < len(rows) and names_columns and all(map(_is_title, titles)):
            rows = rows[len(titles) :]
            comment = words
    return Sheet(rows, delimiter, _split(comment, delimiter))


def _sort_lines(text: str) -> tuple[Lines, Lines, str | None]:
    """The lines of cells, the comments near the top, and any delimiter that the text declares."""
    lines: Lines = []
    comments: Lines = []
    declared = None
    is_in_quotes = False
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip()
        declaration = None if lines else _DECLARATION.fullmatch(line.strip(" "))
        if is_in_quotes:  # A quoted cell goes on in this line.
            lines[-1] = (lines[-1][0], f"{lines[-1][1]}\n{line}")
            is_in_quotes = line.count('"') % 2 == 0
        elif declaration:
            declared = declaration[1]
        elif _is_comment(bare):
            words = re.sub(r"^[#%!/\s]+(data_fields:)?", "", bare)
            if words and len(lines) < _MOST_TITLES:
                comments.append((number, words))
        elif bare.strip(",; \t") and not re.fullmatch(r'""([,;\t]"")+', bare):
            lines.append((number, _REMARK.sub(r"\1", line) if re.search("[#%!]", line) else line))
            is_in_quotes = line.count('"') % 2 == 1 and bool(re.search(r'(^|[,;\t]) *"', line))
    if is_in_quotes:
        raise Unusable(f"has a quote in line {lines[-1][0]} that is never closed; close it")
    return lines, comments, declared


def _is_title(row: Row) -> bool:
    return row.used <= 2 and all(map(is_word, row.cells[: row.used]))


def _is_comment(line: str) -> bool:
    if not line.startswith(("#", "%", "!", "//", "```")):
        return False
    return not is_missing(re.split(r"[,;|\s]", line, maxsplit=1)[0])  # #N/A is a value


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = line.strip()
        return [line[1:-1].replace('""', '"').strip() if re.fullmatch(r'(?s)".*"', line) else line]
    if delimiter == SPACES:
        if not re.search(r'["(\[:]', line):
            return line.split()
        return [word or inner.replace('""', '"').strip() for inner, word in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise Unusable(f"has unpaired quotes in {line[:60]!r}; pair them") from None
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str], comment: str) -> str | None:
    if len(lines) > 2 * _SAMPLE:
        lines = lines[:_SAMPLE] + lines[-_SAMPLE:]
    revealed = _delimiter_of_header(lines)
    if revealed:
        return revealed
    start = _first_data_line(lines)
    above = lines[start - 1] if start else ""
    data = [_QUOTED.sub("x", line) for line in lines[start:]]
    for delimiter in ";\t|":
        # A tab that only pads a line, or follows a comma, separates nothing.
        if delimiter == "\t" and not any(
            re.search(r"[^,\s] *\t\s*\S", line) for line in (above, *data)
        ):
            continue
        if 2 * sum(delimiter in line for line in data) > len(data):
            return delimiter
    if "," not in above and ", " not in data[-1] and _has_columns([above, *lines[start:]], SPACES):
        return SPACES
    if _commas_separate(data, _QUOTED.sub("x", above), comment):
        return ","
    return SPACES if _spaces_separate(lines[start:], above) else None


def _has_columns(lines: list[str], delimiter: str) -> bool:
    """Whether a delimiter gives all the lines the same number of cells, and more than one."""
    widths = {len(_split(line, delimiter)) for line in lines}
    return len(lines) > 1 and len(widths) == 1 and widths != {1} and widths != {0}


def _delimiter_of_header(lines: list[str]) -> str | None:
    """The delimiter that reveals a familiar name, such as "lat", above regular rows."""
    for delimiter in (*";\t|,", SPACES):
        for i, line in enumerate(lines[:_MOST_TITLES]):
            if delimiter not in line or line.count('"') % 2:
                continue
            keys = [column_key(cell) for cell in _split(line, delimiter) if cell]
            if len(keys) < 2 or column_key(line) in KNOWN_NAMES or any(map(is_number, keys)):
                continue
            if not KNOWN_NAMES.isdisjoint(keys) and _has_columns(lines[i:], delimiter):
                return delimiter
    return None


def _first_data_line(lines: list[str]) -> int:
    """Roughly where titles and header end: at the first line with numbers and few enough words."""

    def census(line: str) -> tuple[bool, int]:
        tokens = [token.strip('"') for token in re.split(r"[\s,;|]+", line[:2000])]
        return any(map(is_number, tokens)), sum(map(is_word, tokens))

    counts = [census(line) for line in lines]
    later = counts[len(counts) // 2 + (len(counts) > 2) :]
    most = max(words for _, words in later)
    if not any(numeric for numeric, _ in later):
        wordless = (i for i, (_, words) in enumerate(counts) if not words)
        return 0 if most else next(wordless, 0)
    for i, (numeric, words) in enumerate(counts):
        if (numeric or not words) and words <= most:
            return i
    return 0


def _commas_separate(data: list[str], above: str, comment: str) -> bool:
    """Tell commas between cells from commas within numbers."""
    with_comma = [line for line in data if "," in line]
    if not with_comma:
        return False
    tokens = [token for line in with_comma for token in line.split() if "," in token]
    if "," in above:
        # The line above could be a title. It is a header if it has as many commas as the data.
        if above.rstrip(", ").count(",") == with_comma[0].rstrip(", ").count(","):
            return True
    elif above and all(map(is_number, tokens)):
        return False
    if not all(_DECIMAL.fullmatch(token) for token in tokens):
        numeric = any(is_number(cell.strip()) for line in with_comma for cell in line.split(","))
        return numeric or 2 * len(with_comma) > len(data)
    if len(with_comma) < len(data) or any(len(line.split()) > 1 for line in data):
        return False
    if any(re.search(r",0\d|,\d+[eEdD]", token) for token in tokens):
        return False
    if comment.count(",") == 1:
        return True
    raise Unusable(
        f"is ambiguous: {tokens[0]!r} could be one number with a decimal comma, or two numbers; "
        "add a header line, or write decimal points"
    )


def _spaces_separate(data: list[str], above: str) -> bool:
    """Tell spaces between cells from spaces within the cells of one column."""
    rows = [_split(line, SPACES) for line in data]
    wide = [row for row in rows if len(row) > 1]
    if 2 * len(wide) < len(rows):
        return False
    header = _split(above, SPACES)
    if len(header) == 1 and all(is_number(line.strip()) for line in data):  # as in 1 883.7
        if all(" " in line.strip() for line in data):
            raise Unusable(
                f"is ambiguous: {data[0].strip()!r} could be one number or several; "
                "remove the thousands separators, or begin the title with #"
            )
        return False
    if any(not any(map(is_word, row)) or sum(map(is_number, row)) > 1 for row in wide):
        return True
    if len(header) > 1:
        return any(len(row) == len(header) for row in wide)
    return any(is_number(row[-1]) and row[0][:1].isdigit() for row in wide)

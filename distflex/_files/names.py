"""Find the file and the variable or column that the user means."""

import difflib
import glob
import os
import re
import unicodedata
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from .._errors import InputError

LABEL_NAMES = {
    stem + ending
    for stem in ("region", "label", "name", "zone", "country", "group", "basin", "biome", "id")
    for ending in ("", "s", "_id", "_name", " id", " name")
}
KNOWN_NAMES = LABEL_NAMES | {"lat", "lon", "area", "time", "date", "value", "values", "sigma"}
"""Column names that mark a row as the header."""

_BRACKETED = re.compile(r"\s*(?:[(（](.*)[)）]|\[(.*)\]|\{(.*)\})$")
# Without brackets, only these are surely units and not part of a name, as in CH4_ppb or area_km2.
_BARE_UNITS = re.compile(
    r"(?:[ _]in[ _]|\s*[_ /,.-]\s*)(pp[mbt]v?|[nuµμp]?mol[/_ .]?(?:per_)?mol(?:-1)?)$"
    r"|(?<=area)[_ .](k?m\^?2|ha)$",
    re.IGNORECASE,
)
_ALIASES = {"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon"}


def split_spec(spec: str, base: Path) -> tuple[Path, str | None]:
    """Split "FILE" or "FILE:NAME". The longest FILE that exists wins, so both may hold colons."""
    if not spec.strip() or "\0" in spec:
        raise InputError(f"{spec!r} is not a file name; write FILE or FILE:NAME")
    colons = [i for i, letter in enumerate(spec) if letter == ":" and i > 0]
    for cut in [len(spec), *reversed(colons)]:
        for file in (spec[:cut], spec[:cut].strip().replace("\\", "/")):
            path = base / os.path.expanduser(file)
            if os.path.exists(path):
                return path, spec[cut + 1 :].strip() or None
    after_drive = [i for i in colons if not (i == 1 and spec[2:3] in ("\\", "/"))]
    cut = after_drive[-1] if after_drive else len(spec)
    return base / os.path.expanduser(spec[:cut]), spec[cut + 1 :].strip() or None


def expand(spec: str) -> list[str]:
    """The "FILE[:NAME]" that "PATTERN[:NAME]" matches, with numbers in the names rising."""
    pattern, colon, variable = spec.rpartition(":")
    if not colon or "*" in variable or _matches(spec):
        pattern = spec
        colon = ""
        variable = ""
    return [f"{path}{colon}{variable}" for path in sorted(_matches(pattern), key=natural_key)]


def _matches(pattern: str) -> list[str]:
    # Brackets in the names of files and folders that exist are not wildcards.
    path = Path(pattern.replace("\\", "/"))
    if os.path.isfile(path):
        return [str(path)]
    folder = next((parent for parent in path.parents if os.path.isdir(parent)), Path())
    names = glob.glob(str(path.relative_to(folder)), root_dir=folder)
    return [str(folder / name) for name in names]


def natural_key(path: str) -> list[int | str]:
    """A name's text and numbers in turn, so that H_2 sorts before H_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """A column's name without case, units or spelling: "Latitude (deg)" gives "lat"."""
    name = " ".join(unicodedata.normalize("NFKC", name).split()).casefold()
    name = _BRACKETED.sub("", name) or name
    name = _BARE_UNITS.sub("", name) or name
    return _ALIASES.get(name, name)


def column_units(name: str) -> str | None:
    """The units in a name such as "ch4 (ppb)" or "CH4_ppb"."""
    name = name.strip()
    bracketed = _BRACKETED.search(name)
    bare = _BARE_UNITS.search(_BRACKETED.sub("", name))
    if bare:
        units = (bare[1] or bare[2]).lower()
        return re.sub(r"mol[/_ .]?(per_)?mol(-1)?", "mol/mol", units)
    return bracketed and (bracketed[1] or bracketed[2] or bracketed[3])


def words_in(name: str) -> list[str]:
    """The words of a name in lower case, without its units: "QcFlag_2" gives qc, flag and 2."""
    name = unicodedata.normalize("NFKC", name).strip()
    name = _BARE_UNITS.sub("", _BRACKETED.sub("", name) or name) or name
    name = re.sub(r"(?<=[a-z0-9])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[A-Z]{2})", " ", name)
    return re.findall(r"[^\W_]+", name.casefold())


def listing(names: Sequence[str]) -> str:
    """Names for a message, shortened if there are very many."""
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return ", ".join(repr(name[:60]) for name in names[:30]) + more


def not_found(path: Path, noun: str, wanted: str, names: Sequence[str]) -> InputError:
    """The error for a wrong name, with the nearest right one."""
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(wanted.casefold(), folded, n=1, cutoff=0.5)
    hint = f"did you mean {folded[near[0]]!r}? It has" if near else "use one of"
    return InputError(f"{path} has no {noun} {wanted!r}; {hint} {listing(names)}")


@dataclass
class Request:
    """What to open."""

    path: Path
    variable: str | None
    labels: bool = False  # whether text is accepted
    # The numbers of rows or values that would suit, which settle whether a line is a header.
    sizes: tuple[int, ...] = ()
    is_matrix: bool = False  # whether a table of named columns stands for all of them
    files: ExitStack = field(default_factory=ExitStack)  # the handles, which are closed together
    # `choose` fills these in: all the arrays that the file names, and the one that is meant.
    others: list[str] = field(default_factory=list)
    chosen: str = ""

    @property
    def name(self) -> str:
        return f"{self.path}:{self.variable}" if self.variable else str(self.path)

    def choose(self, kinds: dict[str, str]) -> str:
        """Pick a variable. Each one's kind is "numbers", "text" or "other" (coordinates too)."""
        self.others = list(kinds)
        self.chosen = self._choose(kinds)
        return self.chosen

    def _choose(self, kinds: dict[str, str]) -> str:
        names = list(kinds)
        if not names:
            raise InputError(f"{self.path} holds no arrays; write the file again")
        if self.variable is not None:
            for spelling in (self.variable, self.variable.strip("/")):
                if spelling in kinds:
                    return spelling
            raise not_found(self.path, "variable", self.variable, names)
        wanted = ("numbers", "text") if self.labels else ("numbers",)
        names = [name for name in names if kinds[name] in wanted] or names
        if len(names) > 1:
            raise InputError(
                f"{self.path} holds several arrays ({listing(names)}); "
                f'name one, as in "{self.path.name}:{names[0]}"'
            )
        return names[0]

    def expect_unnamed(self, format_name: str) -> None:
        """Refuse a NAME for a format whose one array has none."""
        if self.variable is not None:
            raise InputError(
                f"{self.path} is a {format_name} file, whose array has no name; "
                f"leave out ':{self.variable}'"
            )

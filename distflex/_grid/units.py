"""Units of measure, as UDUNITS reads them, with the spellings that people use besides."""

import re
import unicodedata
from functools import cache
from typing import Any

from .._files import LabelledArray


def _word(pattern: str) -> str:
    """A pattern that matches only between characters that are not letters."""
    return rf"(?<![^\W\d])(?:{pattern})(?![^\W\d])"


# Each pattern is replaced in turn, to give text that UDUNITS reads as its writer meant it.
_SPELLINGS = (
    (r"−", "-"),
    (r"·", " "),
    (r"\^?\{(-?\d)\}", r"\1"),
    (r"(?i)\b(ppm|ppb|ppt)v?\b", lambda found: found[1].lower()),
    # UDUNITS' own year is the tropical one, and its "a" is an area.
    (_word("years?|yrs?|y|a"), "Julian_year"),
    (_word("hrs"), "hour"),
    # "molec" must be spelled out before it can be mistaken for moles of carbon.
    (r"(?<![^\W\d])(?:[Mm]olec(?:ules?|s)?|atoms?)\.?", "molecule "),
    # Inventories leave out the space before the area, as in "kgm-2s-1" and "gCm-2d-1".
    (r"(?<=[A-Z0-9gl])(?=[ck]?m\^?-2)", " "),
    # In "kg/m2 s", the time divides too.
    (r"/ ?([ck]?m\^?2) ?[ .*-]? ?(s|h|hr|hour|d|day|Julian_year)$", r"/\1/\2"),
    # To UDUNITS a ton is the US short ton, "kt" a knot, "mt" a kilogram and "gr" a grain.
    (r"(?i)\b(short|long)[ _]tons?\b", lambda found: f"{found[1].lower()}_ton"),
    (r"(?i)\bmetric[ _]ton(ne)?s?\b", "tonne"),
    (_word("[Tt]ons?|mt|MT|mtons?"), "tonne"),
    (_word("[kK][tT]|[kK]tons?|kilotons?"), "kilotonne"),
    (_word("Mtons?|megatons?|MMT"), "megatonne"),
    (_word("GT|Gtons?|gigatons?"), "gigatonne"),
    (_word("gr"), "gram"),
)

# Words with two usual meanings: the one that is taken, and the other with a spelling of it.
_AMBIGUOUS = (
    (_word("[Tt]ons?"), "a metric tonne", "a US short ton", "short_ton"),
    (_word("mt|MT|mtons?"), "a metric tonne", "a million tonnes", "Mt"),
)
# Old programs write everything in capitals. That is safe to undo unless a prefix such as M could
# be mega or milli.
_PLAIN_IN_CAPITALS = re.compile(
    r"(?=.*(M\^?-?2|MOL))(([UN]?MOL|[KUN]?G|[KC]?M|S|D|DAY|YR|YEAR|PP[MBT]V?)(?![A-Z])|[^A-Z])+"
)
_CO2_EQUIVALENTS = re.compile(r"(?i)co2[- _]?(eq|e\b)|(co2|dioxide)[ _]equiv")
_QUALIFIED_TON = re.compile(r"(?i)(metric|short|long)[ _]ton")


def factor(units: str, wanted: str) -> float | None:
    """What a value in `units` is multiplied by to be in `wanted`; None if it cannot be."""
    return product_factor(units, "1", wanted)


def product_factor(first: str, second: str, wanted: str) -> float | None:
    """The same for the product of two values."""
    if not all(text and is_known(text) for text in (first, second, wanted)):
        return None
    # UDUNITS would also convert a unit to its reciprocal, so ask whether the ratio is a number.
    ratio = _parsed(first) * _parsed(second) / _parsed(wanted)
    return float(ratio.convert(1.0, "1")) if ratio.is_dimensionless() else None


def is_monthly(units: str | None) -> bool:
    """Whether they speak of a month, which UDUNITS takes for a twelfth of a year."""
    return re.search(r"(?<![a-z])months?(?![a-z])", units or "") is not None


def is_known(units: str) -> bool:
    return _parsed(units) is not None


def respelled(units: str) -> str:
    """The same units in UDUNITS' spelling. The name of a substance is left in place."""
    text = unicodedata.normalize("NFKC", units).strip()
    if text.isupper() and _PLAIN_IN_CAPITALS.fullmatch(text):
        text = text.lower()
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    return re.sub(r" +(?=[ /)]|$)", "", text)


def warn_of_meaning(array: LabelledArray) -> None:
    """Warn of a flux whose units or sign can be read in two ways."""
    file = array.file
    units = array.units or ""
    for pattern, taken, other, spelling in _AMBIGUOUS:
        word = re.search(pattern, units)
        if word and not _QUALIFIED_TON.search(units):
            file.warn(
                f'{file.path} is in "{units}", where "{word[0]}" was taken for {taken}, but may '
                f'mean {other} ("{spelling}"). Say which:',
                units=re.sub(pattern, "tonne", units),
            )
    part = re.search(
        r"area: \w+ where (?!all_area_types)(\w+)(?!.* over )", array.attribute("cell_methods")
    )
    if part:
        file.warn(
            f'{array.name} is a mean over only the {part[1]} of each cell ("{part[0]}"), but was '
            "taken for the whole cell. Multiply it by that fraction, or if it is 1 add:",
            about="cell_methods",
            ignore=["cell_methods"],
        )
    if _CO2_EQUIVALENTS.search(array.attribute("long_name")) and not file.rules.scale:
        file.warn(
            f'{array.name} is "{array.attribute("long_name")}", but was not taken for CO2 '
            "equivalents. If it is, divide it by the warming potential, as in:",
            about="long_name",
            scale=round(1 / 28, 5),
        )
    is_downward = "downward_m" in array.attribute("standard_name")
    if (is_downward or array.attribute("positive").lower() == "down") and not file.rules.scale:
        file.warn(
            f"{file.path} counts a flux into the surface as positive, but it was read as an "
            "emission. To turn its sign:",
            scale=-1,
        )


@cache
def _parsed(units: str) -> Any:
    import cf_units  # It is slow to import, and many jobs state no units.

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(respelled(units))
            if unit.is_unknown() or unit.is_no_unit() or unit.is_time_reference():
                return None
            unit / cf_units.Unit("m")  # Logarithmic units fail here.
            return unit
    except ValueError:
        return None

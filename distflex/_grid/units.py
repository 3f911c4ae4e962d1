"""Units of measure, as UDUNITS reads them, with the spellings that people use besides."""

import re
import unicodedata
from functools import cache
from typing import Any

_SPELLINGS = (
    (r"(?i)\b(ppm|ppb|ppt)v?\b", lambda found: found[1].lower()),
    # UDUNITS' own year is the tropical one, and its "a" is an area.
    (r"(?<![^\W\d])(years?|yr|y|a)(?![^\W\d])", "Julian_year"),
    (r"−", "-"),
    (r"·", " "),
    (r"\^?\{(-?\d)\}", r"\1"),
)


def factor(units: str, wanted: str) -> float | None:
    """What a value in `units` is multiplied by to be in `wanted`; None if it cannot be."""
    return product_factor(units, "1", wanted) if units and wanted else None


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


@cache
def _parsed(units: str) -> Any:
    import cf_units  # It is slow to import, and many jobs state no units.

    text = unicodedata.normalize("NFKC", units).strip()
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
            if unit.is_unknown() or unit.is_no_unit() or unit.is_time_reference():
                return None
            unit / cf_units.Unit("m")  # Logarithmic units fail here.
            return unit
    except ValueError:
        return None

"""The receptor of a STILT footprint, which is written in the name of its file."""

import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from ..._grid.periods import as_hours

_NUMBER = r"[0-9]+\.?[0-9]*"
_COMPACT_TIME = r"(?<![0-9])(?P<time>[0-9]{10}|[0-9]{12})"
_SPELLED_TIME = r"(?P<time>[0-9]{4}(?:x[0-9]{2}){3,4})"
_BY_HEMISPHERE = (
    rf"(?P<lat>{_NUMBER}[NS])[x_]?(?P<lon>{_NUMBER}[EW])[x_]?(?P<height>[0-9]+(?:\.[0-9]+)?)?"
)
_NAMES = (
    # STILT 2 and X-STILT: 201507011900_-111.85_40.77_10_foot.nc
    rf"{_COMPACT_TIME}_(?P<lon>[-+]?{_NUMBER})_(?P<lat>[-+]?{_NUMBER})_(?P<height>{_NUMBER}(?=_))?",
    # WRF-STILT and ICOS: stilt2021x07x10x12x00x52.0000Nx002.0000Ex00100.nc, or without minutes
    rf"{_SPELLED_TIME}x{_BY_HEMISPHERE}",
    # 2021071012_52.00N002.00E00100.nc
    rf"{_COMPACT_TIME}[x_]{_BY_HEMISPHERE}",
)


@dataclass(frozen=True)
class Receptor:
    time: float  # hours since 1970
    lat: float
    lon: float
    height: float | None  # metres above the ground


def receptor_in_name(path: str) -> Receptor | None:
    """None if the name is of no form that STILT's users write."""
    for pattern in _NAMES:
        found = re.search(pattern, Path(path).name)
        if found is None:
            continue
        digits = found["time"].replace("x", "").ljust(12, "0")
        try:
            when = datetime.strptime(digits, "%Y%m%d%H%M")
        except ValueError:
            continue
        return Receptor(
            time=float(as_hours(np.array(when, "datetime64"))),
            lat=_degrees(found["lat"]),
            lon=_degrees(found["lon"]),
            height=float(found["height"]) if found["height"] else None,
        )
    return None


def _degrees(text: str) -> float:
    """ "33.9S" gives −33.9."""
    degrees = float(text.rstrip("NSEW"))
    return -degrees if text.endswith(("S", "W")) else degrees

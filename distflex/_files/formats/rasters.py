"""Where the pixels of a GeoTIFF or an Esri ASCII grid lie, and what their values stand for."""

import re
from typing import Any

import numpy as np

from ..names import Request
from ..source import Coordinate, DenseSource, Source

# The numbers of GeoTIFF's and GDAL's tags.
_SCALE = 33550
_TIEPOINT = 33922
_TRANSFORMATION = 34264
_KEYS = 34735
_METADATA = 42112
_NODATA = 42113
# Two of the keys in the tag _KEYS, and the values of the first.
_MODEL_TYPE = 1024
_RASTER_TYPE = 1025
_PROJECTED = 1
_GEOGRAPHIC = 2
_ROLES = {"scale": "scale_factor", "offset": "add_offset", "unittype": "units"}


def packing(tags: Any) -> dict[str, str]:
    """GDAL's no-data value, scale, offset and units, as CF attributes."""
    items = re.findall(r'role="(\w+)"[^>]*>([^<]*)<', tags.valueof(_METADATA, ""))
    attrs = {_ROLES[role]: text for role, text in items if role in _ROLES}
    return attrs | {"_FillValue": str(tags.valueof(_NODATA, "")).replace(",", ".")}


def locate(source: Source, tags: Any) -> None:
    """Give the last two axes the coordinates of the pixels' centres."""
    if _TRANSFORMATION in tags:
        affine = np.reshape(tags.valueof(_TRANSFORMATION), (4, 4))[:2, [0, 1, 3]]
    elif _SCALE in tags and _TIEPOINT in tags:
        (dx, dy) = tags.valueof(_SCALE)[:2]
        (i, j, _, x, y) = tags.valueof(_TIEPOINT)[:5]
        affine = np.array([[dx, 0, x - i * dx], [0, -dy, y + j * dy]])
    else:
        return
    directory = tags.valueof(_KEYS, ())
    keys = dict(zip(directory[4::4], directory[7::4], strict=False))
    # The tags place a pixel's corner, unless the raster type is 2, "pixel is point".
    _place(source, affine, 0.0 if keys.get(_RASTER_TYPE) == 2 else 0.5, keys.get(_MODEL_TYPE))


def esri_grid(request: Request, text: str) -> Source:
    """A block of numbers, north first, below lines such as "cellsize 0.5"."""
    header = r"(ncols|nrows|[xy]ll\w+|cellsize|d[xy]|nodata_value)\s+(\S+)"
    text = text.lower()
    said = {key: float(number.replace(",", ".")) for key, number in re.findall(header, text[:2000])}
    body = re.sub(header, "", text, count=len(said)).replace(",", ".")
    values = np.array(body.split(), float).reshape(int(said["nrows"]), int(said["ncols"]))
    source = DenseSource(request, np.where(values == said.get("nodata_value"), np.nan, values))
    dx, dy = (said.get("cellsize") or said[key] for key in ("dx", "dy"))
    x = said["xllcenter"] if "xllcenter" in said else said["xllcorner"] + dx / 2
    y = said["yllcenter"] if "yllcenter" in said else said["yllcorner"] + dy / 2
    affine = np.array([[dx, 0, x], [0, -dy, y + dy * (len(values) - 1)]])
    _place(source, affine, 0.0, _PROJECTED if abs(y) > 90 else None)
    return source


def _place(source: Source, affine: np.ndarray, centre: float, model: int | None) -> None:
    """`affine` takes (column, row, 1) to (x, y). A pixel's centre is `centre` past its index."""
    rows, columns = np.ogrid[: source.shape[-2], : source.shape[-1]]
    x_name, y_name = ("lon", "lat") if model == _GEOGRAPHIC else ("x", "y")
    source.dims = ("page",) * (len(source.shape) - 2) + (y_name, x_name)
    for name, (across, down, origin) in zip((x_name, y_name), affine, strict=True):
        along_row = origin + across * (columns + centre)
        if across and down:
            dims: tuple[str, ...] = (y_name, x_name)
            values = along_row + down * (rows + centre)
        elif across:
            dims = (x_name,)
            values = along_row.ravel()
        else:
            dims = (y_name,)
            values = (origin + down * (rows + centre)).ravel()
        attrs = {"standard_name": f"projection_{name}_coordinate"} if model == _PROJECTED else {}
        source.coordinates[name] = Coordinate(dims, values, attrs)

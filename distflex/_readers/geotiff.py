"""What the tags of a GeoTIFF say: where its pixels lie, and what their values stand for."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from .names import Request
from .source import DenseSource, Source

_SCALE, _TIEPOINT, _TRANSFORMATION, _KEYS, _METADATA, _NODATA = (
    33550,
    33922,
    34264,
    34735,
    42112,
    42113,
)
_MODEL_TYPE, _RASTER_TYPE = 1024, 1025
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
        (dx, dy), (i, j, _, x, y) = tags.valueof(_SCALE)[:2], tags.valueof(_TIEPOINT)[:5]
        affine = np.array([[dx, 0, x - i * dx], [0, -dy, y + j * dy]])
    else:
        return
    directory = tags.valueof(_KEYS, ())
    keys = dict(zip(directory[4::4], directory[7::4], strict=False))
    # The tags place a pixel's corner, unless the raster type is 2, "pixel is point".
    centre, last = 0.0 if keys.get(_RASTER_TYPE) == 2 else 0.5, len(source.shape) - 1
    rows, columns = np.ogrid[: source.shape[-2], : source.shape[-1]]
    names = ("lon", "lat") if keys.get(_MODEL_TYPE) == 2 else ("x", "y")
    source.dims = ("page",) * (last - 1) + names[::-1]
    for name, (across, down, origin) in zip(names, affine, strict=True):
        values = origin + (across * (columns + centre) if across else 0 * columns[:, :1])
        values = values + (down * (rows + centre) if down else 0)
        axes = (last - 1, last) if across and down else (last,) if across else (last - 1,)
        values = values.reshape([source.shape[axis] for axis in axes])
        source.add_coordinate(name, axes, DenseSource(Request(Path(source.name), None), values))
        if keys.get(_MODEL_TYPE) == 1:
            source.coord_sources[name].attrs = {"standard_name": f"projection_{name}_coordinate"}

"""Arrays that a Python caller passes, behind the same view as arrays in files."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .faults import reading
from .formats import open_array
from .names import Request
from .source import DenseSource, Source, coded
from .sparse import in_memory

_HOURS = "hours since 1970-01-01"


def open_value(value: Any, name: str, labels: bool = False, sizes: tuple[int, ...] = ()) -> Source:
    """Open "FILE", "FILE:NAME", or an array in memory, which messages call `name`."""
    if isinstance(value, str):
        return open_array(value, Path(), labels, sizes)
    request = Request(Path(name), None)
    with reading(name):
        if sparse.issparse(value):
            return in_memory(request, value)
        if np.ma.isMaskedArray(value) and value.dtype.kind in "biuf":
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        source = (coded if labels and array.dtype.kind in "OSU" else DenseSource)(request, array)
        if hasattr(value, "coords") and hasattr(value, "dims"):  # as xarray has
            source.dims, source.units = tuple(map(str, value.dims)), value.attrs.get("units")
            for key, along in value.coords.items():
                _locate(source, str(key), value.get_axis_num(along.dims), along.values, along.attrs)
        elif hasattr(index := getattr(value, "index", None), "get_level_values"):  # as pandas has
            for level, key in enumerate(getattr(index, "names", ())):
                _locate(source, str(key), (0,), value.index.get_level_values(level).values, {})
        return source


def _locate(source: Source, name: str, axes: Any, values: Any, attrs: dict[str, Any]) -> None:
    values, attrs = np.asarray(values), {key: str(text) for key, text in attrs.items()}
    if values.dtype.kind == "M":
        values = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "h")
        attrs = {"units": _HOURS}
    elif values.size and hasattr(values.flat[0], "calendar"):
        import cftime

        attrs = {"units": _HOURS, "calendar": values.flat[0].calendar}
        values = np.asarray(cftime.date2num(values, _HOURS, attrs["calendar"]))
    if values.ndim and values.dtype.kind in "iuf":
        source.add_coordinate(name, tuple(axes), DenseSource(Request(Path(name), None), values))
        source.coord_sources[name].attrs = attrs

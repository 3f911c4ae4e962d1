"""The CF conventions, which netCDF and HDF5 files share: packing, fill values and coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .boxes import Shape
from .names import Request, column_key
from .source import DenseSource, Source, TextSource, as_text, join_characters

_INTERNAL = ("DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME", "_Netcdf4")
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


@dataclass(frozen=True)
class Variable:
    """A variable's stored values and metadata. `netcdf` switches on the default fill values."""

    stored: Any
    attrs: Mapping[str, Any]
    dims: tuple[str, ...] | None
    is_text: bool
    netcdf: bool
    grain: Shape | None = None

    def text(self, key: str) -> str:
        """A text attribute, or ""."""
        items = np.ravel(self.attrs.get(key, ""))
        return as_text(items[0]) if items.size and isinstance(items[0], str | bytes) else ""

    def plain_attrs(self) -> dict[str, Any]:
        """The attributes, with text as str and numbers as vectors."""
        keys = [key for key in self.attrs if not key.startswith(_INTERNAL)]
        return {key: self.text(key) or self.numbers(key) for key in keys}

    def numbers(self, key: str) -> np.ndarray:
        """A numeric attribute as a vector, which is empty if there is none."""
        items = np.ravel(self.attrs.get(key, []))
        if items.dtype.kind in "iuf":
            return items
        try:
            return np.array([float(self.text(key))])
        except ValueError:
            return np.zeros(0)


def kinds(variables: Mapping[str, Variable]) -> dict[str, str]:
    """Each variable's kind. Those that only describe others count as "other"."""
    helpers = {
        word
        for variable in variables.values()
        for key in ("bounds", "climatology", "coordinates", "grid_mapping")
        for word in variable.text(key).split()
    }
    result = {}
    for name, variable in variables.items():
        leaf = name.rpartition("/")[2]
        position = variable.dims is not None and column_key(leaf) in ("lat", "lon")
        bounds = leaf.endswith(("_bnds", "_bounds"))
        if leaf in helpers or variable.dims == (leaf,) or position or bounds:
            result[name] = "other"
        else:
            result[name] = "text" if variable.is_text else "numbers"
    return result


def labelled_source(request: Request, name: str, variables: Mapping[str, Variable]) -> Source:
    """A variable with its dimensions, units and coordinates."""
    variable = variables[name]
    if request.labels and variable.is_text:
        return TextSource(request, join_characters(np.asarray(variable.stored[...])))
    source = _values(request, variable)
    source.dims, source.units = variable.dims, variable.text("units") or None
    source.attrs = variable.plain_attrs()
    sizes = dict(zip(variable.dims or (), source.shape, strict=False))
    for path in sorted(variables, key=len):  # so that the nearest enclosing group wins
        other = variables[path]
        group, _, leaf = path.rpartition("/")
        if other.is_text or other.dims is None or len(other.dims) != 1:
            continue
        dim = other.dims[0]
        visible = not group or name.startswith(group + "/")
        if not visible or other.stored.shape != (sizes.get(dim),):
            continue
        if other.stored.dtype.kind in "iuf" and (leaf == dim or _locates(variable, leaf, other)):
            source.coord_sources[leaf] = _values(Request(request.path, path), other)
            source.coord_dims[leaf] = dim
            source.coord_attrs[leaf] = {
                key: text
                for key, text in other.plain_attrs().items()
                if isinstance(text, str) and key != "bounds"
            }
            edges = variables.get(f"{group}/{other.text('bounds')}".lstrip("/"))
            if edges is not None and edges.stored.shape == (sizes[dim], 2):
                source.bound_sources[leaf] = _values(Request(request.path, path), edges)
    return source


def _locates(variable: Variable, name: str, other: Variable) -> bool:
    """Whether `other` is an auxiliary latitude, longitude or time of `variable`."""
    if name.lower() == "time" and " since " in other.text("units"):
        return True
    if column_key(name) in ("lat", "lon") or other.text("standard_name") in (
        "latitude",
        "longitude",
    ):
        return True
    listed = name in variable.text("coordinates").split()
    return listed and other.text("units").lower().startswith("degree")


def _values(request: Request, variable: Variable) -> Source:
    packing = {
        key: variable.numbers(key)
        for key in ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
    }
    code = np.dtype(variable.stored.dtype).str[1:]
    unsigned = code[0] == "i" and variable.text("_Unsigned").lower() == "true"
    if (
        variable.netcdf
        and not packing["_FillValue"].size
        and code in _DEFAULT_FILL
        and not unsigned
    ):
        packing["_FillValue"] = np.array([_DEFAULT_FILL[code]], dtype=code)
    packing |= {key: variable.numbers(key)[:1] for key in ("scale_factor", "add_offset")}
    unpack = partial(_unpack, packing, unsigned)
    return DenseSource(request, variable.stored, grain=variable.grain, unpack=unpack)


def _unpack(packing: Mapping[str, np.ndarray], unsigned: bool, stored: np.ndarray) -> np.ndarray:
    """Mask in the stored type, then scale in float64."""
    missing = np.zeros(stored.shape, dtype=bool)
    for fill in (*packing["_FillValue"], *packing["missing_value"]):
        missing |= stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)
    code = stored.dtype.str[1:]
    if unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    valid = packing["valid_range"]
    for limit, beyond in (
        (valid[:1], np.less),
        (valid[1:2], np.greater),
        (packing["valid_min"][:1], np.less),
        (packing["valid_max"][:1], np.greater),
    ):
        # A limit of another type is often in unpacked units, against the conventions: skip it.
        if limit.size and limit.dtype.str[1:] == code:
            missing |= beyond(stored, limit.astype(stored.dtype)[0])
    values = stored.astype(np.float64)
    for scale in packing["scale_factor"]:
        values *= float(scale)
    for offset in packing["add_offset"]:
        values += float(offset)
    values[missing] = np.nan
    return values

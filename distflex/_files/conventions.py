"""The CF conventions, which netCDF and HDF5 files share: packing, fill values and coordinates."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .boxes import Shape
from .names import Request, column_key
from .source import DenseSource, Source, as_text, coded

_INTERNAL = ("DIMENSION_", "REFERENCE_LIST", "CLASS", "NAME", "_Netcdf4")
DEFAULT_FILL = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63}
DEFAULT_FILL |= {"u8": 2**64 - 2, "f4": 15 * 2**119, "f8": 15 * 2**119}


@dataclass(frozen=True)
class Variable:
    """A variable's stored values and metadata. `netcdf` switches on the default fill values."""

    stored: Any
    attrs: Mapping[str, Any]
    dims: tuple[str, ...] | None = None
    is_text: bool = False
    netcdf: bool = False
    grain: Shape | None = None

    def text(self, key: str) -> str:
        """A text attribute, or ""."""
        items = np.ravel(self.attrs.get(key, ""))
        return as_text(items[0]) if items.size and isinstance(items[0], str | bytes) else ""

    def numbers(self, key: str) -> np.ndarray:
        """A numeric attribute as a vector, which is empty if there is none."""
        items = np.ravel(self.attrs.get(key, []))
        try:
            return items if items.dtype.kind in "iuf" else np.array([float(self.text(key))])
        except ValueError:
            return np.zeros(0)

    def source(self, request: Request) -> Source:
        """Its values, unpacked, with its attributes."""
        if request.labels and self.is_text:
            source = coded(request, np.asarray(self.stored[...]))
        else:
            source = DenseSource(request, self.stored, grain=self.grain, unpack=self._unpacker())
        keys = [key for key in self.attrs if not key.startswith(_INTERNAL)]
        source.attrs = {key: self.text(key) or self.numbers(key) for key in keys}
        source.dims = self.dims and self.dims[: len(source.shape)]
        source.units = self.text("units") or None
        return source

    def _unpacker(self) -> Any:
        code = np.dtype(self.stored.dtype).str[1:]
        unsigned = code[0] == "i" and self.text("_Unsigned").lower() == "true"
        fills = [*self.numbers("_FillValue")]
        # No measurement is the default fill of a float, so that is missing in any file.
        if (self.netcdf or code[0] == "f") and not fills and code in DEFAULT_FILL and not unsigned:
            fills = [np.dtype(code).type(DEFAULT_FILL[code])]
        valid = self.numbers("valid_range")
        limits: list[Any] = [(valid[:1], np.less), (self.numbers("valid_min")[:1], np.less)]
        limits += [(valid[1:2], np.greater), (self.numbers("valid_max")[:1], np.greater)]
        # A limit of another type is often in unpacked units, against the conventions: skip it.
        limits = [(at, beyond) for at, beyond in limits if at.size and at.dtype.str[1:] == code]
        steps = [(self.numbers("scale_factor"), np.multiply), (self.numbers("add_offset"), np.add)]
        return partial(_unpack, [*fills, *self.numbers("missing_value")], limits, steps, unsigned)


def _unpack(fills: Any, limits: Any, steps: Any, unsigned: bool, stored: np.ndarray) -> np.ndarray:
    """Mask in the stored type, then scale in float64."""
    missing = np.zeros(stored.shape, dtype=bool)
    for fill in fills:
        missing |= stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)
    if unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    for limit, beyond in limits:
        missing |= beyond(stored, limit.astype(stored.dtype)[0])
    values = stored.astype(np.float64)
    for numbers, apply in steps:
        if numbers.size:
            apply(values, float(numbers[0]), out=values)
    values[missing] = np.nan
    return values


def kinds(variables: Mapping[str, Variable]) -> dict[str, str]:
    """Each variable's kind. Those that only describe others count as "other"."""
    keys = ("bounds", "climatology", "coordinates", "grid_mapping")
    helpers = {word for one in variables.values() for key in keys for word in one.text(key).split()}
    result = {}
    for name, variable in variables.items():
        leaf = name.rpartition("/")[2]
        position = variable.dims is not None and column_key(leaf) in ("lat", "lon")
        position |= leaf == "time" and " since " in variable.text("units")
        helps = leaf in helpers or variable.dims == (leaf,) or leaf.endswith(("_bnds", "_bounds"))
        result[name] = "other" if helps or position else "text" if variable.is_text else "numbers"
    return result


def labelled_source(request: Request, name: str, variables: Mapping[str, Variable]) -> Source:
    """A variable, with every other along its dimensions that may be a coordinate."""
    source = variables[name].source(request)
    dims, listed = source.dims or (), re.split(r"[\s/]", variables[name].text("coordinates"))
    for path in sorted(variables, key=len):  # so that the nearest enclosing group wins
        other, (group, _, leaf) = variables[path], path.rpartition("/")
        if other.is_text or not other.dims or not {*other.dims} <= {*dims}:
            continue
        axes = tuple(map(dims.index, other.dims))
        marks = f"{leaf} {other.text('units')} {other.text('standard_name')} {other.text('axis')}"
        marked = path != name and re.search(r"(?i)lat|lon|degree| since |\b[xy]\b", marks)
        fits = other.stored.shape == tuple(source.shape[axis] for axis in axes)
        visible = not group or name.startswith(group + "/") or leaf in listed
        wanted = other.dims == (leaf,) or leaf in listed or marked
        if wanted and fits and visible and other.stored.dtype.kind in "iuf":
            source.add_coordinate(leaf, axes, values := other.source(Request(request.path, path)))
            edges = variables.get(f"{group}/{other.text('bounds')}".lstrip("/"))
            if edges and edges.stored.shape == (*values.shape, 2):
                values.edges = edges.source(Request(request.path, path))
    return source

"""Maps of regions on any regular grid, as the fraction of each cell that lies in each region."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._errors import InputError
from ..._files import as_text, open_value
from ..._grid.lattice import Lattice
from ..._grid.regrid import Regridder
from . import netcdf
from .netcdf import attribute, dimension, find

_KEY = "output.regions"


@dataclass(frozen=True)
class Mask:
    names: list[str]
    fractions: sparse.csr_array  # a row for each region, and a column for each cell of the lattice
    is_plain: bool  # whether it is a map of bare numbers on the lattice itself
    account: str


def read_mask(spec: str, lattice: Lattice) -> Mask | None:
    """None for a file that has no map of numbers on a regular grid."""
    with netcdf.opened(spec) as (file, name):
        path = file.filepath()
        maps = [
            variable
            for variable in ([file.variables[name]] if name else file.variables.values())
            if variable.dtype not in (str, "S1")
            and all(dimension(file, variable, kind) for kind in ("lat", "lon"))
            and (name or "area" not in variable.name.lower())
        ]
        usual = [v for v in maps if v.name.lower() in ("country", "region", "regions", "mask")]
        maps = usual[:1] or maps
        labels = {variable.name: _labels(file, variable) for variable in maps}
    names, rows, is_plain, is_same = [], [], False, True
    for variable, (layers, named) in labels.items():
        with open_value(f"{path}:{variable}", _KEY) as source:
            title = f"{_KEY} ({source.name})"
            if (regridder := Regridder.of(source, lattice, title)) is None:
                return None
            if layers and not named:
                return None  # Its labels change with time.
            is_same &= regridder.is_same
            for layer in range(source.shape[layers[0]] if layers else 1):
                values, *shares = regridder.window(
                    source, dict.fromkeys(layers, layer), slice(None)
                )
                values = values.ravel() / (100 if source.units in ("%", "percent") else 1)
                if layers or len(labels) > 1 or (np.nan_to_num(values) % 1).any():
                    found = [named[layer] if layers else variable]
                    members = _fractions(values, title)
                else:
                    found, members = _members(values, named, title)
                    is_plain = not named
                names += found
                rows.append(members @ sparse.kron(*shares, format="csr").T)
    if not rows:
        return None
    # Parts of a region may come under one name.
    distinct = list(dict.fromkeys(names))
    places = ([distinct.index(name) for name in names], np.arange(len(names)))
    joined = sparse.csr_array((np.ones(len(names)), places)) @ sparse.vstack(rows, format="csr")
    account = f"{path.rpartition('/')[2]}:{', '.join(list(labels)[:3])}, {len(distinct)} regions"
    account += "" if is_same else ", regridded"
    return Mask(distinct, sparse.csr_array(joined), is_plain and is_same, account)


def _labels(file: Any, variable: Any) -> tuple[list[int], dict[float, str]]:
    """Any axes that hold several maps; and the name of each of those maps, or else of each number
    in the one map."""
    spatial = [(dimension(file, variable, kind) or [0])[0] for kind in ("lat", "lon")]
    texts = [other for other in file.variables.values() if other.dtype in (str, "S1")]
    texts.sort(key=lambda text: "name" not in text.name.lower())
    along = {
        axis: next((text for text in texts if text.dimensions[:1] == (dim,)), None)
        for axis, dim in enumerate(variable.dimensions)
        if axis not in spatial
    }
    layers = [axis for axis, text in along.items() if variable.shape[axis] > 1 or text is not None]
    if len(layers) > 1 or (layers and layers[0] == (dimension(file, variable, "time") or [-1])[0]):
        return layers, {}
    if layers:
        names = along[layers[0]]
        names = file.variables.get(variable.dimensions[layers[0]]) if names is None else names
        numbers = map(str, range(variable.shape[layers[0]]))
        return layers, dict(enumerate(numbers if names is None else netcdf.texts(names)))
    if meanings := attribute(variable, "flag_meanings").split():
        codes = getattr(variable, "flag_values", [])
        codes = codes.replace(",", " ").split() if isinstance(codes, str) else np.ravel(codes)
        if len(codes) != len(meanings):
            raise InputError(
                f"{file.filepath()}: {variable.name} has {len(codes)} flag_values but "
                f"{len(meanings)} flag_meanings. Give one word for each value."
            )
        return [], dict(zip(map(float, codes), meanings, strict=True))
    names = find(file, "name", "names", f"{variable.name}_name", f"{variable.name}_names")
    if not any(names is text for text in texts):
        return [], {}
    # The names are indexed from 0, unless their axis has numbers of its own.
    own = file.variables.get(names.dimensions[0]) if names.ndim else None
    if own is None or any(own is text for text in texts):
        return [], dict(enumerate(netcdf.texts(names)))
    return [], dict(zip(netcdf.numbers(own).tolist(), netcdf.texts(names), strict=True))


def _members(
    codes: np.ndarray, named: dict[float, str], title: str
) -> tuple[list[str], sparse.csr_array]:
    """A negative number without a name, or a missing one, marks a cell in no region."""
    present = np.unique(codes[np.isfinite(codes)]).tolist()
    named = named or {code: as_text(code) for code in present}
    if unnamed := [code for code in present if code not in named and code > 0]:
        raise InputError(
            f"{title} holds the number {unnamed[0]:g}, but its names are for {min(named):g} to "
            f"{max(named):g}. Give every number a name."
        )
    order = np.array(sorted(named), float)
    cells = np.flatnonzero(np.isin(codes, order))
    entries = (np.ones(len(cells)), (order.searchsorted(codes[cells]), cells))
    names = [named[code] or as_text(code) for code in sorted(named)]
    return names, sparse.csr_array(entries, (len(order), len(codes)))


def _fractions(values: np.ndarray, title: str) -> sparse.csr_array:
    values = np.nan_to_num(values)
    if values.min() < -1e-6 or values.max() > 1 + 1e-4:
        raise InputError(
            f"{title} runs from {values.min():g} to {values.max():g}, but a region's fraction of a "
            'cell is from 0 to 1. If one variable numbers the regions, name it: "FILE:NAME".'
        )
    return sparse.csr_array(values[None])

"""Maps of regions on any regular grid, as the fraction of each cell that lies in each region."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._files import Dataset, LabelledArray, Variable, as_text
from .._files.missing import is_code
from .._grid.lattice import Lattice
from .._grid.positions import lattice_positions
from .._grid.regrid import Regridder

_USUAL_NAMES = ("country", "region", "regions", "mask")
# To see how far a region reaches beyond the domain, this many of the mask's cells are read on
# each side of it. That is all of any but a fine global mask, which would not fit in memory.
_MARGIN = 1500


@dataclass(frozen=True)
class Mask:
    names: list[str]
    fractions: sparse.csr_array  # a row for each region, and a column for each cell of the lattice
    outside: dict[str, float]  # the fraction of each region's area that lies beyond the lattice
    is_plain: bool  # whether it is a map of bare numbers on the lattice itself
    account: str


@dataclass(frozen=True)
class _Layer:
    """The regions of one map."""

    names: list[str]
    fractions: sparse.csr_array
    areas: np.ndarray  # of the whole regions, on the unit sphere
    is_bare: bool  # whether the map has only numbers for them
    is_regridded: bool


def read_mask(file: Dataset, key: str, lattice: Lattice) -> Mask | None:
    """None for a file that has no map of numbers on a regular grid."""
    arrays = _maps_in(file)
    layers: list[_Layer] = []
    for array in arrays:
        found = _layers_of(array, f"{key} ({array.name})", lattice, is_alone=len(arrays) == 1)
        if found is None:
            return None
        layers += found
    if not layers:
        return None

    # Parts of a region may come under one name.
    parts = [name for layer in layers for name in layer.names]
    names = list(dict.fromkeys(parts))
    places = ([names.index(name) for name in parts], np.arange(len(parts)))
    joining = sparse.csr_array((np.ones(len(parts)), places), (len(names), len(parts)))
    fractions = joining @ sparse.vstack([layer.fractions for layer in layers], format="csr")
    whole = joining @ np.concatenate([layer.areas for layer in layers])
    inside = fractions @ np.outer(lattice.lat.widths, lattice.lon.widths).ravel()
    outside: dict[str, float] = {}
    for name, area, area_inside in zip(names, whole, inside, strict=True):
        if area > 0 and not file.is_ignored(name):
            outside[name] = max(0.0, 1 - area_inside / area)

    is_regridded = any(layer.is_regridded for layer in layers)
    variables = ", ".join(array.variable.name for array in arrays[:3] if array.variable)
    account = f"{file.path.name}:{variables}".rstrip(":") + f", {len(names)} regions"
    if is_regridded:
        account += ", regridded"
    is_plain = layers[0].is_bare and not is_regridded
    return Mask(names, sparse.csr_array(fractions), outside, is_plain, account)


def _maps_in(file: Dataset) -> list[LabelledArray]:
    """The array that the job names, or one with a usual name, or else all that are maps."""
    if file.is_table and not file.is_raster:
        return []
    named: list[str | None] = [file.request.variable]
    if file.wanted is None and not file.is_table:
        maps = [v for v in file.variables if len(v.dims or ()) >= 2 and not v.is_text]
        maps = [v for v in maps if "area" not in v.name.lower() and not file.is_ignored(v.name)]
        usual = [variable for variable in maps if variable.leaf.lower() in _USUAL_NAMES]
        named = [variable.name for variable in usual[:1] or maps] or named
    used_before = set(file.record.used)
    arrays = []
    for name in named:
        array = LabelledArray.named(file, name, labels=not file.is_table)
        array.apply_keep()
        positions = None if array.labels is not None else lattice_positions(array)
        if positions is not None and array.name.rpartition(":")[2] not in [
            p.name for p in positions
        ]:
            arrays.append(LabelledArray.named(file, name))
        elif name not in used_before:
            file.record.used.discard(name or "")
    return arrays


def _layers_of(
    array: LabelledArray, title: str, lattice: Lattice, is_alone: bool
) -> list[_Layer] | None:
    """None if the array's labels change with time."""
    regridder = Regridder.of(array, lattice, title)
    assert regridder is not None
    layer_axes = [
        axis
        for axis, length in enumerate(array.shape)
        if axis not in regridder.axes and (length > 1 or _names_along(array, axis) is not None)
    ]
    if len(layer_axes) > 1 or any(array.times(axis) is not None for axis in layer_axes):
        return None
    window = regridder.window(margin=_MARGIN)
    down, across = (share[:, cut] for share, cut in zip(regridder.shares, window, strict=True))
    to_lattice = sparse.kron(down, across, format="csr").T
    areas = np.outer(regridder.widths[0][window[0]], regridder.widths[1][window[1]]).ravel()

    def read(at: dict[int, int]) -> np.ndarray:
        values = regridder.read_window(array, at, window).ravel()
        values[is_code(values / array.scale)] = np.nan
        return values / 100 if array.units in ("%", "percent") else values

    def layer(names: list[str], members: sparse.csr_array, is_bare: bool = False) -> _Layer:
        return _Layer(names, members @ to_lattice, members @ areas, is_bare, not regridder.is_same)

    if layer_axes:
        axis = layer_axes[0]
        names = _layer_names(array, axis)
        return [layer([n], _fractions(array, read({axis: i}), title)) for i, n in enumerate(names)]
    values = read({})
    # A raster has no name for a region, so its numbers are labels unless they can be fractions.
    can_be_fractions = array.variable is not None or np.nanmax(values, initial=0) <= 1
    if not is_alone or (can_be_fractions and (np.nan_to_num(values) % 1).any()):
        name = array.variable.name if array.variable else Path(array.file.path).stem
        return [layer([name], _fractions(array, values, title))]
    named = _names_of_numbers(array)
    is_inside = np.diff(to_lattice.tocsr().indptr) > 0
    return [layer(*_members(values, is_inside, named, title), is_bare=not named)]


def _names_along(array: LabelledArray, axis: int) -> Variable | None:
    texts = [variable for variable in array.along(axis) if variable.is_text]
    return min(texts, key=lambda text: "name" not in text.name.lower(), default=None)


def _layer_names(array: LabelledArray, axis: int) -> list[str]:
    names = _names_along(array, axis)
    if names is None and array.dims:
        names = array.file.find(array.dims[axis])
    array.file.use(names)
    return [str(number) for number in range(array.shape[axis])] if names is None else names.texts()


def _names_of_numbers(array: LabelledArray) -> dict[float, str]:
    """From CF's flag_meanings, or from a variable of names."""
    file = array.file
    own = array.variable
    if own is None:
        return {}
    meanings = own.attribute("flag_meanings").split()
    if meanings:
        codes = own.numeric_attribute("flag_values")
        if len(codes) != len(meanings):
            raise InputError(
                f"{file.path}: {own.name} has {len(codes)} flag_values but "
                f"{len(meanings)} flag_meanings. Give one word for each value."
            )
        return dict(zip(map(float, codes), meanings, strict=True))
    names = file.find("name", "names", f"{own.leaf}_name", f"{own.leaf}_names")
    if names is None or not names.is_text:
        return {}
    file.use(names)
    # The names are indexed from 0, unless their axis has numbers of its own.
    along = [v for v in file.variables if names.dims and v.dims == names.dims and not v.is_text]
    numbering = [v for v in along if v.dims == (v.leaf,)]
    numbering += [v for v in along if v.leaf.lower().endswith(("id", "code", "number", "index"))]
    if not numbering:
        return dict(enumerate(names.texts()))
    file.use(numbering[0])
    return dict(zip(numbering[0].numbers().tolist(), names.texts(), strict=True))


def _members(
    codes: np.ndarray, is_inside: np.ndarray, named: dict[float, str], title: str
) -> tuple[list[str], sparse.csr_array]:
    """A negative number without a name, or a missing one, marks a cell in no region."""
    present = np.unique(codes[np.isfinite(codes) & is_inside]).tolist()
    named = named or {code: as_text(code) for code in present}
    unnamed = [code for code in present if code not in named and code > 0]
    if unnamed:
        raise InputError(
            f"{title} holds the number {unnamed[0]:g}, but its names are for {min(named):g} to "
            f"{max(named):g}. Give every number a name."
        )
    order = np.array(sorted(named), float)
    cells = np.flatnonzero(np.isin(codes, order))
    entries = (np.ones(len(cells)), (order.searchsorted(codes[cells]), cells))
    names = [named[code] or as_text(code) for code in sorted(named)]
    return names, sparse.csr_array(entries, (len(order), len(codes)))


def _fractions(array: LabelledArray, values: np.ndarray, title: str) -> sparse.csr_array:
    values = np.nan_to_num(values)
    if values.min() < -1e-6 or values.max() > 1 + 1e-4:
        raise array.file.refusal(
            f"{title} runs from {values.min():g} to {values.max():g}, but a region's fraction of a "
            'cell is from 0 to 1. If one variable numbers the regions, name it: "FILE:NAME". If '
            "these are percentages, add to the job:",
            units="%",
        )
    return sparse.csr_array(values[None])

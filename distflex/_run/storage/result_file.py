"""result.nc. Rank 0 writes it, a piece at a time."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from ..._files.boxes import extent, tiles, whole
from ..._parallel.layout import PIECE, Field, Layout
from ..._parallel.team import Team
from ..._results.names import RESULT_FORMAT
from ..._results.variables import ResultVariable
from ..._version import VERSION
from .files import replacing

# CF 1.8 has no 64-bit integers.
_KINDS = {"i": np.int32, "O": h5py.string_dtype()}


def write_result(
    path: Path, team: Team, variables: Mapping[str, ResultVariable], attrs: Mapping[str, Any]
) -> None:
    with team.together(), ExitStack() as files:
        targets: dict[str, Any] = {}
        with team.together():
            if team.rank == 0:
                file = files.enter_context(h5netcdf.File(files.enter_context(replacing(path)), "w"))
                targets = _define(file, variables, attrs)
        for name, variable in variables.items():
            if not isinstance(variable.values, Field):
                continue
            layout, shape = variable.values.layout, tuple(variable.dims.values())
            first, limit = 0, min(2 * PIECE, max(layout.size // team.size, PIECE // 16))
            for box in tiles(whole(shape), (1,) * len(shape), limit):
                last = first + math.prod(extent(box))
                if (piece := layout.collect(variable.values.share, first, last)) is not None:
                    targets[name][box] = piece.reshape(extent(box))
                first = last


def read_field(stored: Any, layout: Layout) -> np.ndarray:
    """This rank's share of a variable that `write_result` wrote."""
    if stored.shape == layout.shape or not layout.local_size:
        return stored[layout.slab].ravel() if layout.local_size else layout.zeros()
    if stored.ndim == 1:
        row = layout.size // layout.outer
        first, last = layout.start * layout.inner, layout.stop * layout.inner
        return np.concatenate([stored[at + first : at + last] for at in range(0, layout.size, row)])
    width = stored.shape[2]
    rows = stored[:, layout.start // width : -(-layout.stop // width)].reshape(layout.outer, -1)
    return rows[:, layout.start % width :][:, : layout.stop - layout.start].ravel()


def _define(
    file: Any, variables: Mapping[str, ResultVariable], attrs: Mapping[str, Any]
) -> dict[str, Any]:
    source = f"distflex {VERSION}"
    common = {"Conventions": "CF-1.8", "source": source, "history": f"written by {source}"}
    file.attrs.update(_portable({**common, "format_version": RESULT_FORMAT, **attrs}))
    file.dimensions = {
        dim: n for variable in variables.values() for dim, n in variable.dims.items()
    }
    targets = {}
    for name, variable in variables.items():
        values = None if isinstance(variable.values, Field) else variable.values
        kind = np.float64 if values is None else _KINDS.get(values.dtype.kind, np.float64)
        targets[name] = file.create_variable(name, tuple(variable.dims), kind)
        targets[name].attrs.update(_portable(variable.attrs))
        if values is not None and values.size:
            targets[name][...] = values
    return targets


def _portable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Text as characters, which is what Fortran and C programs read, and integers in 32 bits."""
    found: dict[str, Any] = {}
    for name, value in attrs.items():
        if isinstance(value, str):
            if encoded := value.encode(errors="replace"):
                found[name] = np.array(encoded, h5py.string_dtype("utf-8", len(encoded)))
        elif value is not None:
            array = np.asarray(value)
            fits = array.dtype.kind == "i" and np.abs(array).max() < 2**31
            found[name] = array.astype(np.int32 if fits else np.float64)
    return found

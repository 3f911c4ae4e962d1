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
# The entries that travel to rank 0 at once: enough to be worth a message, and at most a megabyte.
_SMALLEST_PIECE = PIECE // 16
_LARGEST_PIECE = 2 * PIECE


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
            if isinstance(variable.values, Field):
                _write_field(targets.get(name), variable.values, tuple(variable.dims.values()))


def read_field(stored: Any, layout: Layout) -> np.ndarray:
    """This rank's share of a variable that `write_result` wrote."""
    if not layout.local_size:
        return layout.zeros()
    if stored.shape == layout.shape:
        return stored[layout.slab].ravel()
    if stored.ndim == 1:
        # The array was stored flat, so the share is one run of entries from each of its rows.
        first = layout.start * layout.inner
        last = layout.stop * layout.inner
        row_starts = range(0, layout.size, layout.size // layout.outer)
        return np.concatenate([stored[start + first : start + last] for start in row_starts])
    # The cells were stored as (lat, lon). Read the latitudes that hold the rank's cells.
    width = stored.shape[2]
    first_lat, skipped = divmod(layout.start, width)
    last_lat = math.ceil(layout.stop / width)
    cells = stored[:, first_lat:last_lat].reshape(layout.outer, -1)
    return cells[:, skipped : skipped + layout.stop - layout.start].ravel()


def _write_field(target: Any, field: Field, shape: tuple[int, ...]) -> None:
    """Collective. Only rank 0 has the `target`, and it gets about a share at a time, at most."""
    layout = field.layout
    piece_size = int(np.clip(layout.size // layout.team.size, _SMALLEST_PIECE, _LARGEST_PIECE))
    first = 0
    for box in tiles(whole(shape), (1,) * len(shape), piece_size):
        last = first + math.prod(extent(box))
        piece = layout.collect(field.share, first, last)
        if piece is not None:
            target[box] = piece.reshape(extent(box))
        first = last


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
            encoded = value.encode(errors="replace")
            if encoded:
                found[name] = np.array(encoded, h5py.string_dtype("utf-8", len(encoded)))
        elif value is not None:
            array = np.asarray(value)
            fits = array.dtype.kind == "i" and np.abs(array).max() < 2**31
            found[name] = array.astype(np.int32 if fits else np.float64)
    return found

"""What the netCDF files of footprints, observations, boundaries and masks have in common."""

import mmap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._files import as_text, expand, open_value, split_spec
from ..._grid.dates import decode_dates


def files_of(value: str | Sequence[str], key: str) -> list[str]:
    """The "FILE" or "FILE:NAME" of each file that a key's patterns match."""
    specs = []
    for pattern in [value] if isinstance(value, str) else value:
        if not (found := expand(pattern)):
            raise InputError(
                f"{key}: no file matches {pattern}. Paths are relative to the job file, or to "
                "inputs.directory."
            )
        specs += found
    return list(dict.fromkeys(specs))


def is_netcdf(spec: str) -> bool:
    """A netCDF-4 file begins like any HDF5 file, so one that is named .h5 or .hdf5 is not."""
    path = split_spec(spec, Path())[0]
    try:
        with path.open("rb") as file:
            by_content = file.read(4).startswith((b"CDF", b"\x89HDF"))
            return path.suffix in (".nc", ".nc4") or (
                by_content and not path.suffix.startswith(".h")
            )
    except OSError:
        return False


@contextmanager
def opened(spec: str) -> Iterator[tuple[Any, str | None]]:
    """A file's dataset, and the NAME of "FILE:NAME"."""
    path, name = split_spec(spec, Path())
    try:
        with _dataset(path) as file:
            if file.data_model.startswith("NETCDF3"):
                _require_whole(path, file)
            if name is not None and name not in file.variables:
                raise InputError(f"{path} has no variable {name!r}. It has {listed(file)}.")
            yield file, name
    except (OSError, RuntimeError, UnicodeDecodeError) as error:
        raise InputError(
            f"{path} cannot be read as netCDF ({getattr(error, 'strerror', None) or error}). It "
            "may be cut short or damaged: copy it again."
        ) from None


def _dataset(path: Path) -> Any:
    import netCDF4  # It is slow to import, and most jobs do not need it.

    try:
        return netCDF4.Dataset(path)
    except OSError:
        # HDF5 wants a lock on the file, which parallel file systems often cannot give. It wants
        # none on a file that is mapped into memory.
        if not path.stat().st_size:
            raise
        with path.open("rb") as raw:
            mapped = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
        return netCDF4.Dataset(path, memory=mapped)


def _require_whole(path: Path, file: Any) -> None:
    """The library reads zeros past the end of a classic file. Our own reader checks its length."""
    for name, variable in list(file.variables.items())[::-1]:
        if np.dtype(variable.dtype).kind in "iuf":
            open_value(f"{path}:{name}", name).close()
            return


def listed(file: Any) -> str:
    return ", ".join(list(file.variables)[:30]) or "none"


def attribute(item: Any, name: str) -> str:
    """Of a variable or a file, as text; "" if there is none."""
    return str(item.getncattr(name)).strip() if name in item.ncattrs() else ""


def find(file: Any, *names: str) -> Any:
    """The first of these variables that the file has, in any letter case, or None."""
    folded = {name.lower(): variable for name, variable in file.variables.items()}
    return next((folded[name.lower()] for name in names if name.lower() in folded), None)


def numbers(variable: Any, box: Any = Ellipsis) -> np.ndarray:
    """With NaN for what is missing. Single precision is kept."""
    values = variable[box]
    return np.ma.filled(values if values.dtype.kind == "f" else values.astype(float), np.nan)


def texts(variable: Any) -> list[str]:
    values = np.ma.filled(variable[...], b"") if variable.dtype == "S1" else variable[...]
    if values.dtype == "S1" and values.ndim == 2:
        values = [b"".join(row) for row in values]
    return [as_text(item) for item in np.ravel(values)]


def dates(file: Any, variable: Any, values: Any = None) -> np.ndarray:
    """A time variable, or `values` in its units, as hours since 1970."""
    units = attribute(variable, "units")
    if " since " not in units.lower():
        raise InputError(
            f'{file.filepath()}: {variable.name} has the units "{units}", so its dates are not '
            'known. Give it units such as "seconds since 1970-01-01".'
        )
    raw = numbers(variable if values is None else values).astype(float)
    calendar = attribute(variable, "calendar") or "standard"
    return decode_dates(raw.ravel(), units, calendar, file.filepath()).reshape(raw.shape)


def bounds_of(file: Any, coordinate: Any) -> Any:
    """The variable that holds a coordinate's bounds, or None."""
    name = coordinate.name
    found = find(file, attribute(coordinate, "bounds"), f"{name}_bnds", f"{name}_bounds")
    return found if found is not None and found.shape == (coordinate.size, 2) else None


def dimension(file: Any, variable: Any, kind: str) -> tuple[int, Any] | None:
    """A variable's axis of "lat", "lon", "time" or "height", and its coordinate."""
    names, marks = _KINDS[kind]
    for axis, name in enumerate(variable.dimensions):
        coordinate = file.variables.get(name)
        units = "" if coordinate is None else attribute(coordinate, "units").lower()
        if name.lower() in names or any(mark in units for mark in marks):
            coordinate = find(file, *names) if coordinate is None else coordinate
            if coordinate is not None and coordinate.dimensions == (name,):
                return axis, coordinate
    return None


_KINDS = {
    "lat": (("lat", "latitude"), ("degrees_n", "degree_n")),
    "lon": (("lon", "longitude"), ("degrees_e", "degree_e")),
    "time": (("time",), (" since ",)),
    "height": (("height", "altitude", "level", "lev"), ()),
}

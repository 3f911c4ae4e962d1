"""One rank's file of a checkpoint: a dataset (vectors, outer, own positions, inner) per basis.

The checksum of a shard's vectors is a sum over entries, keyed by their global indices. So ranks
that each read a part of it can check it together, and none reads more than its share.
"""

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._kernels import kernels
from .._parallel.basis import Basis
from .._parallel.layout import Layout
from .files import PatientFile, storing


class Damaged(Exception):
    """A file of a checkpoint is missing, cut off or altered."""


def shard_name(rank: int) -> str:
    return f"shard-{rank:05d}.h5"


def write_shard(path: Path, bases: Mapping[str, Basis]) -> dict[str, Any]:
    """Returns the shard's entry in the manifest."""
    checksum, extents = 0, []
    with storing(path), PatientFile(path) as raw:
        with h5py.File(raw, "w") as file:
            for name, basis in bases.items():
                layout = basis.layout
                rows = basis.rows.reshape(basis.count, *_box(layout, layout.start, layout.stop))
                dataset = file.create_dataset(name, data=rows, track_times=False)
                if rows.size:
                    extents.append((dataset.id.get_offset(), rows.nbytes))
                    checksum += _checksum(name, rows, layout, layout.start)
        raw.finish()
        size = path.stat().st_size
        edges = [0, *(e for at, length in sorted(extents) for e in (at, at + length)), size]
        gaps = [[a, b] for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
        return {"bytes": size, "vectors": checksum % 2**64, "gaps": gaps, "rest": _crc(path, gaps)}


def read_shard(
    path: Path,
    entry: Mapping[str, Any],
    parts: Mapping[str, tuple[int, int]],
    bases: Mapping[str, Basis],
) -> int:
    """Copy what this rank owns out of a shard that holds positions parts[name] of each basis.

    Returns the checksum of that. The bytes around the vectors are checked before HDF5 sees them.
    """
    try:
        if path.stat().st_size != entry["bytes"]:
            raise Damaged(f"{path} is truncated: {path.stat().st_size} bytes of {entry['bytes']}")
        if _crc(path, entry["gaps"]) != entry["rest"]:
            raise Damaged(f"{path} is corrupt: its checksum is wrong")
        # Only a buffered file reads all that it is asked for: one system call stops at 2 GiB.
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            return sum(_read(file[name], name, bases[name], *part) for name, part in parts.items())
    except FileNotFoundError:
        raise Damaged(f"{path} is missing") from None
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise Damaged(f"{path} cannot be read ({error})") from None


def _read(dataset: Any, name: str, basis: Basis, first: int, last: int) -> int:
    layout = basis.layout
    low, high = max(first, layout.start), min(last, layout.stop)
    if low >= high or not basis.count:
        return 0
    rows = basis.rows.reshape(basis.count, *_box(layout, layout.start, layout.stop))
    mine = np.s_[:, :, low - layout.start : high - layout.start]
    dataset.read_direct(rows, np.s_[:, :, low - first : high - first], mine)
    return _checksum(name, rows[mine], layout, low)


def _box(layout: Layout, first: int, last: int) -> tuple[int, int, int]:
    return layout.outer, last - first, layout.inner


def _checksum(name: str, rows: np.ndarray, layout: Layout, first: int) -> int:
    start = (zlib.crc32(name.encode()) << 28) + first * layout.inner
    width, stride = rows.shape[2] * layout.inner, layout.length * layout.inner
    return sum(
        kernels.checksum(np.ascontiguousarray(row), None, start + j * layout.size, width, stride)
        for j, row in enumerate(rows)
    )


def _crc(path: Path, gaps: list[list[int]]) -> int:
    crc = 0
    with open(path, "rb") as file:
        for first, last in gaps:
            file.seek(first)
            crc = zlib.crc32(file.read(last - first), crc)
    return crc

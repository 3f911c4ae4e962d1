"""One rank's file of a checkpoint: a dataset (vectors, outer, own positions, inner) per basis.

The checksum of a shard's vectors is a sum over entries, keyed by their global indices. So ranks
that each read a part of it can check it together, and none reads more than its share.

A shard's *entry* says how to check it, and follows the HDF5 data in the same file.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._kernels import kernels
from ..._parallel.basis import Basis
from ..._parallel.layout import PIECE, Layout
from .files import PatientFile, storing

# The last bytes of a shard: the length of its entry, and the entry's CRC.
_END = struct.Struct("<II")
# An entry has a few numbers for each basis, so a length beyond this can only be damage.
_LONGEST_ENTRY = 2**20


class DamagedCheckpoint(Exception):
    """A file of a checkpoint is missing, cut off or altered."""


def shard_name(rank: int) -> str:
    return f"shard-{rank:05d}.h5"


def checksum_of(bases: Mapping[str, Basis]) -> int:
    """Of this rank's share of all the vectors."""
    parts = (_checksum(name, _rows(b), b.layout, b.layout.start) for name, b in bases.items())
    return sum(parts) % 2**64


def write_shard(path: Path, bases: Mapping[str, Basis], checksum: int, total: int) -> None:
    """`checksum` is that of these vectors, and `total` the sum over the checkpoint's shards."""
    extents = []
    with storing(path), PatientFile(path) as raw:
        with h5py.File(raw, "w") as file:
            for name, basis in bases.items():
                dataset = file.create_dataset(name, data=_rows(basis), track_times=False)
                if dataset.size:
                    extents.append((dataset.id.get_offset(), dataset.nbytes))
        size = raw.seek(0, os.SEEK_END)
        # The gaps around the vectors hold HDF5's own bytes, which get a CRC of their own.
        edges = [0, *(e for at, length in sorted(extents) for e in (at, at + length)), size]
        gaps = [[a, b] for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
        entry = {"vectors": checksum, "total": total, "gaps": gaps, "rest": _crc(path, gaps)}
        text = json.dumps(entry).encode()
        raw.write(text + _END.pack(len(text), zlib.crc32(text)))
        raw.finish()


def read_entry(path: Path, total: int) -> dict[str, Any]:
    """The entry of a shard, which must belong to the checkpoint whose checksum is `total`."""
    with _reading(path), open(path, "rb") as file:
        end = file.seek(max(path.stat().st_size - _END.size, 0))
        length, crc = _END.unpack(file.read().ljust(_END.size))
        if not 0 < length <= min(end, _LONGEST_ENTRY):
            raise DamagedCheckpoint(f"{path} is truncated or corrupt")
        file.seek(end - length)
        text = file.read(length)
    if zlib.crc32(text) != crc:
        raise DamagedCheckpoint(f"{path} is truncated or corrupt")
    entry = json.loads(text)
    if entry["total"] != total:
        raise DamagedCheckpoint(f"{path} belongs to another checkpoint")
    return entry


def read_shard(
    path: Path,
    entry: Mapping[str, Any],
    parts: Mapping[str, tuple[int, int]],
    bases: Mapping[str, Basis],
) -> int:
    """Copy what this rank owns out of a shard that holds positions parts[name] of each basis.

    Returns the checksum of that. The bytes around the vectors are checked before HDF5 sees them.
    """
    with _reading(path):
        if _crc(path, entry["gaps"]) != entry["rest"]:
            raise DamagedCheckpoint(f"{path} is truncated or corrupt: its checksum is wrong")
        # Only a buffered file reads all that it is asked for: one system call stops at 2 GiB.
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            return sum(_read(file[name], name, bases[name], *part) for name, part in parts.items())


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise DamagedCheckpoint(f"{path} is missing") from None
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise DamagedCheckpoint(f"{path} cannot be read ({error})") from None


def _read(dataset: Any, name: str, basis: Basis, first: int, last: int) -> int:
    layout = basis.layout
    low = max(first, layout.start)
    high = min(last, layout.stop)
    if low >= high or not basis.count:
        return 0
    rows = _rows(basis)
    mine = np.s_[:, :, low - layout.start : high - layout.start]
    dataset.read_direct(rows, np.s_[:, :, low - first : high - first], mine)
    return _checksum(name, rows[mine], layout, low)


def _rows(basis: Basis) -> np.ndarray:
    layout = basis.layout
    return basis.rows.reshape(basis.count, layout.outer, layout.stop - layout.start, layout.inner)


def _checksum(name: str, rows: np.ndarray, layout: Layout, first: int) -> int:
    """`rows` holds the positions from `first` on. The name gives each basis keys of its own."""
    start = (zlib.crc32(name.encode()) << 28) + first * layout.inner
    width = rows.shape[2] * layout.inner
    stride = layout.length * layout.inner
    # A part of a share must be copied to be contiguous, so only a few vectors go at once.
    at_once = max(PIECE // max(layout.outer * width, 1), 1)
    total = 0
    for row in range(0, len(rows), at_once):
        block = np.ascontiguousarray(rows[row : row + at_once])
        total += kernels.checksum(block, None, start + row * layout.size, width, stride)
    return total


def _crc(path: Path, gaps: list[list[int]]) -> int:
    crc = 0
    with open(path, "rb") as file:
        for first, last in gaps:
            file.seek(first)
            crc = zlib.crc32(file.read(last - first), crc)
    return crc

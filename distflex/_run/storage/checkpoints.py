"""Checkpoints: a numbered folder for each generation, which counts once it has a manifest.

docs/formats.md describes the format. A change to it raises CHECKPOINT_FORMAT, and the old format
is migrated here.
"""

import contextlib
import io
import json
import shutil
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._errors import InputError
from ..._parallel.layout import Layout
from ..._results.names import CHECKPOINT_FORMAT, CHECKPOINTS, newer_format
from ..._solvers.state import State, Stop
from .files import replacing, storing, sync_directory, write_json
from .shards import Damaged, checksum_of, read_entry, read_shard, shard_name, write_shard

_MANIFEST, _STATE = "manifest.json", "state.h5"
_NUMBERS = ("iteration", "products", "seconds", "lam", "alpha", "tau", "scale", "residual")


class Checkpoints:
    """Every method is collective."""

    def __init__(self, directory: Path, unknowns: Layout, data: Layout) -> None:
        self._root, self._team = directory / CHECKPOINTS, unknowns.team
        self._layouts = {"unknowns": unknowns, "data": data}
        self._good = 0  # the newest generation that is known to be whole
        self.seconds: float | None = None  # that it took to write, if that is known

    @property
    def newest(self) -> Path | None:
        return self._folder(self._good) if self._good else None

    def save(self, state: State, identity: dict[str, Any]) -> None:
        team, number = self._team, self._good + 1
        folder, began = self._folder(number), time.monotonic()
        team.first(lambda: self._prepare(folder))
        checksum = checksum_of(state.bases)
        total = int(team.sum([checksum], np.uint64)[0])
        try:
            with team.together():
                write_shard(folder / shard_name(team.rank), state.bases, checksum, total)
            team.first(lambda: self._commit(folder, state, identity, total, began))
        except OSError:
            if team.rank == 0 and not (folder / _MANIFEST).exists():
                shutil.rmtree(folder, ignore_errors=True)
            raise
        self._good, self.seconds = number, time.monotonic() - began

    def load(
        self, state: State, check: Callable[[dict[str, Any]], None], warn: Callable[[str], None]
    ) -> bool:
        """Fill the state from the newest whole generation; False if none was ever written.

        `check` gets the identity of the run that wrote it, and may refuse.
        """
        faults = []
        for number in self._team.first(self._candidates):
            try:
                manifest, small = self._team.first(lambda n=number: self._open(self._folder(n)))  # type: ignore[misc]
                check(manifest["identity"])
                self._read_bases(self._folder(number), manifest, state)
            except Damaged as fault:
                faults.append(str(fault))
                continue
            _restore(state, small)
            self._good, self.seconds = number, manifest.get("seconds")
            for text in faults:
                warn(f"{text}. Falling back to the checkpoint of iteration {state.iteration}.")
            return True
        if faults:
            raise InputError(
                f"No checkpoint in {self._root} is whole: {'; '.join(faults)}. Nothing was "
                "deleted. Restore those files from a backup, or start again with --overwrite."
            )
        return False

    def _folder(self, number: int) -> Path:
        return self._root / f"{number:06d}"

    def _generations(self) -> list[int]:
        return sorted(int(p.name) for p in self._root.glob("[0-9]*") if p.name.isdigit())[::-1]

    def _candidates(self) -> list[int]:
        """Newest first. The newest may be a write that was cut short, which is no damage."""
        numbers = self._generations()
        unfinished = numbers and not (self._folder(numbers[0]) / _MANIFEST).exists()
        return numbers[1:] if unfinished and (len(numbers) > 1 or numbers == [1]) else numbers

    def _prepare(self, folder: Path) -> None:
        with storing(folder):
            self._discard(lambda number: number > self._good)
            folder.mkdir(parents=True)

    def _discard(self, unwanted: Callable[[int], bool]) -> None:
        for folder in (self._folder(n) for n in self._generations() if unwanted(n)):
            # The rename is atomic, so a kill never leaves half a generation under its number.
            shutil.rmtree(self._root / "discarded", ignore_errors=True)
            shutil.rmtree(folder.rename(self._root / "discarded"), ignore_errors=True)

    def _commit(
        self, folder: Path, state: State, identity: dict[str, Any], total: int, began: float
    ) -> None:
        small = _pack(state)
        with replacing(folder / _STATE) as file:
            file.write(small)
        kinds = {id(layout): name for name, layout in self._layouts.items()}
        manifest = {
            "format_version": CHECKPOINT_FORMAT,
            "iteration": state.iteration,
            "identity": identity,
            "state": zlib.crc32(small),
            "bounds": {name: layout.bounds.tolist() for name, layout in self._layouts.items()},
            "bases": {
                name: {
                    "of": kinds[id(basis.layout)],
                    "count": int(basis.count),
                    "room": int(basis.capacity),
                }
                for name, basis in state.bases.items()
            },
            "vectors": total,
            "seconds": round(time.monotonic() - began, 3),
        }
        write_json(folder / _MANIFEST, manifest | {"checksum": _seal(manifest)})
        with storing(folder):
            sync_directory(self._root)
            self._discard(lambda number: number < self._good)

    def _open(self, folder: Path) -> tuple[dict[str, Any], bytes]:
        path = folder / _MANIFEST
        try:
            manifest = json.loads(path.read_bytes())
            if int(manifest["format_version"]) > CHECKPOINT_FORMAT:
                raise newer_format(path, manifest["format_version"], CHECKPOINT_FORMAT)
            if manifest.pop("checksum") != _seal(manifest):
                raise Damaged(f"{path} is corrupt: its checksum is wrong")
            small = (path := folder / _STATE).read_bytes()
        except InputError:
            raise
        except OSError as error:
            raise Damaged(f"{path} is missing or unreadable ({error.strerror})") from None
        except (ValueError, KeyError, TypeError):
            raise Damaged(f"{path} is truncated or corrupt") from None
        if zlib.crc32(small) != manifest["state"]:
            raise Damaged(f"{path} is truncated or corrupt: its checksum is wrong")
        return manifest, small

    def _read_bases(self, folder: Path, manifest: dict[str, Any], state: State) -> None:
        team, bounds = self._team, {of: np.array(b) for of, b in manifest["bounds"].items()}
        # Each shard has one rank that checks it, and is read by those whose shares it overlaps.
        is_checked = np.arange(len(bounds["data"]) - 1) % team.size == team.rank
        is_read = is_checked.copy()
        for of, layout in self._layouts.items():
            is_read |= np.diff(np.clip(bounds[of], layout.start, layout.stop)) > 0
        excess = np.zeros(len(is_read), np.uint64)
        with team.together():
            for name, stored in manifest["bases"].items():
                basis = state.basis(name, self._layouts[stored["of"]], stored["room"])
                basis.resize(stored["count"])
            for rank in np.flatnonzero(is_read).tolist():
                path = folder / shard_name(rank)
                if manifest["format_version"] == 1:  # It listed the entries in the manifest.
                    entry = manifest["shards"][rank]
                else:
                    entry = read_entry(path, manifest["vectors"])
                held = {of: cuts[rank : rank + 2].tolist() for of, cuts in bounds.items()}
                parts = {name: held[stored["of"]] for name, stored in manifest["bases"].items()}
                found = read_shard(path, entry, parts, state.bases)
                excess[rank] = (found - (entry["vectors"] if is_checked[rank] else 0)) % 2**64
        for rank in np.flatnonzero(team.sum(excess, np.uint64)).tolist():
            raise Damaged(f"{folder / shard_name(rank)} is corrupt: its checksum is wrong")


def newest_checkpoint(directory: Path) -> tuple[Path | None, dict[str, Any]]:
    """The newest generation with a whole manifest, and the identity of the run that wrote it."""
    for path in sorted(directory.glob(f"{CHECKPOINTS}/[0-9]*/{_MANIFEST}"), reverse=True):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            manifest = json.loads(path.read_bytes())
            if manifest.pop("checksum") == _seal(manifest):
                return path.parent, dict(manifest["identity"])
    return None, {}


def _seal(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _pack(state: State) -> bytes:
    """The part of the state that is the same on every rank, as an HDF5 file."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update({name: getattr(state, name) for name in _NUMBERS})
        file.attrs["stop"] = state.stop.name if state.stop else ""
        values = state.values()
        small = {name: a for name, a in values.items() if isinstance(a, np.ndarray)}
        numbers = {name: float(a) for name, a in values.items() if name not in small}
        file.create_group("memory").attrs.update(numbers)
        for group, arrays in (("history", state.history), ("arrays", small)):
            file.create_group(group).update({name: np.array(a) for name, a in arrays.items()})
    return buffer.getvalue()


def _restore(state: State, packed: bytes) -> None:
    with h5py.File(io.BytesIO(packed), "r") as file:
        for name in _NUMBERS:
            setattr(state, name, file.attrs[name].item())
        state.stop = Stop[file.attrs["stop"]] if file.attrs["stop"] else None
        state.restore({name: float(value) for name, value in file["memory"].attrs.items()})
        state.history.update(
            {name: values[()].tolist() for name, values in file["history"].items()}
        )
        state.restore({name: values[()] for name, values in file["arrays"].items()})

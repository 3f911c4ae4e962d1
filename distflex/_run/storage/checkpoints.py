"""Checkpoints: a numbered folder for each generation, which counts once it has a manifest.

docs/architecture.md describes the format. A change raises CHECKPOINT_FORMAT, and the old format
is migrated here.
"""

import contextlib
import json
import shutil
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._parallel.basis import Basis
from ..._parallel.layout import Layout
from ..._results.names import CHECKPOINT_FORMAT, CHECKPOINTS, newer_format
from ..._solvers.state import State
from .files import replacing, storing, sync_directory, write_json
from .shards import (
    DamagedCheckpoint,
    checksum_of,
    read_entry,
    read_shard,
    shard_name,
    write_shard,
)
from .state_file import pack_state, unpack_state

Manifest = dict[str, Any]

_MANIFEST = "manifest.json"
_STATE = "state.h5"

# Formats 1 and 2 held the work on error bars beside the solver's own, under these names. It does
# not say what it depends on, and may be stale, so it is done again.
_OLD_ERROR_BAR_BASES = ("conjugate", "sums_", "map_", "totals")
_OLD_ERROR_BAR_VALUES = (
    *("request", "prior_variances", "variances", "covariances", "worst_excess", "leading"),
    *("fixed", "probes", "mapped", "leading_dofs", "dofs_sum", "dofs_squares"),
)


class Checkpoints:
    """Every method is collective."""

    def __init__(self, directory: Path, unknowns: Layout, data: Layout) -> None:
        self._root = directory / CHECKPOINTS
        self._team = unknowns.team
        self._layouts = {"unknowns": unknowns, "data": data}
        self._good = 0  # the newest generation that is known to be whole
        self.seconds: float | None = None  # that it took to write, if that is known

    @property
    def newest(self) -> Path | None:
        return self._folder(self._good) if self._good else None

    def save(self, state: State, identity: dict[str, Any]) -> None:
        team = self._team
        number = self._good + 1
        folder = self._folder(number)
        began = time.monotonic()
        team.first(lambda: self._prepare(folder))
        bases = state.all_bases()
        checksum = checksum_of(bases)
        total = int(team.sum([checksum], np.uint64)[0])
        try:
            with team.together():
                write_shard(folder / shard_name(team.rank), bases, checksum, total)
            team.first(lambda: self._commit(folder, state, identity, total, began))
        except OSError:
            if team.rank == 0 and not (folder / _MANIFEST).exists():
                shutil.rmtree(folder, ignore_errors=True)
            raise
        self._good = number
        self.seconds = time.monotonic() - began

    def load(
        self, state: State, check: Callable[[Manifest], None], warn: Callable[[str], None]
    ) -> bool:
        """Fill the state from the newest whole generation; False if none was ever written.

        `check` sees the generation's manifest before any vector is read, and may refuse.
        """
        faults = []
        for number in self._team.first(self._candidates):
            try:
                self._load_generation(number, state, check)
            except DamagedCheckpoint as fault:
                faults.append(str(fault))
                continue
            for text in faults:
                warn(f"{text}. Falling back to the checkpoint of iteration {state.iteration}.")
            return True
        if faults:
            raise InputError(
                f"No checkpoint in {self._root} is whole: {'; '.join(faults)}. Nothing was "
                "deleted. Restore those files from a backup, or start again with --overwrite."
            )
        return False

    def _load_generation(
        self, number: int, state: State, check: Callable[[Manifest], None]
    ) -> None:
        folder = self._folder(number)
        manifest, packed = self._team.first(lambda: _open(folder))
        check(manifest)
        bases = self._read_bases(folder, manifest, state.all_bases())
        # Only now is the generation known to be whole.
        unpack_state(packed, state)
        for path, basis in bases.items():
            *works, name = path.split("/")
            owner = state
            for work in works:
                owner = owner.works[work]
            owner.bases[name] = basis
        if manifest["format_version"] <= 2:
            _drop_old_error_bars(state)
        self._good = number
        self.seconds = manifest.get("seconds")

    def _folder(self, number: int) -> Path:
        return self._root / f"{number:06d}"

    def _generations(self) -> list[int]:
        """Newest first."""
        names = [path.name for path in self._root.glob("[0-9]*")]
        return sorted((int(name) for name in names if name.isdigit()), reverse=True)

    def _candidates(self) -> list[int]:
        """Newest first. The newest may be a write that was cut short, which is no damage."""
        numbers = self._generations()
        if not numbers or (self._folder(numbers[0]) / _MANIFEST).exists():
            return numbers
        # A write that was cut short leaves the generation before it, unless it was the first.
        was_cut_short = len(numbers) > 1 or numbers == [1]
        return numbers[1:] if was_cut_short else numbers

    def _prepare(self, folder: Path) -> None:
        with storing(folder):
            self._discard(lambda number: number > self._good)
            folder.mkdir(parents=True)

    def _discard(self, is_unwanted: Callable[[int], bool]) -> None:
        discarded = self._root / "discarded"
        for number in filter(is_unwanted, self._generations()):
            # The rename is atomic, so a kill never leaves half a generation under its number.
            shutil.rmtree(discarded, ignore_errors=True)
            self._folder(number).rename(discarded)
            shutil.rmtree(discarded, ignore_errors=True)

    def _commit(
        self, folder: Path, state: State, identity: dict[str, Any], total: int, began: float
    ) -> None:
        packed = pack_state(state)
        with replacing(folder / _STATE) as file:
            file.write(packed)
        bases = state.all_bases()
        layouts = self._layouts | {self._name_of(b.layout): b.layout for b in bases.values()}
        manifest = {
            "format_version": CHECKPOINT_FORMAT,
            "iteration": state.iteration,
            "identity": identity,
            "state": zlib.crc32(packed),
            "bounds": {name: layout.bounds.tolist() for name, layout in layouts.items()},
            "bases": {
                name: {
                    "of": self._name_of(basis.layout),
                    "count": int(basis.count),
                    "room": int(basis.capacity),
                }
                for name, basis in bases.items()
            },
            "vectors": total,
            "seconds": round(time.monotonic() - began, 3),
        }
        write_json(folder / _MANIFEST, manifest | {"checksum": _checksum(manifest)})
        with storing(folder):
            sync_directory(self._root)
            self._discard(lambda number: number < self._good)

    def _name_of(self, layout: Layout) -> str:
        """A layout other than the problem's two must be even, so that its name can describe it."""
        for name, known in self._layouts.items():
            if layout is known:
                return name
        name = json.dumps({"shape": [int(n) for n in layout.shape], "axis": layout.axis})
        assert np.array_equal(layout.bounds, self._layout_of(name).bounds), "an uneven layout"
        return name

    def _layout_of(self, name: str) -> Layout:
        if name in self._layouts:
            return self._layouts[name]
        described = json.loads(name)
        return Layout.even(self._team, tuple(described["shape"]), described["axis"])

    def _read_bases(
        self, folder: Path, manifest: Manifest, existing: dict[str, Basis]
    ) -> dict[str, Basis]:
        """The generation's bases. Those that the solver has already made are filled in place."""
        team = self._team
        bounds = {name: np.array(cuts) for name, cuts in manifest["bounds"].items()}
        shards = len(bounds["data"]) - 1
        # Each shard has one rank that checks it, and is read by those whose shares it overlaps.
        is_checked = np.arange(shards) % team.size == team.rank
        is_read = is_checked.copy()
        layouts = {name: self._layout_of(name) for name in bounds}
        for name, layout in layouts.items():
            is_read |= np.diff(np.clip(bounds[name], layout.start, layout.stop)) > 0
        # For each shard, the checksum of what was read less the stored one. Over the ranks it is 0.
        excess = np.zeros(shards, np.uint64)
        bases = {}
        with team.together():
            for name, stored in manifest["bases"].items():
                if name in existing:
                    bases[name] = existing[name]
                else:
                    bases[name] = Basis(layouts[stored["of"]], stored["room"], 0)
                bases[name].resize(stored["count"])
            for shard in np.flatnonzero(is_read).tolist():
                path = folder / shard_name(shard)
                if manifest["format_version"] == 1:  # It listed the entries in the manifest.
                    entry = manifest["shards"][shard]
                else:
                    entry = read_entry(path, manifest["vectors"])
                positions = {
                    name: bounds[stored["of"]][shard : shard + 2].tolist()
                    for name, stored in manifest["bases"].items()
                }
                found = read_shard(path, entry, positions, bases)
                expected = entry["vectors"] if is_checked[shard] else 0
                excess[shard] = (found - expected) % 2**64
        corrupt = np.flatnonzero(team.sum(excess, np.uint64))
        if len(corrupt):
            path = folder / shard_name(int(corrupt[0]))
            raise DamagedCheckpoint(f"{path} is corrupt: its checksum is wrong")
        return bases


def newest_checkpoint(directory: Path) -> tuple[Path | None, dict[str, Any]]:
    """The newest generation with a whole manifest, and the identity of the run that wrote it."""
    for path in sorted(directory.glob(f"{CHECKPOINTS}/[0-9]*/{_MANIFEST}"), reverse=True):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            manifest = json.loads(path.read_bytes())
            if manifest.pop("checksum") == _checksum(manifest):
                return path.parent, dict(manifest["identity"])
    return None, {}


def holds_old_error_bars(directory: Path) -> bool:
    """Whether a generation of format 1 or 2 holds work on error bars."""
    for path in directory.glob(f"{CHECKPOINTS}/[0-9]*/{_MANIFEST}"):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            manifest = json.loads(path.read_bytes())
            has_work = any(name.startswith(_OLD_ERROR_BAR_BASES) for name in manifest["bases"])
            if has_work and manifest["format_version"] <= 2:
                return True
    return False


def _open(folder: Path) -> tuple[Manifest, bytes]:
    """A generation's manifest and the content of its state.h5, both checked."""
    path = folder / _MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        if int(manifest["format_version"]) > CHECKPOINT_FORMAT:
            raise newer_format(path, manifest["format_version"], CHECKPOINT_FORMAT)
        if manifest.pop("checksum") != _checksum(manifest):
            raise DamagedCheckpoint(f"{path} is corrupt: its checksum is wrong")
        path = folder / _STATE
        packed = path.read_bytes()
    except InputError:
        raise
    except OSError as error:
        raise DamagedCheckpoint(f"{path} is missing or unreadable ({error.strerror})") from None
    except (ValueError, KeyError, TypeError):
        raise DamagedCheckpoint(f"{path} is truncated or corrupt") from None
    if zlib.crc32(packed) != manifest["state"]:
        raise DamagedCheckpoint(f"{path} is truncated or corrupt: its checksum is wrong")
    return manifest, packed


def _checksum(manifest: Manifest) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _drop_old_error_bars(state: State) -> None:
    state.forget(_OLD_ERROR_BAR_VALUES)
    for name in list(state.bases):
        if name.startswith(_OLD_ERROR_BAR_BASES):
            del state.bases[name]

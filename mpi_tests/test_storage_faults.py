"""Damaged checkpoints, changed inputs, full disks and locks, on three ranks."""

import errno
import io
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import distflex
from distflex._run.storage import files
from distflex._run.storage.directory import RunDirectory
from mpi_tests.cases import stop_at, write_job
from mpi_tests.harness import on_ranks
from tests import dense

WORLD = MPI.COMM_WORLD
SETTINGS = ["sparse.groups=time", "solver.max_iterations=20", "output.checkpoint_every=4"]


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place % len(content)] ^= 0x10
    path.write_bytes(content)


def rewrite(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


DAMAGE = {
    "missing shard": lambda at: (at / "shard-00001.h5").unlink(),
    "truncated shard": lambda at: os.truncate(at / "shard-00002.h5", 3000),
    "empty shard": lambda at: os.truncate(at / "shard-00000.h5", 0),
    "swapped shards": lambda at: shutil.copy(at / "shard-00000.h5", at / "shard-00001.h5"),
    "older shard": lambda at: shutil.copy(min(at.parent.iterdir()) / "shard-00001.h5", at),
    "corrupt entry": lambda at: flip(at / "shard-00001.h5", -20),
    "corrupt length": lambda at: flip(at / "shard-00001.h5", -6),
    "truncated manifest": lambda at: os.truncate(at / "manifest.json", 200),
    "edited manifest": lambda at: rewrite(at / "manifest.json", iteration=3),
    "missing state": lambda at: (at / "state.h5").unlink(),
    "corrupt state": lambda at: flip(at / "state.h5", -99),
    **{f"flipped bit {n}": lambda at, n=n: flip(at / "shard-00002.h5", 1237 * n) for n in range(9)},
}
CHANGES = {
    "data.values": "data.values=other.npz:b",
    "data.sigma": "data.sigma=0.71",
    "data.background": "data.background=1",
    "model": "model.strips=other/H/H_*.mat",
    "grid.cells": "grid.cells=other/cells.csv",
    "grid.step_hours": "grid.step_hours=6",
    "smooth.mean": "smooth.mean=0.1",
    "smooth.sigma": "smooth.sigma=3",
    "smooth.space": "smooth.space.range_km=451",
    "smooth.time": "smooth.time.same_hour=true",
    "sparse.p": "sparse.p=0.9",
    "sparse.lambda": "sparse.lambda=2",
    "sparse.groups": "sparse.groups=false",
    "solver.method": "solver.method=hybrid-sd",
    "solver.max_basis": "solver.max_basis=9",
}


def first(work):
    WORLD.Barrier()
    return WORLD.bcast(work() if WORLD.rank == 0 else None)


def attempt(*overrides, job="job.toml", **options):
    """Resume in `out`. Returns each rank's exception, or the summary with the misfits."""
    options = {"directory": "out", "resume": True} | options
    try:
        result = distflex.run_job(job, overrides=[*SETTINGS, *overrides], **options)
    except (distflex.InputError, distflex.StorageError) as error:
        messages = WORLD.allgather(f"{type(error).__name__}: {error}")
        assert len(set(messages)) == 1
        return messages[0]
    return result.summary | {"misfits": result.history["residual_norm"].tolist()}


def content():
    return first(lambda: {p: p.read_bytes() for p in Path("out").rglob("*") if p.is_file()})


def restore():
    """The run as it was at iteration 10. Returns its two checkpoints, the older first."""
    first(lambda: (shutil.rmtree("out"), shutil.copytree("stopped", "out")))
    return sorted(Path("out/checkpoints").iterdir())


class FullDisk(io.FileIO):
    def write(self, data):
        if self.victim in str(self.name) and self.tell() + len(data) > 900:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return super().write(data)


def prepare():
    case = dense.Fluxes()
    write_job(Path(), case)
    np.savez("other.npz", b=case.b * (1 + 1e-6 * np.eye(40)[39]))
    # The same content in other formats, in another place.
    moved = write_job(Path("moved"), case)
    np.save("moved/A.npy", np.asfortranarray(case.A))
    np.savetxt("moved/b.txt", case.b)
    text = moved.read_text().replace('strips = "H/H_*.mat"', 'matrix = "A.npy"')
    moved.write_text(text.replace("data.npz:b", "b.txt"))
    case.A[np.unravel_index(case.A.argmax(), case.A.shape)] *= 1 + 1e-6
    case.cells[3, 0] += 0.01
    write_job(Path("other"), case)


def trials():
    first(prepare)
    found = {"straight": attempt(directory="straight")}
    attempt(callback=stop_at(10))
    first(lambda: shutil.copytree("out", "stopped"))
    for name, damage in DAMAGE.items():
        _, newer = restore()
        first(lambda damage=damage, newer=newer: damage(newer) and None)
        found[name] = attempt()

    def refusal(*overrides, **options):
        before = content()
        return attempt(*overrides, **options), content() == before

    folders = restore()
    first(lambda: [DAMAGE["missing shard"](folder) for folder in folders])
    found["both"] = refusal()
    _, newer = restore()
    first(lambda: rewrite(newer / "manifest.json", format_version=99))
    found["newer"] = refusal()
    restore()
    for key, change in CHANGES.items():
        found[key] = refusal(change)
    found["no flag"] = refusal(resume=False)
    holder = RunDirectory(Path("out"))
    first(holder.acquire)
    found["locked"] = refusal()
    holder.release()
    found["moved"] = attempt(
        "output.truth=data.npz:truth", "output.checkpoint_every=3", job="moved/job.toml"
    )
    found["finished"] = refusal("output.truth=data.npz:truth")  # It asks nothing new.
    found["finished, changed"] = refusal(CHANGES["data.sigma"])

    full = type("Full", (files.PatientFile, FullDisk), {})
    for full.victim in ("shard-00002", "state.h5", "manifest", "result.nc", "summary"):
        restore()
        with (
            mock.patch("distflex._run.storage.shards.PatientFile", full),
            mock.patch.object(files, "PatientFile", full),
        ):
            message = attempt()
        found[full.victim] = message, attempt()
    found["unwritable"] = attempt(directory="job.toml/out")
    return found


@pytest.fixture
def found():
    return on_ranks(3, trials)


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_falls_back_to_the_generation_before(found, damage):
    (note,) = set(found[damage]["notes"]) - set(found["straight"]["notes"])
    assert "Falling back to the checkpoint of iteration 8" in note
    assert found[damage]["misfits"] == found["straight"]["misfits"]


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("both", "shard-00001.h5 is missing"),
        ("newer", "format version 99, which is newer"),
        ("no flag", "--resume"),
        ("locked", "Another run is using"),
        ("finished, changed", "data.sigma changed"),
        *((key, key) for key in CHANGES),
    ],
)
def test_a_refusal_names_its_cause_and_touches_nothing(found, case, words):
    message, untouched = found[case]
    assert message.startswith("InputError") and words in message
    assert untouched


def test_moved_and_rewritten_inputs_are_accepted(found):
    assert found["moved"]["notes"] == found["straight"]["notes"]
    assert found["moved"]["misfits"] == pytest.approx(found["straight"]["misfits"], rel=1e-10)


def test_a_finished_run_is_left_alone(found):
    summary, untouched = found["finished"]
    assert summary["misfits"] == found["moved"]["misfits"]
    assert untouched


@pytest.mark.parametrize("file", ["shard-00002", "state.h5", "manifest", "result.nc", "summary"])
def test_a_full_disk_is_reported_and_loses_nothing(found, file):
    message, resumed = found[file]
    assert message.startswith("StorageError") and file in message and "No space left" in message
    assert resumed["notes"] == found["straight"]["notes"]
    assert resumed["misfits"] == found["straight"]["misfits"]


def test_a_directory_that_cannot_be_made_is_refused(found):
    assert "job.toml/out" in found["unwritable"] and "--output" in found["unwritable"]

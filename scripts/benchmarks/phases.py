"""What ranks read, send and hold outside the iterations, counted on the OCO-2 sample, on 2 to 64
ranks; and a model, not a measurement, of those phases for 10⁹ unknowns."""

import contextlib
import tempfile
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

from .common import ROOT, data_folder, on_ranks, table
from .traffic import LATENCY, PER_BYTE, atmosphere

RANKS = (2, 16, 64)
# The model's disks, in bytes a second: one rank's stream, and the whole file system.
STREAM, FILE_SYSTEM = 0.5e9, 50e9
# Seconds of one core to read and place a nonzero, as measured by the benchmark `whole_job`.
PER_NONZERO = 110e-9


def count(folder: str) -> dict:
    """For each phase, rank 0's counts and the largest among the others."""
    from mpi4py import MPI

    from distflex._job.job import Job
    from distflex._run import execute
    from distflex._run.storage.checkpoints import Checkpoints
    from distflex._run.supervisor import Options

    def counters() -> np.ndarray:
        io = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
        sent = [team.traffic[name] for name in ("bytes", "messages")]
        return np.array([int(io["rchar"]), int(io["wchar"]), *sent], float)

    def counted(phase: str, owner: object, name: str):
        real = getattr(owner, name)

        def wrapper(*arguments):
            before = counters()
            tracemalloc.start()
            value = real(*arguments)
            found[phase] = [*(counters() - before), tracemalloc.get_traced_memory()[1]]
            tracemalloc.stop()
            return value

        return mock.patch.object(owner, name, wrapper)

    def traced(count: int, dtype: type, at_once: bool = False) -> np.ndarray:
        return np.zeros(count, dtype)

    job, found = Job.read(ROOT / "jobs" / "oco2.toml"), {}
    job.override(["solver.max_iterations=3", "output.figure=false", "output.regions=false"])
    with execute.teamwork(MPI.COMM_WORLD) as team, contextlib.ExitStack() as patches:
        # The first run imports what it needs, and leaves a checkpoint for the second.
        execute.Run(job, Options(Path(folder)), team, False).execute()
        for module in ("pile", "matrix", "distribute"):
            patches.enter_context(mock.patch(f"distflex._operators.{module}.paged", traced))
        patches.enter_context(counted("Loading", execute.Run, "_load"))
        patches.enter_context(counted("Resuming", Checkpoints, "load"))
        patches.enter_context(counted("Checkpoint", Checkpoints, "save"))
        patches.enter_context(counted("Result", execute, "publish"))
        job.override(["solver.max_iterations=4"])
        execute.Run(job, Options(Path(folder), resume=True), team, False).execute()
        return {
            phase: [
                counts,
                team.max(np.multiply(counts, team.rank > 0)).tolist(),
                team.sum(counts).tolist(),
            ]
            for phase, counts in found.items()
        }


def counted_rows() -> Iterator[list]:
    for ranks in RANKS:
        with tempfile.TemporaryDirectory(dir=".") as folder:
            found = on_ranks(ranks, count, folder)
        for phase, (first, others, total) in found.items():
            units = (1e6, 1e6, 1e6, 1, 1e6)
            pairs = [
                f"{a / u:.4g}; {b / u:.4g}" for a, b, u in zip(first, others, units, strict=True)
            ]
            yield [phase, ranks, total[0] / 1e6, *pairs]


def modelled() -> Iterator[list]:
    """The atmosphere of the traffic benchmark: 4·10¹⁰ nonzeros of 10 bytes, in 3,000 strips, and a
    state of one solution vector and 200 data vectors."""
    nonzeros, unknowns, state = 4e10, 1e9, 8 * (1e9 + 200 * 1e7)
    for ranks in (64, 1024, 4096):
        speed = min(ranks * STREAM, FILE_SYSTEM)
        rounds = 10 * nonzeros / ranks / 2**23
        loading = 10 * nonzeros / speed + nonzeros / ranks * (PER_NONZERO + 10 * PER_BYTE)
        loading += rounds * 2 * ranks * LATENCY
        # A piece of the result passes an allreduce, and climbs a tree with 12 bytes an entry.
        result = unknowns * (8 / STREAM + 2 * 12 * PER_BYTE)
        result += unknowns / 2**17 * 4 * np.log2(ranks) * LATENCY
        yield [ranks, loading, 200 * sum(atmosphere(ranks)), state / speed, result]


def report() -> None:
    size = sum(path.stat().st_size for path in data_folder("oco2").glob("H/*.mat"))
    print(f"The strips take {size / 1e6:.1f} MB. A pair is rank 0, and the largest other rank.")
    counts = ["Read, MB", "Written, MB", "Sent, MB", "Messages", "Held, MB"]
    table(["Phase", "Ranks", "Read by all, MB", *counts], counted_rows())
    table(["Ranks", "Loading, s", "200 iterations", "A checkpoint", "The result"], modelled())

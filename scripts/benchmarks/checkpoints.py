"""A checkpoint on two ranks, over a plain synced write of the same bytes, in the working
directory. Medians of seven rounds."""

import os
import tempfile
from pathlib import Path

import numpy as np

from .common import on_ranks, seconds, table


def measure(folder: str, unknowns: int, vectors: int) -> list:
    from mpi4py import MPI

    from distflex._parallel.basis import Basis
    from distflex._parallel.layout import Layout
    from distflex._run.execute import teamwork
    from distflex._run.storage.checkpoints import Checkpoints
    from distflex._solvers.state import State

    with teamwork(MPI.COMM_WORLD) as team:
        layout, state = Layout.even(team, (unknowns,)), State()
        basis = state.bases["Z"] = Basis(layout, vectors, vectors)
        np.random.default_rng(team.rank).random(out=basis.rows)
        store, times = Checkpoints(Path(folder), layout, Layout.even(team, (10,))), []

        def plain(path: Path) -> None:
            with open(path, "wb", buffering=0) as file:
                file.write(basis.rows)
                os.fsync(file.fileno())

        for _ in range(7):
            path = Path(folder, f"plain-{team.rank}")
            times.append([seconds(lambda: store.save(state, {})), seconds(lambda p=path: plain(p))])
            path.unlink()
    ours, theirs = np.transpose(times)
    return [
        8e-6 * unknowns * vectors,
        *map(float, np.median([ours, theirs, ours / theirs], axis=1)),
    ]


def report() -> None:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        rows = (
            on_ranks(2, measure, folder, *size)
            for size in ((10**6, 7), (10**6, 60), (2 * 10**7, 7))
        )
        table(["MB", "Checkpoint, s", "Plain write, s", "Ratio"], rows)

"""Launching ranks, timing, and printing tables."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
QUIET = ["output.figure=false", "output.checkpoint_every=false"]


def launch(ranks: int, *words: object) -> subprocess.CompletedProcess:
    mpiexec = Path(sys.executable).with_name("mpiexec")
    line = [mpiexec if mpiexec.exists() else "mpiexec", "-n", ranks, sys.executable, *words]
    environment = os.environ | {"PYTHONPATH": f"{ROOT / 'scripts'}{os.pathsep}{ROOT}"}
    done = subprocess.run(list(map(str, line)), env=environment, capture_output=True, text=True)
    if done.returncode not in (0, 75):
        sys.exit(done.stdout + done.stderr)
    return done


def on_ranks(ranks: int, function: Callable, *arguments: object) -> Any:
    """Rank 0's value of a module-level function. Arguments and value travel as JSON."""
    words = (function.__module__, function.__name__, json.dumps(arguments))
    return json.loads(launch(ranks, "-m", "mpi4py", "-m", __name__, *words).stdout.splitlines()[-1])


def command(ranks: int, example: str, overrides: list[str], *flags: object, at: str = "") -> dict:
    """The summary of one run of the command, in the directory `at` or a temporary one."""
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        sets = [word for override in overrides for word in ("--set", override)]
        began, directory = time.monotonic(), Path(at or scratch)
        launch(
            ranks, "-m", "distflex.run", "--example", example, "--output", directory, *sets, *flags
        )
        summary = json.loads((directory / "summary.json").read_text())
        return summary | {"wall": time.monotonic() - began}


@contextmanager
def loaded(job: Any) -> Iterator[tuple[Any, Any]]:
    """A job's inputs and whitened problem."""
    from mpi4py import MPI

    from distflex._problem.inputs import build
    from distflex._run.execute import teamwork
    from distflex._run.sources import survey_job

    with teamwork(MPI.COMM_WORLD) as team, ExitStack() as cleanup:
        inputs = build(survey_job(job, team, lambda: None), cleanup)
        yield inputs, inputs.problem


def data_folder(name: str) -> Path:
    folder = Path(os.environ.get("DISTFLEX_DATA", ""), name)
    if not folder.is_dir():
        sys.exit(
            f"This benchmark needs real data. Set DISTFLEX_DATA to the folder that holds {name}/."
        )
    return folder


def seconds(work: Callable[[], object]) -> float:
    from mpi4py import MPI

    MPI.COMM_WORLD.Barrier()
    began = time.perf_counter()
    work()
    MPI.COMM_WORLD.Barrier()
    return time.perf_counter() - began


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Each row is printed as soon as it is measured."""
    header = list(header)
    print(f"\n| {' | '.join(header)} |\n{'| --- ' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float) and abs(value) < 1000:
        return f"{value:.3g}"
    return (
        f"{value:,.0f}" if isinstance(value, int | float) else "–" if value is None else str(value)
    )


if __name__ == "__main__":
    from mpi4py import MPI

    module, name, given = sys.argv[1:]
    value = getattr(importlib.import_module(module), name)(*json.loads(given))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(value))

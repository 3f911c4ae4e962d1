"""Starting ranks from a test, always under a time-out."""

import contextlib
import functools
import importlib
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py

ROOT = Path(__file__).parent.parent
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
ENVIRONMENT = {
    "DISTFLEX_YIELD": "1",  # Tests run side by side, so a waiting rank must give up its core.
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_orte_execute_quiet": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


IS_OPEN_MPI = "Open" in subprocess.getoutput(f"'{MPIEXEC}' --version").splitlines()[0]


def environment():
    # A test process that has started MPI has these set, and would pass for a launcher.
    ours = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_", "PMI_"))}
    return {**ours, **ENVIRONMENT, "PYTHONPATH": str(ROOT)}


def start(ranks, *words, cwd=None, env=None):
    """`python words...` on some ranks, or without a launcher for 0."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, words)],
        cwd=cwd,
        env=environment() | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def descendants(pid):
    found = []
    with contextlib.suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            for child in map(int, (task / "children").read_text().split()):
                found += [child, *descendants(child)]
    return found


def kill(process):
    for pid in [*reversed(descendants(process.pid)), process.pid]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def finish(process, timeout=240):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        out, err = process.communicate()
        raise AssertionError(f"still running after {timeout} s\n{out}\n{err}") from None
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def command(ranks, *flags, status=0, **options):
    """Run the command, and require its exit status."""
    done = finish(start(ranks, "-m", "distflex.run", *flags, **options))
    assert done.returncode == status, done.stdout + done.stderr
    return done


def sets(*assignments):
    return [word for assignment in assignments for word in ("--set", assignment)]


def on_ranks(ranks, function, *arguments):
    """Call a module-level function of a test file on every rank; returns rank 0's value.

    A launch takes seconds, so a function should do many cases. Its value is cached, and so is a
    failure, which would else be launched again for each of those cases.
    """
    value, failure = _launch_once(ranks, function, *arguments)
    assert failure is None, failure
    return value


@functools.cache
def _launch_once(ranks, function, *arguments):
    try:
        return _launch(ranks, function, *arguments), None
    except AssertionError as error:
        return None, str(error)


def _launch(ranks, function, *arguments):
    module = ".".join(Path(function.__code__.co_filename).relative_to(ROOT).with_suffix("").parts)
    with tempfile.TemporaryDirectory() as folder:
        box = Path(folder, "box")
        box.write_bytes(pickle.dumps(arguments))
        words = ["-W", "error::RuntimeWarning", "-m", "mpi4py", "-m", "mpi_tests.harness"]
        done = finish(start(ranks, *words, module, function.__name__, box, cwd=folder))
        assert done.returncode == 0, done.stdout + done.stderr
        return pickle.loads(box.read_bytes())


def wait_for_all():
    """A barrier that sleeps, so that idle ranks leave the cores to the others."""
    from mpi4py import MPI

    request = MPI.COMM_WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.005)


def results(directory):
    """Every variable of a run's result.nc, and its summary."""
    with h5py.File(Path(directory, "result.nc")) as file:
        variables = {name: file[name][()] for name in file}
    return variables, json.loads(Path(directory, "summary.json").read_text())


if __name__ == "__main__":
    from mpi4py import MPI

    module_name, function_name, path = sys.argv[1:]
    given = pickle.loads(Path(path).read_bytes())
    value = getattr(importlib.import_module(module_name), function_name)(*given)
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        Path(path).write_bytes(pickle.dumps(value))

"""Faults that show only at a cluster's sizes, or with its file systems, limits and libraries."""

import fcntl
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import distflex
from distflex._parallel.basis import Basis
from distflex._parallel.launcher import launched
from distflex._parallel.layout import Layout
from distflex._parallel.team import Team
from distflex._run import supervisor
from distflex._run.storage.checkpoints import Checkpoints
from distflex._run.storage.directory import RunDirectory
from distflex._run.storage.shards import checksum_of, read_entry, read_shard, write_shard
from mpi_tests.cases import stop_at, write_job
from mpi_tests.harness import finish, on_ranks, start

WORLD = MPI.COMM_WORLD
LONG = ["sparse.groups=time", "solver.max_iterations=12", "solver.stop_early=false"]


def test_a_shard_of_over_two_gib_is_read_back(tmp_path):
    layout = Layout.even(Team(MPI.COMM_SELF), (2**27 + 1000,))
    written, read = Basis(layout, 2, 2), Basis(layout, 2, 2)
    written.rows[-1, -3:] = 1, 2, 3
    path = tmp_path / "shard.h5"
    try:
        write_shard(path, {"V": written}, checksum_of({"V": written}), 7)
        entry, size = read_entry(path, 7), path.stat().st_size
        checksum = read_shard(path, entry, {"V": (0, layout.size)}, {"V": read})
    finally:
        path.unlink()
    assert size > 2**31 and checksum % 2**64 == entry["vectors"]
    assert read.rows[-1, -4:].tolist() == [0, 1, 2, 3]


def run(folder, *overrides, **options):
    try:
        return distflex.run_job("job.toml", overrides=overrides, directory=folder, **options)
    except (distflex.InputError, KeyError) as error:
        return str(error)


def saved(folder):
    """The iterations of a run's checkpoints."""
    WORLD.Barrier()
    manifests = sorted(Path(folder).glob("checkpoints/*/manifest.json"))
    return [json.loads(path.read_text())["iteration"] for path in manifests]


def trials():
    WORLD.bcast(WORLD.rank or write_job(Path()))
    found = {}
    # By this guess no checkpoint would ever fit in the time.
    with mock.patch.object(supervisor, "_SLOW_DISK", 1e-3):
        found["large state"] = run("large", *LONG, max_time=1000).iterations
    run("again", *LONG, callback=stop_at(3))
    run("again", *LONG, callback=stop_at(8), resume=True, max_time=1000)
    found["remembered"] = saved("again")

    real = Checkpoints.save

    def dear(self, *arguments):
        real(self, *arguments)
        self.seconds = 600

    with mock.patch.object(Checkpoints, "save", dear):
        found["slow disk"] = run("slow", *LONG, max_time=1000).status, saved("slow")

    with mock.patch("distflex._run.execute.publish", side_effect=KeyError):
        run("unwritten")
    found["write"] = saved("unwritten"), run("whole").iterations

    # A relative path leads elsewhere on the last rank, as a node's own disk would.
    with mock.patch.object(Path, "absolute", lambda path: path):
        home = os.getcwd()
        job = Path(home, "job.toml")
        os.chdir(os.makedirs(f"node-{WORLD.rank // 2}", exist_ok=True) or f"node-{WORLD.rank // 2}")
        overrides = [f"inputs.directory={home}"]
        try:
            distflex.run_job(job, overrides=overrides, directory="out", callback=lambda _: 1 / 0)
        except distflex.InputError as error:
            found["not shared"] = str(error)
        overrides.append("output.checkpoint_every=false")
        found["unsaved"] = distflex.run_job(job, overrides=overrides, directory="out").status
        os.chdir(home)

    team = Team(WORLD)
    layout, early = Layout.even(team, (50, 30), 1), []
    for first in range(0, layout.size, 500):
        if layout.collect(layout.zeros(), first, first + 500) is not None:
            early += [team.comm.Iprobe() for _ in range(20_000)]
    found["early"] = len(early) > 20_000, any(early)
    return found


@pytest.fixture
def found():
    return on_ranks(3, trials)


def test_the_time_limit_goes_by_the_measured_cost_of_a_checkpoint(found):
    assert found["large state"] == 12
    assert found["slow disk"] == ("interrupted", [1])
    assert found["remembered"] == [3, 8]


def test_the_last_iterate_is_saved_before_the_result_is_written(found):
    checkpoints, iterations = found["write"]
    assert set(checkpoints) == {iterations}


def test_a_directory_that_is_not_shared_is_refused_before_iterating(found):
    assert re.search("rank 2 on .* all nodes share", found["not shared"])
    assert found["unsaved"] == "converged"


def test_no_rank_sends_its_part_of_a_result_before_it_is_asked(found):
    assert found["early"] == (True, False)


@pytest.mark.parametrize("kind", ["lockf", "flock"])
def test_the_lock_holds_against_both_kinds(tmp_path, kind):
    directory = RunDirectory(tmp_path)
    directory.acquire()
    with open(tmp_path / ".lock", "w") as file:
        with pytest.raises(BlockingIOError):
            getattr(fcntl, kind)(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        directory.release()
        getattr(fcntl, kind)(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with mock.patch("time.sleep"), pytest.raises(distflex.InputError, match="Another run"):
            directory.acquire()


def test_a_command_in_an_interactive_shell_is_not_a_task_of_its_step():
    step = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4"}
    shell = step | {"SLURM_PTY_PORT": "40000", "SLURM_TASK_PID": str(os.getppid())}
    assert launched(shell) == (1, 0)
    assert launched(shell | {"SLURM_TASK_PID": str(os.getpid())}) == launched(step) == (4, 0)


def test_petsc_for_complex_numbers_is_refused():
    with mock.patch("distflex._run.execute.PETSc") as petsc:
        petsc.ScalarType = np.complex128
        with pytest.raises(distflex.InputError, match="complex128"):
            distflex.solve(np.eye(2), np.ones(2))


# A model that reports the rank's threads, and limits its memory as `ulimit -v` would.
REPORTER = """\
import resource, numpy as np, threadpoolctl
from mpi4py import MPI
from distflex._parallel.memory import _status

def build(comm, greedy=False):
    pools = threadpoolctl.threadpool_info()
    print("threads", {p["num_threads"] for p in pools}, MPI.Query_thread() == MPI.THREAD_FUNNELED)
    resource.setrlimit(resource.RLIMIT_AS, (_status("VmSize") + 600 * 2**20, -1))
    from scipy.sparse import eye
    from scipy.sparse.linalg import aslinearoperator
    return np.ones(2**30) if greedy else aslinearoperator(eye(100_000))
"""


def test_limits_on_threads_and_memory_are_kept(tmp_path):
    (tmp_path / "reporter.py").write_text(REPORTER)
    (tmp_path / "job.toml").write_text(
        'model.factory = "reporter:build"\ndata = { values = "b.npy", sigma = 0.1 }\n'
        'solver = { method = "hybrid-lsqr", max_iterations = 100000 }\noutput.figure = false\n'
    )
    np.save(tmp_path / "b.npy", np.ones(100_000))
    words = ["-m", "distflex.run", "job.toml", "--overwrite"]
    env = {"OMP_NUM_THREADS": "", "MKL_NUM_THREADS": "2"}
    done = finish(start(0, *words, cwd=tmp_path, env=env))
    assert done.returncode == 0 and "threads {1} True" in done.stdout, done.stdout + done.stderr
    assert re.search(r"there is only \d+\.\d MB", done.stderr)
    done = finish(start(0, *words, "--set", "model.options.greedy=true", cwd=tmp_path))
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "Out of memory" in done.stderr


def test_set_up_carries_on_where_sudo_is_forbidden(tmp_path):
    stand_ins = {"sudo": "exit 1", "id": "echo 1000", "dpkg-query": "exit 1"}
    for name, text in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    script = (Path(__file__).parent.parent / "scripts" / "setup").read_text()
    functions = script[: script.index("make_venv()")]
    done = subprocess.run(
        ["bash", "-c", f"BASH_SOURCE=({sys.executable})\n{functions}debian make; echo on"],
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "setup: carrying on without make, which only root can install\non\n"

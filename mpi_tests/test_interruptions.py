"""Signals, the time limit, kills and faults, through the command."""

import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from mpi_tests.cases import write_job
from mpi_tests.harness import IS_OPEN_MPI, ROOT, command, descendants, finish, results, sets, start

# The job's model as a factory, which acts at a chosen product of its last rank.
FACTORY = """\
import os, pathlib, signal, time
import numpy as np
from petsc4py import PETSc
from tests.dense import Fluxes

ACTION, AT = os.environ.get("ACTION", "0"), int(os.environ.get("AT", -1))

class Context:
    def __init__(self, mat, last):
        self.mat, self.last, self.count = mat, last, 0

    def mult(self, _, x, y):
        self.count += 1
        time.sleep(float(os.environ.get("DELAY", 0)))
        if self.last and self.count == AT:
            eval(ACTION)
        elif self.count == AT:
            time.sleep(float(os.environ.get("IDLE", 0)))
        self.mat.mult(x, y)

    def multTranspose(self, _, y, x):
        self.mat.multTranspose(y, x)

def build(comm):
    A = Fluxes().A
    mat = PETSc.Mat().createDense(A.shape, comm=comm)
    mat.setUp()
    rows = range(*mat.getOwnershipRange())
    mat.setValues(rows, range(A.shape[1]), A[rows])
    mat.assemble()
    last = comm.rank == comm.size - 1
    if last and AT == 0:
        eval(ACTION)
    return PETSc.Mat().createPython(mat.getSizes(), Context(mat, last), comm=comm)
"""
# Products with A before the iterations: one tests the adjoint, and four check the scale.
SET_UP = 5
FLAGS = sets("model.strips=false", "model.factory=acting:build", "output.regions=regions.csv")
FLAGS += sets("solver.max_iterations=20", "solver.stop_early=false")


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    path = write_job(tmp_path_factory.mktemp("job"))
    path.with_name("acting.py").write_text(FACTORY)
    command(3, path, *FLAGS, "--output", path.with_name("straight"))
    return path


def summary(directory):
    return json.loads((directory / "summary.json").read_text())


def assert_resumes(job, directory):
    done = command(3, job, *FLAGS, "--output", directory, "--resume")
    (ours, stated), (theirs, expected) = results(directory), results(job.with_name("straight"))
    assert np.array_equal(ours["solution"], theirs["solution"])
    assert (stated["totals"], stated["products"]) == (expected["totals"], expected["products"])
    return done


@pytest.mark.parametrize(
    ("name", "product", "iterations"),
    [("SIGUSR1", SET_UP + 7, 7), ("SIGTERM", 0, 0), ("SIGINT", SET_UP + 25, 20)],
    ids=["iterating", "loading", "totals"],
)
def test_a_signal_to_one_rank_stops_all(job, tmp_path, name, product, iterations):
    env = {"ACTION": f"os.kill(os.getpid(), signal.{name})", "AT": str(product)}
    done = command(3, job, *FLAGS, "--output", tmp_path, env=env, status=75)
    assert "--resume" in done.stdout and not done.stderr
    assert (summary(tmp_path)["status"], summary(tmp_path)["iterations"]) == (
        "interrupted",
        iterations,
    )
    resumed = assert_resumes(job, tmp_path).stdout
    assert (f"Resuming after iteration {iterations}." in resumed) == (iterations > 0)


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGTERM", "SIGINT"])
def test_a_signal_to_the_launcher_stops_all(job, tmp_path, name):
    if IS_OPEN_MPI and name != "SIGUSR1":
        pytest.skip("Open MPI's launcher kills the ranks after a second")
    flag = tmp_path / "flag"
    env = {"ACTION": f"pathlib.Path('{flag}').touch()", "AT": str(SET_UP + 3), "DELAY": "0.3"}
    process = start(3, "-m", "distflex.run", job, *FLAGS, "--output", tmp_path, env=env)
    deadline = time.monotonic() + 100
    while not flag.exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    assert len(descendants(process.pid)) >= 3
    os.kill(process.pid, getattr(signal, name))
    done = finish(process)
    assert done.returncode == 75, done.stdout + done.stderr
    assert "Resuming after iteration" in assert_resumes(job, tmp_path).stdout


def test_the_time_limit_stops_a_run_that_would_outlast_it(job, tmp_path):
    command(
        3, job, *FLAGS, "--output", tmp_path, "--max-time", "0:08", env={"DELAY": "0.5"}, status=75
    )
    assert summary(tmp_path)["iterations"] < 16
    assert_resumes(job, tmp_path)


@pytest.mark.parametrize("product", [0, SET_UP + 5], ids=["loading", "iterating"])
def test_an_exception_on_the_last_rank_ends_the_job(job, tmp_path, product):
    env = {"ACTION": "1 / 0", "AT": str(product)}
    done = command(3, job, *FLAGS, "--output", tmp_path, env=env, status=1)
    assert done.stderr.count("ZeroDivisionError") == 1 and "rank 2" in done.stderr


# MPI_Abort may return before the launcher has ended the ranks. Here that gap lasts a second.
SLOW_ABORT = """\
import sys, threading
from mpi4py import MPI
from distflex import InputError
from distflex._parallel.team import Team

class World(MPI.Intracomm):
    def Abort(self, status):
        threading.Timer(1, super().Abort, [status]).start()

team = Team(MPI.COMM_WORLD)
MPI.COMM_WORLD = World(MPI.COMM_WORLD)
with team.together(patience=0.1):
    if str(team.rank) in sys.argv[1]:
        raise InputError("a bad value")
    team.sum([1])
"""


@pytest.mark.parametrize("failing", ["2", "123"], ids=["one rank", "three ranks"])
def test_a_slow_abort_still_gives_one_message(failing):
    done = finish(start(4, "-c", SLOW_ABORT, failing))
    assert (done.returncode, done.stderr.count("a bad value")) == (2, 1), done.stderr


def test_a_launcher_that_does_not_match_is_refused(job, tmp_path):
    env = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
    done = command(0, job, "--output", tmp_path / "out", env=env, status=2)
    assert "--mpi=pmi2" in done.stderr
    assert not (tmp_path / "out").exists()


def test_killed_runs_resume_to_the_same_answer(tmp_path):
    script = Path(ROOT, "scripts", "kill-trial")
    done = finish(
        start(
            0, script, "--kills", 12, "--jobs", "cir-flsqr", "fit", env={"TMPDIR": str(tmp_path)}
        ),
        timeout=400,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "12 kills" in done.stdout

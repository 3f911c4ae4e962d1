"""The watchdog: a frozen rank ends the job, and a slow one does not."""

import json
import time

import numpy as np
import pytest

from mpi_tests.cases import write_job
from mpi_tests.harness import command, finish, results, sets, start
from mpi_tests.test_interruptions import FACTORY, SET_UP

FLAGS = sets("model.strips=false", "model.factory=acting:build", "output.checkpoint_every=4")
FLAGS += sets("solver.max_iterations=12", "solver.stop_early=false")
FREEZE = "os.kill(os.getpid(), signal.SIGSTOP)"
# From then on, the first sync to disk takes eight seconds.
SLOW_DISK = "setattr(os, 'fsync', lambda _, waits=[8]: time.sleep(waits.pop() if waits else 0))"


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    path = write_job(tmp_path_factory.mktemp("job"))
    path.with_name("acting.py").write_text(FACTORY)
    return path


def run(job, folder, action, *flags, status):
    env = {"ACTION": action, "AT": str(SET_UP + 7)}
    return command(2, job, *FLAGS, "--output", folder, *flags, env=env, status=status)


def test_a_frozen_rank_ends_the_job_and_slow_work_does_not(job, tmp_path):
    """The other rank waits inside PETSc, where no Python thread could run."""
    done = run(job, tmp_path / "frozen", FREEZE, "--stall-time", "2", status=75)
    assert done.stderr.count("distflex:") == 1 and "rank 1 gives no sign of life" in done.stderr
    assert f"{tmp_path / 'frozen/checkpoints/000001'}, after iteration 4" in done.stderr
    resumed = command(2, job, *FLAGS, "--output", tmp_path / "frozen", "--resume")
    assert "Resuming after iteration 4." in resumed.stdout
    assert not list((tmp_path / "frozen").glob(".ranks-*"))

    slow = f"time.sleep(3), {SLOW_DISK}"
    assert not run(job, tmp_path / "slow", slow, "--stall-time", "2s", status=0).stderr
    ours, theirs = (results(tmp_path / name)[0]["solution"] for name in ("frozen", "slow"))
    assert np.array_equal(ours, theirs)


def test_a_product_that_never_returns_ends_the_job(job, tmp_path):
    flags = [job, *FLAGS, "--output", tmp_path, "--stall-time", "1"]
    done = command(0, *flags, env={"ACTION": "time.sleep(999)", "AT": str(SET_UP + 2)}, status=75)
    assert "stalled" in done.stderr and "no checkpoint yet" in done.stderr


def test_the_time_limit_holds_with_a_frozen_rank(job, tmp_path):
    flags = [job, *FLAGS, "--output", tmp_path, "--max-time", "20"]
    # The other rank sleeps, where it would otherwise spin and waste a core.
    env = {"ACTION": FREEZE, "AT": str(SET_UP + 2), "IDLE": "999"}
    began = time.monotonic()
    done = finish(start(2, "-m", "distflex.run", *flags, env=env), timeout=100)
    assert done.returncode == 75 and time.monotonic() - began < 60, done.stderr
    if "--max-time at hand" not in done.stderr:  # On a very slow machine it stops in good order.
        assert json.loads((tmp_path / "summary.json").read_text())["iterations"] < 3

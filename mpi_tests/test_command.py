"""The command, from files to files."""

import json
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest
import xarray

from mpi_tests.cases import write_job
from mpi_tests.harness import MPIEXEC, command, environment, results, sets
from tests import dense
from tests.dense import distance


def test_the_built_in_example_is_solved(tmp_path):
    done = command(2, cwd=tmp_path)
    summary = results(tmp_path / "atmosphere")[1]
    assert (summary["status"], summary["method"]) == ("converged", "lo-cir")
    assert summary["error"] < 0.8 and 0.5 < summary["chi2"] < 1.2
    assert done.stdout.count("Results are in") == 1 and "\r" not in done.stdout
    assert (tmp_path / "atmosphere" / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_built_in_example_converges_to_one_answer_on_two_ranks_and_five(tmp_path):
    """Hundreds of reweighted steps amplify rounding, so runs agree only to their tolerance."""
    flags = sets("solver.tolerance=1e-10", "output.figure=false")
    for ranks in (2, 5):
        command(ranks, "--output", tmp_path / str(ranks), *flags)
    two, five = (results(tmp_path / name)[0]["solution"] for name in "25")
    assert distance(five, two) < 1e-9


@pytest.mark.parametrize(("ranks", "cells"), [(0, 14), (3, 14), (5, 3)])
def test_a_job_gives_the_dense_posterior_and_its_totals(tmp_path, ranks, cells):
    case = dense.Fluxes(cells, steps=12)
    flags = sets(
        "output.regions=regions.csv", "output.truth=data.npz:truth", "grid.start=2020-03-01"
    )
    done = command(ranks, write_job(tmp_path / "inputs", case), *flags, cwd=tmp_path)
    mean, covariance = dense.posterior(case.A, case.b, case.sigma, case.Q)
    with xarray.open_dataset(tmp_path / "job" / "result.nc") as result:
        assert result.solution.dims == ("time", "cell")
        assert str(result.time.values[3]).startswith("2020-03-02T12")
        assert np.array_equal(result.solution.lat, case.cells[:, 0])
        assert distance(result.solution.values, mean) < 1e-6
        assert distance(result.fitted.values, case.A @ mean) < 1e-6
    summary = results(tmp_path / "job")[1]
    assert summary["error"] == pytest.approx(distance(mean, case.truth), rel=1e-5)
    assert summary["chi2"] == pytest.approx(np.mean((case.b - case.A @ mean) ** 2) / 0.49, rel=1e-5)
    assert summary["job"]["solver"]["method"] == "hybrid-lsqr" and summary["versions"]["petsc4py"]
    for name, total in summary["totals"].items():
        inside = (case.cells[:, 0] > 43) == (name == "north")
        h = np.tile(inside * np.cos(np.radians(case.cells[:, 0])), 12)
        h /= h.sum()
        expected = {
            "mean": h @ mean,
            "sd": (h @ covariance @ h) ** 0.5,
            "prior_sd": (h @ case.Q @ h) ** 0.5,
        }
        assert total == pytest.approx(expected, rel=1e-4)
        assert re.search(rf"{name} +{total['mean']:.6g}", done.stdout)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--set", "smoth.sigma=1"], "Did you mean smooth.sigma?"),
        (["--set", "data.values=data.npz:truth"], "84 values, but the model has 40"),
        (["--set", "model.strips=cut/H_*.mat"], "cut/H_6.mat"),
        (["--resum"], "--help"),
        (["--example", "stars"], "not both"),
        (["--ranks", "4"], "goes with --dry-run"),
    ],
)
def test_a_bad_job_gets_status_two_and_one_message(tmp_path, flags, words):
    job = write_job(tmp_path)
    os.truncate(write_job(tmp_path / "x").with_name("H").rename(tmp_path / "cut") / "H_6.mat", 400)
    done = command(3, job, *flags, cwd=tmp_path, status=2)
    assert done.stderr.count("\n") == 1 and words in done.stderr
    assert not (tmp_path / "job").exists()


def test_an_earlier_run_is_replaced_only_on_request(tmp_path):
    job = write_job(tmp_path)
    command(2, job, *sets("solver.max_iterations=3"), cwd=tmp_path)
    (tmp_path / "job" / "mine.txt").write_text("keep")
    assert "--overwrite" in command(2, job, cwd=tmp_path, status=2).stderr
    command(2, job, "--overwrite", cwd=tmp_path)
    assert results(tmp_path / "job")[1]["status"] == "converged"
    assert sorted(os.listdir(tmp_path / "job")) == [
        ".lock",
        "checkpoints",
        "mine.txt",
        "result.nc",
        "summary.json",
    ]
    (manifest,) = tmp_path.glob("job/checkpoints/*/manifest.json")
    saved = json.loads(manifest.read_text())["iteration"]
    assert saved == results(tmp_path / "job")[1]["iterations"] > 3


def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    words = [MPIEXEC, "-n", "2", sys.executable, "-m", "distflex.run", write_job(tmp_path)]
    options = {"cwd": tmp_path, "env": environment(), "timeout": 200, "check": True}
    subprocess.run(words, stdin=subprocess.DEVNULL, stdout=theirs, **options)
    os.close(theirs)
    assert re.search(rb"\r\x1b\[K\[[#.]+\] 1/", os.read(ours, 10000))
    os.close(ours)


def test_a_run_that_will_not_fit_warns_before_solving(tmp_path):
    done = command(2, write_job(tmp_path), cwd=tmp_path, env={"SLURM_MEM_PER_NODE": "100"})
    assert done.stderr.count("will not fit") == 1

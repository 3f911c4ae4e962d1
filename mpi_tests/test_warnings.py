"""Warnings and --strict on several ranks."""

import json
import warnings

from mpi4py import MPI

import distflex
from mpi_tests.harness import command, on_ranks, sets
from tests.towers import Towers
from tests.weather import Network


def heard_by_each_rank(jobs):
    heard = []
    for job in jobs:
        with warnings.catch_warnings(record=True) as issued:
            warnings.simplefilter("always", distflex.ResultWarning)
            result = distflex.run_job(job, directory=job.parent / f"out{MPI.COMM_WORLD.size}")
        texts = [str(one.message) for one in issued if one.category is distflex.ResultWarning]
        assert texts == result.warnings
        heard.append(MPI.COMM_WORLD.allgather(texts))
    return heard


def test_every_rank_hears_the_same_warnings(tmp_path):
    networks = (Network(seed) for seed in range(1, 900, 3))  # those with [sites]
    network = next(n for n in networks if n.count == 200 and 5 < n.signal_to_noise < 15)
    mistakes = {
        "5 h ahead": {"clock": 5},
        "far outside": {"spike": 900},
        "The scale": {"prior_factor": 1e-4},
        "above smooth.upper": {"keys": {"smooth.upper": 1e-8, "solver.max_iterations": 3}},
    }
    jobs = tuple(network.job(tmp_path / words, **made) for words, made in mistakes.items())
    for words, by_rank in zip(mistakes, on_ranks(3, heard_by_each_rank, jobs), strict=True):
        assert words in by_rank[0][0]
        assert by_rank[0] == by_rank[1] == by_rank[2]


def test_strict_stops_before_iterating_if_the_inputs_are_in_doubt(tmp_path):
    job = Towers(tmp_path).job({"smooth.lower": 1e-8})
    done = command(2, job, "--strict", "--output", tmp_path / "out", status=2)
    assert done.stderr.count("below smooth.lower") == 1
    assert not (tmp_path / "out" / "result.nc").exists()


def test_strict_writes_the_results_before_it_fails(tmp_path):
    job = Towers(tmp_path).job()
    flags = ["--strict", "--output", tmp_path / "out"]
    done = command(2, job, *flags, *sets("solver.max_iterations=2"), status=2)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert "did not converge" in summary["warnings"][0]
    assert (tmp_path / "out" / "result.nc").exists()
    assert done.stdout.rindex("did not converge") > done.stdout.rindex("Tg")
    command(0, job, *flags, "--resume")

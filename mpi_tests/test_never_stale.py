"""However a run is stopped, changed and resumed, it ends with a fresh run's results."""

import subprocess
import sys
from collections import Counter

import pytest

from mpi_tests.harness import environment, on_ranks
from mpi_tests.resume_trials import PHASES, run_trial, write_inputs

SEEDS = range(len(PHASES))


def trials():
    return [run_trial(seed, "trials") for seed in SEEDS]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_history_ends_as_a_fresh_run_does(seed):
    trial = on_ranks(2, trials)[seed]
    assert trial.differences == [], trial.starts


def test_the_histories_stop_in_every_phase():
    assert set(sum((trial.stopped_in for trial in on_ranks(2, trials)), Counter())) == set(PHASES)


def test_the_installed_command_survives_a_closed_pipe(tmp_path):
    """As with `| head -1`."""
    job = write_inputs(tmp_path, {})
    script = "import sys; from distflex.run import _command; sys.exit(_command())"
    words = [sys.executable, "-c", script, job, "--output", tmp_path / "out"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=environment()) as process:
        process.stdout.close()
        try:
            assert process.wait(240) == 0
        finally:
            process.kill()
    assert (tmp_path / "out/result.nc").exists()

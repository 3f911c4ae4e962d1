"""How often the checks of inputs against each other warn, on seeded jobs in one process.

The right jobs are those of tests/weather.py: 3 to 500 observations at each of one to three towers,
signals from 0.02 to 50 times the noise, daily cycles, correlated and heavy-tailed errors, wrong
winds and poor priors. A third are [model] jobs. Each mistake is then made in 30 jobs with [sites]
that have at least 48 observations at each tower, and a signal of twice the noise.
"""

import itertools
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from .common import ROOT, table

RIGHT_JOBS = 200
WRONG_JOBS = 30
# Each mistake's arguments to `Network.job`, and the words of the warning that it should get.
MISTAKES = {
    "A clock 1 h ahead": ({"clock": 1}, "1 h ahead"),
    "A clock 7 h behind": ({"clock": -7}, "7 h behind"),
    "A prior 1,000 times too large": ({"prior_factor": 1e3}, "The scale"),
    "A prior 1,000 times too small": ({"prior_factor": 1e-3}, "The scale"),
    "A spike of 500 ppb": ({"spike": 500}, "far outside"),
}


def input_warnings(path: Path) -> list[str]:
    """Those that a job gets before it iterates; or its refusal."""
    from mpi4py import MPI

    from distflex import InputError
    from distflex._job.job import Job
    from distflex._notes import warnings_among
    from distflex._problem.checks import check_data, check_survey
    from distflex._problem.inputs import build
    from distflex._run.execute import teamwork
    from distflex._run.sources import survey_job

    with teamwork(MPI.COMM_SELF) as team, ExitStack() as cleanup:
        try:
            inputs = build(survey_job(Job.read(path), team, lambda: None), cleanup)
            return warnings_among(inputs.notes + check_survey(inputs) + check_data(inputs))
        except InputError as error:
            return [str(error)]


def report(first_seed: int = 0) -> None:
    sys.path.insert(0, str(ROOT))
    from tests.weather import Network

    networks = [Network(seed) for seed in range(first_seed, first_seed + RIGHT_JOBS)]
    with tempfile.TemporaryDirectory() as folder:
        alarms = 0
        for seed, network in enumerate(networks, first_seed):
            warnings = input_warnings(network.job(folder))
            alarms += bool(warnings)
            for warning in warnings:
                print(f"Seed {seed}: {warning}")
        print(f"\nFalse alarms: {alarms} of {RIGHT_JOBS} right jobs.\n", flush=True)

        # Nothing can show a mistake in the clock or the prior if the signal is lost in the noise.
        candidates = map(Network, itertools.count(first_seed))
        clear = (n for n in candidates if n.signal_to_noise > 2 and n.count >= 48)
        wrong = list(itertools.islice((n for n in clear if not n.is_model_job), WRONG_JOBS))
        rows = []
        for name, (arguments, words) in MISTAKES.items():
            found = [words in " ".join(input_warnings(n.job(folder, **arguments))) for n in wrong]
            rows.append([name, f"{sum(found)} of {len(found)}"])
    table(["Mistake", "Named rightly"], rows)

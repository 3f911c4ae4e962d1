"""Random histories of one run, each of which must end with the results of a fresh run.

A *trial* draws a job, and starts it two to four times in one directory. Each start has its own rank
count, its own values of the keys that may change, and input files that differ by rounding. All but
the last may be stopped at any pause of any phase. The tests run a few seeds, and
scripts/resume-trial runs many.
"""

import csv
import json
import random
import shutil
import sys
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

from distflex import ResultWarning, run_job  # This starts PETSc, which all ranks must do together.
from mpi_tests.harness import results, wait_for_all
from tests import towers

# What is solved. A trial takes one entry of each list.
PRIORS = [
    {},
    {"solver.method": "hybrid-lsqr"},
    {"smooth.time.kernel": "exponential", "smooth.time.range_days": 2},
    {"fit.parameters": ["smooth.relative_sigma", "smooth.space.range_km"]},
    {"smooth.lower": 4e-9},
    {"sparse.lambda": 3e8},
    {"smooth.mean": None, "smooth.mean.fossil": "prior.nc", "smooth.mean.wetland": "wetland.nc"},
    {"smooth.alpha": "discrepancy"},
    {"smooth.relative_sigma": None, "smooth.geometric_sigma": 2},
    {
        **dict.fromkeys(key for key in towers.JOB if key.startswith("smooth.")),
        "sectors.fossil.mean": "prior.nc",
        "sectors.fossil.relative_sigma": 0.8,
        "sectors.wetland.mean": "wetland.nc",
        "sectors.wetland.relative_sigma": 0.5,
        "sectors.wetland.space.kernel": "constant",
    },
]
ERRORS = [
    {},
    {"data.correlation.range_hours": 4},
    {"background.sigma": 3},
    {"sites.B.holdout": True},
    {"data.outliers": True},
]

# What may change from one start to the next. Each start takes one value of each.
QUESTIONS = {
    "output.regions": [None, "regions.csv", "regions.csv"],
    "output.period": [None, "month", "step"],
    "output.sd": [None, True, False],
    "output.truth": [None, "truth.nc"],
    "data.molar_mass": [None, 12.0],
}
# What the files regions.csv and truth.nc hold, which may change too.
CONTENTS = {"border": [-1.7, -1.2, -0.2], "truth": [1.0, 1.3]}
# The limits of a start that is not the last.
LIMITS = {
    "solver.max_iterations": [None, None, 2, 5],
    "solver.tolerance": [None, None, None, 0.01],
    "output.checkpoint_every": [None, 2, "0.001s", False],
}
PHASES = ("loading", "fit", "iterations", "totals", "map")
_CANNOT_BE_FITTED = {"smooth.alpha", "smooth.geometric_sigma"}
_NEED_ITERATIONS = {"smooth.alpha", "sparse.lambda"}
_TO_REACH = {
    "fit": {"solver.max_iterations": None},  # With outliers, some solves come before the fit.
    "totals": {"output.regions": "regions.csv"},
    "map": {"output.sd": True},
}

# Entries of the summary that say how a run got to its answer, or that other entries cover.
_OF_THE_WAY = {
    *("iterations", "products", "extra_products", "ranks", "solve_seconds", "peak_memory_mb"),
    *("seconds", "notes", "job", "identity", "questions", "inputs", "duality_gap", "passes"),
}
_HISTORY = ("residual_norm", "lambda", "alpha", "objective", "error")
_OF_ITERATIONS = ("iteration", "products", "tau")
# The solvers stop within about this of their answer, and the error bars are as good as this.
_TOLERANCE = 2e-3


@dataclass
class Start:
    ranks: int
    keys: dict
    contents: dict
    rounding: float  # the relative error of the input files
    stop: tuple[str, int] | None = None  # the phase, and the number of its pause


@dataclass
class Trial:
    seed: int
    starts: list[Start]
    stopped_in: Counter = field(default_factory=Counter)
    differences: list[str] = field(default_factory=list)


def draw_trial(seed, most_ranks):
    rng = random.Random(seed)
    problem = rng.choice(PRIORS) | rng.choice(ERRORS) | {"grid.step": "day"}
    # Successive seeds stop their first start in successive phases, and so must reach them.
    first_phase = PHASES[seed % len(PHASES)]
    if first_phase == "fit" and not _CANNOT_BE_FITTED & problem.keys():
        problem.setdefault("fit.parameters", ["data.sigma"])
    # Every other round of the phases takes the direct route, where the problem allows it.
    if seed // len(PHASES) % 2 and not _NEED_ITERATIONS & problem.keys():
        problem["solver.method"] = "direct"
    phases = [phase for phase in PHASES if phase != "fit" or "fit.parameters" in problem]
    choices = QUESTIONS | CONTENTS
    asked = {name: rng.choice(values) for name, values in choices.items()}
    count = rng.randint(2, 4)
    starts = []
    for number in range(count):
        for name in rng.sample(list(choices), rng.randint(0, 3)):
            asked[name] = rng.choice(choices[name])
        start = Start(
            ranks=rng.randint(1, most_ranks),
            keys=problem | {key: asked[key] for key in QUESTIONS},
            contents={name: asked[name] for name in CONTENTS},
            rounding=rng.choice([0, 1e-12]),
        )
        if number < count - 1:
            start.keys |= {key: rng.choice(values) for key, values in LIMITS.items()}
        if number == 0:
            start.keys |= _TO_REACH.get(first_phase, {})
            start.stop = (first_phase, rng.choice([1, 2]))
        elif number < count - 1 and rng.random() < 0.6:
            start.stop = (rng.choice(phases), rng.choice([1, 1, 2, 3, 6]))
        starts.append(start)
    return Trial(seed, starts)


def run_trial(seed, folder):
    """Collective. Rank 0 gets the differences from the fresh run."""
    world = MPI.COMM_WORLD
    trial = draw_trial(seed, world.size)
    folder = Path(folder, str(seed))
    for number, start in enumerate(trial.starts):
        was_stopped = _carry_out(start, folder / f"inputs {number}", folder / "resumed")
        if was_stopped:
            trial.stopped_in[start.stop[0]] += 1
    last = trial.starts[-1]
    _carry_out(Start(1, last.keys, last.contents, 0), folder / "inputs", folder / "fresh")
    if world.rank == 0:
        trial.differences = differences(folder / "fresh", folder / "resumed")
        if not trial.differences:
            shutil.rmtree(folder)
    return trial


def write_inputs(folder, keys, border=-1.2, truth=1.0, rounding=0.0):
    """Two towers with 80 observations, and one cell that emits far more than its prior."""
    folder.mkdir(parents=True, exist_ok=True)
    network = towers.Towers(folder, count=40)
    rng = np.random.default_rng(1)

    def rounded(values):
        return values * (1 + rounding * rng.uniform(-1, 1, values.shape))

    towers.write_map(folder / "prior.nc", rounded(network.prior))
    towers.write_map(folder / "wetland.nc", rounded(0.3 * network.prior[::-1]))
    towers.write_map(folder / "truth.nc", rounded(truth * network.truth.reshape(4, 5)))
    observed = np.split(1900 + network.b + 4e-8 * network.A[:, 7], 2)
    if keys.get("data.outliers"):
        observed[0][5] += 300
    for name, footprints, values in zip("AB", network.fp, observed, strict=True):
        towers.write_name(folder / f"{name}.nc", network.hours, rounded(footprints.astype(float)))
        towers.write_table(folder / f"{name}.csv", network.hours + 0.25, rounded(values))
    lines = [f"{lat},{lon},{'west' if lon < border else 'east'}" for lat, lon in towers.CELLS]
    (folder / "regions.csv").write_text("\n".join(["lat,lon,region", *lines]))
    return network.job(keys)


@contextmanager
def signal_at(stop):
    """Have a signal arrive at a pause, which is given by its phase and its number there."""
    pauses = Counter()

    def received():
        pauses[_phase()] += 1
        return stop is not None and pauses[stop[0]] >= stop[1]

    with mock.patch("distflex._run.signals.received", received):
        yield


def differences(fresh, resumed):
    """Where the files of two runs differ by more than the solvers' accuracy."""
    found = []
    names = [sorted(path.name for path in folder.glob("[!.]*.*")) for folder in (fresh, resumed)]
    _compare("files", *names, found)
    if not found:
        _compare("", _contents(fresh), _contents(resumed), found)
    return found


def _carry_out(start, inputs, directory):
    """Whether the start was stopped, as far as rank 0 knows."""
    world = MPI.COMM_WORLD
    if world.rank == 0:
        write_inputs(inputs, start.keys, rounding=start.rounding, **start.contents)
    comm = world.Split(world.rank >= start.ranks)
    status = None
    if world.rank < start.ranks:
        with signal_at(start.stop), warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)
            job = inputs / "job.toml"
            status = run_job(job, directory=directory, resume=True, comm=comm).status
    comm.Free()
    wait_for_all()
    return status == "interrupted"


def _phase():
    """That of the code which is asking whether a signal has come."""
    frame = sys._getframe()
    callers = set()
    while frame is not None:
        callers.add(frame.f_code.co_name)
        frame = frame.f_back
    phases = {
        "_load": "loading",
        "fit_parameters": "fit",
        "find_map": "map",
        "find_uncertainty": "totals",
    }
    return next((phase for name, phase in phases.items() if name in callers), "iterations")


def _contents(directory):
    variables, summary = results(directory)
    contents = {name: value for name, value in summary.items() if name not in _OF_THE_WAY}
    for key, fitted in summary.get("fit", {}).items():
        if not fitted["constrained"]:  # Where the likelihood is flat, rounding picks the value.
            contents["fit"][key] = "not constrained"
    contents["warnings"] = len(summary["warnings"])
    for name, values in variables.items():
        if name in _HISTORY:
            contents[f"result.nc:{name}"] = values[-1:]
        elif name not in _OF_ITERATIONS:
            contents[f"result.nc:{name}"] = values
    for path in directory.glob("*.csv"):
        with path.open(encoding="utf-8") as file:
            header = next(csv.reader(file))
            rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
        for name, column in zip(header, zip(*rows, strict=True), strict=False):
            contents[f"{path.name}:{name}"] = np.array(column)
    return contents


def _compare(name, fresh, resumed, found):
    if isinstance(fresh, dict) and isinstance(resumed, dict):
        for key in fresh | resumed:
            _compare(f"{name}/{key}", fresh.get(key), resumed.get(key), found)
    elif not _is_close(name, np.asarray(fresh), np.asarray(resumed)):
        shown = [
            json.dumps(np.ravel(value)[:4].tolist(), default=str) for value in (fresh, resumed)
        ]
        found.append(f"{name}: fresh {shown[0]}, resumed {shown[1]}")


def _is_close(name, fresh, resumed):
    if fresh.shape != resumed.shape:
        return False
    if fresh.dtype.kind != "f" or resumed.dtype.kind != "f":
        return np.array_equal(fresh, resumed)
    # These are of order 1, and may lie near zero.
    is_signed = any(word in name for word in ("correlation", "bias", "background/"))
    size = 1.0 if is_signed else np.nanmax(np.abs(fresh), initial=0.0)
    return np.allclose(resumed, fresh, rtol=_TOLERANCE, atol=_TOLERANCE * size, equal_nan=True)

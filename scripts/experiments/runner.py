"""Running an experiment's methods on one seed, and keeping each run's results in a file."""

import hashlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import distflex
from distflex._examples import build_example, example_job
from distflex._parallel.random import noise
from distflex._run.execute import teamwork

from .claims import Experiment, Run, Runs

_ALWAYS = ("output.figure=false", "output.checkpoint_every=false", "solver.stop_early=false")


def run_all(experiment: Experiment, seed: int, store: Path, reuse: bool) -> Runs:
    """With `reuse`, a run that `store` holds with the same settings is not repeated."""
    shared = [*_ALWAYS, f"solver.max_iterations={experiment.iterations}", f"example.seed={seed}"]
    shared += experiment.shared.split()
    truth, drawn = _truth_and_noise(experiment.example, shared, seed)
    # The papers know the norm of the noise that was drawn, and not only its σ.
    shared.append(f"solver.eta={experiment.eta * drawn:.8f}")
    store.mkdir(parents=True, exist_ok=True)
    runs = {}
    for label, own in experiment.runs.items():
        overrides = shared + own.split()
        key = hashlib.sha256(" ".join([experiment.example, *overrides]).encode()).hexdigest()[:12]
        file = store / f"{experiment.name}-{label.split()[0]}-{key}.npz"
        if not (reuse and file.exists()):
            np.savez(file, **_solve(experiment.example, overrides, truth.shape))
        with np.load(file) as kept:
            runs[label] = Run(label, kept["errors"], kept["solution"], kept.get("sparse"), truth)
    return runs


def _solve(example: str, overrides: list[str], shape: tuple[int, ...]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as directory:
        result = distflex.run_job(example=example, overrides=overrides, directory=directory)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    fields = {"solution": result.solution, "sparse": result.sparse}
    arrays = {k: np.array(v.array_r).reshape(shape) for k, v in fields.items() if v is not None}
    return arrays | {"errors": result.history["error"]}


def _truth_and_noise(example: str, overrides: list[str], seed: int) -> tuple[np.ndarray, float]:
    """The truth, which a result does not hold, and the root mean square of the noise over σ."""
    with teamwork(MPI.COMM_SELF) as team:
        scene = build_example(example_job(example, overrides), team, lambda: None)
        drawn = noise(scene.plan.data, seed=1000 + seed)
        truth = scene.truth(scene.plan.unknowns).reshape(scene.grid.shape)
    return truth, float(np.sqrt(np.mean(drawn**2)))

"""Running an experiment's methods, each to the same number of iterations."""

import tempfile
from typing import Any

import numpy as np
from mpi4py import MPI

import distflex
from distflex._examples import example_job, stage
from distflex._run.execute import teamwork

from .claims import Experiment, Run, Runs

_ALWAYS = ("output.figure=false", "output.checkpoint_every=false", "solver.stop_early=false")


def run_all(experiment: Experiment) -> Runs:
    shared = [*_ALWAYS, f"solver.max_iterations={experiment.iterations}"]
    shared += experiment.shared.split()
    truth = _truth(experiment.example, shared)
    runs = {}
    for label, own in experiment.runs.items():
        with tempfile.TemporaryDirectory() as directory:
            result = distflex.run_job(
                example=experiment.example, overrides=shared + own.split(), directory=directory
            )
        if result.status == "interrupted":
            raise KeyboardInterrupt
        solution = _array(result.solution, truth.shape)
        sparse = None if result.sparse is None else _array(result.sparse, truth.shape)
        runs[label] = Run(label, result.history["error"], solution, sparse, truth)
    return runs


def _truth(example: str, overrides: list[str]) -> np.ndarray:
    """A result holds the errors but not the truth, which the pictures need."""
    with teamwork(MPI.COMM_SELF) as team:
        scene = stage(example_job(example, overrides), team, lambda: None)
        return scene.truth(scene.plan.unknowns).reshape(scene.grid.shape)


def _array(vector: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.array(vector.array_r).reshape(shape)

"""The threshold rule on the generated atmosphere, which has lasting sources under 50% noise."""

import csv

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from distflex import run_job
from distflex._examples import example_job
from distflex._examples.atmosphere import Domain
from distflex._parallel.layout import Layout
from distflex._run.execute import teamwork
from distflex._solvers.penalties.groups import TimeSeries
from distflex._solvers.penalties.penalty import Penalty
from tests.dense import distance


def run(directory, *overrides):
    run_job(overrides=[*overrides, "output.figure=false"], directory=directory, overwrite=True)
    with h5py.File(directory / "result.nc") as file:
        return {name: file[name][()] for name in file}


@pytest.mark.parametrize("seed", [1, 2])
def test_lasting_sources_are_found_and_improve_the_time_mean(tmp_path, seed):
    given = f"example.seed={seed}"
    domain = Domain(example_job("atmosphere", [given])["example"])
    with teamwork(MPI.COMM_SELF) as team:
        truth = domain.flux(Layout.even(team, (64, 864), 1)).reshape(64, 864).mean(axis=0)
    alone, both = run(tmp_path, given, "sparse=false"), run(tmp_path, given)
    errors = [distance(result["solution"].mean(axis=0), truth) for result in (alone, both)]
    assert errors[1] <= 0.7 * errors[0]

    rows = list(csv.DictReader((tmp_path / "anomalies.csv").read_text().splitlines()))
    cells, sources = [int(row["cell"]) for row in rows], set(domain.sources())
    assert len(sources & {*cells}) >= 7 and len({*cells} - sources) <= 2
    strengths = [float(row["strength"]) for row in rows]
    assert strengths == sorted(strengths, reverse=True)
    assert [float(row["lat"]) for row in rows] == both["lat"][cells].tolist()
    assert [float(row["mean_flux"]) for row in rows] == pytest.approx(
        both["sparse"].mean(axis=0)[cells]
    )


def test_with_no_source_none_is_reported(tmp_path):
    result = run(tmp_path, "example.sources=0")
    assert len((tmp_path / "anomalies.csv").read_text().splitlines()) == 1
    assert np.abs(result["sparse"]).max() < 1e-6 * np.abs(result["smooth"]).max()


@pytest.mark.parametrize("p", [0.6, 1.0, 1.5])
def test_the_relieved_penalty_has_its_weights_as_gradient(p):
    rng = np.random.default_rng(0)
    x, direction, omega = rng.standard_normal(20), rng.standard_normal(20), rng.uniform(1, 2, 5)
    with teamwork(MPI.COMM_SELF) as team:
        penalty, weights = Penalty(TimeSeries(Layout.even(team, (4, 5), 1)), p), np.empty(20)
    ahead, behind, _ = (
        penalty.weigh(x + h * direction, 0.1, weights, omega, 0.4) for h in (1e-5, -1e-5, 0)
    )
    assert (ahead - behind) / 2e-5 == pytest.approx(weights * x @ direction, rel=1e-6)

"""Errors, averaging, columns and [simulate] on several ranks, with uneven and empty shares."""

import numpy as np
import pytest
from mpi4py import MPI

import distflex
from mpi_tests.harness import on_ranks, results
from tests.campaigns import Campaign
from tests.retrievals import Columns

EVERYTHING = {"average": 4, "variability": True, "relative": 0.1, "correlation": 5, "offsets": 8}
DRAW = {"simulate.truth": "draw", "simulate.seed": 7}


def run_jobs(jobs):
    for job in jobs:
        distflex.run_job(job, directory=job.parent / "several")


def run_alone(job, directory, **options):
    distflex.run_job(job, directory=job.parent / directory, comm=MPI.COMM_SELF, **options)
    return results(job.parent / directory)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Each case, after its job has run on three ranks."""
    new = tmp_path_factory.mktemp
    cases = {
        "campaign": Campaign(new("campaign"), 0, **EVERYTHING),
        # One observation for each site leaves a rank without any.
        "two rows": Campaign(new("few"), 1, **EVERYTHING | {"average": 24 * 7}),
        "drawn": Campaign(new("drawn"), 2, **EVERYTHING),
        "columns": Columns(new("columns")),
    }
    cases["columns"].tropomi()
    jobs = tuple(case.job(DRAW if name == "drawn" else None) for name, case in cases.items())
    on_ranks(3, run_jobs, jobs)
    return cases


@pytest.mark.parametrize("name", ["campaign", "two rows"])
def test_a_campaign_matches_its_dense_solve(finished, name):
    campaign = finished[name]
    variables, summary = results(campaign.folder / "several")
    assert variables["observation_sd"] == pytest.approx(campaign.sd)
    for sector, expected in campaign.sector_totals().items():
        found = summary["sectors"][sector]["all"]
        assert (found["total"], found["total_sd"]) == pytest.approx(expected, rel=1e-6)


def test_columns(finished):
    columns = finished["columns"]
    variables, _ = results(columns.folder / "several")
    assert variables["background"] == pytest.approx(columns.background[~columns.is_bad])


def test_a_simulation_is_the_same_on_one_rank(finished):
    folder = finished["drawn"].folder
    several, _ = results(folder / "several")
    alone, _ = run_alone(folder / "job.toml", "alone")
    assert np.abs(several["observed"] - alone["observed"]).max() < 1e-6


def test_a_simulation_resumes_on_one_rank_but_not_with_another_seed(finished):
    job = finished["drawn"].folder / "job.toml"
    assert run_alone(job, "several", resume=True)[1]["status"] == "converged"
    with pytest.raises(distflex.InputError, match="simulate"):
        run_alone(job, "several", resume=True, overrides=["simulate.seed=8"])

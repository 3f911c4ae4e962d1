"""[simulate]. scripts/benchmark simulated measures how often the intervals cover the truth."""

from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

from distflex import InputError
from distflex._job.job import Job
from distflex._problem.inputs import build
from distflex._problem.simulation import Truth, simulate
from distflex._run.execute import teamwork
from distflex._run.sources import survey_job
from tests import drawn
from tests import towers as t
from tests.campaigns import SECTORS, Campaign

PLANNED = {"sites.A.observations": None, "sites.B.observations": None}


def test_planned_sites_see_the_given_truth(towers, run):
    t.write_map(towers.folder / "truth.nc", 1e9 * towers.truth.reshape(4, 5), "nmol m-2 s-1")
    result, summary = run(towers.job(PLANNED | {"simulate.truth": "truth.nc"}))
    made = result.observed.values - 1900
    assert np.std(made - towers.A @ towers.truth) == pytest.approx(2, rel=0.3)
    t.assert_answer(result, t.posterior(towers.A, made, towers.prior))
    assert summary["totals"]["all"]["true_total"] == pytest.approx(t.TERAGRAMS @ towers.truth)
    assert summary["warnings"] == [] and result.observed.units == "ppb"


def test_a_planned_site_joins_a_real_one_at_its_valid_hours(towers, run):
    t.write_table(towers.folder / "A.csv", towers.hours[:10], np.full(10, 1.9), "ch4 (ppm)")
    keys = {"sites.B.observations": None, "data.sigma": 1e-6, "data.background": 1.9}
    result, _ = run(towers.job(keys | {"simulate.seed": 3, "output.figure": False}))
    expected = 1.9 + 1e-3 * towers.A[np.r_[:10, 24:48]] @ towers.prior.ravel()
    assert result.observed.values == pytest.approx(expected, abs=5e-6)


def test_the_errors_have_their_stated_covariance(tmp_path):
    """Those of a held-out site too."""
    campaign = Campaign(tmp_path, 0, average=4, correlation=5, offsets=3, relative=0.1)
    job = Job.read(campaign.job({"sites.B.holdout": True, "simulate.seed": 0}))
    errors = []
    with teamwork(MPI.COMM_SELF) as team, ExitStack() as cleanup:
        inputs = build(survey_job(job, team, lambda: None), cleanup)
        truth = Truth(inputs.smooth.mean)
        for seed in range(2000):
            job.set("simulate.seed", seed)
            made = simulate(job, inputs.observations, inputs.problem.A.model, truth).values.full()
            errors.append(made[~np.isnan(made)] - 1900 - campaign.A @ campaign.prior)
    whitened = np.linalg.solve(np.linalg.cholesky(campaign.error_covariance()), np.array(errors).T)
    second_moments = whitened @ whitened.T / len(errors)
    assert np.abs(second_moments - np.eye(len(whitened))).max() < 0.12


@pytest.mark.parametrize("truth", ["draw", None])
def test_a_sectors_truth_is_known_only_for_a_draw(tmp_path, run, truth):
    run(Campaign(tmp_path, 1).job({"simulate.truth": truth, "simulate.seed": 5}))
    rows = pd.read_csv(tmp_path / "out" / "totals.csv").set_index("sector")
    if truth is None:
        assert rows.true_total[list(SECTORS)].isna().all()
        assert rows.true_total["all"] == pytest.approx(rows.prior_total["all"])
    else:
        assert rows.true_total[list(SECTORS)].sum() == pytest.approx(rows.true_total["all"])
        assert (abs(rows.true_total - rows.total) < 4 * rows.total_sd).all()
        assert (abs(rows.true_total - rows.prior_total) > 1e-3 * rows.prior_total_sd).all()


def test_a_model_that_states_units_makes_the_gass_usual_ones(towers, run):
    keys = {"model.matrix": "A.nc:fp", "model.observation_axis": "time", "simulate.seed": 0}
    result, _ = run(t.write_job(towers.folder, keys))
    expected = 1900 + towers.A[:24] @ towers.prior.ravel()
    assert result.observed.values == pytest.approx(expected, abs=8)


def test_a_model_job_needs_no_values():
    case = drawn.Drawn()
    keys = case.keys() | {"data.values": None, "simulate.truth": case.truth}
    fields, summary = drawn.run(keys)
    case.b = fields["observed"]
    assert fields["solution"] == pytest.approx(case.posterior()[0], abs=1e-3)
    assert summary["totals"]["east"]["true_mean"] == pytest.approx(case.H["east"] @ case.truth)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"simulate.truth": "draw", "smooth.relative_sigma": None}, "prior of a stated size"),
        ({"simulate.seed": 1, "output.truth": "prior.nc"}, "Remove output.truth"),
        ({"simulate.seed": 1, "data.gas": None} | PLANNED, "Set data.units"),
    ],
)
def test_refusals(towers, run, keys, words):
    with pytest.raises(InputError, match=words):
        run(towers.job(keys))

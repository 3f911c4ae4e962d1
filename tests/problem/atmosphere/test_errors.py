"""An error for each observation, and averaging over several hours."""

import numpy as np
import pytest

from distflex import InputError
from tests import towers as t
from tests.campaigns import Campaign


@pytest.mark.parametrize("seed", range(4))
def test_random_jobs_match_a_dense_solve(tmp_path, run, seed):
    campaign = Campaign(tmp_path, seed)
    result, summary = run(campaign.job())
    assert list(result.observation_time.values) == list(t.stamps(campaign.rows.window))
    assert result.observed.values - 1900 == pytest.approx(campaign.b)
    assert result.observation_sd.values == pytest.approx(campaign.sd)
    assert result.background.values == pytest.approx(1900)
    for name, expected in campaign.sector_totals().items():
        found = summary["sectors"][name]["all"]
        assert (found["total"], found["total_sd"]) == pytest.approx(expected, rel=1e-6)
    assert summary["warnings"] == []


@pytest.mark.parametrize("key", [{"solver.method": "direct"}, {"solver.coarsen": 20}])
def test_other_ways_to_solve_sum_the_footprints_of_a_window(tmp_path, run, key):
    campaign = Campaign(tmp_path, 0, average=4, relative=0.1)
    sectors = run(campaign.job(key))[1]["sectors"]
    for name, (total, _) in campaign.sector_totals().items():
        assert sectors[name]["all"]["total"] == pytest.approx(total, rel=1e-5)


def test_the_relative_error_is_fitted_to_its_likeliest_value(towers, run):
    modelled = towers.A @ towers.prior.ravel()
    departures = 0.3 * modelled * np.random.default_rng(1).standard_normal(48)
    for name, values in zip("AB", np.split(modelled + departures, 2), strict=True):
        t.write_table(towers.folder / f"{name}.csv", towers.hours, 1900 + values)
    keys = {"data.relative_sigma": 0.1, "fit.parameters": ["data.relative_sigma"]}
    result, summary = run(towers.job(keys))

    def log_likelihood(relative):
        covariance = towers.A @ t.covariance(towers.prior) @ towers.A.T
        covariance += np.diag(4 + (relative * modelled) ** 2)
        misfit = departures @ np.linalg.solve(covariance, departures)
        return -(np.linalg.slogdet(covariance)[1] + misfit) / 2

    fitted = summary["fit"]["data.relative_sigma"]["value"]
    assert fitted == pytest.approx(max(np.arange(0.1, 0.6, 0.002), key=log_likelihood), rel=0.03)
    assert result.observation_sd.values == pytest.approx(np.hypot(2, fitted * modelled))


@pytest.mark.parametrize(("sigma", "count"), [(5, 48), (None, 47)])
def test_an_observation_without_an_sd_takes_the_jobs_or_is_dropped(towers, run, sigma, count):
    sd = np.where(np.arange(24) == 0, -999.99, 3.0)
    t.write_table(towers.folder / "A.csv", towers.hours, 1900 + towers.b[:24], sd=sd)
    keys = {"sites.A.sigma": "A.csv:sd", "sites.B.sigma": 2, "data.sigma": sigma}
    result, summary = run(towers.job(keys))
    assert (len(result.observed), result.observation_sd.values[0]) == (count, sigma or 3)
    assert t.noted(summary, "sites.A.sigma has no value for 1 observation")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"sites.A.sigma": "A.csv:sd"}, "is 0 at 2021"),
        ({"sites.A.sigma": "A.csv"}, "holds the observations"),
        ({"sites.A.sigma": "A.csv:error"}, "no column 'error'"),
        ({"data.average": "30min"}, "already cover 1 h"),
        ({"data.variability": True, "data.sigma": None}, "needs the noise level"),
    ],
)
def test_refusals(towers, run, keys, words):
    t.write_table(towers.folder / "A.csv", towers.hours, 1900 + towers.b[:24], sd=np.arange(24.0))
    with pytest.raises(InputError, match=words):
        run(towers.job(keys))

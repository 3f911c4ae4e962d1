"""The checks of inputs against each other. scripts/benchmark false_alarms tries far more jobs."""

import numpy as np
import pytest

import distflex
from tests import towers as t
from tests.weather import Network

pytestmark = pytest.mark.filterwarnings("ignore::distflex.ResultWarning")


def first_network(is_model_job):
    """One with days of hourly observations and a plain signal."""
    networks = (Network(seed) for seed in range(300))
    return next(
        network
        for network in networks
        if network.is_model_job == is_model_job
        and network.count == 200
        and 5 < network.signal_to_noise < 15
    )


@pytest.fixture(scope="module", params=["sites", "model"])
def network(request):
    return first_network(is_model_job=request.param == "model")


def warnings_of(job):
    overrides = ["output.checkpoint_every=false"]
    directory = job.parent / "out"
    return distflex.run_job(job, overrides=overrides, directory=directory, overwrite=True).warnings


@pytest.mark.parametrize("seed", [0, 1, 22, 55])  # The last two have heavy-tailed errors.
def test_a_right_job_gets_no_warning(tmp_path, seed):
    assert warnings_of(Network(seed).job(tmp_path)) == []


@pytest.mark.parametrize(
    ("clock", "words", "zone"), [(7, "7 h ahead", "+07:00"), (-2, "2 h behind", "-02:00")]
)
def test_a_wrong_clock_is_named_with_its_zone(tmp_path, network, clock, words, zone):
    # The span leaves fewer rows than the model has, so a [model] job pairs them by their dates.
    job = network.job(tmp_path, clock=clock)
    table = tmp_path / "A.csv"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:-1]))
    warning = warnings_of(job)[0]
    assert words in warning and warning.endswith(f'[files."A.csv"] zone = "{zone}"')


def test_a_wrong_clock_is_found_in_the_hours_that_the_job_leaves_out(tmp_path):
    network = first_network(is_model_job=False)
    network.kept = network.hours % 3 == 0
    assert "7 h ahead" in warnings_of(network.job(tmp_path, clock=7))[0]


@pytest.mark.parametrize("factor", [1e-23, 1e3])
def test_a_wrong_scale(tmp_path, network, factor):
    assert "The scale of" in warnings_of(network.job(tmp_path, prior_factor=factor))[0]


def test_a_scale_beyond_rounding_is_refused(tmp_path, network):
    with pytest.raises(distflex.InputError, match="Check the units"):
        warnings_of(network.job(tmp_path, prior_factor=6e23))


def test_one_site_in_other_units_is_named(tmp_path):
    towers = t.Towers(tmp_path)
    t.write_name(tmp_path / "B.nc", towers.hours, 1e3 * towers.fp[1])
    assert any("scale of site B" in warning for warning in warnings_of(towers.job()))


@pytest.mark.parametrize("spike", [600, -1900])
def test_a_spike_is_given_by_its_time(tmp_path, network, spike):
    warning = warnings_of(network.job(tmp_path, spike=spike))[0]
    assert warning.startswith("1 observation of") and "2021-07-03T04:00" in warning


def test_a_job_that_allows_for_outliers_is_not_warned_of_them(tmp_path, network):
    job = network.job(tmp_path, spike=600, keys={"data.outliers": True})
    assert not any("far outside" in warning for warning in warnings_of(job))


def test_what_the_priors_sd_allows_is_no_spike(tmp_path):
    towers = t.Towers(tmp_path)
    towers.fp[0, 5, 0, 0] = 40
    towers.prior[0, 0] = 0
    t.write_name(tmp_path / "A.nc", towers.hours, towers.fp[0])
    t.write_map(tmp_path / "prior.nc", towers.prior)
    t.write_table(
        tmp_path / "A.csv", towers.hours, 1900 + towers.b[:24] + 400 * (np.arange(24) == 5)
    )
    assert "far outside" in warnings_of(towers.job())[0]
    assert warnings_of(towers.job({"smooth.sigma": 1e-8})) == []


def test_a_prior_mean_that_breaks_its_bound(tmp_path):
    towers = t.Towers(tmp_path)
    assert warnings_of(towers.job({"smooth.lower": 0})) == []
    towers.prior[1, :3] = -1e-10
    t.write_map(tmp_path / "prior.nc", towers.prior)
    assert (
        "below smooth.lower in 3 of 20 unknowns" in warnings_of(towers.job({"smooth.lower": 0}))[0]
    )


def test_regions_beyond_the_domain_are_named_until_they_are_ignored(tmp_path):
    towers = t.Towers(tmp_path)
    lon = -2 + 0.5 * np.arange(10)  # The domain has the first five.
    codes = np.tile([0, 0, 0, 0, 1, 1, 1, 1, 2, 2], (4, 1))
    names = ("n", ["Inside", "Border", "Abroad"])
    t.write(tmp_path / "mask.nc", **t.plane(lon=lon), country=("lat lon", codes), name=names)
    job = towers.job({"output.regions": "mask.nc"})
    [warning] = warnings_of(job)
    assert "Border (75% outside)" in warning and "nothing: Abroad" in warning
    assert "Inside" not in warning
    job.write_text(job.read_text() + warning[warning.index("[files.") :])
    assert warnings_of(job) == []

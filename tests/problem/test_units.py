"""Units, areas and steps of [model] jobs."""

import numpy as np
import pytest

from distflex import InputError, run_job
from tests import towers as t
from tests.dense import distance


@pytest.fixture
def towers(tmp_path):
    return t.Towers(tmp_path)


def run(towers, keys=None):
    model = {
        "model.matrix": "A.nc:fp",
        "data.values": "b.csv:ch4",
        "model.observation_axis": "time",
    }
    t.write_table(towers.folder / "b.csv", towers.hours, 1900 + towers.b[:24])
    job = t.write_job(towers.folder, model | (keys or {}))
    result = run_job(job, directory=towers.folder / "out", overwrite=True)
    return result.solution.array_r, result.summary


@pytest.mark.parametrize(("units", "scale"), [("mol/m2/s", 1), ("kg m-2 s-1", 16.043e-3)])
def test_stated_units_are_converted_and_totalled(towers, units, scale):
    t.write_map(towers.folder / "prior.nc", towers.prior * scale, units)
    t.write(
        towers.folder / "mask.nc",
        **t.plane(),
        country=("lat lon", np.zeros((4, 5))),
        name=("n", ["Land"]),
    )
    x, summary = run(towers, {"output.regions": "mask.nc", "background.sigma": 5})
    mean = t.posterior(towers.A[:24], towers.b[:24], towers.prior, B=np.full((24, 1), 5.0))[0]
    assert distance(x / scale, mean[:20]) < 1e-5
    assert summary["totals"]["Land"]["total"] == pytest.approx(t.TERAGRAMS @ mean[:20], rel=1e-5)
    assert summary["background"]["all"]["mean"] == pytest.approx(5 * mean[20], rel=1e-3)


def test_without_all_the_units_nothing_is_converted(towers):
    t.write_map(towers.folder / "prior.nc", 1e9 * towers.prior, None)
    x, summary = run(towers)
    assert distance(x / 1e9, t.posterior(towers.A[:24], towers.b[:24], towers.prior)[0]) < 1e-5
    assert any("those of the prior are not known" in note for note in summary["notes"])


def test_units_that_cannot_fit_are_refused(towers):
    t.write_map(towers.folder / "prior.nc", towers.prior, "mol/s")
    with pytest.raises(InputError, match="do not fit together"):
        run(towers)


def test_uneven_steps_count_by_their_length(towers):
    hours, fp = np.array([0.0, 6, 30]), np.random.default_rng(0).random((24, 3, 4, 5))
    t.write(
        towers.folder / "steps.nc",
        **t.plane(),
        time=("time", hours, t.SINCE),
        fp=("obs time lat lon", fp),
    )
    keys = {"model.matrix": "steps.nc:fp", "model.observation_axis": "obs", "smooth.mean": 1}
    x, summary = run(towers, keys | {"output.regions": ["r"] * 20})
    weights = np.outer([6, 24, 24], t.areas()).ravel()
    assert summary["totals"]["r"]["mean"] == pytest.approx(weights @ x / weights.sum())


def test_a_monthly_prior_serves_daily_steps(towers):
    days = {"time": ("time", 24.0 * np.arange(4), t.SINCE)}
    t.write(
        towers.folder / "steps.nc",
        **t.plane(),
        **days,
        fp=("obs time lat lon", np.zeros((24, 4, 4, 5))),
    )
    t.write_map(towers.folder / "prior.nc", [towers.prior, 2 * towers.prior], hours=[-28 * 24, 48])
    x, _ = run(towers, {"model.matrix": "steps.nc:fp", "model.observation_axis": "obs"})
    assert x[::20] / towers.prior[0, 0] == pytest.approx([1, 1, 2, 2])

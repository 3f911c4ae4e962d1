"""What a resumed or repeated run does again, keeps or refuses, on one rank."""

import shutil
import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import distflex
from distflex import InputError
from mpi_tests.harness import ROOT, results
from mpi_tests.resume_trials import differences, signal_at, write_inputs
from tests import towers

pytestmark = pytest.mark.filterwarnings("ignore::distflex.ResultWarning")

KEYS = {"output.regions": "regions.csv", "output.sd": True, "solver.method": "hybrid-lsqr"}
RELEASED = ROOT / "tests/data/sites-format-2/towers"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs(tmp_path, KEYS)


def run(directory, *overrides, job="job.toml", **options):
    """Returns the iterations that this start did."""
    seen = []
    options.setdefault("resume", True)
    distflex.run_job(
        job,
        overrides=overrides,
        directory=directory,
        callback=lambda progress: seen.append(progress.iteration),
        **options,
    )
    return seen


def assert_fresh(*overrides, job="job.toml", directory="out"):
    run("fresh", *overrides, job=job)
    assert differences(Path("fresh"), Path(directory)) == []


def files_in(directory):
    paths = (path for path in Path(directory).rglob("[!.]*.*") if path.is_file())
    return {path: path.read_bytes() for path in paths}


def scale(path, variable, where, factor):
    with netCDF4.Dataset(path, "r+") as file:
        file[variable][where] = factor * file[variable][where]


@pytest.mark.parametrize("keys", [(), ("solver.method=false", "sparse.lambda=3e8")])
def test_error_bars_that_were_saved_at_a_cap_are_not_those_of_the_answer(keys):
    run("out", *keys, "solver.max_iterations=2", "output.checkpoint_every=0.001s")
    assert run("out", *keys)[0] == 3
    assert_fresh(*keys)


def test_regions_that_are_edited_while_the_map_is_stopped():
    with signal_at(("map", 1)):
        run("out")
    assert not Path("out/result.nc").exists()
    write_inputs(Path(), KEYS, border=-0.2)
    assert run("out") == []
    assert_fresh()


def test_each_new_question_of_a_finished_run_is_answered_without_iterating():
    asked = ["output.sd=false"]
    run("out", *asked)
    questions = (
        "output.sd=true",
        "output.period=step",
        "data.molar_mass=12",
        "output.truth=truth.nc",
    )
    for question in questions:
        before = files_in("out")
        asked.append(question)
        assert run("out", *asked) == []
        assert files_in("out") != before
    assert_fresh(*asked)


def test_a_molar_mass_that_converts_the_prior_is_refused():
    towers.write_map("prior.nc", np.full((4, 5), 2e-10), "kg m-2 s-1")
    run("out")
    with pytest.raises(InputError, match="changed since it began"):
        run("out", "data.molar_mass=12")


def test_solve_asks_a_finished_run_for_its_map():
    rng = np.random.default_rng(0)
    A = rng.random((8, 5))
    given = {"sigma": 0.5, "smooth": {"sigma": 2}, "directory": "out", "resume": True}
    distflex.solve(A, np.ones(8), output={"figure": False}, **given)
    asked = {"figure": False, "sd": True}
    result = distflex.solve(A, np.ones(8), output=asked, callback=pytest.fail, **given)
    assert result.sd == pytest.approx(
        np.sqrt(np.linalg.inv(4 * A.T @ A + np.eye(5) / 4).diagonal())
    )


def test_a_stricter_tolerance_goes_on_from_a_converged_run():
    done = run("out", "solver.tolerance=0.01")
    assert run("out")[0] == done[-1] + 1
    assert_fresh()


def test_rounding_leaves_a_finished_run_alone_and_one_changed_cell_is_refused():
    run("out")
    before = files_in("out")
    write_inputs(Path(), KEYS, rounding=1e-12)
    run("out")
    assert files_in("out") == before
    scale("prior.nc", "flux", (2, 3), 1.001)
    with netCDF4.Dataset("A.nc") as file:
        smallest = np.unravel_index(np.argmin(file["fp"][:]), file["fp"].shape)
    scale("A.nc", "fp", smallest, 1.001)
    with pytest.raises(InputError, match=r"model, smooth\.mean changed") as refusal:
        run("out")
    assert "earlier release" not in str(refusal.value)


def test_zeros_that_rounding_has_moved_do_not_stop_a_resume():
    """A longitude of 0, and a prior mean whose terms cancel."""

    def solve(residue):
        smooth = {"mean": [1.0, residue], "sigma": 1, "space": towers.SPACE}
        grid = {"cells": [[residue, 1.0], [1.0, -residue]]}
        options = {"output": {"figure": False}, "directory": "out", "resume": True}
        distflex.solve(np.eye(2), [1.0, 2.0], sigma=1, smooth=smooth, grid=grid, **options)
        return files_in("out")

    assert solve(0.0) == solve(1e-16)


def test_a_finished_run_with_an_infinite_bound_is_left_alone():
    given = {"smooth": {"sigma": 1, "lower": 0, "upper": np.inf}, "output": {"figure": False}}
    contents = []
    for _ in range(2):
        distflex.solve(np.eye(2), [1.0, -2.0], sigma=1, directory="out", resume=True, **given)
        contents.append(files_in("out"))
    assert contents[0] == contents[1]


def test_an_overwrite_that_stops_while_loading_can_be_resumed():
    run("out")
    with signal_at(("loading", 1)):
        run("out", "data.sigma=9", resume=False, overwrite=True)
    assert not Path("out/result.nc").exists()
    assert run("out", "data.sigma=9")[0] == 1
    assert_fresh("data.sigma=9")


def test_the_result_keeps_the_regions_names():
    names = ["東京", "भारत", "Île de France", "Île_de_France", "none"]
    lines = [f"{lat},{lon},{names[round(2 * lon + 4)]}" for lat, lon in towers.CELLS]
    Path("regions.csv").write_text("\n".join(["lat,lon,region", *lines]), encoding="utf-8")
    run("out")
    with netCDF4.Dataset("out/result.nc") as file:
        meanings = dict(
            zip(file["region"].flag_values, file["region"].flag_meanings.split(), strict=True)
        )
        found = [meanings[code] for code in file["region"][0]]
    assert found[:2] == names[:2]
    assert sorted(found[2:]) == ["none_", "Île_de_France", "Île_de_France_"]


def test_a_period_for_each_of_many_steps_takes_no_more_memory_than_forecast():
    steps = 2000
    rng = np.random.default_rng(0)
    grid = {"cells": [[50.0, 0.0]], "step_hours": 1, "start": "2021-01-01"}
    tracemalloc.start()
    distflex.solve(
        rng.random((3, steps)),
        np.ones(3),
        smooth={"sigma": 1},
        grid=grid,
        regions=np.zeros(steps),
        output={"period": "step"},
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * steps**2 / 2  # half of what a weight for each step and period would take


class TestARunOfAnEarlierRelease:
    @pytest.fixture(autouse=True)
    def released(self, folder):
        shutil.copytree(RELEASED, "old")

    def test_it_is_left_alone_until_its_regions_change(self):
        before = files_in("old/finished")
        run("old/finished", job="old/job.toml")
        assert files_in("old/finished") == before
        regions = Path("old/regions.csv")
        regions.write_text(regions.read_text().replace("50.0,-1.0,east", "50.0,-1.0,west"))
        assert run("old/finished", job="old/job.toml") == []
        assert_fresh(job="old/job.toml", directory="old/finished")

    def test_its_stale_error_bars_are_worked_out_again(self):
        stale = results("old/stale")[0]
        assert np.array_equal(stale["sd"], stale["prior_sd"])
        assert run("old/stale", job="old/job.toml") == []
        assert_fresh(job="old/job.toml", directory="old/stale")

    def test_it_survives_rounding(self):
        scale("old/prior.nc", "flux", ..., 1 + 1e-12)
        assert run("old/stopped", job="old/job.toml")[0] == 4
        assert towers.noted(results("old/stopped")[1], "taken for rounding")
        assert_fresh(job="old/job.toml", directory="old/stopped")

    @pytest.mark.parametrize("change", [("prior.nc", "flux", (1, 1)), ("A.nc", "fp", (1, 1, 0))])
    def test_it_is_refused_if_one_cell_has_changed(self, change):
        name, variable, cell = change
        scale(Path("old", name), variable, cell, 1.001)
        Path("old/stopped/result.nc").unlink()  # The checkpoint alone must show the change.
        before = files_in("old/stopped")
        with pytest.raises(InputError, match="this release corrects how the files are read"):
            run("old/stopped", job="old/job.toml")
        assert files_in("old/stopped") == before

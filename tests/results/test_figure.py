"""The figure: what its axes hold, what it costs, and what the command says."""

import json
import os
import shutil
import subprocess
import sys

import h5py
import matplotlib
import numpy as np
import pytest
from PIL import Image

import distflex
from distflex import plot
from distflex._results.figure import draw
from distflex._results.figure.page import compose
from distflex._results.figure.record import read_record
from distflex._results.figure.reduce import extremes
from distflex._results.figure.style import house_style

# These runs are stopped early on purpose, which they warn of.
pytestmark = pytest.mark.filterwarnings("error", "ignore::distflex.ResultWarning")


def normal(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape)


def write(folder, solution, observed=None, steps=3, **more):
    observed = np.arange(5.0) if observed is None else observed
    with h5py.File(folder / "result.nc", "w") as file:
        file.attrs.update(format_version=1, title="test", method="lsqr", status="converged")
        flat = observed.ravel()
        file.update({"solution": solution, "residual_norm": np.ones(steps), **more})
        file.update({"observed": flat, "fitted": flat + 1, "fitted_prior": flat - 3})
        file["observed"].attrs["data_shape"] = observed.shape
    return folder


def panels(folder, summary=None):
    with house_style():
        figure = compose(read_record(folder, summary))
    return {axes.get_label(): axes for axes in figure.axes}


def picture(axes):
    return axes.images[0].get_array().filled(np.nan)


def curve(axes):
    return axes.lines[0].get_ydata()


def python(code, *words):
    command = [sys.executable, "-c", code, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def solve(folder, iterations, **options):
    A, x = normal(60, 40), normal(40)
    b = A @ x + 0.1 * normal(60)
    b[7] = np.nan
    options |= {"sigma": 0.1, "sparse": True, "truth": x, "solver": {"stop_early": False}}
    return distflex.solve(A, b, max_iterations=iterations, directory=folder, **options)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("solved")
    solve(folder, 6)
    return folder


@pytest.fixture
def run(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "run")


def test_a_run_leaves_a_figure_of_its_result(run):
    with Image.open(run / "figure.png") as image:
        assert image.format == "PNG"
    axes = panels(run)
    with h5py.File(run / "result.nc") as file:
        stored = {name: file[name][()] for name in file}
    np.testing.assert_array_equal(curve(axes["solution"]), stored["solution"])
    np.testing.assert_allclose(curve(axes["misfit"]), stored["residual_norm"] / np.sqrt(59))
    assert list(axes["misfit"].lines[1].get_ydata()) == [1, 1]
    np.testing.assert_array_equal(curve(axes["error"]), stored["error"])
    np.testing.assert_array_equal(curve(axes["parameters"]), stored["lambda"])
    for dots, name in zip(axes["fit"].collections, ("fitted_prior", "fitted"), strict=True):
        pairs = np.delete(np.column_stack([stored["observed"], stored[name]]), 7, axis=0)
        np.testing.assert_array_equal(dots.get_offsets(), pairs)
        assert dots.get_label().endswith(f"{np.sqrt(np.mean(np.diff(pairs) ** 2)):.3g}")
    assert axes["fit"].texts[0].get_text() == "59 observations, 1 missing"


@pytest.mark.parametrize(
    ("columns", "west"),
    [
        ([250, 251, 252, 253], -110.5),
        ([358, 359, 0, 1], -2.5),
        ([177, 178, 179, -180], 176.5),
        ([0, 90, 180, 270], -45),
        (np.float32([100.1, 100.2, 100.3, 100.4]), 100.05),
    ],
)
def test_maps_hold_the_time_mean_on_the_lattice(tmp_path, columns, west):
    lon, lat = (a.ravel() for a in np.meshgrid(np.array(columns, float), [10.0, 12.0, 14.0]))
    kept = np.array([11, 0, 3, 2, 1, 4, 6, 7, 10, 9, 8])
    smooth, sparse = normal(4, 12), np.abs(normal(4, 12)) + 1
    fields = {"solution": smooth + sparse, "smooth": smooth, "sparse": sparse}
    write(tmp_path, lat=lat[kept], lon=lon[kept], **{k: v[:, kept] for k, v in fields.items()})
    (tmp_path / "anomalies.csv").write_text(f"cell,lat,lon\n0,14,{lon[11]}\n")
    axes = panels(tmp_path)
    for name, values in fields.items():
        expected = values.mean(axis=0)
        expected[5] = np.nan
        np.testing.assert_allclose(picture(axes[name]), expected.reshape(3, 4))
    left, right, *vertical = axes["sparse"].images[0].get_extent()
    assert (left, *vertical) == pytest.approx((west, 9, 15), abs=1e-4)
    (ring,) = axes["sparse"].collections[0].get_offsets().tolist()
    assert ring == pytest.approx([right - (right - left) / 8, 14], abs=1e-4)
    assert [axes[n].images[0].get_cmap().name for n in ("smooth", "sparse")] == ["RdBu_r", "Reds"]


@pytest.mark.parametrize("count", [1, 5])
def test_a_single_cell_or_row(tmp_path, count):
    write(tmp_path, normal(count), lat=np.full(count, 50.0), lon=np.arange(count) * 2.0)
    np.testing.assert_array_equal(picture(panels(tmp_path)["solution"]), [normal(count)])


def test_scattered_cells_are_points_and_very_many_are_binned(tmp_path):
    lat, lon, values = normal(3, 30_000)
    write(tmp_path, values[:50], lat=lat[:50], lon=lon[:50])
    dots = panels(tmp_path)["solution"].collections[0]
    drawn = np.column_stack([dots.get_offsets(), dots.get_array()])
    expected = np.column_stack([lon, lat, values])[:50]
    np.testing.assert_allclose(sorted(drawn.tolist()), sorted(expected.tolist()))
    values[123] = -99
    write(tmp_path, values, lat=lat, lon=lon)
    assert np.nanmin(picture(panels(tmp_path)["solution"])) == -99


@pytest.mark.parametrize(("shape", "data"), [((6, 8), (5, 11)), ((5, 6, 8), (3, 4, 7))])
def test_images_and_volumes_get_before_and_after(tmp_path, shape, data):
    axes = panels(write(tmp_path, normal(*shape), normal(*data)))
    for name, values in (("solution", normal(*shape)), ("observed", normal(*data))):
        middle = values[len(values) // 2] if values.ndim == 3 else values
        np.testing.assert_array_equal(picture(axes[name]), middle)


@pytest.mark.parametrize("shape", [(994, 704), (7, 300_003)])
@pytest.mark.parametrize("flat", [False, True])
def test_blocks_that_straddle_pieces(tmp_path, shape, flat):
    values = normal(*shape)
    with h5py.File(tmp_path / "field.h5", "w") as file:
        file["x"] = values.ravel() if flat else values
        low, high, block = extremes(file["x"], shape, (shape[0] // 7, shape[1] // 11))
    blocks = values.reshape(shape[0] // 7, 7, -1, 11)
    assert block == (7, 11)
    np.testing.assert_array_equal([low, high], [blocks.min((1, 3)), blocks.max((1, 3))])


def test_every_point_source_of_a_narrow_image_reaches_the_pixels(tmp_path):
    values = np.zeros((400, 3000))
    values[np.arange(12) * 31 + 25, np.arange(12) * 241 + 39] = 1
    axes = panels(write(tmp_path, values))["solution"]
    axes.figure.canvas.draw()
    pixels = np.asarray(axes.figure.canvas.buffer_rgba())[::-1]
    (left, bottom), (right, top) = axes.bbox.get_points().astype(int)
    bright = (pixels[bottom + 1 : top - 1, left + 1 : right - 1, 0] > 200).any(axis=0)
    assert np.count_nonzero(np.diff(bright.astype(int), prepend=0) == 1) >= 12


def labelled(axes, label):
    (collection,) = (item for item in axes.collections if item.get_label() == label)
    return collection


def test_a_list_of_cells_gets_the_outlines_of_its_regions(tmp_path):
    cells = [(lat, lon) for lat in (10.0, 11.0) for lon in (20.0, 21.0, 22.0)][:-1]
    regions = np.array([0, 1, 1, 0, 0])
    given = {"grid": {"cells": np.array(cells)}, "output": {"regions": regions, "figure": False}}
    distflex.solve(np.eye(5), normal(5), sigma=1, smooth={"sigma": 1}, directory=tmp_path, **given)
    segments = labelled(panels(tmp_path)["solution"], "regions").get_segments()
    expected = [[[20.5, 9.5], [20.5, 10.5]], [[20.5, 10.5], [21.5, 10.5]]]
    np.testing.assert_allclose(segments, expected)


def write_network(folder):
    """A tower with one outlier and a satellite, over two sectors on a grid of 2 by 3 cells."""
    fields = {name: np.abs(normal(1, 2, 3)) * k for k, name in enumerate(["prior", "sector_a"], 1)}
    write(
        folder,
        fields["sector_a"] + 1,
        sector_b=np.ones((1, 2, 3)),
        lat=[50.5, 51.5],
        lon=[-1.5, -0.5, 0.5],
        lat_bounds=[[50, 51], [51, 52]],
        lon_bounds=[[-2, -1], [-1, 0], [0, 1]],
        time_bounds=[[0, 3600]],
        site=np.array(["TWR", "TWR", "TWR", "SAT", "SAT"], h5py.string_dtype()),
        observation_time=3600.0 * np.arange(5),
        observation_lat=[51.2, 51.2, 51.2, 50.1, 50.4],
        observation_lon=[359.0, 359.0, 359.0, 0.2, 0.3],
        outlier=[0.0, 1, 0, 0, 0],
        **fields,
    )
    with h5py.File(folder / "result.nc", "a") as file:
        file["observation_time"].attrs["units"] = "seconds since 2021-06-01"
        file["fitted"][1] = 50
    lines = ["region,sector,period,prior_mean,mean,sd,prior_sd", "all,all,all,5,7,1,2"]
    lines += [
        "all,a,all,2,3,0.5,1",
        "all,a,2021-06,9,9,1,1",
        "east,a,all,9,9,1,1",
        "all,b,all,3,4,,",
    ]
    (folder / "totals.csv").write_text("\n".join(lines))
    return folder


def test_sites_soundings_sectors_and_outliers_are_shown(tmp_path):
    axes = panels(write_network(tmp_path))
    for name in ("prior", "solution", "sector_a", "sector_b"):
        assert labelled(axes[name], "sites").get_offsets().tolist() == [[-1, 51.2]]
        assert axes[name].axis() == (-2, 1, 50, 52)
        assert "TWR" in [text.get_text() for text in axes[name].texts]
    assert labelled(axes["prior"], "soundings").get_offsets().tolist() == [[0.2, 50.1], [0.3, 50.4]]
    shown = axes["sector_a"].collections[0].get_array()
    np.testing.assert_allclose(shown.ravel(), 2 * np.abs(normal(1, 2, 3)).ravel())
    sectors = axes["Totals by sector"]
    assert [label.get_text() for label in sectors.get_yticklabels()] == ["a", "b"]
    assert list(sectors.lines[0].get_xdata()) == [3, 4]
    tower = axes["site TWR"]
    assert labelled(tower, "outlier").get_offsets()[:, 1].tolist() == [1]
    assert tower.texts[0].get_text() == "RMS misfit 3 before, 1 after"


@pytest.mark.parametrize("axis", [0, 2])
def test_a_colour_image_is_drawn_in_colour_with_its_outliers(tmp_path, axis):
    rgb = np.random.default_rng(0).integers(0, 5, (6, 8, 3)) * 50.0
    outlier = np.zeros(rgb.shape)
    outlier[4, 7, 2] = 1
    stored = np.moveaxis(rgb, 2, axis)
    write(tmp_path, stored, stored / 2, outlier=np.moveaxis(outlier, 2, axis).ravel())
    with h5py.File(tmp_path / "result.nc", "a") as file:
        file["solution"].attrs["channel_axis"] = axis
    axes = panels(tmp_path)
    np.testing.assert_allclose(picture(axes["solution"]), rgb / 200)
    np.testing.assert_allclose(picture(axes["observed"]), rgb / 400)
    assert labelled(axes["observed"], "outliers").get_offsets().tolist() == [[7, 4]]
    assert labelled(axes["fit"], "outlier").get_offsets()[0, 0] == rgb[4, 7, 2] / 2
    assert axes["fit"].texts[0].get_text() == "143 observations, 1 outlier"


def test_a_colour_bar_has_its_power_of_ten_in_its_label(tmp_path):
    write(tmp_path, np.array([[0, 1e-8], [2e-8, 4e-8]]))
    bar = panels(tmp_path)["solution"].images[0].colorbar
    assert (bar.ax.get_ylabel().strip(), bar.formatter(3e-8)) == ("10⁻⁸", "3")


def test_the_priors_bar_is_centred_on_the_prior_mean(tmp_path):
    summary = {"totals": {"a": {"mean": 1.0, "sd": 0.5, "prior_sd": 2.0}}, "prior_means": {"a": 7}}
    axes = panels(write(tmp_path, normal(4), steps=0), summary)["Regional totals"]
    assert [
        np.array(bar.get_segments())[0, :, 0].mean() for bar in axes.collections
    ] == pytest.approx([7, 1])


def test_totals_with_odd_labels_and_absent_deviations(tmp_path, capfd):
    totals = {
        r"$x\frac$": {"mean": 1.0, "sd": 0.5, "prior_sd": 2.0},
        "東京 Київ": {"mean": -2.0, "sd": None, "prior_sd": None},
    }
    axes = panels(write(tmp_path, normal(4), steps=0), {"totals": totals})["Regional totals"]
    assert list(axes.lines[0].get_xdata()) == [1, -2]
    bars = [np.array(bar.get_segments())[:, :, 0] for bar in axes.collections]
    np.testing.assert_allclose(bars, [[[1 - 3.92, 1 + 3.92]], [[1 - 0.98, 1 + 0.98]]])
    assert axes.get_yticklabels()[1].get_text() == "‹6771›‹4EAC› Київ"
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31}):
        before = dict(dict.items(matplotlib.rcParams))
        assert draw(tmp_path, {"totals": totals}) == tmp_path / "figure.png"
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert capfd.readouterr() == ("", "")
    many = {str(n): {"mean": n, "sd": 1, "prior_sd": 2} for n in range(500)}
    shown = panels(tmp_path, {"totals": many})["Regional totals"].lines[0].get_xdata()
    assert list(shown) == list(range(499, 481, -1))


def test_progress_is_whichever_source_is_further_on(run):
    outcome = solve(run, 30, resume=True, callback=lambda progress: progress.iteration == 9)
    (run / "checkpoints" / "000099").mkdir()
    assert outcome.status == "interrupted"
    for count, expected in ((8, outcome.history["residual_norm"]), (12, np.ones(12))):
        history = {"residual_norm": [1.0] * count, "lambda": [None] * count}
        progress = {"format_version": 1, "observations": 59, "history": history}
        (run / "progress.json").write_text(json.dumps(progress))
        axes = panels(run)
        assert "solution" not in axes
        np.testing.assert_allclose(curve(axes["misfit"]), expected / np.sqrt(59))


def test_a_killed_job_is_drawn_from_its_checkpoint_alone(run):
    for name in ("result.nc", "summary.json"):
        (run / name).unlink()
    misfit = panels(run)["misfit"]
    assert len(curve(misfit)) == 6
    assert misfit.lines[1].get_label() == "noise level"


MEASURE = """
import sys
from pathlib import Path
import distflex._results.figure.page
from distflex.plot import _main

def peak():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3

before = peak()
assert _main(sys.argv[1:]) == 0
assert not {"mpi4py", "petsc4py", "matplotlib.pyplot"} & set(sys.modules)
print(peak() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.parametrize("shape", [(8192, 8192), (2920, 3222)])
def test_a_large_field_is_never_loaded_whole(tmp_path, shape):
    with h5py.File(write(tmp_path, normal(1)) / "result.nc", "a") as file:
        del file["solution"]
        file.create_dataset("solution", shape, float)[-1, -1] = 5
        if shape[0] != shape[1]:
            file["lat"], file["lon"] = np.divmod(np.arange(float(shape[1])), 90)
    done = python(MEASURE, tmp_path)
    assert done.stderr == ""
    message, megabytes = done.stdout.splitlines()
    assert message.endswith(str(tmp_path / "figure.png"))
    assert float(megabytes) < 60


def refusal(capsys, *words):
    assert plot._main(list(map(str, words))) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    return err


@pytest.mark.parametrize("name", ["result.nc", "summary.json", "checkpoints/*/state.h5"])
def test_a_damaged_file_is_named_and_the_old_figure_kept(run, capsys, name):
    path, old = max(run.glob(name)), (run / "figure.png").read_bytes()
    os.truncate(path, path.stat().st_size // 2)
    assert f"{path} is damaged" in refusal(capsys, run)
    assert (run / "figure.png").read_bytes() == old


def test_other_refusals(run, tmp_path, capsys):
    assert "holds no run" in refusal(capsys, tmp_path)
    assert "holds no run" in refusal(capsys, tmp_path / "absent")
    assert ".png, .pdf or .svg" in refusal(capsys, run, "--output", run / "result.nc")
    assert "Cannot write" in refusal(capsys, run, "--output", tmp_path / "absent" / "a.png")
    code = "import sys, runpy; sys.modules['matplotlib'] = None; "
    done = python(code + "runpy.run_module('distflex.plot', run_name='__main__')", run)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "pip install matplotlib" in done.stderr
    with h5py.File(run / "result.nc", "a") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade distflex" in refusal(capsys, run)


def test_output_is_written_by_the_first_rank_only(run, tmp_path, monkeypatch, capsys):
    path = tmp_path / "slide.pdf"
    for rank in (1, 0):
        monkeypatch.setenv("PMI_RANK", str(rank))
        assert plot._main([str(run), "--output", str(path)]) == 0
        assert path.exists() == (rank == 0)
    assert path.read_bytes().startswith(b"%PDF")
    assert capsys.readouterr().out == f"The figure is in {path}\n"

"""Every key that names an array of unknowns, or regions, reads it in the same way."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from distflex import InputError, run_job
from tests import towers as t

MIXED = np.random.default_rng(0).permutation(20)
LAT, LON = t.CELLS.T


def write_cells(path, **columns):
    pd.DataFrame(columns).iloc[MIXED].to_csv(path, index=False)


def test_bounds_a_start_and_a_truth_are_converted(tower, kind):
    t.write_map("x.nc", 1e9 * tower.prior[::-1], "nmol m-2 s-1", lat=t.LAT[::-1])
    keys = dict.fromkeys(["output.truth", "solver.start"], "x.nc")
    survey = tower.read(kind, keys=keys).survey
    sparse = tower.read(kind, keys={"sparse.upper": "x.nc"}).survey.sparse
    for values in (survey.truth.full(), survey.guess.full(), sparse.penalty()[0].bounds.upper):
        assert values == pytest.approx(tower.prior.ravel(), rel=1e-12, abs=0)


def test_columns_of_unknown_names_that_hold_the_positions(tower, kind):
    write_cells("prior.csv", XC=LON, YC=LAT, **{"flux (mol/m2/s)": tower.prior.ravel()})
    read = tower.read(kind, keys={"smooth.mean": "prior.csv:flux"})
    assert read.survey.smooth.mean.full().tolist() == tower.prior.ravel().tolist()
    assert read.warnings == []


@pytest.mark.parametrize("columns", [{"u": LAT * 2 - 100, "w": LON * 2 + 4}, {"k": np.arange(20)}])
def test_columns_that_show_another_order(tower, kind, columns):
    columns = columns | {"flux (mol/m2/s)": tower.prior.ravel()}
    write_cells("prior.csv", **columns)
    [warning] = tower.read(kind, keys={"smooth.mean": "prior.csv:flux"}).warnings
    assert "another order" in warning
    pd.DataFrame(columns).to_csv("prior.csv", index=False)
    assert tower.read(kind, keys={"smooth.mean": "prior.csv:flux"}).warnings == []


@pytest.mark.parametrize(
    ("name", "unit"), [("area (km2)", 1e6), ("cell_area", 1), ("area_ha", 1e4)]
)
def test_areas_keep_their_units(tower, name, unit):
    write_cells("cells.csv", lat=LAT, lon=LON, **{name: t.areas() / unit})
    cells = tower.read("model", keys={"grid.cells": "cells.csv"}).survey.grid.cells
    assert cells.area * cells.square_metres == pytest.approx(t.areas())


def test_fractions_of_a_region_on_axes_y_and_x_or_in_a_table(tower, kind):
    share = np.tile([1, 1, 0.25, 0, 0], (4, 1))
    axes = {
        "y": ("y", t.LAT, {"standard_name": "latitude"}),
        "x": ("x", t.LON, {"units": "degreeE"}),
    }
    t.write("mask.nc", **axes, Wales=("y x", share))
    write_cells("mask.csv", lat=LAT, lon=LON, Wales=share.ravel())
    for name in ("mask.nc", "mask.csv"):
        regions = tower.read(kind, keys={"output.regions": name}).survey.regions
        assert regions.names[0] == "Wales"
        assert regions.members.toarray()[0].tolist() == share.ravel().tolist()


def test_the_share_of_a_region_beyond_the_domain(tower, kind):
    codes = np.tile([0, 0, 0, 1, 1, 1, 1, 1, 2], (4, 1))
    names = ("n", ["in", "cut", "out"])
    t.write(
        "mask.nc", **t.plane(lon=-2 + 0.5 * np.arange(9)), country=("lat lon", codes), name=names
    )
    regions = tower.read(kind, keys={"output.regions": "mask.nc"}).survey.regions
    assert regions.outside == pytest.approx({"in": 0, "cut": 0.6, "out": 1})


def test_a_refusal_gives_the_lines_that_mend_it(tower):
    t.write_map("prior.nc", tower.prior, units=None)
    with pytest.raises(InputError, match="states no units") as refusal:
        tower.read()
    tower.assert_right(tower.read(lines=tower.remedy(refusal.value)))


@pytest.mark.parametrize(("corner", "names"), [('"",', "12345"), ("", "12345"), ('"",', "vwxyz")])
def test_a_matrix_with_rs_row_names(tower, corner, names):
    A = np.random.default_rng(0).random((5, 3))
    rows = (f'"{name}",{",".join(map(str, row))}\n' for name, row in zip(names, A, strict=True))
    Path("A.csv").write_text(f'{corner}"a","b","c"\n' + "".join(rows))
    np.save("b.npy", A @ [1, 2, 3])
    Path("job.toml").write_text(
        'model.matrix = "A.csv"\ndata.values = "b.npy"\nsolver.method = "lsqr"'
    )
    result = run_job("job.toml", overrides=["output.figure=false"], directory="out")
    assert result.solution.array_r == pytest.approx([1, 2, 3])


def test_regions_of_dated_unknowns_weigh_them_by_their_length(tower):
    A = np.random.default_rng(0).random((48, 3))
    t.write("box.nc", time=("time", [0.0, 6, 30], t.SINCE), H=("obs time", A))
    np.save("b.npy", A @ [1, 2, 4])
    keys = ['model.matrix = "box.nc"', 'data.values = "b.npy"', 'solver.method = "lsqr"']
    keys += ['output = { regions = ["a", "a", "b"], figure = false }']
    Path("job.toml").write_text("\n".join(keys))
    totals = run_job("job.toml", directory="out").summary["totals"]
    assert [totals[name]["mean"] for name in "ab"] == pytest.approx([(6 + 2 * 24) / 30, 4])

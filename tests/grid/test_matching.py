"""However an array marks its positions and dates, each value reaches its own cell and time."""

from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import scipy.io
import tifffile
import xarray
from mpi4py import MPI

from distflex._errors import InputError
from distflex._files import InputFiles
from distflex._files.formats.streams import Window
from distflex._grid.grid import Cells, Grid
from distflex._grid.matching import on_grid
from distflex._job.job import Job
from distflex._parallel.layout import Layout
from distflex._parallel.team import Team
from distflex._problem.paired import read_paired
from distflex._problem.reading import Reading

LAT, LON = np.meshgrid(50.0 + np.arange(4), -2.0 + np.arange(5), indexing="ij")
DAYS = pandas.date_range("2021-06-01", periods=3)
START = DAYS[0].timestamp() / 3600
GRID = Grid((3, 20), Cells.at(LAT.ravel(), LON.ravel(), LAT.shape), dates=START + 24 * np.arange(3))
FIELD = np.arange(60.0).reshape(3, 4, 5) + 0.5
MAP = FIELD[0]
MIXED = np.random.default_rng(0).permutation(20)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def matched(value, grid=GRID, labels=False):
    """Put together from uneven shares, one of them empty."""
    with InputFiles().array(value, "x", labels=labels) as source:
        cuts = (slice(0, 7), slice(7, 7), slice(7, grid.shape[1]))
        values = np.hstack([on_grid(source, "x", grid, grid.shape, cut) for cut in cuts])
    return np.array(source.labels)[values.astype(int)].ravel() if labels else values.ravel()


def netcdf(values, dims, **coordinates):
    xarray.DataArray(values, dims=dims, coords=coordinates, name="v").to_netcdf("a.nc")
    return "a.nc:v"


def table(rows=MIXED, **columns):
    columns = {name: np.ravel(column)[rows] for name, column in columns.items()}
    pandas.DataFrame(columns).to_csv("a.csv", index=False)
    return "a.csv:v"


def geotiff(values, kind=2, raster=1, corner=(-2.5, 53.5), extra=None):
    keys = (1, 1, 0, 2, 1024, 0, 1, kind, 1025, 0, 1, raster)
    tags = extra or [(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0, 0, 0, *corner, 0))]
    tifffile.imwrite("a.tif", values, extratags=[*tags, (34735, "H", len(keys), keys)])
    return "a.tif"


def esri(corner):
    head = f"ncols 5\nnrows 4\n{corner}\ncellsize 1\nNODATA_value -9999"
    np.savetxt("a.asc", MAP[::-1], header=head, comments="")
    return "a.asc"


def bundle(save, name, **arrays):
    save(name, arrays)
    return f"{name}:v"


def plain_hdf5(name, arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


def axes(lat, lon, lat_attrs=None, lon_attrs=None):
    """A map that is north first."""
    coordinates = {lat: (lat, LAT[::-1, 0], lat_attrs), lon: (lon, LON[0], lon_attrs)}
    return netcdf(MAP[::-1], (lat, lon), **coordinates)


TURNED = (0, 1, 0, -2.5, 1, 0, 0, 49.5, 0, 0, 0, 0, 0, 0, 0, 1)
MAPS = {
    "units": lambda: axes("row", "col", {"units": "degree_N"}, {"units": "degreesE"}),
    "standard names": lambda: axes(
        "a", "b", {"standard_name": "latitude"}, {"units": "degree_east"}
    ),
    "y and x": lambda: axes("y", "x"),
    "2-d": lambda: netcdf(
        MAP[::-1], ("j", "i"), XLAT=(("j", "i"), LAT[::-1]), XLONG=(("i", "j"), LON.T)
    ),
    "2-d, irregular": lambda: netcdf(
        MAP.ravel()[MIXED].reshape(2, 10),
        ("j", "i"),
        nav_lat=(("j", "i"), LAT.ravel()[MIXED].reshape(2, 10)),
        nav_lon=(("j", "i"), LON.ravel()[MIXED].reshape(2, 10)),
    ),
    "radians": lambda: netcdf(
        MAP.ravel()[MIXED],
        ("cell",),
        clat=("cell", np.radians(LAT.ravel()[MIXED]), {"units": "radian"}),
        clon=("cell", np.radians(LON.ravel()[MIXED]), {"units": "radian"}),
    ),
    "counters": lambda: netcdf(MAP, ("y", "x"), y=np.arange(4), x=np.arange(5)),
    "table": lambda: table(lat_deg=LAT, Lon_deg=LON, v=MAP),
    "table of centres": lambda: table(centerLat=LAT, cell_longitude=LON % 360, v=MAP),
    "table with units": lambda: table(**{"a (°N)": LAT, "b [degrees_east]": LON}, v=MAP),
    "table of y and x": lambda: table(x=LON, y=LAT, v=MAP),
    "corners in order": lambda: table(np.arange(20), lat_min=LAT - 0.5, lon_min=LON - 0.5, v=MAP),
    "npz": lambda: bundle(
        lambda n, a: np.savez(n, **a), "a.npz", v=MAP[::-1], lat=LAT[::-1, 0], lon=LON[0]
    ),
    "mat": lambda: bundle(scipy.io.savemat, "a.mat", v=MAP.T, lat=LAT.T, lon=LON.T),
    "hdf5": lambda: bundle(plain_hdf5, "a.h5", v=MAP[:, ::-1], lat=LAT[:, 0], lon=LON[0, ::-1]),
    "series": lambda: (
        pandas.DataFrame(MAP, LAT[:, 0], LON[0])
        .rename_axis(index="lat", columns="lon")
        .stack()
        .iloc[MIXED]
    ),
    "esri": lambda: esri("xllcorner -2.5\nyllcorner 49.5"),
    "esri of centres": lambda: esri("XLLCENTER -2\nYLLCENTER 50"),
    "geotiff": lambda: geotiff(MAP[::-1]),
    "geotiff of points": lambda: geotiff(MAP[::-1], raster=2, corner=(-2, 53)),
    "geotiff turned": lambda: geotiff(MAP.T, extra=[(34264, "d", 16, TURNED)]),
}
BAD_MAPS = {
    "shifted y and x": lambda: table(np.arange(20), x=LON + 0.3, y=LAT, v=MAP),
    "shuffled counters": lambda: table(x=LON + 2, y=LAT - 50, v=MAP),
    "shuffled corners": lambda: table(lat_min=LAT - 0.5, lon_min=LON - 0.5, v=MAP),
    "latitude alone": lambda: netcdf(MAP[::-1], ("lat", "i"), lat=LAT[::-1, 0]),
    "rotated pole": lambda: axes("rlat", "rlon", {"standard_name": "grid_latitude"}),
    "esri in metres": lambda: esri("xllcorner 400000\nyllcorner 5000000"),
    "projected": lambda: geotiff(MAP, kind=1, corner=(4e5, 5e6)),
}


@pytest.mark.parametrize("form", MAPS)
def test_maps(form):
    np.testing.assert_array_equal(matched(MAPS[form]()), MAP.ravel())


@pytest.mark.parametrize("form", BAD_MAPS)
def test_maps_that_cannot_be_matched(form):
    with pytest.raises(InputError, match=r"cannot be matched|not on the model's grid"):
        matched(BAD_MAPS[form]())


def test_labels_are_matched_like_numbers():
    names = np.char.add("r", MAP.astype(str))
    north_first = netcdf(names[::-1], ("lat", "lon"), lat=LAT[::-1, 0], lon=LON[0])
    for value in (north_first, table(lat_deg=LAT, lon_deg=LON, v=names)):
        np.testing.assert_array_equal(matched(value, labels=True), names.ravel())


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
def test_steps_in_any_calendar(calendar):
    def field(days):
        time = ("t", days, {"units": "days since 2021-06-01", "calendar": calendar})
        return netcdf(FIELD[[2, 0, 1]], ("t", "lat", "lon"), day=time, lat=LAT[:, 0], lon=LON[0])

    spec = field([2, 0, 1])
    for value in (spec, xarray.load_dataarray("a.nc")):
        np.testing.assert_array_equal(matched(value), FIELD.ravel())
    with pytest.raises(InputError, match="dates step 1 at 2021-06-11"):
        matched(field([12, 10, 11]))


def test_as_many_steps_as_latitudes_beside_plain_vectors():
    field, grid = np.arange(80.0).reshape(4, 4, 5), Grid((4, 20), GRID.cells)
    np.savez("a.npz", v=field[:, ::-1], lat=LAT[::-1, 0], lon=LON[0])
    np.testing.assert_array_equal(matched("a.npz:v", grid), field.ravel())


def test_a_row_for_each_step_and_cell():
    rows, places = np.random.default_rng(1).permutation(60), {"lat": [LAT] * 3, "lon": [LON] * 3}
    by_cell = np.arange(60).reshape(3, 20).T.ravel()
    for order, columns in (
        (rows, places | {"date": DAYS.repeat(20)}),
        (rows, places | {"step": np.arange(3).repeat(20)}),
        (by_cell, places),
        (by_cell, {"date": DAYS.repeat(20)}),
    ):
        np.testing.assert_array_equal(matched(table(order, **columns, v=FIELD)), FIELD.ravel())
    with pytest.raises(InputError, match="repeats a cell"):
        matched(table(np.r_[0, 0:59], **places, date=DAYS.repeat(20), v=FIELD))


@pytest.mark.parametrize("shape", [(-1,), (6, -1)])
def test_a_rank_reads_only_its_share(shape, monkeypatch):
    field, sizes, at = np.arange(6 * 40_000.0).reshape(6, -1), [], Window.at
    np.save("a.npy", field.reshape(shape))
    monkeypatch.setattr(Window, "at", lambda self, first, n: sizes.append(n) or at(self, first, n))
    with InputFiles().array("a.npy") as source:
        share = on_grid(source, "x", Grid(field.shape), field.shape, slice(5000, 10_000))
    np.testing.assert_array_equal(share, field[:, 5000:10_000])
    assert sum(sizes) < 1.1 * share.nbytes


def paired(theirs, ours=range(6), as_table=True):
    """Each value is its own hour."""
    series = pandas.Series(theirs, DAYS[0] + pandas.to_timedelta(theirs, "h"), float, "v")
    series.to_csv("a.csv", index_label="time")
    return on_times("a.csv" if as_table else series, START + np.array(ours, float))


def on_times(value, times):
    team = Team(MPI.COMM_SELF)
    reading = Reading(Job("x", Path()), team)
    share = read_paired(reading, value, "data.values", Layout.even(team, times.shape), times)
    reading.settle()
    team.close()
    return share.values, reading.notes


@pytest.mark.parametrize("as_table", [True, False])
@pytest.mark.parametrize(
    ("theirs", "expected", "note"),
    [
        ([0, 1, 2, 3, 4, 5], [0, 1, 2, 3, 4, 5], None),
        ([3, 0, 5, 1, 2, 4], [0, 1, 2, 3, 4, 5], "put in the model's order"),
        ([0.5, 1.5, 2.5, 3.5, 4.5, 5.5], np.arange(6) + 0.5, "0.5 hours off"),
        ([7, 6, 5, 4, 3, 2, 1, 0], [0, 1, 2, 3, 4, 5], "6 of its 8"),
        ([0, 1, 3, 4, 5, 6], [0, 1, np.nan, 3, 4, 5], "5 of its 6"),
    ],
)
def test_observations_follow_their_dates(theirs, expected, note, as_table):
    values, notes = paired(theirs, as_table=as_table)
    np.testing.assert_array_equal(values, expected)
    assert note in notes[0] if note else not notes


def test_an_hour_off_is_never_silent():
    with pytest.raises(InputError, match="at 2021-06-01 01:00:00, but the model has 2021-06-01 00"):
        paired(np.arange(1, 7))
    assert "1 hours off" in paired(np.arange(1, 7), as_table=False)[1][0]
    assert "1 hours off" in paired([1, 25, 49], [0, 24, 48])[1][0]


def test_times_that_are_not_dates_get_a_note():
    spec = table(np.arange(2), time=["1 juil.", "2 juil."], v=[1.5, 2.5])
    values, notes = on_times(spec, START + np.arange(2))
    assert values.tolist() == [1.5, 2.5] and "could not be read as dates" in notes[0]


def test_several_sites_keep_their_order():
    assert paired([0, 0, 24], [3, 4, 27])[0].tolist() == [0, 0, 24]
    assert paired([0, 1, 0, 1], [0, 1, 0, 1])[0].tolist() == [0, 1, 0, 1]
    with pytest.raises(InputError, match="more than once"):
        paired([0, 0, 1, 1], [0, 1, 0, 1])


@pytest.mark.parametrize(
    ("theirs", "message"),
    [(np.arange(100, 103), "none at any"), (np.arange(24) / 4, "every 15 minutes")],
)
def test_observations_that_cannot_be_paired(theirs, message):
    with pytest.raises(InputError, match=message):
        paired(theirs)

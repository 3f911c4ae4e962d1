"""What is wrong with a job from raw files is said in one message, before any footprint is read."""

import numpy as np
import pytest

from distflex import InputError
from distflex._problem.atmosphere.transport import Transport
from tests import towers as t


def cut(path):
    path.write_bytes(path.read_bytes()[:-200])


def classic(towers):
    fp = ("time lat lon", towers.fp[0], {"units": t.NAME_UNITS})
    t.write(
        towers.folder / "A.nc",
        "NETCDF3_CLASSIC",
        **t.plane(),
        time=("time", towers.hours, t.SINCE),
        fp=fp,
    )
    cut(towers.folder / "A.nc")


def footprints(**given):
    return lambda s: t.write_name(s.folder / "A.nc", s.hours, s.fp[0], **given)


def prior(**given):
    return lambda s: t.write_map(s.folder / "prior.nc", s.prior, **given)


def text(content):
    return lambda s: (s.folder / "A.csv").write_text(content)


def small_mask(s):
    t.write(s.folder / "mask.nc", **t.plane(t.LAT[1:]), country=("lat lon", np.zeros((3, 5))))


FILES = {
    "by mass or by moles": footprints(units="s m2 kg-1"),
    "holds co2, but data.gas is ch4": text("time,species,value (ppb)\n2021-06-29,co2,1900\n"),
    "A.nc: fp states no units": footprints(units=None),
    "not a mole fraction over a flux": footprints(units="s m-3"),
    "a fraction by mass": footprints(units="(kg/kg)/(kg/m2/s)"),
    "on different grids.*A.nc.*B.nc": footprints(lon=t.LON + 0.1),
    r"smooth.mean.*prior.nc.* states no units": prior(units=None),
    "not a flux for each unit of area": prior(units="kg/yr"),
    "measures CO2, but data.gas is ch4": prior(units="kg CO2 m-2 s-1"),
    "prior.nc.* does not cover": prior(lat=t.LAT + 0.5),
    "A.csv:ch4 states no units": text("time,ch4\n2021-06-29 12:00,1900\n"),
    "not a mole fraction": text("time,ch4 (kg)\n2021-06-29 12:00,1900\n"),
    "A.csv has no dates": text("ch4 (ppb)\n1900\n"),
    "(?i)day.first": text("time,ch4 (ppb)\n01/07/2021 12:00,1900\n02/07/2021 12:00,1900\n"),
    "the flag 'P'": text("time,ch4 (ppb),flag\n2021-06-29 12:00,1900,P\n"),
    "several sites": text("time,site,ch4 (ppb)\n2021-06-29,X,1900\n2021-06-29,Y,1900\n"),
    "A.nc.* cut short": lambda s: cut(s.folder / "A.nc"),
    "A.nc.*(cut|truncated)": classic,
    "prior.nc.*(cut|truncated)": lambda s: cut(s.folder / "prior.nc"),
}
KEYS = {
    "data.background is 1.9e.06": {"data.background": 1.9e6},
    "no background": {"data.background": None},
    "no observation is dated within": {"data.start": "2022-01-01"},
    "both have a footprint for 2021": {"sites.A.footprints": ["A.nc", "B.nc"]},
    "sites.A.footprints: no file matches": {"sites.A.footprints": "C*.nc"},
    "no sites.C.observations": {"sites.C.footprints": "A.nc"},
    "Did you mean sites.NAME.footprints": {"sites.A.footprint": "A.nc"},
    "mask.nc.* does not cover": {"output.regions": "mask.nc"},
    "molar mass is not known": {"data.gas": "xenon"},
    "nothing called co2": {"data.gas": "co2"},
    "model.matrix cannot go with": {"model.matrix": "A.nc"},
    "none is left to fit": {"sites.A.holdout": True, "sites.B.holdout": True},
    "needs background.sigma": {"background.per": "site"},
    "Give it in those units": {"data.sigma": 1e8},
    "prior.nc has no vmr_n": {"background.boundary": "prior.nc"},
    "which the job does not set": {"fit.parameters": ["smooth.time.range_days"]},
    "fit.parameters is .*one of": {"fit.parameters": ["data.gas"]},
    "data.correlation needs one range": {"data.correlation.kernel": "exponential"},
}


@pytest.fixture(autouse=True)
def nothing_is_read(monkeypatch):
    monkeypatch.setattr(Transport, "entries", lambda *_: pytest.fail("The long work began."))


@pytest.mark.parametrize("words", FILES)
def test_a_bad_file(towers, run, words):
    FILES[words](towers)
    with pytest.raises(InputError, match=words):
        run(towers.job())


@pytest.mark.parametrize("words", KEYS)
def test_a_bad_key(towers, run, words):
    small_mask(towers)
    with pytest.raises(InputError, match=words):
        run(towers.job(KEYS[words]))


@pytest.mark.parametrize(
    "keys", [{"smooth.mean": "p?.nc"}, {"smooth.mean": "p2.nc", "smooth.sigma": "p1.nc"}]
)
def test_a_prior_does_not_borrow_the_units_of_another_file(towers, run, keys):
    t.write_map(towers.folder / "p1.nc", towers.prior[None], hours=[0])
    t.write_map(towers.folder / "p2.nc", towers.prior[None], None, hours=[48])
    with pytest.raises(InputError, match=r"p2\.nc.* states no units"):
        run(towers.job(keys))

"""Units as people write them."""

import pytest

from distflex._files import InputFiles
from distflex._grid.gases import Gas, flux_units_in, weighed_units
from distflex._grid.units import warn_of_meaning
from tests import towers as t


def unit_warnings(folder, **attrs):
    t.write(folder / "nbp.nc", flux=("x", [1.0], attrs))
    with InputFiles().array(str(folder / "nbp.nc")) as array:
        warn_of_meaning(array)
    return array.file.record.notes


YEAR = 365.25 * 86400


@pytest.mark.parametrize(
    ("gas", "units", "moles"),
    [
        ("ch4", "µmol m⁻² s⁻¹", 1e-6),
        ("ch4", "nmol/m^2/s", 1e-9),
        ("ch4", "kg m**-2 s**-1", 1e3 / 16.043),
        ("ch4", "kg(CH4) m-2 s-1", 1e3 / 16.043),
        ("ch4", "mgCH4/m2/day", 1e-3 / 16.043 / 86400),
        ("ch4", "t/km2/a", 1 / 16.043 / YEAR),
        ("ch4", "Mg ha-1 yr-1", 100 / 16.043 / YEAR),
        ("ch4", "molecules cm-2 s-1", 1e4 / 6.02214e23),
        ("ch4", "molec/cm2/s", 1e4 / 6.02214e23),
        ("co2", "molec. cm-2 s-1", 1e4 / 6.02214e23),
        ("ch4", "moleccm-2s-1", 1e4 / 6.02214e23),
        ("ch4", "molec CH4 cm-2 s-1", 1e4 / 6.02214e23),
        ("co2", "atomsC/cm2/s", 1e4 / 6.02214e23),
        ("co2", "mole C m-2 s-1", 1),
        ("ch4", "kgm-2s-1", 1e3 / 16.043),
        ("ch4", "kg/m2 s", 1e3 / 16.043),
        ("co2", "gCm-2d-1", 1 / 12.011 / 86400),
        ("co2", "kgCO2m-2s-1", 1e3 / 44.009),
        ("ch4", "ton/km2/yr", 1 / 16.043 / YEAR),
        ("ch4", "tons CH4/km2/yr", 1 / 16.043 / YEAR),
        ("ch4", "metric tons km-2 yr-1", 1 / 16.043 / YEAR),
        ("ch4", "short tons/km2/yr", 0.90718474 / 16.043 / YEAR),
        ("ch4", "MT/km2/yr", 1 / 16.043 / YEAR),
        ("ch4", "kt/km2/yr", 1e3 / 16.043 / YEAR),
        ("co2", "ktC/km2/yr", 1e3 / 12.011 / YEAR),
        ("co2", "kton CO2 km-2 yr-1", 1e3 / 44.009 / YEAR),
        ("co2", "Mt/km2/yr", 1e6 / 44.009 / YEAR),
        ("co2", "milligram C m-2 s-1", 1e-3 / 12.011),
        ("co2", "gC m-2 d-1", 1 / 12.011 / 86400),
        ("co2", "kg CO2/m2/year", 1e3 / 44.009 / YEAR),
        ("co2", "mol C m-2 s-1", 1),
        ("n2o", "kg N2O-N ha-1 yr-1", 0.1 / 28.014 / YEAR),
        ("n2o", "mol N m-2 s-1", 0.5),
    ],
)
def test_fluxes(gas, units, moles):
    mass = {"ch4": 16.043, "co2": 44.009, "n2o": 44.013}[gas]
    assert Gas(gas, mass).flux(units, "") == pytest.approx(moles, rel=1e-6, abs=0)
    assert Gas(gas, mass).teragrams_a_year(units) == pytest.approx(
        moles * mass * YEAR / 1e12, rel=1e-6, abs=0
    )


@pytest.mark.parametrize(
    ("units", "fraction"),
    [("PPB", 1e-9), ("ppmv", 1e-6), ("ppt", 1e-12), ("nmol.mol-¹", 1e-9), ("micromol mol-1", 1e-6)],
)
def test_mole_fractions(units, fraction):
    assert Gas(None, None).fraction(units, "") == pytest.approx(fraction, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("units", "is_doubtful"),
    [("ton/km2/yr", True), ("MT km-2 yr-1", True), ("metric ton/km2/yr", False)]
    + [(f"{mass}/km2/yr", False) for mass in ("tonne", "t", "kt", "Mt", "short_ton")],
)
def test_a_unit_with_two_meanings_gets_a_warning(units, is_doubtful, tmp_path):
    assert bool(unit_warnings(tmp_path, units=units)) == is_doubtful


def test_a_downward_flux_gets_a_warning(tmp_path):
    name = "surface_net_downward_mass_flux_of_carbon_dioxide_expressed_as_carbon"
    [warning] = unit_warnings(tmp_path, units="kg m-2 s-1", standard_name=name)
    assert warning.endswith('[files."nbp.nc"]\nscale = -1')


@pytest.mark.parametrize(
    ("units", "name", "expected"),
    [
        ("kg m-2 s-1", "respiration_expressed_as_carbon", "kg C m-2 s-1"),
        ("g/m2/d", "flux_of_nitrous_oxide_expressed_as_nitrogen_from_soil", "g N/m2/d"),
        ("kg m-2 s-1", "surface_upward_mass_flux_of_carbon_due_to_respiration", "kg C m-2 s-1"),
        ("kg m-2 s-1", "surface_upward_mass_flux_of_carbon_dioxide", "kg m-2 s-1"),
        ("kg m-2 s-1", "surface_upward_mass_flux_of_carbon_monoxide", "kg m-2 s-1"),
        ("gC m-2 s-1", "respiration_expressed_as_carbon", "gC m-2 s-1"),
        ("kg m-2 s-1", "methane flux as carbon", "kg C m-2 s-1"),
        ("ppb", "mole_fraction_of_nmvoc_expressed_as_carbon_in_air", "ppb"),
    ],
)
def test_a_cf_name_says_what_is_weighed(units, name, expected):
    assert weighed_units(units, {"standard_name": name}) == expected


@pytest.mark.parametrize(
    ("footprint", "flux"),
    [
        ("(mol/mol)/(mol/m2/s)", "mol m-2 s-1"),
        ("ppm per (micromol m-2 s-1)", "umol m-2 s-1"),
        ("ppm (umol-1 m2 s)", "umol m-2 s-1"),
        ("ppm/(µmol*m-2*s-1)", "umol m-2 s-1"),
        ("m2 s nanomole-1 umol/mol", "nmol m-2 s-1"),
        ("m2 s mol-1", "mol m-2 s-1"),
        ("ppb/(kg km-2 h-1)", "kg km-2 h-1"),
    ],
)
def test_the_flux_that_a_footprint_speaks_of(footprint, flux):
    assert flux_units_in(footprint) == flux

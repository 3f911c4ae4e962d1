"""Units as people write them."""

import pytest

from distflex._problem.atmosphere.gases import Gas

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

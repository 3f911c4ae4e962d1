"""Gases, and the units of their mole fractions, fluxes and footprints."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import InputError
from .units import factor, is_known, respelled

MOLAR_MASSES = {  # g/mol
    "ch4": 16.043,
    "co2": 44.009,
    "n2o": 44.013,
    "co": 28.010,
    "h2": 2.016,
    "c2h6": 30.070,
    "c3h8": 44.097,
    "cos": 60.075,
    "ocs": 60.075,
    "nh3": 17.031,
    "sf6": 146.055,
    "nf3": 71.002,
    "cf4": 88.004,
    "c2f6": 138.012,
    "ccl4": 153.823,
    "cfc11": 137.368,
    "cfc12": 120.914,
    "hcfc22": 86.468,
    "hfc23": 70.014,
    "hfc32": 52.023,
    "hfc125": 120.021,
    "hfc134a": 102.031,
    "hfc143a": 84.040,
    "hfc152a": 66.050,
}
# Inventories often weigh only one element of a gas: these are its grams in a mole of the gas.
_ELEMENTS = {"c": {"co2": 12.011, "ch4": 12.011, "co": 12.011}, "n": {"n2o": 28.014, "nh3": 14.007}}
_SYMBOLS = {"carbon": "C", "c": "C", "nitrogen": "N", "n": "N"}
_COMMON_NAMES = {"methane": "ch4", "carbondioxide": "co2", "nitrousoxide": "n2o"}

MOLAR_FLUX = "mol m-2 s-1"
_MASS_FLUX = "g m-2 s-1"
_SECONDS_A_YEAR = 365.25 * 86400
_GRAMS_A_TERAGRAM = 1e12

# A mass or a number of moles, such as "kg" or "micromol".
_AMOUNT = (
    r"(?<![a-z])((?:[kmgtpnuμ]|giga|mega|kilo|milli|micro|nano|pico)?"
    r"(?:grams?|g|molecule|moles?|mol|tonnes?|t)|(?:short|long)_ton)"
)
_SUBSTANCES = "|".join(sorted([*MOLAR_MASSES, *_ELEMENTS], key=len, reverse=True))
# An amount with what it measures, such as "kg CH4", "gC", "kg(CO2)" or "kg N2O-N".
_OF_SUBSTANCE = re.compile(
    rf"{_AMOUNT}[ _]?(?:of )?(?P<bracket>\()?(?P<substance>{_SUBSTANCES})(?:-(?P<element>[cn]))?"
    r"(?(bracket)\))(?![a-z0-9])",
    re.IGNORECASE,
)
_WEIGHED_ELEMENT = re.compile(
    r"\b(?:as|mass flux of|mass of|(?:units|terms) of) (carbon|nitrogen|c|n)\b(?![- ]\w*oxide)"
)
_BY_MASS = re.compile(r"(?<![a-z])[kmnuμ]?g ?(/ ?k?g|[ .*] ?k?g(\^|\*\*)?-1)(?![a-z])")
_BY_MOLES = re.compile(r"\w*mole?(/mole?|[ .*]mole?\^?-1)")


@dataclass(frozen=True)
class Gas:
    """Either field is None if it is not known. The `name` that a method takes is what its
    messages call the array."""

    name: str | None  # as `plain_name` gives it
    molar_mass: float | None  # g/mol

    def is_flux(self, units: str | None) -> bool:
        plain = _split(units or "")[0]
        return any(factor(plain, flux) for flux in (MOLAR_FLUX, _MASS_FLUX))

    def understands(self, units: str) -> bool:
        return is_known(_split(units)[0])

    def fraction(self, units: str, name: str) -> float:
        """The mol/mol in one of these units."""
        found = factor(_by_moles(units, name), "1")
        if found is None:
            raise _misfit(name, units, "a mole fraction", '"ppb", "ppm" or "mol/mol"')
        return found

    def refuse_mass_fraction(self, units: str, name: str, model_units: str) -> None:
        """Observations may be fractions by mass only if the model gives such fractions too."""
        if not _BY_MASS.search(_split(model_units)[0]):
            _by_moles(units, name)
        elif not _BY_MASS.search(_split(units)[0]):
            _by_moles(model_units, "The model")

    def flux(self, units: str, name: str) -> float:
        """The mol m⁻² s⁻¹ in one of these units."""
        plain = _split(units)[0]
        if found := factor(plain, MOLAR_FLUX):
            return found / self._atoms(units, name)
        if found := factor(plain, _MASS_FLUX):
            return found / self._grams_a_mole(units, name)
        raise _misfit(name, units, "a flux for each unit of area", '"mol m-2 s-1" or "kg m-2 s-1"')

    def sensitivity(self, units: str, name: str) -> float:
        """The (mol/mol)/(mol m⁻² s⁻¹) in one of these units."""
        plain = _by_moles(units, name)
        if found := factor(plain, "m2 s mol-1"):
            return found
        if found := factor(plain, "m2 s g-1"):
            if not re.search(r"(?i)pp[mbt]|mol", plain):
                raise InputError(
                    f'{name} is in "{units}", which may give a fraction by mass or by moles. Say '
                    'which, as in "(mol/mol)/(kg m-2 s-1)", after converting one by mass.'
                )
            return found * self._grams_a_mole(units, name)
        example = '"(mol/mol)/(mol/m2/s)" or "ppm/(umol m-2 s-1)"'
        raise _misfit(name, units, "a mole fraction over a flux", example)

    def conversion(self, units: str, wanted: str, name: str) -> float:
        """From one unit of flux to another."""
        if units == wanted:
            return 1.0
        plain, substance = _split(units)
        wanted_plain, wanted_substance = _split(wanted)
        if substance == wanted_substance and (found := factor(plain, wanted_plain)):
            return found
        return self.flux(units, name) / self.flux(wanted, name)

    def teragrams_a_year(self, units: str | None) -> float | None:
        """What one of these units of flux, over a square metre, comes to; None if not known."""
        if units is None or not self.is_flux(units):
            return None
        plain, substance = _split(units)
        grams = factor(plain, _MASS_FLUX) if substance not in _ELEMENTS else None
        if self.molar_mass is not None:
            grams = self.flux(units, "The prior") * self.molar_mass
        return None if grams is None else grams * _SECONDS_A_YEAR / _GRAMS_A_TERAGRAM

    def _grams_a_mole(self, units: str, name: str) -> float:
        substance = self._substance(units, name)
        if substance in _ELEMENTS:
            return _ELEMENTS[substance][str(self.name)]
        if self.molar_mass is None:
            raise InputError(
                f'{name} is in "{units}", a mass, which cannot be turned into moles. Set data.gas, '
                "or data.molar_mass."
            )
        return self.molar_mass

    def _atoms(self, units: str, name: str) -> int:
        """How many of the moles that the units count make a mole of the gas."""
        return 2 if self.name == "n2o" and self._substance(units, name) == "n" else 1

    def _substance(self, units: str, name: str) -> str | None:
        substance = _split(units)[1]
        if substance is None or self.name in _ELEMENTS.get(substance, [substance]):
            return substance
        raise InputError(
            f'{name} is in "{units}", which measures {substance.upper()}, but data.gas is '
            f"{self.name or 'not set'}. Correct the one that is wrong."
        )


def plain_name(gas: str) -> str:
    """ "CH₄" gives "ch4", and "HFC-134a" gives "hfc134a"."""
    name = re.sub(r"[-_ ]", "", unicodedata.normalize("NFKC", gas)).lower()
    return _COMMON_NAMES.get(name, name)


def weighed_units(units: str | None, attrs: Mapping[str, Any]) -> str | None:
    """A flux's units, with the element that its variable's names say is weighed or counted.

    "kg m-2 s-1" with a CF name that has "expressed_as_carbon" gives "kg C m-2 s-1".
    """
    names = f"{attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    names = names.replace("_", " ")
    element = _WEIGHED_ELEMENT.search(names)
    if units is None or element is None:
        return units
    plain, substance = _split(units)
    symbol = _SYMBOLS[element[1]]
    if substance in _ELEMENTS or not Gas(None, None).is_flux(plain):
        return units
    return re.sub(rf"(?i){_AMOUNT}(?![a-z])", rf"\1 {symbol}", plain, count=1)


def flux_units_in(footprint_units: str) -> str:
    """The flux that a footprint's units speak of, such as STILT's µmol m⁻² s⁻¹."""
    text = respelled(footprint_units)
    divisor = re.search(r"(?:/|\bper) ?\(([^()]*)\)$", text)
    if divisor is not None and Gas(None, None).is_flux(divisor[1]):
        flux = divisor[1]
    else:
        amount = re.search(rf"{_AMOUNT}(?![a-z])", _BY_MOLES.sub("", text))
        flux = MOLAR_FLUX if amount is None else f"{amount[1]} m-2 s-1"
    for prefix in ("", "m", "u", "n"):
        if math.isclose(factor(flux, prefix + MOLAR_FLUX) or 0.0, 1.0):
            return prefix + MOLAR_FLUX
    return flux


def _split(units: str) -> tuple[str, str | None]:
    """ "kg CH4 m-2 s-1" gives "kg m-2 s-1" and "ch4"."""
    # A space parts a mass from the substance in spellings such as "ktCO2", so that it is respelled.
    spaced = re.sub(r"\b(kt|[kM]?tons?)(?=[A-Z])", r"\1 ", units)
    text = respelled(spaced)
    found = _OF_SUBSTANCE.search(text)
    if found is None:
        return text, None
    substance = found["element"] or found["substance"]
    return _OF_SUBSTANCE.sub(r"\1", text), substance.lower()


def _by_moles(units: str, name: str) -> str:
    plain = _split(units)[0]
    if _BY_MASS.search(plain):
        raise InputError(
            f'{name} is in "{units}", a fraction by mass. Convert it to a mole fraction, by '
            "a `scale` of 28.97 over the gas's molar mass."
        )
    return plain


def _misfit(name: str, units: str, kind: str, examples: str) -> InputError:
    return InputError(
        f'{name} has the units "{units}", which are not {kind}, such as {examples}. Correct the '
        "units, or name another variable."
    )

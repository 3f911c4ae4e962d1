"""Columns of air, as GOSAT, OCO-2, TROPOMI and TCCON retrieve them.

A retrieval with the pressure weights w, the averaging kernel a and the prior profile p reports
Σ w·(a·c + (1 − a)·p) for the true profile c. The footprints and the boundary give Σ w·a·c over the
lowest levels, which were modelled. Above those, c is taken to be p. What the model lacks is thus
Σ w·(1 − a)·p over the modelled levels, plus Σ w·p over the rest.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._errors import InputError
from ..._files import Rows, Variable
from ..._grid.gases import Gas
from .footprints import FootprintFile

# The names of a sample's extras: what the model lacks, in mol/mol, and Σ w·a over its levels.
RETRIEVAL_PRIOR = "retrieval_prior"
MODELLED_WEIGHT = "modelled_weight"

# Each array's names: first GOSAT's and OCO-2's, then TCCON's and TROPOMI's.
_KERNELS = (
    "x{gas}_averaging_kernel",
    "ak_x{gas}",
    "column_averaging_kernel",
    "x{gas}_column_averaging_kernel",
)
_PROFILES = ("{gas}_profile_apriori", "prior_{gas}", "methane_profile_apriori")
_WEIGHTS = ("pressure_weight", "pressure_weights", "integration_operator", "dry_air_subcolumns")
# Vertical coordinates, with the sign of their change from the ground upwards.
_VERTICAL = {
    "pressure_levels": -1,
    "prior_pressure": -1,
    "ak_pressure": -1,
    "altitude_levels": 1,
    "ak_altitude": 1,
}
# TROPOMI gives the air and the gas in each layer in mol m⁻², from the top down.
_SUBCOLUMNS = "dry_air_subcolumns"
# What these products hold beside their values, and is known not to change their meaning: the same
# column on another calibration scale, and the mode in which a sounding was made.
_HARMLESS = ("xco2_x2019", "retr_flag", "gain")
# Weights add up to 1, or in TCCON, which turns wet fractions into dry ones, to slightly more.
_WEIGHT_TOLERANCE = 0.1


def modelled_levels(footprints: Sequence[FootprintFile]) -> int | None:
    """The max_level of a site's files, if they state one."""
    first = footprints[0]
    for file in footprints:
        if file.levels != first.levels:
            raise InputError(
                f"The max_level of {first.path} is {first.levels}, but that of {file.path} is "
                f"{file.levels}. Make a site of each kind."
            )
    return first.levels


def retrieval_terms(rows: Rows, gas: Gas, levels: int | None) -> dict[str, np.ndarray]:
    """The extras of each sounding, which are NaN if it lacks a level; or none, if the file has no
    kernel. `levels` is how many were modelled, or None for all."""
    species = _species(rows, gas)
    found = rows.profile(*(name.format(gas=species) for name in _KERNELS))
    if found is None or rows.file.is_ignored(found[1].name):
        return {}
    kernel, kernel_variable = found
    rows.file.rules = replace(rows.file.rules, ignore=(*rows.file.rules.ignore, *_HARMLESS))
    weights, weight_variable = _require(rows, kernel_variable, _WEIGHTS, species)
    profile, profile_variable = _require(rows, kernel_variable, _PROFILES, species)
    count = kernel.shape[1]
    if not count == weights.shape[1] == profile.shape[1] or (levels or 0) > count:
        raise InputError(
            f"{kernel_variable.title} has {count} levels, {weight_variable.leaf} has "
            f"{weights.shape[1]} and {profile_variable.leaf} has {profile.shape[1]}, while the "
            f"footprints' max_level is {levels}. Use the product that the footprints were made for."
        )

    # The products write −999999 or −9999.99 for a level that a sounding lacks.
    is_whole = (weights >= 0).all(axis=1) & (profile >= 0).all(axis=1) & (kernel > -99).all(axis=1)
    # TCCON marks a kernel with ±2 if the sun lay outside its table of kernels.
    extrapolation = rows.take(f"extrapolation_flags_ak_x{species}")
    if extrapolation is not None and not rows.file.rules.keep.get(extrapolation.leaf):
        is_whole &= np.abs(extrapolation.numbers()) != 2
    weights = np.where(np.expand_dims(is_whole, 1), weights, np.nan)
    if weight_variable.leaf == _SUBCOLUMNS:
        air = weights.sum(axis=1, keepdims=True)
        air[air == 0] = np.nan
        weighted_profile = profile / air
        weights = weights / air
    else:
        _require_unit_sum(weights[is_whole], weight_variable)
        units = profile_variable.units or rows.array.units or ""
        weighted_profile = weights * profile * gas.fraction(units, profile_variable.title)

    modelled = np.arange(count) < (levels or count)
    if not _rises_from_the_ground(rows, species, weight_variable):
        modelled = modelled[::-1]
    seen = kernel * modelled
    return {
        RETRIEVAL_PRIOR: np.sum((1 - seen) * weighted_profile, axis=1),
        MODELLED_WEIGHT: np.sum(seen * weights, axis=1),
    }


def _species(rows: Rows, gas: Gas) -> str:
    """The job's gas, or else the one in a name such as xch4."""
    variable = rows.array.variable
    if gas.name is not None or variable is None:
        return str(gas.name)
    return variable.leaf.lower().removeprefix("x").partition("_")[0]


def _require(
    rows: Rows, kernel: Variable, names: tuple[str, ...], species: str
) -> tuple[np.ndarray, Variable]:
    spelled = [name.format(gas=species) for name in names]
    found = rows.profile(*spelled)
    if found is None:
        raise rows.file.refusal(
            f"{kernel.title} is an averaging kernel, but the file has no {spelled[0]} with a row "
            "for each sounding, so it cannot be applied. If the values already allow for it, add:",
            ignore=[kernel.leaf],
        )
    return found


def _require_unit_sum(weights: np.ndarray, variable: Variable) -> None:
    total = float(np.median(weights.sum(axis=1))) if len(weights) else 1.0
    if abs(total - 1) > _WEIGHT_TOLERANCE:
        raise InputError(
            f"{variable.title} adds up to {total:.3g} over a sounding's levels, but pressure "
            "weights add up to 1. Use a version of the product that has them right."
        )


def _rises_from_the_ground(rows: Rows, species: str, weights: Variable) -> bool:
    """Whether the first level is the lowest."""
    for name, sign in _VERTICAL.items():
        found = rows.profile(name)
        shared = rows.file.find(name)
        if found is not None:
            coordinate = found[0]
        elif shared is not None and len(shared.shape) == 1:
            rows.file.use(shared)
            coordinate = shared.numbers()[None]
        else:
            continue
        valid = coordinate[(coordinate > -999).all(axis=1)]
        if len(valid):
            return bool(sign * np.median(valid[:, -1] - valid[:, 0]) > 0)
    # Without a vertical coordinate, the product's own order holds.
    is_oco2 = species == "co2" and weights.leaf == "pressure_weight"
    return not (is_oco2 or weights.leaf == _SUBCOLUMNS)

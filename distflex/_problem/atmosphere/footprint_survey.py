"""What a file of footprints says of itself. Its values are not read here."""

import re
from dataclasses import replace

import numpy as np

from ..._errors import InputError
from ..._files import Dataset, LabelledArray, Variable
from ..._files.keep import kept_along
from ..._grid.lattice import Lattice
from ..._grid.units import factor
from .footprint_axes import (
    ascending_axis,
    find_axes,
    grid_positions,
    label_of,
    require_no_other_axis,
)
from .footprints import FootprintFile
from .receptors import lone_receptor, many_receptors, one_receptor, stem_of

_SUMMED = ("fp", "srr", "foot", "foot1")
_RESOLVED = ("fp_HiTRes", "fp_time_resolved", "srr_time_resolved")


def survey_footprints(file: Dataset, spec: str, resolved: bool) -> FootprintFile:
    """With `resolved`, a variable that is resolved in time is preferred."""
    array = LabelledArray.named(file, _choose_variable(file, resolved).name)
    assert array.variable is not None
    name = array.variable.name
    units = _units(array)
    lat, lon = grid_positions(array)
    receptor = lone_receptor(array)
    axes = find_axes(array)
    if receptor is not None:
        axes = axes._replace(receptor=None, slice=axes.receptor)
    array.apply_keep(spared=axes.receptor, has_observations=True)
    require_no_other_axis(array, axes)
    if receptor is None:
        timing = many_receptors(array, axes, units)
    else:
        timing = one_receptor(array, axes, receptor)
    if file.picks:
        lat, lon = grid_positions(array)
    lat_axis, lat_flipped = ascending_axis(array, lat, is_lon=False)
    lon_axis, lon_flipped = ascending_axis(array, lon, is_lon=True)
    dims = array.dims or ()
    receptors = None if axes.receptor is None else dims[axes.receptor]
    found = FootprintFile(
        path=str(file.path),
        spec=spec,
        variable=name,
        units=units,
        axes=axes,
        lattice=Lattice(lat_axis, lon_axis),
        flipped=(lat_flipped, lon_flipped),
        kept=kept_along(file, receptors, len(timing["times"])),
        lifetime=_lifetime(array),
        levels=_modelled_levels(array),
        **timing,
    )
    if not np.isfinite(found.flux_times).all():
        raise InputError(f"{file.path} has a missing time. The file may be unfinished; check it.")
    doubt_other_footprints(file, array.variable, units, {dims[axes.lat], dims[axes.lon]})
    can_resolve = file.wanted is None and found.lags is None and file.find(*_RESOLVED) is not None
    return replace(found, can_resolve=can_resolve)


def doubt_other_footprints(file: Dataset, own: Variable, units: str, cell_dims: set[str]) -> None:
    """Another array with a footprint's axes and units may hold a part of its influence."""
    # The same footprint is often stored twice: summed over time, and resolved with its remainder.
    stem = stem_of(own.name)
    resolved = file.find(f"{stem}_time_resolved", f"{stem}_HiTRes")
    versions = [file.find(stem), resolved, file.find(f"{stem}_HiTRes")]
    if resolved is not None and own.name == stem:
        versions.append(file.find(f"{stem}_residual"))
    for other in file.variables:
        if other.name == own.name or other in versions or not cell_dims <= set(other.dims or ()):
            continue
        if other.units:
            is_alike = other.units == units or factor(other.units, units) is not None
        else:
            is_alike = len(other.shape) > len(cell_dims) or stem in other.leaf
        if is_alike:
            reason = (
                f"It has the axes of {own.name!r}, and could be in its units, so it may hold a "
                "part of the footprint."
            )
            file.doubt(other, reason)


def _choose_variable(file: Dataset, resolved: bool) -> Variable:
    if file.wanted is not None:
        return file.require(file.wanted)
    variable = file.find(*_RESOLVED, *_SUMMED) if resolved else file.find(*_SUMMED, *_RESOLVED)
    if variable is None:
        raise InputError(
            f"{file.path} has no variable fp, srr or foot. It has {file.listed()}; name the "
            f'footprint, as in "{file.path.name}:NAME".'
        )
    return variable


def _units(array: LabelledArray) -> str:
    """A resolved footprint that states none is in the units of the summed one."""
    if array.units:
        return array.units
    summed = array.file.find(*_SUMMED)
    if array.variable and array.variable.name in _RESOLVED and summed and summed.units:
        return summed.units
    raise array.file.refusal(
        f"{label_of(array)} states no units. Give them in the job, as in:",
        units="(mol/mol)/(mol/m2/s)",
    )


def _lifetime(array: LabelledArray) -> float | None:
    """For an inert gas, NAME's files have words such as "No loss applied", or a negative code."""
    for stated in (
        array.attribute("loss_lifetime_hrs"),
        array.file.attribute("species_lifetime_hrs"),
    ):
        try:
            hours = float(stated)
        except ValueError:
            continue
        return hours if 0 < hours < np.inf else None
    return None


def _modelled_levels(array: LabelledArray) -> int | None:
    stated = re.match(r"[0-9]+", array.file.attribute("max_level"))
    return None if stated is None else int(stated[0]) or None

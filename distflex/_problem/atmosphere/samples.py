"""A site's samples, with what is known of each besides its value: its sd, and its kernel."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._files import Rows, remedied, split_spec
from ..reading import Reading, files_of
from ..series import Measurements, read_series
from .columns import RETRIEVAL_PRIOR, modelled_levels, retrieval_terms
from .footprints import FootprintFile

# The name of the extra that holds each sample's sd, in mol/mol.
SAMPLE_SD = "sd"


def read_site_samples(
    reading: Reading, site: str, footprints: Sequence[FootprintFile], notes: list[str]
) -> list[Measurements]:
    """Each file of a site's observations. The extras hold the samples' own sd, if the site's sigma
    is in the same files, and the terms of a retrieval, if they have a kernel."""
    key = f"sites.{site}.observations"
    specs = files_of(reading.job[key], key)
    sd_names = _sd_names(reading, site, specs)
    levels = modelled_levels(footprints)
    # Without max_level or a boundary, nothing says which part of the column the background is for.
    applies_kernel = levels is not None or reading.job["background.boundary"] is not None

    def read(spec: str) -> Measurements:
        def extras(rows: Rows) -> dict[str, np.ndarray]:
            found = retrieval_terms(rows, reading.gas, levels) if applies_kernel else {}
            if sd_names:
                found[SAMPLE_SD] = _sd_beside(reading, site, rows, sd_names[_path(spec)])
            return found

        series = read_series(reading, spec, site, extras)
        if RETRIEVAL_PRIOR in series.extras:
            series.values[np.isnan(series.extras[RETRIEVAL_PRIOR])] = np.nan
        return series

    parts = [read(spec) for spec in specs]
    with_kernel = [part for part in parts if RETRIEVAL_PRIOR in part.extras]
    without = [part for part in parts if RETRIEVAL_PRIOR not in part.extras]
    if with_kernel and without:
        raise InputError(
            f"{key}: {with_kernel[0].name} has an averaging kernel, but {without[0].name} has "
            "none. Make a site of each kind."
        )
    if with_kernel and levels is None:
        notes.append(f"{footprints[0].path} has no max_level, so it was taken to hold all levels.")
    return parts


def read_sd_series(reading: Reading, site: str, units: str | None) -> Measurements:
    """A site's sigma that has files of its own, in mol/mol. `units` serve if it states none."""
    key = f"sites.{site}.sigma"
    parts = [read_series(reading, spec, site) for spec in files_of(reading.job[key], key)]
    for part in parts:
        with remedied(reading.files.job_lines(part.spec, units="ppb")):
            if not (part.units or units):
                raise InputError(f"{part.name} states no units.")
            scale = reading.gas.fraction(str(part.units or units), part.name)
        part.values[:] = _valid_sd(reading, part.values) * scale
    return Measurements.joined(parts)


def has_dated_sigma(reading: Reading, site: str) -> bool:
    return not isinstance(reading.job[f"sites.{site}.sigma"], float | None)


def _path(spec: str) -> Path:
    return split_spec(spec, Path())[0]


def _sd_names(reading: Reading, site: str, observations: list[str]) -> dict[Path, str]:
    """The sd's name in each file of observations; empty unless every one of them has it."""
    if not has_dated_sigma(reading, site):
        return {}
    key = f"sites.{site}.sigma"
    named = dict(split_spec(spec, Path()) for spec in files_of(reading.job[key], key))
    paths = [_path(spec) for spec in observations]
    for path in paths:
        if path in named and named[path] is None:
            raise InputError(
                f"{key} is {path.name}, which holds the observations. Name its column of standard "
                f'deviations, as in "{path.name}:sd".'
            )
    if not all(path in named for path in paths):
        return {}
    return {path: str(named[path]) for path in paths}


def _sd_beside(reading: Reading, site: str, rows: Rows, name: str) -> np.ndarray:
    """An sd that states no units is in those of its values."""
    file = rows.file
    variable = file.require(name)
    column = next((column for column in rows.columns if column.name == variable.name), None)
    if column is None:
        raise InputError(
            f"sites.{site}.sigma: {variable.title} does not have one entry for each value of "
            f"{rows.array.name}. Name another."
        )
    file.use(column)
    given = reading.job.get(f"sites.{site}.units", reading.job["data.units"])
    units = file.rules.units or column.units or rows.array.units or given
    if units is None:
        raise file.refusal(f"{rows.array.name} states no units.", units="ppb")
    scale = rows.array.scale * reading.gas.fraction(units, column.title)
    return abs(scale) * _valid_sd(reading, column.numbers())


def _valid_sd(reading: Reading, values: np.ndarray) -> np.ndarray:
    """The networks' codes for a missing sd are negative."""
    is_valid = np.isfinite(values) & (values >= 0) & (values != reading.job["data.missing"])
    return np.where(is_valid, values, np.nan)

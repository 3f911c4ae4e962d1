"""Reading a file onto the grid: a prior, its sd, a bound, a start or a truth.

Such an array may have units, dates or a grid of its own. It comes out in the solution's.
"""

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import expand, remedied
from .._files.doubts import doubt_other_sectors
from .._files.ledger import and_more
from .._files.missing import is_code
from .._grid.gases import weighed_units
from .._grid.grid import Grid
from .._grid.lattice import Lattice
from .._grid.maps import MapFile, Maps, span_note
from .._grid.units import factor, is_monthly, warn_of_meaning
from .._job.priors import is_prior_mean, prior_means, prior_sigmas
from .._notes import WarningNote
from .._parallel.layout import Layout
from .fields import Share, read_on_grid
from .reading import Reading, counted

_EXAMPLE_UNITS = "mol m-2 s-1"


class FluxReader:
    """`units` are the solution's, to which an array that states others is converted."""

    def __init__(self, reading: Reading, layout: Layout, grid: Grid, units: str | None) -> None:
        self._reading = reading
        self._layout = layout
        self._grid = grid
        self.units = units
        self.account: list[str] = []
        note = f'In the results\' units, "{units}", a month is a twelfth of a year.'
        if is_monthly(units) and note not in reading.notes:
            reading.notes.append(note)

    def read(self, value: Any, key: str, gaps: float | None = None, uniform: bool = True) -> Share:
        """A missing value becomes `gaps`. With `uniform`, a file of one number stands for all the
        unknowns. Collective."""
        grid = self._grid
        if not isinstance(value, str) or grid.on_lattice is None:
            return self._as_it_is(value, key, gaps, uniform)
        mismatch = None
        if grid.is_models_own:
            # An array that misses the model's own grid is more likely wrong than in need of
            # regridding, so that is the last resort.
            try:
                return self._as_it_is(value, key, gaps, uniform)
            except InputError as error:
                mismatch = error
        maps = open_maps(self._reading, value, key, grid.on_lattice[0], self.units)
        if mismatch is not None and not self._differs_only_in_resolution(maps):
            raise mismatch
        if maps is None:
            return self._as_it_is(value, key, gaps, uniform)
        return self._on_steps(maps, key, gaps)

    def _differs_only_in_resolution(self, maps: Maps | None) -> bool:
        if maps is None:
            return False
        if len(maps.coverage.spans) == 1:
            return not maps.files[0].regridder.is_same
        spans = self._grid.spans
        if spans is None:
            return False
        start, end = spans.min(), spans.max()
        is_other_year = maps.coverage.hours_from_other_years(start, end) >= end - start - 1 / 60
        return maps.coverage.covers(start, end) or is_other_year

    def _as_it_is(self, value: Any, key: str, gaps: float | None, uniform: bool) -> Share:
        reading = self._reading
        if isinstance(value, str):
            pattern = value
            value = reading.team.first(lambda: _only_file(pattern))
        share = read_on_grid(reading, value, key, self._layout, self._grid, uniform)
        is_absent = np.isnan(share.values)
        if gaps == 0 and reading.gas.is_flux(share.units):
            is_absent = is_absent | is_code(share.values / share.scale)
        if gaps is not None:
            count = is_absent.sum()
            count = int(count if share.is_uniform else reading.team.sum([count])[0])
            share.values = np.where(is_absent, gaps, share.values) if count else share.values
            if count and gaps == 0:
                reading.notes.append(_gaps_note(share.name, count))
        share.values = share.values * _scale(reading, value, share.name, share.units, self.units)
        if isinstance(value, str) and self._grid.cells is not None:
            self.account.append(f"{key}: {Path(value).name}, {in_units(share.units)}")
        return share

    def _on_steps(self, maps: Maps, key: str, gaps: float | None) -> Share:
        """Each step gets the time-weighted mean of the maps, and each file is read by one rank."""
        layout = self._layout
        team = layout.team
        spans = self._grid.spans
        assert self._grid.on_lattice is not None
        cells = self._grid.on_lattice[1]
        weights = np.ones((1, 1))
        if spans is not None:
            self._reading.notes += span_note(maps.coverage, maps.name, spans.min(), spans.max())
            if len(maps.coverage.spans) > 1:
                weights = np.array([maps.coverage.weights(*span) for span in spans])
        is_mine = [maps.file_of(field) % team.size == team.rank for field in range(len(weights[0]))]
        values = np.empty((len(weights), layout.stop - layout.start))
        for step, row in enumerate(weights):
            if step and np.array_equal(row, weights[step - 1]):
                values[step] = values[step - 1]
                continue
            with team.together():
                whole = maps.mean(row * is_mine, keep_gaps=bool(gaps)).ravel()[cells]
            team.sum_to_owners(whole, np.diff(layout.bounds), values[step])
        if gaps:
            values[np.isnan(values)] = gaps
        else:
            count = int(team.max([maps.gaps])[0])
            if count:
                self._reading.notes.append(_gaps_note(maps.name, count))

        first = maps.files[0]
        line = f"{key}: {and_more(Path(first.spec).name, len(maps.files))}, {in_units(first.units)}"
        line += f", {counted(len(maps.coverage.spans), 'field')} {maps.coverage}"
        if not first.regridder.is_same:
            line += f", regridded from {first.regridder.theirs}"
        self.account.append(line)
        return Share(values, layout, maps.name, first.units, cells=self._grid.cells)


def stated_units(reading: Reading) -> tuple[str | None, str, Any]:
    """The solution's units: those that the prior mean states or, if that is a number, its sd.
    They come with the key and the value that state them. Collective."""
    job = reading.job

    def find() -> tuple[str | None, str]:
        means = {key: mean for key, mean in prior_means(job).items() if not isinstance(mean, float)}
        for key, value in (means or prior_sigmas(job)).items():
            if isinstance(value, str) or hasattr(value, "coords"):
                with reading.array(_files(value)[0], key) as array:
                    if array.units:
                        return weighed_units(array.units, array.attrs), key
        return None, ""

    units, key = reading.team.first(find)
    return units, key, (prior_means(job) | prior_sigmas(job)).get(key)


def unstated(reading: Reading, key: str, value: Any) -> InputError:
    """The refusal of a flux without units."""
    if not isinstance(value, str):
        return InputError(
            f'{key} states no units. Give it an attribute units = "{_EXAMPLE_UNITS}".'
        )
    lines = reading.files.job_lines(value, units=_EXAMPLE_UNITS)
    return InputError(f"{key} ({value}) states no units. Give them in the job, as in:{lines}")


def units_remedy(reading: Reading, value: Any, units: str = _EXAMPLE_UNITS) -> Any:
    """A context in which a refusal ends with the lines that give a file other units."""
    return remedied(reading.files.job_lines(value, units=units) if isinstance(value, str) else "")


def open_maps(
    reading: Reading, value: Any, key: str, lattice: Lattice, units: str | None
) -> Maps | None:
    """The value's maps, in the given units; None unless they are on a regular grid. Collective."""
    if not isinstance(value, str):
        return None

    def survey() -> list[MapFile | None]:
        surveyed: list[MapFile | None] = []
        for spec in _files(value):
            with reading.array(spec, key) as array:
                if not surveyed:
                    warn_of_meaning(array)
                if not surveyed and is_prior_mean(key):
                    doubt_other_sectors(array)
                surveyed.append(MapFile.survey(array, spec, f"{key} ({array.name})", lattice))
        return surveyed

    found = reading.team.first(survey)
    files = [file for file in found if file is not None]
    if len(files) < len(found):
        if len(found) == 1:
            return None
        raise InputError(
            f"{key}: {value} matches several files, but not all have lat and lon axes. "
            "Narrow the pattern."
        )
    for file in files:
        if file.units is None and units and is_prior_mean(key):
            raise unstated(reading, key, file.spec)
    scales = [_scale(reading, f.spec, f"{key} ({f.spec})", f.units, units) for f in files]
    with remedied(reading.files.job_lines(value, time="file name")):
        return Maps(reading.files, files, scales, f"{key} ({value})")


def _files(value: Any) -> list[Any]:
    """A name that matches nothing is kept, so that opening it gives the usual message."""
    matches = expand(value) if isinstance(value, str) else []
    return matches or [value]


def _only_file(pattern: str) -> str:
    files = _files(pattern)
    if len(files) > 1:
        raise InputError(
            f"{pattern} matches {len(files)} files. Several need dates, and a model with dated "
            "steps on a regular grid; otherwise name one."
        )
    return str(files[0])


def _scale(reading: Reading, value: Any, name: str, units: str | None, wanted: str | None) -> float:
    """What an array in some units is multiplied by, to be in the solution's."""
    if units is None or wanted is None or units == wanted:
        return 1.0
    if reading.gas.is_flux(wanted):
        with units_remedy(reading, value):
            return reading.gas.conversion(units, wanted, name)
    scale = factor(units, wanted)
    if scale is None:
        text = f'{name} is in "{units}", which could not be converted to the prior\'s "{wanted}".'
        if isinstance(value, str):
            text += " Give its units, as in:" + reading.files.job_lines(value, units=wanted)
        reading.notes.append(WarningNote(text))
    return scale or 1.0


def in_units(units: str | None) -> str:
    return f"in {units}" if units else "with no units"


def _gaps_note(name: str, count: int) -> str:
    return f"{name} has no value in {counted(count, 'cell')}, which count as 0."

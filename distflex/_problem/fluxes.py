"""Arrays of unknowns that may have units, dates, or a grid of their own: the prior and the like."""

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import expand, open_value, split_spec
from .._grid.gases import Gas, weighed_units
from .._grid.grid import Grid
from .._grid.lattice import Lattice
from .._grid.missing import marks_in
from .._grid.regrid import MapFile, Maps, span_note
from .._grid.units import factor, is_monthly, unit_warnings
from .._job.job import Job
from .._parallel.layout import Layout
from .._parallel.team import Team
from .atmosphere.netcdf import is_netcdf
from .fields import Share, read_share


def sectors_of(job: Job) -> dict[str, Any]:
    """The parts of the prior mean, by key."""
    mean = job.get("smooth.mean", 0.0)
    if not isinstance(mean, dict):
        return {"smooth.mean": mean}
    return {f"smooth.mean.{name}": value for name, value in mean.items()}


def stated_units(job: Job, team: Team) -> str | None:
    """The solution's units: those that the prior mean states or, if that is a number, its sd.
    Collective."""

    def first() -> str | None:
        arrays = {key: v for key, v in sectors_of(job).items() if not isinstance(v, float)}
        for key, value in (arrays or {"smooth.sigma": job["smooth.sigma"]}).items():
            if isinstance(value, str) or hasattr(value, "coords"):
                with open_value(_files(value)[0], key) as source:
                    if source.units:
                        return weighed_units(source.units, source.attrs)
        return None

    return team.first(first)


def unstated(name: str) -> InputError:
    return InputError(
        f'{name} states no units. Give it a units attribute, such as "mol m-2 s-1", or put them in '
        "brackets after a column's name."
    )


def open_maps(
    value: Any, key: str, lattice: Lattice, gas: Gas, units: str | None, team: Team
) -> Maps | None:
    """The value's maps, in the given units; None unless they are on a regular grid. Collective."""
    if not isinstance(value, str):
        return None
    found = team.first(lambda: [MapFile.survey(spec, key, lattice) for spec in _files(value)])
    files = [file for file in found if file is not None]
    if len(files) < len(found):
        if len(found) > 1:
            raise InputError(
                f"{key}: {value} matches several files, but not all have lat and lon axes. "
                "Narrow the pattern."
            )
        return None
    for file in files if units and key.startswith("smooth.mean") else ():
        if file.units is None:
            raise unstated(f"{key} ({file.spec})")
    scales = [_scale(file.units, units, gas, f"{key} ({file.spec})") for file in files]
    return Maps(files, scales, f"{key} ({value})")


class FluxReader:
    """`units` are the solution's, to which an array that states others is converted."""

    def __init__(
        self, layout: Layout, grid: Grid, gas: Gas, units: str | None, notes: list[str]
    ) -> None:
        self._layout, self._grid, self._gas, self.units = layout, grid, gas, units
        self._notes = notes
        if is_monthly(units):
            notes.append(f'In the results\' units, "{units}", a month is a twelfth of a year.')
        self.account: list[str] = []

    def read(self, value: Any, key: str, gaps: float | None = None) -> Share:
        """A missing value becomes `gaps`; without that it is refused. Collective."""
        grid, layout, mismatch = self._grid, self._layout, None
        if grid.lattice is None:
            # A model's own grid is matched as it is, and regridding is the last resort.
            try:
                return self._as_it_is(value, key, gaps)
            except InputError as error:
                if not isinstance(value, str) or grid.on_lattice is None:
                    raise
                mismatch = error
        assert grid.on_lattice is not None
        maps = open_maps(value, key, grid.on_lattice[0], self._gas, self.units, layout.team)
        if mismatch is not None and not self._can_serve(maps):
            raise mismatch
        return self._as_it_is(value, key, gaps) if maps is None else self._on_steps(maps, key, gaps)

    def _can_serve(self, maps: Maps | None) -> bool:
        """For a model's own grid: whether the maps differ from it only in their resolution."""
        if maps is None:
            return False
        if len(maps.coverage.spans) == 1:
            return not maps.files[0].regridder.is_same
        spans = self._grid.spans
        return spans is not None and maps.coverage.covers(spans.min(), spans.max())

    def _as_it_is(self, value: Any, key: str, gaps: float | None) -> Share:
        value = (
            self._layout.team.first(lambda: _only_file(value)) if isinstance(value, str) else value
        )
        share = read_share(value, key, self._layout, self._grid)
        share.units = weighed_units(share.units, self._check_meaning(value, share.units))
        absent = np.isnan(share.values)
        if gaps == 0 and self._gas.is_flux(share.units):
            absent = absent | marks_in(share.values)[0]
        if gaps is not None and (missing := self._count(absent, share)):
            share.values = np.where(absent, gaps, share.values)
            self._notes += [_gaps_note(share.name, missing)] * (gaps == 0)
        share.values = share.values * _scale(share.units, self.units, self._gas, share.name)
        if isinstance(value, str) and self._grid.cells is not None:
            self.account.append(f"{key}: {value.rpartition('/')[2]}, {in_units(share.units)}")
        return share

    def _on_steps(self, maps: Maps, key: str, gaps: float | None) -> Share:
        """Each step gets the time-weighted mean of the maps, and each file is read by one rank."""
        layout, team, spans = self._layout, self._layout.team, self._grid.spans
        assert self._grid.on_lattice is not None
        self._check_meaning(maps.files[0].spec, maps.files[0].units)
        weights = np.ones((1, 1))
        if spans is not None:
            self._notes += span_note(maps.coverage, maps.name, spans.min(), spans.max())
            if len(maps.coverage.spans) > 1:
                weights = np.array([maps.coverage.weights(*span) for span in spans])
        mine = [maps.file_of(field) % team.size == team.rank for field in range(weights.shape[1])]
        values = np.empty((len(weights), layout.stop - layout.start))
        for step, row in enumerate(weights):
            if step and np.array_equal(row, weights[step - 1]):
                values[step] = values[step - 1]
                continue
            with team.together():
                whole = maps.mean(row * mine, keep_gaps=bool(gaps)).ravel()[
                    self._grid.on_lattice[1]
                ]
            team.sum_to_owners(whole, np.diff(layout.bounds), values[step])
        if gaps:
            values[np.isnan(values)] = gaps
        elif missing := int(team.max([maps.gaps])[0]):
            self._notes.append(_gaps_note(maps.name, missing))
        first, count = maps.files[0], len(maps.coverage.spans)
        self.account.append(
            f"{key}: {first.spec.rpartition('/')[2]}"
            + f" and {len(maps.files) - 1} more" * (len(maps.files) > 1)
            + f", {in_units(first.units)}, {count} field{'s' * (count > 1)} {maps.coverage}"
            + f", regridded from {first.regridder.theirs}" * (not first.regridder.is_same)
        )
        return Share(values, layout, maps.name, first.units, cells=self._grid.cells)

    def _check_meaning(self, value: Any, units: str | None) -> dict[str, Any]:
        """Warn of a file's doubtful units or sign. Returns the array's attributes. Collective."""
        if not isinstance(value, str):
            return dict(getattr(value, "attrs", {}))

        def attributes() -> dict[str, Any]:
            if not is_netcdf(value):
                return {}
            with open_value(value, "") as source:
                return source.attrs

        attrs = self._layout.team.first(attributes) if units else {}
        self._notes += unit_warnings(units, attrs, str(split_spec(value, Path())[0]))
        return attrs

    def _count(self, found: np.ndarray, share: Share) -> int:
        return int(found.sum() if share.is_uniform else self._layout.team.sum([found.sum()])[0])


def _files(value: Any) -> list[Any]:
    """A name that matches nothing is kept, so that opening it gives the usual message."""
    return (expand(value) if isinstance(value, str) else []) or [value]


def _only_file(pattern: str) -> str:
    if len(files := _files(pattern)) > 1:
        raise InputError(
            f"{pattern} matches {len(files)} files. Several need dates, and a model with dated "
            "steps on a regular grid; otherwise name one."
        )
    return str(files[0])


def _scale(units: str | None, wanted: str | None, gas: Gas, name: str) -> float:
    if units is None or wanted is None or not gas.is_flux(wanted):
        return factor(units or "", wanted or "") or 1.0
    return gas.conversion(units, wanted, name)


def in_units(units: str | None) -> str:
    return f"in {units}" if units else "with no units"


def _gaps_note(name: str, count: int) -> str:
    return f"{name} has no value in {count:,} cell{'s' * (count > 1)}, which count as 0."

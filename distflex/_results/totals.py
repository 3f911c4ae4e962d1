"""Totals by region, sector and period, as weighted sums of the solution."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._grid.periods import as_dates, calendar_edges, overlaps
from .._problem.atmosphere.gases import Gas
from .._problem.inputs import Inputs

ALL, UNATTRIBUTED = "all", "unattributed"
MEAN_COLUMNS = ("mean", "sd", "prior_sd")
TOTAL_COLUMNS = ("total", "total_sd", "prior_total", "prior_total_sd")


@dataclass(frozen=True)
class Row:
    period: str
    sector: str
    region: int


class Totals:
    """Each row is a mean over a region's area and a period's time. The first rows are those of
    whole regions, for all sectors and all the time."""

    def __init__(self, inputs: Inputs) -> None:
        assert inputs.regions is not None
        self._inputs, self._layout = inputs, inputs.plan.unknowns
        layout, cells, self.names = self._layout, inputs.grid.cells, inputs.regions.names
        self._shape = layout.local_shape if layout.axis else (1, layout.local_size)
        self._members = inputs.regions.members
        self._is_fixed = not inputs.team.any(self._members.shape[1] != self._shape[1])
        self._area = 1.0 if cells is None else cells.area[layout.start : layout.stop]
        self._periods = self._period_weights()
        self._priors = {ALL: inputs.smooth.mean.full()}
        self._priors |= {name: part.full() for name, part in inputs.smooth.sectors.items()}
        self._gross = sum(np.abs(self._priors[name]) for name in inputs.smooth.sectors)
        if inputs.smooth.sectors and inputs.team.any(np.any(self._gross == 0)):
            self._priors[UNATTRIBUTED] = layout.zeros()
        regions = range(len(self.names))
        self.rows = [Row(*row) for row in itertools.product(self._periods, self._priors, regions)]
        ones = np.ones((layout.local_size, 1))
        self._sizes = {p: inputs.team.sum(self._sum(ones, p))[:, 0] for p in self._periods}

    def identity(self) -> object:
        """What tells these rows from any others, on any number of ranks. Collective."""
        labels = np.arange(1.0, len(self.names) + 1) @ self._members
        marks = np.broadcast_to(
            labels.reshape(-1 if len(labels) else 1, self._shape[1]), self._shape
        )
        return (
            self.names,
            list(self._periods),
            list(self._priors),
            self._layout.checksum(marks.flatten()),
        )

    def weights(self, chosen: np.ndarray) -> np.ndarray:
        """A block with the chosen rows' weights on the change from the prior."""
        rows = [self.rows[at] for at in chosen]
        sizes = np.array([self._sizes[row.period][row.region] or np.inf for row in rows])
        members = self._members[[row.region for row in rows]].T.toarray(order="C") / sizes
        members = members.reshape(
            1 if self._is_fixed else self._shape[0], self._shape[1], len(rows)
        )
        times = np.column_stack([self._periods[row.period] for row in rows])[:, None]
        block = (members * np.reshape(self._area, (-1, 1)) * times).reshape(-1, len(rows))
        for sector in {row.sector for row in rows} - {ALL}:
            block[:, [row.sector == sector for row in rows]] *= np.reshape(
                self._share(sector), (-1, 1)
            )
        return block

    def apply(self, block: np.ndarray, period: str = ALL) -> np.ndarray:
        """This rank's part of each region's mean of each column."""
        return (
            self._sum(block, period)
            / np.where(self._sizes[period] > 0, self._sizes[period], 1)[:, None]
        )

    def table(
        self, solution: np.ndarray, variances: np.ndarray | None, priors: np.ndarray | None
    ) -> list[dict[str, Any]]:
        """A line for each row, given their posterior and prior variances if those are known."""
        inputs, change = self._inputs, solution - self._priors[ALL]
        lines: list[dict[str, Any]] = []
        cells, scale = inputs.grid.cells, Gas.of(inputs.job).teragrams_a_year(inputs.smooth.units)
        scale = scale * cells.square_metres if scale and cells and cells.square_metres else None
        for period, (sector, prior) in itertools.product(self._periods, self._priors.items()):
            both = np.column_stack([prior + change * self._share(sector), prior])
            means = inputs.team.sum(self.apply(both, period)).tolist()
            for name, (mean, before), size in zip(
                self.names, means, self._sizes[period], strict=True
            ):
                sd, prior_sd = (
                    None if v is None else float(max(v[len(lines)], 0.0) ** 0.5)
                    for v in (variances, priors)
                )
                line = {"region": name, "sector": sector, "period": period, "prior_mean": before}
                line |= dict(zip(MEAN_COLUMNS, (mean, sd, prior_sd), strict=True))
                if scale:
                    figures = (mean, sd, before, prior_sd)
                    totals = (None if v is None else float(v * size * scale) for v in figures)
                    line |= dict(zip(TOTAL_COLUMNS, totals, strict=True))
                lines.append(line)
        return lines

    def _sum(self, block: np.ndarray, period: str) -> np.ndarray:
        field = block.reshape(*self._shape, block.shape[1])
        area, times = np.reshape(self._area, (-1, 1)), self._periods[period]
        if self._is_fixed:
            return np.asarray(self._members @ (np.tensordot(times, field, 1) * area))
        return np.asarray(
            self._members @ (field * area * times[:, None, None]).reshape(block.shape)
        )

    def _share(self, sector: str) -> np.ndarray | float:
        """The part of the change in each unknown that goes to a sector."""
        if sector in (ALL, UNATTRIBUTED):
            return 1.0 if sector == ALL else np.equal(self._gross, 0)
        return np.abs(self._priors[sector]) / np.where(np.equal(self._gross, 0), 1.0, self._gross)

    def _period_weights(self) -> dict[str, np.ndarray]:
        """Each step's weight in each period's mean."""
        spans, unit = self._inputs.grid.spans, self._inputs.job["output.period"]
        if spans is None:
            return {ALL: np.full(self._shape[0], 1 / self._shape[0])}
        periods = {ALL: (spans.min(), spans.max())}
        if unit == "step":
            periods |= {str(as_dates(span[0], "m")): span for span in spans}
        elif unit is not None:
            for span in itertools.pairwise(calendar_edges(spans.min(), spans.max(), unit)):
                periods[str(as_dates(span[0], unit[0].upper()))] = span
        hours = {name: overlaps(spans, *span) for name, span in periods.items()}
        return {name: part / part.sum() for name, part in hours.items() if part.any()}

    def notes(self) -> list[str]:
        inputs, notes = self._inputs, []
        gas, units, cells = Gas.of(inputs.job), inputs.smooth.units, inputs.grid.cells
        if gas.is_flux(units) and cells is not None:
            if gas.teragrams_a_year(units) is None:
                notes.append("Totals in Tg a year need the gas. Set data.gas or data.molar_mass.")
            elif cells.square_metres is None:
                notes.append('Totals in Tg a year need a column "area (km2)" in grid.cells.')
        shared = sum(weights > 0 for name, weights in self._periods.items() if name != ALL)
        if np.any(np.greater(shared, 1)):
            notes.append(
                "A time step runs through more than one output.period, so those periods share its "
                "flux. To tell them apart, use shorter steps, as with grid.step."
            )
        return notes

"""The table of totals, with a row for each period, sector and region."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._job.priors import WHOLE
from .._job.simulation import is_simulated
from .._problem.gas import gas_of
from .._problem.inputs import Inputs
from .region_means import ALL, RegionMeans
from .sector_rows import sector_rows
from .solution import Solution

# A mean is in the solution's units, and a total is in Tg a year.
MEAN_COLUMNS = ("mean", "sd", "prior_sd")
TOTAL_COLUMNS = ("total", "total_sd", "prior_total", "prior_total_sd")
# With [simulate]. The mean is given only where the total is not known.
TRUE_COLUMNS = ("true_mean", "true_total")


@dataclass(frozen=True)
class TotalRow:
    period: str
    sector: str
    region: int


class Totals:
    """Each row is a sector's mean over a region's area and a period's time. The first rows are
    those of the whole flux and all the time, one for each region."""

    def __init__(self, inputs: Inputs) -> None:
        assert inputs.regions is not None
        self._inputs = inputs
        self._means = RegionMeans(inputs)
        self.names = inputs.regions.names

        self._sectors = sector_rows(inputs)
        rows = itertools.product(self._means.periods, self._sectors.names, range(len(self.names)))
        self.rows = [TotalRow(*row) for row in rows]

    def parts(self) -> list[str]:
        """For each row, the part of the solution that its weights apply to."""
        return [self._sectors.part(row.sector) for row in self.rows]

    def weights(self, chosen: np.ndarray) -> np.ndarray:
        """A block with a column for each chosen row: its weights on its part's change."""
        rows = [self.rows[number] for number in chosen]
        block = self._means.weights([row.region for row in rows], [row.period for row in rows])
        for sector in {row.sector for row in rows}:
            fraction = self._sectors.fraction(sector)
            if fraction is not None:
                block[:, [row.sector == sector for row in rows]] *= fraction[:, None]
        return block

    def region_means(self, block: np.ndarray) -> np.ndarray:
        """This rank's part of the first rows, one for each region, for each column of a block."""
        return self._means.local_means(block)

    def table(
        self, solution: Solution, variances: np.ndarray | None, prior_variances: np.ndarray | None
    ) -> list[dict[str, Any]]:
        """A line for each row, given the rows' variances if those are known. Collective."""
        means = self._posterior_and_prior_means(solution)
        teragrams = self._teragrams_per_area()
        true_means = self._true_means()
        lines = []
        for number, row in enumerate(self.rows):
            mean, prior_mean = means[row.period, row.sector][row.region]
            line = {
                "region": self.names[row.region],
                "sector": row.sector,
                "period": row.period,
                "prior_mean": prior_mean,
                "mean": mean,
                "sd": _sd(variances, number),
                "prior_sd": _sd(prior_variances, number),
            }
            to_total = None
            if teragrams is not None:
                to_total = float(self._means.region_areas[row.period][row.region] * teragrams)
                line |= _in_teragrams(line, to_total)
            if true_means:
                line |= _true_column(true_means.get((row.period, row.sector)), row, to_total)
            lines.append(line)
        return lines

    def notes(self) -> list[str]:
        gas = gas_of(self._inputs.job)
        units = self._inputs.smooth.units
        cells = self._inputs.grid.cells
        notes = []
        if gas.is_flux(units) and cells is not None:
            if gas.teragrams_a_year(units) is None:
                notes.append("Totals in Tg a year need the gas. Set data.gas or data.molar_mass.")
            elif cells.square_metres is None:
                notes.append('Totals in Tg a year need a column "area (km2)" in grid.cells.')
        if self._means.has_shared_step():
            notes.append(
                "A time step runs through more than one output.period, so those periods share its "
                "flux. To tell them apart, use shorter steps, as with grid.step."
            )
        return notes

    def _posterior_and_prior_means(self, solution: Solution) -> dict[tuple[str, str], list[Any]]:
        """For each period and sector, a pair for each region. Collective."""
        means = {}
        for sector in self._sectors.names:
            estimate = self._sectors.estimate(sector, solution)
            fields = np.column_stack([estimate, self._sectors.prior(sector)])
            for period in self._means.periods:
                local = self._means.local_means(fields, period)
                means[period, sector] = self._inputs.team.sum(local).tolist()
        return means

    def _true_means(self) -> dict[tuple[str, str], np.ndarray]:
        """With [simulate], the regions' means for each period and known sector. Collective."""
        inputs = self._inputs
        if not is_simulated(inputs.job):
            return {}
        assert inputs.truth is not None
        whole = inputs.truth.full()
        truth = Solution(whole, whole, np.zeros_like(whole), inputs.true_terms)
        means = {}
        for sector in self._sectors.names if inputs.true_terms else [WHOLE]:
            field = self._sectors.estimate(sector, truth)[:, None]
            for period in self._means.periods:
                means[period, sector] = inputs.team.sum(self._means.local_means(field, period))
        return means

    def _teragrams_per_area(self) -> float | None:
        """The Tg a year that a flux of 1 gives over a cell of area 1, if that is known."""
        cells = self._inputs.grid.cells
        per_square_metre = gas_of(self._inputs.job).teragrams_a_year(self._inputs.smooth.units)
        if not per_square_metre or cells is None or not cells.square_metres:
            return None
        return per_square_metre * cells.square_metres


def summarise_totals(lines: list[dict[str, Any]], with_sectors: bool) -> dict[str, Any]:
    """The summary's entries, from the lines that are for all the time."""
    by_sector: dict[str, dict[str, Any]] = {}
    prior_means = {}
    for line in lines:
        if line["period"] != ALL:
            continue
        columns = [name for name in (*MEAN_COLUMNS, *TOTAL_COLUMNS, *TRUE_COLUMNS) if name in line]
        regions = by_sector.setdefault(line["sector"], {})
        regions[line["region"]] = {column: line[column] for column in columns}
        if line["sector"] == WHOLE:
            prior_means[line["region"]] = line["prior_mean"]
    entries = {"totals": by_sector.pop(WHOLE), "prior_means": prior_means}
    if with_sectors:
        entries["sectors"] = by_sector
    return entries


def _sd(variances: np.ndarray | None, row: int) -> float | None:
    if variances is None:
        return None
    return float(max(variances[row], 0.0) ** 0.5)


def _true_column(
    means: np.ndarray | None, row: TotalRow, to_total: float | None
) -> dict[str, float | None]:
    name = "true_mean" if to_total is None else "true_total"
    if means is None:
        return {name: None}
    return {name: float(means[row.region, 0]) * (1.0 if to_total is None else to_total)}


def _in_teragrams(line: dict[str, Any], factor: float) -> dict[str, float | None]:
    """The columns of a line's totals. Each is `factor` times a column of its means."""
    totals = {}
    for total, mean in zip(TOTAL_COLUMNS, ("mean", "sd", "prior_mean", "prior_sd"), strict=True):
        totals[total] = None if line[mean] is None else line[mean] * factor
    return totals

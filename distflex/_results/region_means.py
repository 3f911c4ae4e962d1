"""The mean of a field over a region and a period, with weights by area and by time."""

import itertools
from dataclasses import dataclass

import numpy as np

from .._grid.periods import as_dates, calendar_edges, overlaps
from .._problem.inputs import Inputs, Survey

# The name of the period that is all the time, and of the sector that is the whole flux.
ALL = "all"


@dataclass(frozen=True)
class PeriodWeights:
    """The weights of the steps in a period's mean. Only the run of steps that reach into the period
    is held, since there may be as many periods as steps."""

    steps: slice
    weights: np.ndarray


class RegionMeans:
    """A *block* holds this rank's share of a field in each of its columns.

    A share is seen as an array of steps × cells. Without a grid of cells it has one step, and each
    unknown is a cell of area 1, or of its hours if the unknowns are dated.
    """

    def __init__(self, inputs: Inputs) -> None:
        assert inputs.regions is not None
        layout = inputs.plan.unknowns
        self._layout = layout
        self._steps, self._cells = layout.local_shape if layout.axis else (1, layout.local_size)
        # A row for each region, with the fraction of each cell that lies in it. Regions that
        # change with time have a column for each step of each cell.
        self._members = inputs.regions.members
        self._regions_move = inputs.team.any(self._members.shape[1] != self._cells)
        self._areas = np.ones((1, 1))  # a column
        if inputs.grid.cells is not None:
            self._areas = inputs.grid.cells.area[layout.start : layout.stop, None]
        elif inputs.grid.axis == 0 and inputs.grid.spans is not None:
            self._areas = np.diff(inputs.grid.spans)[layout.start : layout.stop]

        self.periods = _step_weights(inputs, self._steps)
        # For each period, each region's area.
        self.region_areas = {}
        ones = np.ones((layout.local_size, 1))
        for period in self.periods:
            self.region_areas[period] = inputs.team.sum(self._local_sums(ones, period))[:, 0]

    def local_means(self, block: np.ndarray, period: str = ALL) -> np.ndarray:
        """This rank's part of the means, with a row for each region and a column for each field.
        Their sum over the ranks is the means. An empty region's mean is 0."""
        areas = self.region_areas[period]
        return self._local_sums(block, period) / np.where(areas > 0, areas, 1)[:, None]

    def weights(self, regions: list[int], periods: list[str]) -> np.ndarray:
        """A block whose column j is the h for which hᵀx is the mean over regions[j] and
        periods[j]."""
        count = len(regions)
        areas = np.array([self.region_areas[p][r] for r, p in zip(regions, periods, strict=True)])
        fractions = self._members[regions].T.toarray(order="C")
        fractions /= np.where(areas > 0, areas, np.inf)
        member_steps = self._steps if self._regions_move else 1
        in_space = fractions.reshape(member_steps, self._cells, count) * self._areas
        in_time = np.zeros((self._steps, count))
        for column, period in enumerate(periods):
            in_time[self.periods[period].steps, column] = self.periods[period].weights
        return (in_space * in_time[:, None]).reshape(-1, count)

    def has_shared_step(self) -> bool:
        """Whether some time step runs through more than one period."""
        periods_of_step = np.zeros(self._steps)
        for name, period in self.periods.items():
            if name != ALL:
                periods_of_step[period.steps] += period.weights > 0
        return bool(np.any(periods_of_step > 1))

    def _local_sums(self, block: np.ndarray, period: str) -> np.ndarray:
        """Over this rank's cells in each region, the sum of area times the period's mean."""
        steps = self.periods[period].steps
        step_weights = self.periods[period].weights
        fields = block.reshape(self._steps, self._cells, block.shape[1])[steps]
        if self._regions_move:
            weighted = fields * self._areas * step_weights[:, None, None]
            members = self._members
            if len(fields) < self._steps:
                members = members[:, steps.start * self._cells : steps.stop * self._cells]
            return np.asarray(members @ weighted.reshape(members.shape[1], block.shape[1]))
        time_means = np.tensordot(step_weights, fields, 1)
        return np.asarray(self._members @ (time_means * self._areas))


def count_periods(inputs: Survey) -> int:
    """How many periods the totals have at most, with that of all the time."""
    spans = inputs.grid.spans
    return 1 if spans is None else len(_periods(spans, inputs.job["output.period"]))


def _step_weights(inputs: Inputs, steps: int) -> dict[str, PeriodWeights]:
    """For ALL and for each period of output.period, each step's share of the period's hours."""
    spans = inputs.grid.spans
    if spans is None or inputs.grid.axis == 0:
        return {ALL: PeriodWeights(slice(0, steps), np.full(steps, 1 / steps))}
    weights = {}
    for name, (start, end) in _periods(spans, inputs.job["output.period"]).items():
        hours = overlaps(spans, start, end)
        inside = np.flatnonzero(hours)
        if len(inside):
            run = slice(int(inside[0]), int(inside[-1]) + 1)
            weights[name] = PeriodWeights(run, hours[run] / hours.sum())
    return weights


def _periods(spans: np.ndarray, unit: str | None) -> dict[str, tuple[float, float]]:
    """The start and end of each period, given those of each step. A period is named by its start,
    as in "2021-07" for a month."""
    periods = {ALL: (spans.min(), spans.max())}
    if unit == "step":
        for start, end in spans:
            periods[str(as_dates(start, "m"))] = (start, end)
    elif unit is not None:
        numpy_unit = unit[0].upper()  # NumPy calls a day, a month and a year "D", "M" and "Y".
        for start, end in itertools.pairwise(calendar_edges(spans.min(), spans.max(), unit)):
            periods[str(as_dates(start, numpy_unit))] = (start, end)
    return periods

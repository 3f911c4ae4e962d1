"""The [sparse] table, as a penalty and a transform."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._grid.grid import Grid
from .._job.schema import TREES
from .._operators.persistence import Persistence
from .._operators.wavelets import Wavelets, is_orthogonal
from .._parallel.layout import Layout
from .._solvers.penalties.bounds import Bounds
from .._solvers.penalties.differences import Differences
from .._solvers.penalties.groups import Groups, Listed, Singles, TimeSeries
from .._solvers.penalties.penalty import Penalty
from .._solvers.penalties.trees import tree_groups
from .._solvers.problem import Transform
from .fields import Share
from .fluxes import FluxReader
from .kernels import kernel_identity, read_time_kernel, step_hours
from .labels import read_groups
from .reading import Reading
from .sparse_operator import read_operator

_NAMED_GROUPINGS = ("none", "time", *TREES)
# So many levels leave 1/256 of an image's coefficients in the approximation, which is not sparse.
_DEFAULT_LEVELS = 4


class SparsePrior:
    """Checked and read on creation. The large parts are made by `penalty`."""

    def __init__(self, reading: Reading, layout: Layout, grid: Grid, units: str | None) -> None:
        job = reading.job
        self._job = job
        self._layout = layout
        self._grid = grid
        self.persistence = read_time_kernel(job, grid, "sparse.persistence")
        self.wavelet = self._wavelet()
        groups = job.get("sparse.groups", "time" if self.persistence else "none")
        self.grouping = self._grouping(groups)
        self.operator = None
        self._operator_fingerprint = None
        if job["sparse.operator"] is not None:
            self._refuse_others("sparse.operator")
            self.operator, self._operator_fingerprint = read_operator(reading, layout)
        self._listed = None
        if self.grouping == "listed" and self.operator is not None:
            self._listed = self._row_groups(reading, groups, self.operator.positions)
        elif self.grouping == "listed":
            self._listed = read_groups(reading, groups, layout, grid)
        self.total_variation = bool(job["sparse.total_variation"])
        if self.total_variation:
            self._check_variation(reading.notes)
        reader = FluxReader(reading, layout, grid, units)
        self._lower = self._bound(reader, "lower", -np.inf)
        self._upper = self._bound(reader, "upper", np.inf)
        lower = np.asarray(_number_or_share(self._lower))
        is_ordered = np.asarray(lower <= _number_or_share(self._upper))
        replace(self._lower, values=lower).require(is_ordered, "at most sparse.upper. Correct one")

    @property
    def has_bounds(self) -> bool:
        return any(_is_bound(share) for share in (self._lower, self._upper))

    def penalty(self) -> tuple[Penalty, Transform | None]:
        """The penalty P, and the transform Ψ⁻¹ whose coefficients it acts on. Collective."""
        job = self._job
        layout = self._layout
        channel_axis = self._grid.channel_axis
        wavelets = None if self.wavelet is None else Wavelets(layout, *self.wavelet, channel_axis)
        operator = Differences(layout, channel_axis) if self.total_variation else self.operator
        penalty = Penalty(
            self._groups(wavelets),
            job.get("sparse.p", 1.0),
            job.get("sparse.l1_ratio", 0.0),
            job.get("sparse.l2_ratio", 0.0),
            operator,
            self._bounds(),
        )
        if self.persistence is not None:
            hours = step_hours(job, self._grid) or 1.0
            return penalty, Persistence(layout, self.persistence.in_time(layout.shape[0], hours))
        return penalty, wavelets

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this one, by job key."""
        job = self._job
        return {
            "sparse.persistence": kernel_identity(self.persistence),
            "sparse.p": job.get("sparse.p", 1.0),
            "sparse.groups": self.grouping if self._listed is None else self._listed[1],
            "sparse.wavelet": self.wavelet and list(self.wavelet),
            "sparse.l1_ratio": job.get("sparse.l1_ratio", 0.0),
            "sparse.l2_ratio": job.get("sparse.l2_ratio", 0.0),
            "sparse.total_variation": self.total_variation or None,
            "sparse.operator": self._operator_fingerprint,
            "sparse.lower": self._lower.checksum() if _is_bound(self._lower) else None,
            "sparse.upper": self._upper.checksum() if _is_bound(self._upper) else None,
        }

    def _grouping(self, groups: Any) -> str:
        """The name of the kind of groups, which is "listed" for the user's own."""
        if not isinstance(groups, str) or groups not in _NAMED_GROUPINGS:
            return "listed"
        if groups in TREES and (self.wavelet is None or self.wavelet[1] < 2):
            raise self._job.error(
                f'sparse.groups = "{groups}" needs sparse.wavelet with 2 or more levels.'
            )
        if groups == "time" and len(self._grid.shape) < 2:
            raise self._job.error(
                'sparse.groups = "time" needs to know the time steps. Set grid.cells, or a '
                "grid.shape whose first axis is time."
            )
        return groups

    def _groups(self, wavelets: Wavelets | None) -> Groups:
        layout = self._layout
        if self._listed is not None:
            return self._listed[0]
        if wavelets is not None and self.grouping in TREES:
            return tree_groups(wavelets, families=self.grouping == "parent-children")
        if self.grouping != "time":
            return Singles()
        if layout.axis == 1:
            return TimeSeries(layout)
        # A sequence of images is cut by frame, so a pixel's group lies across the ranks.
        pixels = layout.indices() % layout.inner
        return Listed(layout, np.arange(layout.local_size), pixels)

    def _refuse_others(self, key: str) -> None:
        """`key` gives the penalty an operator L, which few of the table's keys can go with."""
        job = self._job
        allowed_groups = ("none", "listed") if key == "sparse.operator" else ("none",)
        others = {
            "sparse.persistence": self.persistence,
            "sparse.wavelet": self.wavelet,
            "sparse.groups": self.grouping not in allowed_groups,
            "sparse.total_variation": job["sparse.total_variation"],
            'model.boundary = "free"': key == "sparse.operator" and job["model.boundary"] == "free",
            "sparse.l1_ratio": job["sparse.l1_ratio"],
            "sparse.l2_ratio": job["sparse.l2_ratio"],
            'sparse.lambda = "threshold"': job["sparse.lambda"] == "threshold",
        }
        for other, is_given in others.items():
            if is_given and other != key:
                raise job.error(f"{key} cannot go with {other}. Remove one.")

    def _row_groups(self, reading: Reading, labels: Any, rows: Layout) -> tuple[Listed, Any]:
        """With an operator, sparse.groups labels its rows."""
        try:
            listed = read_groups(reading, labels, rows, Grid(rows.shape))
        except InputError as error:
            raise InputError(
                f"{error} With sparse.operator, the groups are of its {rows.size} rows."
            ) from None
        if not listed[0].disjoint:
            raise self._job.error(
                "sparse.groups puts a row of sparse.operator in two groups. Repeat that row in the "
                "operator, once for each group."
            )
        return listed

    def _check_variation(self, notes: list[str]) -> None:
        job = self._job
        grid = self._grid
        self._refuse_others("sparse.total_variation")
        if grid.axis == 1:
            raise job.error("sparse.total_variation needs an image. Set grid.shape instead.")
        if not grid.is_image:
            notes.append(
                "Total variation takes the unknowns as one line. If they are an image or a volume, "
                "set grid.shape."
            )

    def _bound(self, reader: FluxReader, side: str, unbounded: float) -> Share:
        """On a grid of cells, a gap in the file means that there is no bound there."""
        key = f"sparse.{side}"
        gaps = unbounded if self._grid.cells else None
        share = reader.read(self._job.get(key, unbounded), key, gaps=gaps)
        is_valid = np.isfinite(share.values) | (share.values == unbounded)
        share.require(is_valid, f"a number, or {unbounded} for no bound")
        return share

    def _bounds(self) -> Bounds | None:
        if not self.has_bounds:
            return None
        team = self._layout.team
        lower = _number_or_share(self._lower)
        upper = _number_or_share(self._upper)
        excludes_zero = team.any(np.any(lower > 0) or np.any(upper < 0))
        has_nonzero_bound = team.any(_has_finite_nonzero(lower) or _has_finite_nonzero(upper))
        return Bounds(lower, upper, holds_zero=not excludes_zero, is_cone=not has_nonzero_bound)

    def _wavelet(self) -> tuple[str, int] | None:
        """Its name and its number of levels."""
        job = self._job
        grid = self._grid
        if "sparse.wavelet" not in job.tables:
            return None
        name = job.get("sparse.wavelet.name", "haar").lower()
        if not is_orthogonal(name):
            raise job.error(
                f'sparse.wavelet.name is "{name}", but must be an orthogonal wavelet of '
                'PyWavelets, such as "haar", "db4", "sym8" or "coif2".'
            )
        if grid.axis == 1:
            raise job.error("sparse.wavelet needs an image or a signal. Set grid.shape instead.")
        longest = max(n for axis, n in enumerate(grid.shape) if axis != grid.channel_axis)
        most = max(1, int(longest - 1).bit_length())
        levels = job.get("sparse.wavelet.levels", min(_DEFAULT_LEVELS, most))
        if levels > most:
            raise job.error(
                f"sparse.wavelet.levels is {levels}, but the shape {list(grid.shape)} has room "
                f"for {most}. Lower it."
            )
        return name, levels


def _number_or_share(share: Share) -> np.ndarray | float:
    return share.compact() if share.is_uniform else share.full()


def _has_finite_nonzero(values: np.ndarray | float) -> bool:
    return bool(np.any(np.isfinite(values) & np.not_equal(values, 0)))


def _is_bound(share: Share) -> bool:
    return not (share.is_uniform and np.isinf(share.values))

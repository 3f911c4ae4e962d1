"""The [smooth] and [sparse] tables, as a covariance, a transform and a penalty."""

from typing import Any

import numpy as np
from scipy import sparse

from .._operators.correlations import Kernel, unit_vectors
from .._operators.covariance import Covariance, Persistence
from .._operators.space_factor import SpaceFactor, space_bytes
from .._operators.wavelets import Wavelets, is_orthogonal
from .._parallel.layout import Layout
from .._penalties.groups import Groups, Listed, Singles, TimeSeries
from .._penalties.penalty import Penalty
from .._penalties.trees import tree_groups
from .._solvers.problem import Transform
from .fields import Share, read_share
from .grid import Grid
from .job import Job
from .labels import read_groups
from .schema import TREES
from .times import spacing


class Priors:
    """Checked and read on creation. The large parts are made by `covariance` and `penalty`."""

    def __init__(self, job: Job, layout: Layout, grid: Grid, notes: list[str]) -> None:
        self._job, self._layout, self._grid = job, layout, grid
        self._step_hours = job["grid.step_hours"] or spacing(grid.dates)
        self.space, self.time, self.persistence = (
            self._kernel(table) for table in ("smooth.space", "smooth.time", "sparse.persistence")
        )
        self.mean = read_share(job.get("smooth.mean", 0.0), "smooth.mean", layout, grid).finite()
        self.sigma = read_share(job.get("smooth.sigma", 1.0), "smooth.sigma", layout, grid).finite()
        if self.sigma.is_uniform:
            self.sigma.require(self.sigma.values > 0, "positive")
        self.sigma.require(self.sigma.values >= 0, "positive, or 0 to hold it at the prior mean")
        self.wavelet = self._wavelet()
        groups = job.get("sparse.groups", "time" if self.persistence else "none")
        self.grouping = groups if isinstance(groups, str) and groups in _NAMED else "listed"
        if self.grouping in TREES and (self.wavelet is None or self.wavelet[1] < 2):
            raise job.error(
                f'sparse.groups = "{groups}" needs sparse.wavelet with 2 or more levels.'
            )
        if self.grouping == "time" and len(grid.shape) < 2:
            raise job.error(
                'sparse.groups = "time" needs to know the time steps. Set grid.cells, or a '
                "grid.shape whose first axis is time."
            )
        self._listed = (
            read_groups(groups, layout, grid, notes) if self.grouping == "listed" else None
        )

    @property
    def has_mean(self) -> bool:
        return not self.mean.is_uniform or self.mean.compact() != 0

    @property
    def has_covariance(self) -> bool:
        return self._job["smooth.sigma"] is not None or bool(self.space or self.time)

    def covariance(self) -> Covariance | None:
        if not self.has_covariance:
            return None
        space = SpaceFactor(self._layout, self._points(), self.space) if self.space else None
        time = None if self.time is None else self._in_time(self.time)
        return Covariance(self._layout, self.sigma.compact(), space, time)

    def covariance_bytes(self, ranks: int) -> float:
        """On one of so many ranks."""
        if not self.space:
            return 0.0
        return space_bytes(self._points(), self.space, self._layout.outer, ranks)

    def penalty(self) -> tuple[Penalty, Transform | None]:
        job, layout = self._job, self._layout
        wavelets = None if self.wavelet is None else Wavelets(layout, *self.wavelet)
        groups: Groups = Singles() if self._listed is None else self._listed[0]
        if wavelets is not None and self.grouping in TREES:
            groups = tree_groups(wavelets, families=self.grouping == "parent-children")
        elif self.grouping == "time" and layout.axis == 1:
            groups = TimeSeries(layout)
        elif self.grouping == "time":
            groups = Listed(layout, np.arange(layout.local_size), layout.indices() % layout.inner)
        ratios = (job.get(f"sparse.{name}_ratio", 0.0) for name in ("l1", "l2"))
        penalty = Penalty(groups, job.get("sparse.p", 1.0), *ratios)
        if self.persistence is not None:
            return penalty, Persistence(layout, self._in_time(self.persistence))
        return penalty, wavelets

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this one, by job key."""
        job, cells = self._job, self._grid.cells
        kernels = {"smooth.space": self.space, "smooth.time": self.time}
        kernels["sparse.persistence"] = self.persistence
        identity: dict[str, Any] = {
            key: kernel and [kernel.name, kernel.range, kernel.nu, kernel.same_hour]
            for key, kernel in kernels.items()
        }
        if self.space and cells is not None:
            mine = slice(self._layout.start, self._layout.stop)
            positions = (Share(at[mine], self._layout, "") for at in (cells.lat, cells.lon % 360))
            identity["grid.cells"] = [share.checksum() for share in positions]
        return identity | {
            "grid.step_hours": self._step_hours if self.time or self.persistence else None,
            "smooth.mean": self.mean.checksum(),
            "smooth.sigma": self.sigma.checksum() if self.has_covariance else None,
            "sparse.p": job.get("sparse.p", 1.0),
            "sparse.groups": self.grouping if self._listed is None else self._listed[1],
            "sparse.wavelet": self.wavelet and list(self.wavelet),
            "sparse.l1_ratio": job.get("sparse.l1_ratio", 0.0),
            "sparse.l2_ratio": job.get("sparse.l2_ratio", 0.0),
        }

    def _points(self) -> np.ndarray:
        assert self._grid.cells is not None
        return unit_vectors(self._grid.cells.lat, self._grid.cells.lon)

    def _in_time(self, kernel: Kernel) -> sparse.csr_array:
        return kernel.in_time(self._grid.shape[0], self._step_hours or 1.0)

    def _kernel(self, table: str) -> Kernel | None:
        job, grid = self._job, self._grid
        if table not in job.tables:
            return None
        spatial = table == "smooth.space"
        units = {"range_km": 1.0} if spatial else {"range_days": 24.0, "range_hours": 1.0}
        ranges = [
            job[f"{table}.{key}"] * unit for key, unit in units.items() if job[f"{table}.{key}"]
        ]
        name = job[f"{table}.kernel"]
        if name is None or len(ranges) != 1:
            raise job.error(
                f"{table} needs a kernel and one range, as in "
                f'{{ kernel = "exponential", {next(iter(units))} = {500 if spatial else 5} }}.'
            )
        if job[f"{table}.nu"] is not None and name != "matern":
            raise job.error(f'{table}.nu belongs with kernel = "matern". Remove it.')
        if grid.axis != 1 or (spatial and grid.cells is None):
            raise job.error(f"{table} needs a grid of cells. Set grid.cells to a table of them.")
        if not spatial and grid.shape[0] > 1 and self._step_hours is None:
            if grid.dates is not None:
                raise job.error(f"{table} needs evenly spaced steps in order. Resample the model.")
            raise job.error(f"{table} needs the length of a time step. Set grid.step_hours.")
        same_hour = not spatial and job.get(f"{table}.same_hour", False)
        return Kernel(name, ranges[0], job.get(f"{table}.nu", 1.5), same_hour)

    def _wavelet(self) -> tuple[str, int] | None:
        job, grid = self._job, self._grid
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
        most = max(1, int(max(grid.shape) - 1).bit_length())
        levels = job.get("sparse.wavelet.levels", min(4, most))
        if levels > most:
            raise job.error(
                f"sparse.wavelet.levels is {levels}, but the shape {list(grid.shape)} has room "
                f"for {most}. Lower it."
            )
        return name, levels


_NAMED = ("none", "time", *TREES)

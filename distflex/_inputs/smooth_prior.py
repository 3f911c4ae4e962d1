"""The [smooth] table, as a mean and a covariance."""

from typing import Any

import numpy as np

from .._coordinates.grid import Grid
from .._job.job import Job
from .._operators.correlations import unit_vectors
from .._operators.covariance import Covariance
from .._operators.space_factor import SpaceFactor, space_bytes
from .._parallel.layout import Layout
from .fields import Share, read_share
from .kernels import kernel_identity, read_kernel, step_hours


class SmoothPrior:
    """Checked and read on creation. The large parts are made by `covariance`."""

    def __init__(self, job: Job, layout: Layout, grid: Grid, notes: list[str]) -> None:
        self._job, self._layout, self._grid = job, layout, grid
        self.space, self.time = (read_kernel(job, grid, f"smooth.{k}") for k in ("space", "time"))
        self.mean = read_share(job.get("smooth.mean", 0.0), "smooth.mean", layout, grid).finite()
        self.sigma = read_share(job.get("smooth.sigma", 1.0), "smooth.sigma", layout, grid).finite()
        if self.sigma.is_uniform:
            self.sigma.require(self.sigma.values > 0, "positive")
        self.sigma.require(self.sigma.values >= 0, "positive, or 0 to hold it at the prior mean")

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
        time = None
        if self.time is not None:
            time = self.time.in_time(self._grid.shape[0], step_hours(self._job, self._grid) or 1.0)
        return Covariance(self._layout, self.sigma.compact(), space, time)

    def covariance_bytes(self, ranks: int) -> float:
        """On one of so many ranks."""
        if not self.space:
            return 0.0
        return space_bytes(self._points(), self.space, self._layout.outer, ranks)

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this one, by job key."""
        cells = self._grid.cells
        identity: dict[str, Any] = {
            "smooth.space": kernel_identity(self.space),
            "smooth.time": kernel_identity(self.time),
        }
        if self.space and cells is not None:
            mine = slice(self._layout.start, self._layout.stop)
            positions = (Share(at[mine], self._layout, "") for at in (cells.lat, cells.lon % 360))
            identity["grid.cells"] = [share.checksum() for share in positions]
        return identity | {
            "smooth.mean": self.mean.checksum(),
            "smooth.sigma": self.sigma.checksum() if self.has_covariance else None,
        }

    def _points(self) -> np.ndarray:
        assert self._grid.cells is not None
        return unit_vectors(self._grid.cells.lat, self._grid.cells.lon)

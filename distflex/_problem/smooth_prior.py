"""The [smooth] table, as a mean, a covariance and bounds."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._grid.grid import Grid
from .._job.job import Job
from .._operators.correlations import Kernel, unit_vectors
from .._operators.covariance import Covariance, Spatial
from .._operators.space_factor import SpaceFactor, space_bytes
from .._operators.zonal import ZonalFactor, zonal_bytes
from .._parallel.layout import Layout
from .fields import Share
from .fluxes import FluxReader, sectors_of, unstated
from .gas import gas_of
from .kernels import kernel_identity, read_kernel, step_hours

# Transforming one cell of a lattice takes about as long as reading this much of a stored matrix.
_TRANSFORM_BYTES = 8000


class SmoothPrior:
    """Checked and read on creation. The large parts are made by `covariance`."""

    def __init__(
        self, job: Job, layout: Layout, grid: Grid, units: str | None, notes: list[str]
    ) -> None:
        self._job, self._layout, self._grid, self.units = job, layout, grid, units
        self.space, self.time = (read_kernel(job, grid, f"smooth.{k}") for k in ("space", "time"))
        self._relative = job["smooth.relative_sigma"]
        self._spatial: tuple[Kernel, Spatial] | None = None
        reader = FluxReader(layout, grid, gas_of(job), units, notes)
        # An inventory has gaps over the sea, but a gap in any other kind of prior is a mistake.
        gaps = None if grid.cells is None else 0.0
        parts = {key: reader.read(v, key, gaps).finite() for key, v in sectors_of(job).items()}
        self.sectors = {key.split(".", 2)[2]: p for key, p in parts.items() if key.count(".") > 1}
        self.mean = parts.get("smooth.mean") or _sum(list(parts.values()))
        for part in parts.values() if self.sectors and units else ():
            if part.units is None and not part.is_uniform:
                raise unstated(part.name)
        floor = job.get("smooth.sigma", 1.0 if self._relative is None else 0.0)
        self.sigma = reader.read(floor, "smooth.sigma").finite()
        if self.sigma.is_uniform and self._relative is None:
            good = (self.sigma.values > 1e-150) & (self.sigma.values < 1e150)
            self.sigma.require(good, "positive")
        self.sigma.require(self.sigma.values >= 0, "positive, or 0 to hold it at the prior mean")
        if self._relative is not None and not layout.team.any(np.any(self.sd({}))):
            raise job.error(
                "smooth.mean is zero everywhere, so smooth.relative_sigma leaves nothing free. Set "
                "smooth.sigma."
            )
        self.bounds = self._read_bounds(reader)
        self.account = reader.account

    @property
    def has_mean(self) -> bool:
        return not self.mean.is_uniform or self.mean.compact() != 0

    @property
    def has_covariance(self) -> bool:
        given = self._job["smooth.sigma"] is not None or self._relative is not None
        return given or bool(self.space or self.time)

    def sd(self, factors: Mapping[str, float]) -> np.ndarray | float:
        """A number, one value for each of this rank's cells, or its share."""
        floor = factors.get("smooth.sigma", 1.0) * _shaped(self.sigma)
        if self._relative is not None:
            relative = factors.get("smooth.relative_sigma", 1.0) * self._relative
            floor = np.maximum(relative * np.abs(_shaped(self.mean)), floor)
        return floor.ravel() if np.ndim(floor) else float(floor)

    def covariance(self, factors: Mapping[str, float]) -> Covariance | None:
        """`factors` multiplies the values of some keys, as a fit does."""
        if not self.has_covariance:
            return None
        space = time = None
        if self.space is not None:
            space = self._spatial_factor(_stretched(self.space, "smooth.space", factors))
        if self.time is not None:
            hours = step_hours(self._job, self._grid) or 1.0
            time = _stretched(self.time, "smooth.time", factors).in_time(self._grid.shape[0], hours)
        return Covariance(self._layout, self.sd(factors), space, time)

    def covariance_bytes(self, ranks: int) -> float:
        """On one of so many ranks. Every rank builds the whole matrix of the time kernel."""
        steps, total = self._layout.outer, 0.0
        if self.time is not None:
            lags = self.time.lags(steps, step_hours(self._job, self._grid) or 1.0)
            total += 40.0 * steps * min(steps, 2 * int(np.count_nonzero(lags)))
        if self.space is not None:
            zonal = self._zonal_bytes(self.space)
            total += (
                zonal / ranks if zonal else space_bytes(self._points(), self.space, steps, ranks)
            )
        return total

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this one, by job key."""
        cells = self._grid.cells
        identity: dict[str, Any] = {
            "smooth.space": kernel_identity(self.space),
            "smooth.time": kernel_identity(self.time),
            "smooth.mean": self.mean.checksum(),
            "smooth.sigma": self.sigma.checksum() if self.has_covariance else None,
            "smooth.relative_sigma": self._relative,
        }
        if self.space and cells is not None:
            mine = slice(self._layout.start, self._layout.stop)
            positions = (Share(at[mine], self._layout, "") for at in (cells.lat, cells.lon % 360))
            identity["grid.cells"] = [share.checksum() for share in positions]
        for key, bound in zip(("smooth.lower", "smooth.upper"), self.bounds or (), strict=False):
            identity[key] = str(bound.checksum())  # JSON has no infinity.
        return identity

    def _read_bounds(self, reader: FluxReader) -> tuple[Share, Share] | None:
        job = self._job
        if job["smooth.lower"] is None and job["smooth.upper"] is None:
            return None
        lower = reader.read(job.get("smooth.lower", -np.inf), "smooth.lower", -np.inf)
        upper = reader.read(job.get("smooth.upper", np.inf), "smooth.upper", np.inf)
        low, high, mean = lower.full(), upper.full(), self.mean.full()
        whole = replace(lower, values=low)
        whole.require((low <= high) & (low < np.inf) & (high > -np.inf), "at most smooth.upper")
        held = Share(np.asarray(self.sd({})), self._layout, "").full() == 0
        replace(self.mean, values=mean).require(
            ~held | ((low <= mean) & (mean <= high)),
            "within smooth.lower and smooth.upper, since its sd is 0. Set smooth.sigma above 0",
        )
        return lower, upper

    def _spatial_factor(self, kernel: Kernel) -> Spatial:
        if self._spatial is None or self._spatial[0] != kernel:
            self._spatial = None
            if self._zonal_bytes(kernel) and (found := self._grid.on_lattice):
                lat, lon, numbers = found[0].lat.centres, found[0].lon.centres, found[1]
                self._spatial = kernel, ZonalFactor(self._layout, lat, lon, numbers, kernel)
            else:
                self._spatial = kernel, SpaceFactor(self._layout, self._points(), kernel)
        return self._spatial[1]

    def _zonal_bytes(self, kernel: Kernel) -> float:
        """Over all ranks; 0 where transforms along the rows do not apply, or do not pay."""
        found = self._grid.on_lattice
        if found is None or found[0].lon.step is None:
            return 0.0
        needed = zonal_bytes(*found[0].shape)
        # A product's time goes with the bytes that it reads, and the transforms add to that.
        cost = 2 * needed + _TRANSFORM_BYTES * math.prod(found[0].shape)
        return needed if cost < space_bytes(self._points(), kernel, 1, 1) else 0.0

    def _points(self) -> np.ndarray:
        assert self._grid.cells is not None
        return unit_vectors(self._grid.cells.lat, self._grid.cells.lon)


def _shaped(share: Share) -> np.ndarray:
    """Its values in a shape that broadcasts against those of any other share."""
    if share.is_uniform or share.layout.axis == 0:
        return share.values.reshape(() if share.is_uniform else -1)
    cells = share.layout.local_shape[1]
    return share.values.reshape(share.values.size // cells if cells else 1, cells)


def _sum(parts: list[Share]) -> Share:
    values = np.asarray(sum(map(_shaped, parts)))
    uniform = all(part.is_uniform for part in parts)
    return replace(parts[0], values=values, name="smooth.mean", is_uniform=uniform)


def _stretched(kernel: Kernel, table: str, factors: Mapping[str, float]) -> Kernel:
    factor = next((value for key, value in factors.items() if key.startswith(table + ".")), 1.0)
    return replace(kernel, range=factor * kernel.range)

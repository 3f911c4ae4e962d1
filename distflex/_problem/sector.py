"""One term of the smooth prior: a table of [sectors], or else [smooth] itself."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._grid.grid import Grid
from .._grid.units import factor
from .._job.priors import WHOLE, term_means
from .._operators.correlations import Kernel
from .._operators.covariance import CovarianceTerm
from .._parallel.fingerprint import Fingerprint, fingerprint, without_residues
from .._parallel.layout import Layout
from .correlations import Correlations, read_partition
from .fields import Share
from .fluxes import FluxReader, unstated
from .kernels import (
    SPACE_RANGES,
    TIME_RANGES,
    kernel_identity,
    read_space_kernel,
    read_time_kernel,
)
from .reading import Reading

# The square of an sd must neither overflow nor vanish.
_SMALLEST_SD = 1e-150
_LARGEST_SD = 1e150


class Sector:
    """A mean, an sd, and kernels in space and time. It is read and checked on creation.

    The sd of an unknown is the larger of `sigma` and `relative_sigma` times the size of its mean.
    A lognormal sector's is that of its linearisation at the mean: log `geometric_sigma` times the
    size of the mean.

    Where a method takes `factors`, they multiply the values of some keys, as a fit does.
    """

    def __init__(
        self,
        reading: Reading,
        name: str,
        table: str,
        layout: Layout,
        grid: Grid,
        reader: FluxReader,
    ) -> None:
        job = reading.job
        self.name = name
        self.table = table
        self._job = job
        self._layout = layout
        self.space = read_space_kernel(job, grid, f"{table}.space")
        self.time = read_time_kernel(job, grid, f"{table}.time")
        self.partition = read_partition(reading, f"{table}.space.regions", layout, grid)

        # An inventory has gaps over the sea, but a gap in any other kind of prior is a mistake.
        gaps = None if grid.cells is None else 0.0
        means = {
            key: reader.read(value, key, gaps).finite()
            for key, value in term_means(job, table).items()
        }
        self.mean = sum_of_shares(means.values(), f"{table}.mean")
        # The named parts of the mean, if it was given as a table. They have this one covariance.
        self.mean_parts = {
            key.removeprefix(f"{table}.mean."): part
            for key, part in means.items()
            if key != f"{table}.mean"
        }
        self.relative_sigma = job[f"{table}.relative_sigma"]
        self.is_lognormal = job[f"{table}.geometric_sigma"] is not None
        if self.is_lognormal:
            self.relative_sigma = math.log(job[f"{table}.geometric_sigma"])
        self.sigma = self._read_sigma(reader)
        if self.mean_parts or name != WHOLE:
            self._check_units(reading, means, reader.units)

        self.is_fixed = not layout.team.any(np.any(self.sd({})))
        if self.is_fixed and self.is_lognormal:
            raise job.error(
                f"{table}.mean is zero everywhere, and {table}.geometric_sigma can only multiply "
                "it. Give a mean that is not zero."
            )
        if self.is_fixed and self.relative_sigma is not None:
            raise job.error(
                f"{table}.mean is zero everywhere, so {table}.relative_sigma leaves nothing free. "
                f"Set {table}.sigma."
            )
        if self.is_fixed and (self.space or self.time):
            reading.notes.append(
                f"{table} has no sd, so it is held fixed and its kernels have no effect. To let it "
                f"change, set {table}.sigma or {table}.relative_sigma."
            )

    def sd(self, factors: Mapping[str, float]) -> np.ndarray | float:
        """A number, one value for each of this rank's cells, or its share."""
        sd = factors.get(f"{self.table}.sigma", 1.0) * _broadcastable(self.sigma)
        if self.relative_sigma is not None:
            fraction = factors.get(f"{self.table}.relative_sigma", 1.0) * self.relative_sigma
            sd = np.maximum(fraction * np.abs(_broadcastable(self.mean)), sd)
        return sd.ravel() if np.ndim(sd) else float(sd)

    def covariance(
        self, correlations: Correlations, factors: Mapping[str, float]
    ) -> CovarianceTerm:
        """Collective."""
        space_kernel = None
        space = None
        if self.space is not None:
            space_kernel = _stretched(self.space, f"{self.table}.space", SPACE_RANGES, factors)
            space = correlations.in_space(self.name, space_kernel, self.partition)
        time_kernel = None
        time = None
        if self.time is not None:
            time_kernel = _stretched(self.time, f"{self.table}.time", TIME_RANGES, factors)
            time = correlations.in_time(time_kernel)
        geometry = correlations.geometry(space_kernel, time_kernel, self.partition)
        return CovarianceTerm(self._layout, self.sd(factors), space, time, geometry)

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this one, by job key. Collective."""
        entries: dict[str, Any] = {
            "space": kernel_identity(self.space),
            "time": kernel_identity(self.time),
            "mean": _mean_identity(self.mean),
            "sigma": self.sigma.checksum(),
            "relative_sigma": self._job[f"{self.table}.relative_sigma"],
        }
        if self.partition is not None:
            entries["space.regions"] = self.partition.checksum
        return {f"{self.table}.{key}": value for key, value in entries.items()}

    def _read_sigma(self, reader: FluxReader) -> Share:
        """It is 0 by default. Only in [smooth], where nothing else gives an sd, it is 1."""
        key = f"{self.table}.sigma"
        is_only_sd = self.name == WHOLE and self.relative_sigma is None
        sigma = reader.read(self._job.get(key, 1.0 if is_only_sd else 0.0), key).finite()
        if sigma.is_uniform and (is_only_sd or sigma.compact() != 0):
            sigma.require((sigma.values > _SMALLEST_SD) & (sigma.values < _LARGEST_SD), "positive")
        sigma.require(sigma.values >= 0, "positive, or 0 to hold it at the prior mean")
        return sigma

    def _check_units(self, reading: Reading, means: Mapping[str, Share], units: str | None) -> None:
        """Arrays that are to be added up must all be in the solution's units, or convertible."""
        if units is None:
            return
        for key, mean in means.items():
            if mean.units is None and not mean.is_uniform:
                raise unstated(reading, key, term_means(self._job, self.table)[key])
        if self.name == WHOLE or reading.gas.is_flux(units):
            return  # The reader has converted every flux, or refused it.
        for share in (self.mean, self.sigma):
            if share.units not in (None, units) and factor(share.units or "", units) is None:
                raise InputError(
                    f'{share.name} is in "{share.units}", but the first sector is in "{units}", '
                    "and the two cannot be added. Give all the sectors one kind of units."
                )


def _mean_identity(mean: Share) -> Fingerprint | float:
    """A step's mean may average fluxes of both signs, which can cancel."""
    if mean.is_uniform:
        return float(mean.compact())
    values = mean.full()
    return fingerprint(mean.layout, values, without_residues(mean.layout.team, values))


def sum_of_shares(shares: Iterable[Share], name: str) -> Share:
    """It is as compact as the least compact of them."""
    parts = list(shares)
    if len(parts) == 1:
        return parts[0]
    values = np.asarray(sum(_broadcastable(part) for part in parts))
    is_uniform = all(part.is_uniform for part in parts)
    return replace(parts[0], values=values, name=name, is_uniform=is_uniform)


def _broadcastable(share: Share) -> np.ndarray:
    """Its values, in a shape that broadcasts against those of any other share."""
    if share.is_uniform:
        return share.values.reshape(())
    if share.layout.axis == 0:
        return share.values.ravel()
    cells = share.layout.local_shape[1]
    steps = share.values.size // cells if cells else 1
    return share.values.reshape(steps, cells)


def _stretched(
    kernel: Kernel, table: str, range_keys: Iterable[str], factors: Mapping[str, float]
) -> Kernel:
    """The kernel with its range multiplied by the factor on whichever key gave it."""
    for key in range_keys:
        if f"{table}.{key}" in factors:
            return replace(kernel, range=factors[f"{table}.{key}"] * kernel.range)
    return kernel

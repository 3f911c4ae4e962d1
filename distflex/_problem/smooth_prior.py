"""The smooth prior: a sum of independent terms, and bounds on that sum.

Each table of [sectors] is a term. Without [sectors], the keys of [smooth] make the only one.
"""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._grid.grid import Grid
from .._job.priors import states_prior_size, term_tables
from .._operators.covariance import Covariance
from .._parallel.fingerprint import Fingerprint, fingerprint
from .._parallel.layout import Layout
from .correlations import Correlations
from .fields import Share
from .fluxes import FluxReader
from .kernels import needs_step_hours
from .reading import Reading
from .sector import Sector, sum_of_shares

# An angle at which no grid has a cell.
_ARBITRARY_DEGREES = 100 * np.pi


class SmoothPrior:
    """It is read and checked on creation. The large parts are made by `covariance`.

    `units` are the solution's, if they are known.
    """

    def __init__(self, reading: Reading, layout: Layout, grid: Grid, units: str | None) -> None:
        job = reading.job
        self._job = job
        self._layout = layout
        self._grid = grid
        self.units = units
        self._correlations = Correlations(job, layout, grid)

        reader = FluxReader(reading, layout, grid, units)
        self.terms = [
            Sector(reading, name, table, layout, grid, reader)
            for name, table in term_tables(job).items()
        ]
        self.has_sectors = "sectors" in job.tables
        # With [sectors], one that is held fixed adds nothing to Q, and so costs nothing.
        self._free_terms = [term for term in self.terms if not (self.has_sectors and term.is_fixed)]
        if not self._free_terms and "sparse" not in job.tables:
            table = self.terms[0].table
            raise job.error(
                "no sector has an sd, so all are held fixed and there is nothing to solve for. Set "
                f"one, such as {table}.sigma or {table}.relative_sigma."
            )
        self.mean = sum_of_shares((term.mean for term in self.terms), "The sum of the prior means")
        self.bounds = self._read_bounds(reader)
        self.account = reader.account + [
            term.partition.account for term in self.terms if term.partition is not None
        ]

    @property
    def has_mean(self) -> bool:
        return not self.mean.is_uniform or self.mean.compact() != 0

    @property
    def has_kernels(self) -> bool:
        return any(term.space or term.time for term in self.terms)

    @property
    def has_covariance(self) -> bool:
        """Whether Q is anything but the identity."""
        return states_prior_size(self._job) or self.has_kernels

    @property
    def needs_step_hours(self) -> bool:
        return any(needs_step_hours(term.time) for term in self.terms)

    @property
    def mean_parts(self) -> dict[str, Share]:
        """The entries of smooth.mean, if it is a table. Unlike sectors, they share a covariance."""
        return self.terms[0].mean_parts

    def covariance(self, factors: Mapping[str, float]) -> Covariance | None:
        """`factors` multiplies the values of some keys, as a fit does. Collective."""
        if not self.has_covariance:
            return None
        terms = {
            term.name: term.covariance(self._correlations, factors) for term in self._free_terms
        }
        return Covariance(self._layout, terms)

    def draw(self, seed: int) -> dict[str, np.ndarray]:
        """For each term by name, this rank's share of a draw from its prior, with its mean.

        The covariance is Qₖ/α where the job gives α as a number, and Qₖ otherwise. A term's draw
        depends on the seed and its name, but not on the other terms or the rank count. Bounds are
        left out. Collective.
        """
        alpha = self._job["smooth.alpha"]
        scale = alpha**-0.5 if isinstance(alpha, float) and alpha > 0 else 1.0
        draws = {term.name: term.mean.full().copy() for term in self.terms}
        for term in self._free_terms:
            own_seed = zlib.crc32(f"{seed} {term.name}".encode())
            change = scale * term.covariance(self._correlations, {}).draw(own_seed)
            mean = draws[term.name]
            if term.is_lognormal:
                # Its covariance is that of |mean| times the logarithm.
                mean *= np.exp(change / np.where(mean == 0, 1.0, np.abs(mean)))
            else:
                mean += change
        return draws

    def covariance_bytes(self, ranks: int) -> float:
        """About what the correlations take on one of so many ranks. Collective."""
        total = 0.0
        for term in self._free_terms:
            if term.time is not None:
                total += self._correlations.time_bytes(term.time)
            if term.space is not None:
                total += self._correlations.space_bytes(term.space, term.partition, ranks)
        return total

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with this one, by job key. Collective."""
        identity: dict[str, Any] = {}
        for term in self.terms:
            identity |= term.identity()
        if not self.has_covariance:
            identity["smooth.sigma"] = None

        cells = self._grid.cells
        if cells is not None and any(term.space for term in self.terms):
            identity["grid.cells"] = [
                self._angles_identity(cells.lat),
                self._angles_identity(cells.lon % 360),
            ]
        for key, bound in zip(("smooth.lower", "smooth.upper"), self.bounds or (), strict=False):
            identity[key] = bound.checksum()
            if bound.is_uniform and np.isinf(bound.compact()):
                identity[key] = str(bound.compact())  # JSON has no infinity.
        return identity

    def _angles_identity(self, degrees: np.ndarray) -> Fingerprint:
        """Of an angle for each cell. Rounding may turn 0° into 10⁻¹⁷° or 360°, so the angles are
        compared as they are measured from an arbitrary one, and a full turn further."""
        own = Share(degrees[self._layout.start : self._layout.stop], self._layout, "").full()
        return fingerprint(self._layout, own, compared=(own - _ARBITRARY_DEGREES) % 360 + 360)

    def _read_bounds(self, reader: FluxReader) -> tuple[Share, Share] | None:
        job = self._job
        if job["smooth.lower"] is None and job["smooth.upper"] is None:
            return None
        lower = reader.read(job.get("smooth.lower", -np.inf), "smooth.lower", -np.inf)
        upper = reader.read(job.get("smooth.upper", np.inf), "smooth.upper", np.inf)
        low = lower.full()
        high = upper.full()
        has_room = (low <= high) & (low < np.inf) & (high > -np.inf)
        replace(lower, values=low).require(has_room, "at most smooth.upper")

        can_move = np.zeros(self._layout.local_size, bool)
        for term in self._free_terms:
            can_move |= Share(np.asarray(term.sd({})), self._layout, "").full() > 0
        mean = self.mean.full()
        remedy = "Give a sector a sigma" if self.has_sectors else "Set smooth.sigma"
        replace(self.mean, values=mean).require(
            can_move | ((low <= mean) & (mean <= high)),
            f"within smooth.lower and smooth.upper, since its sd is 0. {remedy} above 0",
        )
        return lower, upper

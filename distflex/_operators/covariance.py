"""The prior covariance, which is applied without being formed or inverted:

    Q = Σ Qₖ,      Qₖ = Dₖ (timeₖ ⊗ spaceₖ) Dₖ.

The solution is a sum of independent sectors, and Qₖ is the covariance of sector k. Dₖ is diagonal
and holds its sd, and timeₖ and spaceₖ are its correlations between steps and between cells.

The solvers see only Q, and find the whole change from the prior mean as ξ = Qw. Sector k's part of
that change is Qₖw. So a sector costs a product, but no more unknowns.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._kernels import tiles
from .._parallel.exchange import as_slice
from .._parallel.layout import Layout
from .._parallel.random import noise
from .coarse import Groups
from .correlations import Kernel, unit_vectors
from .full_correlation import FullCorrelation
from .square_root import root_product
from .zonal import ZonalFactor

# With so many steps, one vector is a wide enough array for the correlations to run at full speed.
_MANY_STEPS = 16
# If a block is zero at all but this fraction of its steps, it pays to skip the others.
_FEW_STEPS = 0.25
_SAMPLE_STRIDE = 97  # cells


class Correlation(Protocol):
    def product(self, block: np.ndarray, /) -> np.ndarray:
        """The matrix times a 2-d array, with a row for each step or each of this rank's cells."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a term's correlations were made from, for those who need single entries of them."""

    space: Kernel | None = None
    time: Kernel | None = None
    step_hours: float = 1.0
    lat: np.ndarray | None = None  # of this rank's cells, in degrees
    lon: np.ndarray | None = None
    regions: np.ndarray | None = None  # of this rank's cells, if `space` keeps within regions

    @cached_property
    def points(self) -> np.ndarray:
        assert self.lat is not None and self.lon is not None
        return unit_vectors(self.lat, self.lon)


@dataclass(frozen=True, eq=False)
class CovarianceTerm:
    """One Qₖ. A field has the shape (steps, cells) and is cut by cell, so only `space` needs to
    communicate. A correlation that is None is the identity."""

    layout: Layout
    sd: np.ndarray | float  # a number, one value for each of this rank's cells, or its share
    space: Correlation | None = None
    time: Correlation | None = None
    geometry: Geometry = Geometry()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Qₖ times a share, or times a block with a share in each column. Collective.

        A block in single precision may be multiplied, and returned, in single precision.
        """
        width = x.shape[1] if x.ndim == 2 else 1
        if x.dtype == np.float32:
            return self._by_steps(x, self._nonzero_steps(x))
        if width > 1 and self.layout.outer > 1 and self._seems_to_have_few_steps(x):
            is_nonzero = self._nonzero_steps(x)
            if is_nonzero.mean() <= _FEW_STEPS:
                return self._by_steps(x, is_nonzero)
        if width > 1 and self.layout.outer >= _MANY_STEPS:
            return self._by_columns(x)
        with self.layout.team.clock("covariance"):
            sd = self._sd_field()
            field = np.multiply(x.reshape(*self._shape, width), sd, order="C")
            if self.time is not None:
                field = _along_time(self.time.product, field)
            if self.space is not None:
                field = _along_space(self.space.product, field)
            field *= sd
            return field.reshape(x.shape)

    def between_groups(self, groups: Groups, coarse: np.ndarray) -> np.ndarray:
        """This rank's part of PQₖPᵀ·coarse, in the terms of `coarse.py`. It holds the fine field of
        only one step at a time. Collective."""
        steps, cells = self._shape
        by_step = coarse.reshape(steps, groups.count, coarse.shape[1])
        sd = np.broadcast_to(self._sd_field().astype(coarse.dtype), (steps, cells, 1))
        sd_varies = np.size(self.sd) > max(cells, 1)
        product = np.zeros_like(by_step)
        is_nonzero = np.asarray(by_step.any(axis=1))
        with self.layout.team.clock("covariance"):
            for step in np.flatnonzero(is_nonzero.any(axis=1)):
                columns = as_slice(np.flatnonzero(is_nonzero[step]))
                field = by_step[step][:, columns].take(groups.labels, axis=0)
                field *= sd[step]
                spread = self._in_space(field)
                correlations = self._in_time(np.array([step]))[:, 0]
                sums = None
                for other in np.flatnonzero(correlations):
                    if sums is None or sd_varies:
                        sums = groups.summing(sd[other, :, 0].copy()) @ spread
                    product[other][:, columns] += correlations[other] * sums
        return product.reshape(coarse.shape)

    def diagonal(self) -> np.ndarray:
        return np.broadcast_to(np.square(self._sd_field()), (*self._shape, 1)).flatten()

    def draw(self, seed: int) -> np.ndarray:
        """A share of a Gaussian field with mean 0 and the covariance Qₖ. Apart from rounding, it is
        the same on any rank count. Collective."""
        field = noise(self.layout, seed).reshape(*self._shape, 1)
        if self.time is not None:
            field = _along_time(self._root_of(self.time), field)
        if self.space is not None:
            field = _along_space(self._root_of(self.space), field)
        return (field * self._sd_field()).ravel()

    def rescaled(self, factors: np.ndarray) -> "CovarianceTerm":
        """The same correlations, with the sd multiplied by a share."""
        sd = self._sd_field() * factors.reshape(*self._shape, 1)
        return replace(self, sd=sd.ravel())

    @property
    def _shape(self) -> tuple[int, int]:
        """The steps, and this rank's cells. Without a grid of cells, each unknown is one."""
        return self.layout.outer, self.layout.local_size // self.layout.outer

    def _sd_field(self) -> np.ndarray:
        """The sd, in a shape that broadcasts against (steps, cells, columns)."""
        if np.size(self.sd) == 1:
            return np.reshape(self.sd, ())
        steps, cells = self._shape
        return np.reshape(self.sd, (1 if np.size(self.sd) == cells else steps, cells, 1))

    def _seems_to_have_few_steps(self, block: np.ndarray) -> bool:
        """Judged from a sample of the cells, so that other blocks lose no time. Collective."""
        if self.space is None:
            return False
        sample = block.reshape(*self._shape, block.shape[1])[:, ::_SAMPLE_STRIDE]
        return bool(self.layout.team.max(sample.any(axis=1)).mean() <= _FEW_STEPS)

    def _nonzero_steps(self, block: np.ndarray) -> np.ndarray:
        """For each step and column, whether any rank has a value that is not zero."""
        field = block.reshape(*self._shape, block.shape[1])
        # A sample settles it for a block that is nowhere zero, and saves a pass over that.
        is_nonzero = np.asarray(field[:, ::_SAMPLE_STRIDE].any(axis=1))
        for step in np.flatnonzero(~is_nonzero.all(axis=1)):
            if field[step].max(initial=0) != 0 or field[step].min(initial=0) != 0:
                is_nonzero[step] = field[step].any(axis=0)
        return self.layout.team.max(is_nonzero) > 0

    def _by_steps(self, block: np.ndarray, is_nonzero: np.ndarray) -> np.ndarray:
        """The product for columns that are zero at most steps, as footprints and a month's totals
        are. The correlation in space comes first, so that it can skip those steps."""
        steps, cells = self._shape
        width = block.shape[1]
        with self.layout.team.clock("covariance"):
            field = block.reshape(steps, cells, width)
            sd = np.broadcast_to(self._sd_field().astype(block.dtype), (steps, cells, 1))
            used = np.flatnonzero(is_nonzero.any(axis=1))
            spread = np.zeros((len(used), cells, width), block.dtype)
            for place, step in enumerate(used):
                columns = as_slice(np.flatnonzero(is_nonzero[step]))
                spread[place][:, columns] = self._in_space(field[step][:, columns] * sd[step])
            if steps > 1 or len(used) == 0:
                spread = np.tensordot(self._in_time(used).astype(block.dtype), spread, 1)
            spread *= sd
            return spread.reshape(block.shape)

    def _in_time(self, steps: np.ndarray) -> np.ndarray:
        """Some columns of the correlation between steps."""
        columns = (np.arange(self.layout.outer)[:, None] == steps).astype(float)
        if self.time is None or len(steps) == 0:
            return columns
        return self.time.product(columns)

    def _in_space(self, block: np.ndarray) -> np.ndarray:
        """Only the Fourier transforms gain from single precision."""
        if self.space is None:
            return block
        dtype = block.dtype if isinstance(self.space, ZonalFactor) else np.float64
        return self.space.product(np.ascontiguousarray(block, dtype))

    def _by_columns(self, block: np.ndarray) -> np.ndarray:
        """The product with one vector at a time, which then stays in cache."""
        vectors = _transposed(np.ascontiguousarray(block)[..., None])
        for vector in vectors:
            vector[:] = self(vector)
        return _transposed(vectors).reshape(block.shape)

    def _root_of(self, correlation: Correlation) -> Callable[[np.ndarray], np.ndarray]:
        if isinstance(correlation, FullCorrelation):
            return correlation.root_product
        return lambda block: root_product(correlation.product, block, self.layout.team)


@dataclass(frozen=True, eq=False)
class Covariance:
    """Q. `terms` has each Qₖ under its sector's name. A sector that is held fixed has none."""

    layout: Layout
    terms: Mapping[str, CovarianceTerm]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Q times a share, or times a block with a share in each column. Collective."""
        if not self.terms:
            return np.zeros(x.shape, x.dtype)
        first, *others = self.terms.values()
        product = first(x)
        for term in others:
            product += term(x)
        return product

    def diagonal(self) -> np.ndarray:
        variances = self.layout.zeros()
        for term in self.terms.values():
            variances += term.diagonal()
        return variances

    def rescaled(self, factors: Mapping[str, np.ndarray]) -> "Covariance":
        """The same correlations, with the sd of some sectors multiplied by a share each."""
        terms = dict(self.terms)
        for name, share in factors.items():
            terms[name] = terms[name].rescaled(share)
        return Covariance(self.layout, terms)

    def split(self, change: np.ndarray, dual: np.ndarray) -> dict[str, np.ndarray]:
        """Each sector's part of a change ξ = Qw, given ξ and w. Collective.

        Rounding, or a last clip to the bounds, leaves ξ a little off Qw. The sectors share that
        remainder in proportion to their variances, so that their parts add up to ξ.
        """
        parts = {name: term(dual) for name, term in self.terms.items()}
        remainder = change - sum(parts.values())
        variances = self.diagonal()
        remainder /= np.where(variances > 0, variances, 1.0)
        for name, term in self.terms.items():
            parts[name] += remainder * term.diagonal()
        return parts


def _along_time(product: Callable[[np.ndarray], np.ndarray], field: np.ndarray) -> np.ndarray:
    steps, cells, width = field.shape
    return product(field.reshape(steps, cells * width)).reshape(field.shape)


def _along_space(product: Callable[[np.ndarray], np.ndarray], field: np.ndarray) -> np.ndarray:
    steps, cells, width = field.shape
    by_cell = product(_transposed(field).reshape(cells, steps * width))
    return _transposed(by_cell.reshape(cells, steps, width))


def _transposed(field: np.ndarray) -> np.ndarray:
    """With its first two axes exchanged, in C order. It is a view if either has the length 1."""
    rows, columns, width = field.shape
    if min(rows, columns) <= 1:
        return field.reshape(columns, rows, width)
    out = np.empty((columns, rows, width))
    tiles.transpose(field, rows, columns, width, out)
    return out

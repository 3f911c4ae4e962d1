"""Forming K = AQAᵀ, a block of columns at a time.

Each column costs one product with Q. Single precision halves the time and the memory, so it is used
wherever a trial shows that it changes no error bar.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._operators.coarse import CoarseModel, Groups
from ..._operators.covariance import Covariance
from ..._operators.dense import DenseModel
from ..._operators.noise import Noise
from ..._parallel.random import noise as random_share
from ..._parallel.triangle import Triangle
from ..state import State

# A block of solution-sized vectors has about so many numbers on each rank. A product with Q holds
# about four such blocks, of 130 MB each in single precision.
BLOCK_NUMBERS = 2**25
_LEAST_BLOCK_WIDTH = 8
# Below so many observations times unknowns, double precision takes well under a second.
_LEAST_WORK_FOR_SINGLE = 1e7
# An error E in the whitened K changes a total's variance by at most ‖E‖ of itself. Single
# precision must keep the root mean square of E's singular values below this.
_SINGLE_TOLERANCE = 2e-3
_TRIAL_SEED = 103


@dataclass
class Forming:
    """How far a Gram matrix has come. Checkpoints hold this."""

    columns: int = 0
    is_single: bool = False


class ScaledCovariance:
    """Q times a number that brings its largest variance to 1.

    Fluxes in SI units have variances near 1e-18, and their products with footprints would underflow
    single precision.
    """

    def __init__(self, Q: Covariance, alpha: float) -> None:
        self._Q = Q
        largest_variance = Q.layout.team.peak(Q.diagonal())
        self._factor = 1 / largest_variance if largest_variance > 0 else 1.0
        # A product times this is one with C = Q/α.
        self.unit = 1 / (self._factor * alpha)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """It overwrites the block, and keeps its precision."""
        block *= self._factor
        return self._Q(block)

    def between_groups(self, groups: Groups, coarse: np.ndarray) -> np.ndarray:
        """The same for a coarse block, and the covariance of the groups' sums."""
        coarse *= self._factor
        own = sum(term.between_groups(groups, coarse) for term in self._Q.terms.values())
        return self._Q.layout.team.sum(own, coarse.dtype)


class Gram:
    """K for one covariance. `saved` keeps the columns that are done."""

    def __init__(self, A: DenseModel, saved: State) -> None:
        self._A = A
        self.progress = saved.keep(Forming())
        self.matrix = Triangle(
            A.data.team, A.data.size, lambda layout, rows: saved.basis("matrix", layout, rows)
        )

    @property
    def dtype(self) -> type:
        return np.float32 if self.progress.is_single else np.float64

    @property
    def is_formed(self) -> bool:
        return self.progress.columns == self.matrix.size

    def choose_precision(self, C: ScaledCovariance, noise: Noise) -> None:
        """Multiply K by one random vector in both precisions, and compare."""
        A = self._A
        if self.progress.columns > 0 or A.data.size * A.unknowns.size < _LEAST_WORK_FOR_SINGLE:
            return
        signs = random_share(A.data, _TRIAL_SEED, signs=True)
        vector = A.data.gather(noise.whiten_transposed(signs))[:, None]
        # An overflow is one of the outcomes that the trial is there to find.
        with np.errstate(all="ignore"):
            difference = self._times(C, vector.astype(np.float32)) - self._times(C, vector)
            error = A.data.team.norm(noise.whiten(difference[A.data.indices(), 0]))
        is_accurate = error <= _SINGLE_TOLERANCE * A.data.size**0.5
        self.progress.is_single = not A.data.team.any(not is_accurate)

    def form(
        self, C: ScaledCovariance, report: Callable[[str], None], kept: np.ndarray | None = None
    ) -> None:
        """`report` is told of the progress, and may raise. `kept` receives C's product with Aᵀ,
        unless the model is coarse."""
        width = block_width(self._A)
        if isinstance(self._A, CoarseModel):
            width *= self._A.unknowns.outer  # Its products hold one step at a time.
        while not self.is_formed:
            first = self.progress.columns
            panel_end = self.matrix.span(first // self.matrix.width).stop
            # The blocks of a panel are of about equal width.
            blocks_left = math.ceil((panel_end - first) / width)
            last = first + math.ceil((panel_end - first) / blocks_left)
            columns = self._columns(C, range(first, last), panel_end, kept)
            self.matrix.set_columns(first, C.unit * columns)
            self.progress.columns = last
            report(f"covariance of the data: {last:,} of {self.matrix.size:,} columns")

    def _columns(
        self, C: ScaledCovariance, wanted: range, rows: int, kept: np.ndarray | None
    ) -> np.ndarray:
        A = self._A
        if isinstance(A, CoarseModel):
            coarse = C.between_groups(A.groups, A.coarse_rows(wanted, self.dtype))
            return A.coarse_times(coarse, rows)
        covariances = C(A.transposed_rows(wanted, self.dtype))
        if kept is not None:
            kept[:, wanted.start : wanted.stop] = covariances
        return A.times(covariances, rows)

    def _times(self, C: ScaledCovariance, block: np.ndarray) -> np.ndarray:
        covariances = C(self._A.transposed_times(block))
        return C.unit * self._A.times(covariances, self._A.data.size)


def block_width(A: DenseModel) -> int:
    """How many solution-sized vectors are multiplied at once. It is the same on every rank."""
    share = A.unknowns.size // A.data.team.size + 1
    return max(BLOCK_NUMBERS // share, _LEAST_BLOCK_WIDTH)

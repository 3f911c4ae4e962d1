"""A dense symmetric matrix that is spread over the ranks, and its Cholesky factor.

Only the upper triangle is kept. It is cut into *panels* of `width` columns, each of which reaches
from the first row down to the end of its own square on the diagonal:

    ┌───┬───┬───┐
    │ 0 │ 1 │ 2 │      Every panel's columns are shared evenly between the ranks. So the work stays
    └───┤   │   │      balanced while the factorisation moves down the diagonal, and a checkpoint
        └───┤   │      can be read on any number of ranks.
            └───┘

The last panel is padded with zeros. A *block* here is an array with a vector in each column, and is
whole on every rank. Every method is collective.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from .basis import Basis
from .layout import Layout
from .team import Team

# Panels this wide keep BLAS-3 near its best speed. Wider ones waste more on the diagonal squares.
_PANEL_WIDTH = 256
# A large matrix has at most about this many panels, which keeps the messages few.
_MOST_PANELS = 48
# `add` asks for so many columns at a time, since a product holds several such blocks.
_COLUMNS_AT_ONCE = 128


class NotPositiveDefinite(ArithmeticError):
    """Cholesky's factorisation met a pivot that is not positive. Every rank raises it."""


class Triangle:
    """`allocate(layout, rows)` gives the storage, which may come filled from a checkpoint."""

    def __init__(
        self, team: Team, size: int, allocate: Callable[[Layout, int], Basis] = Basis
    ) -> None:
        self.team = team
        self.size = size
        self.width = panel_width(size)
        self.panels = math.ceil(size / self.width)
        self._columns = Layout.even(team, (self.width,))
        self._mine = slice(self._columns.start, self._columns.stop)
        self._storage = allocate(self._columns, self._offset(self.panels))
        self._diagonal_squares: dict[int, np.ndarray] = {}

    @property
    def values(self) -> np.ndarray:
        """This rank's entries. Matrices of one size can be added and scaled through them."""
        self._reach(self.panels - 1)
        return self._storage.rows

    def span(self, panel: int) -> range:
        """The columns of a panel, without the padding."""
        return range(panel * self.width, min((panel + 1) * self.width, self.size))

    def panel(self, panel: int) -> np.ndarray:
        """This rank's columns of a panel, with their padding."""
        self._reach(panel)
        return self._storage.rows[self._offset(panel) : self._offset(panel + 1)]

    def own_columns(self, panel: int) -> np.ndarray:
        return panel * self.width + self._columns.indices()

    def set_columns(self, first: int, block: np.ndarray) -> None:
        """Set some columns of one panel, from a block that reaches at least to that panel's end."""
        panel = first // self.width
        rows = self.span(panel).stop
        places = self.own_columns(panel) - first
        inside = (places >= 0) & (places < block.shape[1])
        self.panel(panel)[:rows, inside] = block[:rows, places[inside]]

    def add(self, times: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add a matrix that is given by its product with a block."""
        for panel in range(self.panels):
            span = self.span(panel)
            own = self.own_columns(panel)
            for first in range(span.start, span.stop, _COLUMNS_AT_ONCE):
                wanted = range(first, min(first + _COLUMNS_AT_ONCE, span.stop))
                block = times(unit_vectors(self.size, wanted))
                inside = (own >= wanted.start) & (own < wanted.stop)
                self.panel(panel)[: span.stop, inside] += block[: span.stop, own[inside] - first]

    def product(self, vector: np.ndarray) -> np.ndarray:
        padded = self._padded(vector)
        result = np.zeros_like(padded)
        for panel in range(self.panels):
            entries = self.panel(panel)
            own = self.own_columns(panel)
            above = panel * self.width
            result[: len(entries)] += entries @ padded[own]
            result[own] += padded[:above] @ entries[:above]
        return self.team.sum(result[: self.size])

    def trace(self) -> float:
        total = 0.0
        for panel in range(self.panels):
            total += self.panel(panel)[-self.width :][self._mine].trace()
        return float(self.team.sum([total])[0])

    def trace_with(self, other: "Triangle") -> float:
        """The trace of the product of two matrices: the sum of their entries' products."""
        total = 0.0
        for panel in range(self.panels):
            ours = self.panel(panel)
            theirs = other.panel(panel)
            above = panel * self.width
            total += 2 * np.vdot(ours[:above], theirs[:above]) + np.vdot(
                ours[above:], theirs[above:]
            )
        return float(self.team.sum([total])[0])

    def isolate(self, kept: np.ndarray) -> None:
        """Replace the rows and columns that are not `kept`, and the padding, by the identity's."""
        kept = self._padded(kept)
        for panel in range(self.panels):
            entries = self.panel(panel)
            own = self.own_columns(panel)
            dropped = np.flatnonzero(~kept[own])
            entries[~kept[: len(entries)]] = 0.0
            entries[:, dropped] = 0.0
            entries[own[dropped], dropped] = 1.0

    def factorise_step(self, step: int) -> None:
        """Turn the rows of one diagonal square into those of U, where UᵀU is the matrix.

        Call `isolate` first, and then this for each panel's number in turn. It is the
        right-looking method: each step also updates all the rows below its own.
        """
        rows = slice(step * self.width, (step + 1) * self.width)
        square, failure = lapack.dpotrf(self._joined(self.panel(step)[rows]), clean=True)
        if self.team.any(failure != 0 or not np.isfinite(square).all()):
            raise NotPositiveDefinite
        self.panel(step)[rows] = square[:, self._mine]

        later = range(step + 1, self.panels)
        # The finished rows of U to the right of the square, transposed and whole.
        finished: np.ndarray = np.empty((len(later), self.width, self.width))
        for place, panel in enumerate(later):
            own = self.panel(panel)[rows]
            own[:] = solve_triangular(square, own, trans="T", check_finite=False)
            finished[place] = self._joined(own).T
        finished = finished.reshape(-1, self.width)
        for panel in later:
            own = self.panel(panel)[rows]
            below = self.panel(panel)[rows.stop :]
            if below.size > 0:
                # below −= finished·own, in place. BLAS takes these arrays as their transposes.
                left = finished[: len(below)]
                blas.dgemm(-1.0, own.T, left.T, beta=1.0, c=below.T, overwrite_c=True)

    def solve_transposed(self, block: np.ndarray) -> np.ndarray:
        """U⁻ᵀ·block, once this holds the factor U."""
        result = self._padded(block)
        for panel in range(self.panels):
            above = panel * self.width
            rows = result[above : above + self.width]
            if above > 0:
                rows -= self._joined(result[:above].T @ self.panel(panel)[:above]).T
            rows[:] = solve_triangular(self._square(panel), rows, trans="T", check_finite=False)
        return result[: self.size]

    def solve(self, block: np.ndarray) -> np.ndarray:
        """U⁻¹·block. Rows that the block lacks at its end are zero, and so are the result's."""
        panels = math.ceil(len(block) / self.width)
        result = self._padded(block)[: panels * self.width]
        # This rank's part of what the rows that are solved take from those above them.
        taken = np.zeros_like(result)
        for panel in reversed(range(panels)):
            above = panel * self.width
            rows = result[above : above + self.width]
            rows -= self.team.sum(taken[above : above + self.width])
            rows[:] = solve_triangular(self._square(panel), rows, check_finite=False)
            taken[:above] += self.panel(panel)[:above] @ rows[self._mine]
        return result[: len(block)]

    def inverse_times(self, block: np.ndarray) -> np.ndarray:
        """(UᵀU)⁻¹·block."""
        return self.solve(self.solve_transposed(block))

    def _offset(self, panel: int) -> int:
        """How many rows of storage the earlier panels take."""
        return self.width * panel * (panel + 1) // 2

    def _reach(self, panel: int) -> None:
        """Panels are put in use as they are needed, so that checkpoints hold no empty ones."""
        needed = self._offset(panel + 1)
        self._storage.count = max(self._storage.count, needed)
        if len(self._storage.rows) < needed:
            raise MemoryError(f"ulimit leaves no room for a dense matrix of {self.size:,} rows")

    def _square(self, panel: int) -> np.ndarray:
        """A diagonal square of the factor, which every rank keeps whole."""
        if panel not in self._diagonal_squares:
            self._diagonal_squares[panel] = self._joined(self.panel(panel)[-self.width :])
        return self._diagonal_squares[panel]

    def _joined(self, own: np.ndarray) -> np.ndarray:
        """All the columns of a panel's rows, given this rank's."""
        if self.team.size == 1:
            return own
        whole = np.empty((self.width, len(own)))
        counts = np.diff(self._columns.bounds) * len(own)
        self.team.allgather(np.ascontiguousarray(own.T), counts, whole)
        return whole.T

    def _padded(self, block: np.ndarray) -> np.ndarray:
        dtype = bool if block.dtype == bool else np.float64
        padded = np.zeros((self.panels * self.width, *block.shape[1:]), dtype)
        padded[: len(block)] = block
        return padded


def panel_width(size: int) -> int:
    """The panels are of one width, which leaves little padding."""
    panels = min(math.ceil(size / _PANEL_WIDTH), _MOST_PANELS)
    return math.ceil(size / panels)


def unit_vectors(length: int, numbers: range) -> np.ndarray:
    """Some consecutive columns of the identity."""
    return np.eye(length, len(numbers), -numbers.start)

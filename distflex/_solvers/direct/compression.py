"""Replacing many observations of few groups by fewer that say the same.

Once their errors are decorrelated, take the observations that see one time step and no other. Let
M hold their rows of the coarse model and of the offsets, and d their values. They enter the
posterior only through MᵀM and Mᵀd. So with the Cholesky factor TᵀT = MᵀM, the rows of T, with the
values T⁻ᵀMᵀd and errors of variance 1, give the same posterior. There are only as many of them as M
has columns. Every other observation is kept as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from ..._operators.coarse import CoarseModel
from ..._operators.dense import Tile, Tiles
from ..._operators.noise import Noise
from ..._parallel.layout import Layout
from ..._parallel.random import uniform

# The diagonal of MᵀM is raised by this part of itself. T is then unique and well defined even if M
# lacks rank, so a resumed run finds the same one. No variance moves by more than this part times
# the ratio of the prior's variance to the posterior's.
_JITTER = 1e-10
# So many columns are decorrelated at once, for all of a rank's observations.
_COLUMNS_AT_ONCE = 32
# The rows of T are dealt to the ranks in tiles of this height, which skip most of its zeros.
_TILE_ROWS = 256
_SEED = 106


@dataclass(frozen=True)
class Compressed:
    model: CoarseModel
    noise: Noise
    d: np.ndarray  # whole on every rank


def compress(
    model: CoarseModel, noise: Noise, d: np.ndarray, report: Callable[[str], None]
) -> Compressed | None:
    """`d` is a share, and not whitened. None if no step has more observations than groups.
    Collective."""
    team = model.data.team
    steps = model.unknowns.outer
    if model.data.size <= model.groups.count:
        return None
    seeing = [_rows_that_see(model, noise, step) for step in range(steps)]
    steps_seen = np.bincount(np.concatenate(seeing), minlength=model.data.local_size)
    counts = team.sum([np.count_nonzero(steps_seen[rows] == 1) for rows in seeing])
    is_crowded = counts > model.groups.count
    if not is_crowded.any():
        return None

    is_kept = np.ones(model.data.local_size, bool)
    for step in np.flatnonzero(is_crowded).tolist():
        is_kept[seeing[step][steps_seen[seeing[step]] == 1]] = False
    is_kept &= np.broadcast_to(noise.weights, is_kept.shape) > 0
    rows = _NewRows(model, noise, d, is_kept)
    for step in range(steps):
        rows.add_step(step, seeing[step], is_crowded[step])
        report(f"compressing the observations: step {step + 1} of {steps}")
    return rows.finish()


class _NewRows:
    """The kept observations come first, in their own order, and then the T of each step."""

    def __init__(
        self, model: CoarseModel, noise: Noise, d: np.ndarray, is_kept: np.ndarray
    ) -> None:
        self._model = model
        self._noise = noise
        self._team = model.data.team
        self._is_kept = is_kept
        kept = Layout.of_shares(self._team, int(is_kept.sum()))
        self._numbers = kept.start + np.cumsum(is_kept) - 1  # of the kept rows, among the new
        self._count = kept.size
        self._tiles: list[Tile] = []

        # The decorrelated offsets, with the values as one more column.
        columns = [sparse.csr_array(noise.decorrelate(d[:, None]))]
        if noise.offsets is not None:
            columns.insert(0, noise.decorrelated_offsets)
        self._beside = sparse.hstack(columns, format="csr")
        own = np.zeros((kept.size, self._beside.shape[1]))
        own[kept.start : kept.stop] = self._beside[np.flatnonzero(is_kept)].toarray()
        self._new_beside = [self._team.sum(own)]

    def add_step(self, step: int, rows: np.ndarray, is_crowded: bool) -> None:
        """`rows` are this rank's observations that see the step."""
        groups = self._model.groups.count
        values = _decorrelated(self._model, self._noise, step, rows)
        is_kept = self._is_kept[rows]
        if is_kept.any():
            columns = slice(step * groups, (step + 1) * groups)
            numbers = self._numbers[rows[is_kept]]
            self._tiles.append(Tile(numbers, columns, values[is_kept].astype(np.float32)))
        if not is_crowded:
            return

        M = np.hstack([values[~is_kept], self._beside[rows[~is_kept]].toarray()])
        del values
        T = _triangular_rows(self._team.sum(M.T @ M))
        for first in range(0, len(T), _TILE_ROWS):
            if (step + first // _TILE_ROWS) % self._team.size == self._team.rank:
                # Row i of T is zero in at least its first i columns.
                start = min(first, groups)
                tile = T[first : first + _TILE_ROWS, start:groups].astype(np.float32)
                numbers = self._count + first + np.arange(len(tile))
                columns = slice(step * groups + start, (step + 1) * groups)
                self._tiles.append(Tile(numbers, columns, tile))
        self._new_beside.append(T[:, groups:].copy())
        self._count += len(T)

    def finish(self) -> Compressed | None:
        if self._count == 0:
            return None
        layout = Layout.even(self._team, (self._count,))
        beside = np.vstack(self._new_beside)
        offsets = None
        if self._noise.offsets is not None:
            offsets = sparse.csr_array(beside[layout.start : layout.stop, :-1])
        tiles = Tiles(self._tiles, self._model.tiles.columns)
        model = CoarseModel(self._model.groups, layout, tiles)
        return Compressed(model, Noise(layout, 1.0, offsets=offsets), beside[:, -1].copy())


def _triangular_rows(gram: np.ndarray) -> np.ndarray:
    """[T, T⁻ᵀMᵀd], from the Gram matrix of [M, d]. A column of M that is zero gives no row."""
    used = np.flatnonzero(gram.diagonal()[:-1] > 0)
    square = gram[np.ix_(used, used)]
    square[np.diag_indices_from(square)] *= 1 + _JITTER
    rows = np.zeros((len(used), len(gram)))
    if len(used) > 0:
        T = cholesky(square, overwrite_a=True, check_finite=False)
        rows[:, used] = T
        rows[:, -1] = solve_triangular(T, gram[used, -1], trans="T", check_finite=False)
    return rows


def _tiles_of(model: CoarseModel, step: int) -> list[Tile]:
    return [tile for tile in model.tiles.tiles if tile.columns.start == step * model.groups.count]


def _rows_that_see(model: CoarseModel, noise: Noise, step: int) -> np.ndarray:
    """This rank's decorrelated observations that depend on a step. One with correlated errors also
    sees what the one before it saw. Random marks keep the two from cancelling."""
    marks = model.data.zeros()
    for tile in _tiles_of(model, step):
        marks[tile.rows - model.data.start] = 1 + uniform(tile.rows, _SEED)
    return np.flatnonzero(noise.decorrelate(marks))


def _decorrelated(model: CoarseModel, noise: Noise, step: int, rows: np.ndarray) -> np.ndarray:
    """Some of this rank's rows of the decorrelated model, over one step's groups."""
    groups = model.groups.count
    tiles = _tiles_of(model, step)
    values = np.empty((len(rows), groups))
    block = np.zeros((model.data.local_size, _COLUMNS_AT_ONCE))
    for first in range(0, groups, _COLUMNS_AT_ONCE):
        columns = slice(first, first + _COLUMNS_AT_ONCE)
        width = min(_COLUMNS_AT_ONCE, groups - first)
        for tile in tiles:
            block[tile.rows - model.data.start, :width] = tile.values[:, columns]
        values[:, columns] = noise.decorrelate(block)[rows, :width]
    return values

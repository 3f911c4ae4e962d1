"""The correlation between cells, applied to a field that is cut by cell.

With few cells to a rank, the cells within reach outnumber its own many times. Neighbouring ranks
then form a band, in which each takes all the band's cells for a slice of the time steps. That
costs two shares in messages and a copy of the band's matrix each, and divides the halo by the
band's ranks.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._parallel.layout import Layout
from .correlations import Kernel, arc_km, chord_of
from .factor import DENSE, Factor

# Bands are formed for a halo of more than so many shares, if their matrices fit in so many bytes.
_WIDE_HALO, _BAND_BYTES = 6, 128e6


class SpaceFactor:
    """A rank trades the cells within reach with one partner at a time, so it never holds more
    than one other share. A band has at least `workers` ranks. If it has one more than the
    other bands, that rank only hands over its cells."""

    def __init__(
        self, layout: Layout, points: np.ndarray, kernel: Kernel, workers: int | None = None
    ) -> None:
        self._team = team = layout.team
        if workers is None:
            workers = team.first(lambda: band_workers(points, kernel, layout.outer, team.size))
        count = team.size // workers
        workers, firsts = team.size // count, np.arange(count + 1) * team.size // count
        band = int(np.searchsorted(firsts, team.rank, side="right")) - 1
        place, edges = team.rank - int(firsts[band]), layout.bounds[firsts]
        ranks = range(*firsts[band : band + 2])
        self._workers = ranks[:workers]
        cells = _runs(layout.bounds[ranks.start : ranks.stop + 1] - edges[band])
        self._cells = dict(zip(ranks, cells, strict=True)) if place < workers else {}

        mine = points[edges[band] : edges[band + 1]][: None if self._cells else 0]
        self._count = len(mine)
        near = np.flatnonzero(_within(points, mine, chord_of(kernel.reach)))
        bands = np.searchsorted(edges, near, side="right") - 1
        owners = firsts[bands] + place
        counts, (asked,) = team.route(owners, near - edges[bands])
        askers = np.repeat(np.arange(team.size), counts)
        self._sends = {int(r): asked[askers == r] for r in np.unique(askers)}
        self._blocks = {
            int(r): Factor(_correlations(mine, points[near[owners == r]], kernel))
            for r in np.unique(owners)
        }
        ahead = np.searchsorted(firsts, list(self._sends), side="right") - 1
        shifts = np.unique(np.concatenate([ahead - band, band - bands]) % count)
        self._partners = [
            (int(firsts[(band + s) % count]) + place, int(firsts[(band - s) % count]) + place)
            for s in shifts
        ]

    def by_cell(self, block: np.ndarray) -> np.ndarray:
        """The product with an array that has a row for each of this rank's cells."""
        team, workers = self._team, self._workers
        if len(self._cells) == len(workers) == 1:
            return self._multiply(block)
        cuts = np.arange(len(workers) + 1) * block.shape[1] // len(workers)
        steps = dict(zip(workers, _runs(cuts), strict=True))
        pieces = {rank: np.ascontiguousarray(block[:, at]) for rank, at in steps.items()}
        band = np.empty((self._count, _length(steps.get(team.rank, slice(0, 0)))))
        team.swap(pieces, {rank: band[at] for rank, at in self._cells.items()})
        band = self._multiply(band)
        team.swap({rank: band[at] for rank, at in self._cells.items()}, pieces)
        del band
        return np.concatenate(list(pieces.values()), axis=1)

    def _multiply(self, by_cell: np.ndarray) -> np.ndarray:
        team, result = self._team, None
        for ahead, behind in self._partners:
            block = self._blocks.get(behind)
            if behind == team.rank and block is not None:
                result = block.product(by_cell, result)
                continue
            shape = (0 if block is None else block.shape[1], by_cell.shape[1])
            theirs = {} if block is None else {behind: np.empty(shape)}
            team.swap({ahead: by_cell[self._sends[ahead]]} if ahead in self._sends else {}, theirs)
            if block is not None:
                result = block.product(theirs[behind], result)
        return np.zeros_like(by_cell) if result is None else result


def band_workers(points: np.ndarray, kernel: Kernel, steps: int, ranks: int) -> int:
    """The band that sends least, or 1 while the halo is narrow."""
    if ranks <= _WIDE_HALO or shares_sent(points, kernel, ranks, 1) <= _WIDE_HALO:
        return 1
    most = min(ranks, steps, max(1, _BAND_BYTES * ranks // _matrix_bytes(points, kernel)))
    sizes = [2**power for power in range(int(most).bit_length())]
    return min(sizes, key=lambda workers: shares_sent(points, kernel, ranks, workers))


def shares_sent(points: np.ndarray, kernel: Kernel, ranks: int, workers: int) -> float:
    """About what a rank of the middle band sends in one product, over the size of its share."""
    count = max(1, len(points) // (ranks // workers))
    band = points[(len(points) - count) // 2 :][:count]
    halo = _within(points, band, chord_of(kernel.reach)).sum() / count - 1
    return float(halo) + 2 * (1 - 1 / workers)


def space_bytes(points: np.ndarray, kernel: Kernel, steps: int, ranks: int) -> float:
    """About how much memory the space factor takes on one rank."""
    return _matrix_bytes(points, kernel) / (ranks // band_workers(points, kernel, steps, ranks))


def _matrix_bytes(points: np.ndarray, kernel: Kernel) -> float:
    filled = _filled(points, points, chord_of(kernel.reach))
    return len(points) ** 2 * (8 if filled > DENSE else 12 * filled)


def _runs(edges: np.ndarray) -> list[slice]:
    return [slice(first, last) for first, last in pairwise(edges.tolist())]


def _length(run: slice) -> int:
    return int(run.stop - run.start)


def _within(points: np.ndarray, centres: np.ndarray, radius: float) -> np.ndarray:
    if not len(centres):
        return np.zeros(len(points), bool)
    return np.isfinite(KDTree(centres).query(points, distance_upper_bound=radius)[0])


def _filled(rows: np.ndarray, columns: np.ndarray, radius: float) -> float:
    """The fraction of pairs within the radius, from a sample of the rows."""
    sample = rows[:: max(1, len(rows) // 101)]
    return float(KDTree(columns).query_ball_point(sample, radius, return_length=True).mean()) / len(
        columns
    )


def _correlations(
    rows: np.ndarray, columns: np.ndarray, kernel: Kernel
) -> sparse.csr_array | np.ndarray:
    radius = chord_of(kernel.reach)
    filled = _filled(rows, columns, radius)
    step = max(1, int(2**17 / (1 + len(columns) * (1 if filled > DENSE else filled))))
    if filled > DENSE:
        dense = np.empty((len(rows), len(columns)))
        for first in range(0, len(rows), step):
            dense[first : first + step] = kernel(arc_km(cdist(rows[first : first + step], columns)))
        return dense
    tree, bands = KDTree(columns), []
    for first in range(0, len(rows), step):
        band = KDTree(rows[first : first + step])
        pairs = band.sparse_distance_matrix(tree, radius, output_type="ndarray")
        places = (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))
        bands.append(sparse.csr_array((kernel(arc_km(pairs["v"])), places), (band.n, tree.n)))
    return sparse.vstack(bands, format="csr")

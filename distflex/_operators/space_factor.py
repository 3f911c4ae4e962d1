"""The correlation between cells, as a stored matrix, applied to a field that is cut by cell.

A rank needs the values of all the cells within the kernel's reach of its own: its *halo*. With few
cells to a rank, the halo outnumbers its own many times. Neighbouring ranks then form a *band*, in
which each *worker* takes all the band's cells for a slice of the time steps. That costs two shares
in messages and a copy of the band's matrix each, and divides the halo by the number of workers.
Most runs have bands of one rank.

Cells are given as *points*: their unit vectors, one to a row. Points are within reach if the chord
between them is short enough.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._parallel.layout import Layout
from .correlations import Kernel, arc_km, chord_of
from .factor import DENSE_FRACTION, Factor

# Bands pay once the halo is more than so many shares.
_WIDE_HALO = 6
# Each worker holds its band's whole matrix, which may take so many bytes.
_BAND_BYTES = 128e6
# The bytes of an entry, in a dense matrix and in a sparse one.
_DENSE_ENTRY_BYTES = 8
_SPARSE_ENTRY_BYTES = 12
# The matrix is worked out so many entries at a time, which keeps the temporaries small.
_ENTRIES_AT_ONCE = 2**17
# How full it is, is judged from about this many rows.
_SAMPLE_ROWS = 101
# No chord of the unit sphere is as long as this.
_OUT_OF_REACH = 3.0


class SpaceFactor:
    """A worker trades its halo with one partner at a time, so it never holds more than one other
    share. Its partners are the workers with the same slice of the steps in the other bands.

    A band has at least `workers` ranks. If it has one more, that rank only hands over its cells.
    """

    def __init__(
        self, layout: Layout, points: np.ndarray, kernel: Kernel, workers: int | None = None
    ) -> None:
        team = layout.team
        self._team = team
        if workers is None:
            workers = team.first(lambda: band_workers(points, kernel, layout.outer, team.size))
        bands = _Bands(layout, workers)
        self._workers = bands.workers
        self._cells_of_rank = bands.cells_of_rank if bands.is_worker else {}
        band_points = points[bands.cells] if bands.is_worker else points[:0]
        self._band_cells = len(band_points)

        # Ask the partners for the cells within reach, and hear which cells they ask for.
        near = np.flatnonzero(_is_within(points, band_points, chord_of(kernel.reach)))
        holders, places = bands.locate(near)
        counts, (asked,) = team.route(holders, places)
        askers = np.repeat(np.arange(team.size), counts)
        self._wanted_by = {int(rank): asked[askers == rank] for rank in np.unique(askers)}
        # For each partner, the correlations of this band's cells with those that it sends.
        self._blocks = {
            int(rank): Factor(_correlations(band_points, points[near[holders == rank]], kernel))
            for rank in np.unique(holders)
        }
        self._rounds = bands.rounds(list(self._wanted_by), list(self._blocks))

    def product(self, block: np.ndarray) -> np.ndarray:
        """The product with an array that has a row for each of this rank's cells. Collective."""
        if len(self._cells_of_rank) == len(self._workers) == 1:
            return self._band_product(block)

        # Trade this rank's cells at all the steps for all the band's cells at some of the steps.
        team = self._team
        cuts = np.arange(len(self._workers) + 1) * block.shape[1] // len(self._workers)
        pieces = {
            worker: np.ascontiguousarray(block[:, steps])
            for worker, steps in zip(self._workers, _slices(cuts), strict=True)
        }
        own_steps = pieces[team.rank].shape[1] if team.rank in pieces else 0
        band = np.empty((self._band_cells, own_steps))
        team.swap(pieces, self._by_rank(band))
        band = self._band_product(band)
        team.swap(self._by_rank(band), pieces)
        del band
        return np.concatenate(list(pieces.values()), axis=1)

    def _by_rank(self, band: np.ndarray) -> dict[int, np.ndarray]:
        return {rank: band[cells] for rank, cells in self._cells_of_rank.items()}

    def _band_product(self, band: np.ndarray) -> np.ndarray:
        """The product with an array that has a row for each of the band's cells."""
        total = None
        for receiver, sender in self._rounds:
            block = self._blocks.get(sender)
            if sender == self._team.rank and block is not None:
                total = block.product(band, total)
                continue
            sends = {}
            if receiver in self._wanted_by:
                sends[receiver] = band[self._wanted_by[receiver]]
            if block is None:
                self._team.swap(sends, {})
            else:
                halo = np.empty((block.shape[1], band.shape[1]))
                self._team.swap(sends, {sender: halo})
                total = block.product(halo, total)
        return np.zeros_like(band) if total is None else total


class _Bands:
    """How the ranks divide into bands, and this rank's place in its own."""

    def __init__(self, layout: Layout, least_workers: int) -> None:
        team = layout.team
        self._count = team.size // least_workers
        self._first_ranks = np.arange(self._count + 1) * team.size // self._count
        self._first_cells = layout.bounds[self._first_ranks]
        self._own = int(self._band_of(team.rank))

        ranks = range(self._first_ranks[self._own], self._first_ranks[self._own + 1])
        self._place = team.rank - ranks.start
        self.workers = ranks[: team.size // self._count]
        self.is_worker = team.rank in self.workers
        # The band's cells among all, and each of its ranks' cells among the band's.
        self.cells = slice(self._first_cells[self._own], self._first_cells[self._own + 1])
        cuts = layout.bounds[ranks.start : ranks.stop + 1] - self.cells.start
        self.cells_of_rank = dict(zip(ranks, _slices(cuts), strict=True))

    def locate(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, this worker's partner in its band, and its place among that band's."""
        bands = np.searchsorted(self._first_cells, cells, side="right") - 1
        return self._first_ranks[bands] + self._place, cells - self._first_cells[bands]

    def rounds(self, receivers: list[int], senders: list[int]) -> list[tuple[int, int]]:
        """Pairs of the partner to send to and the one to hear from. In round s, every worker sends
        s bands ahead and hears from s bands behind, so that none waits in a circle."""
        ahead = self._band_of(receivers) - self._own
        behind = self._own - self._band_of(senders)
        shifts = np.unique(np.concatenate([ahead, behind]) % self._count)
        return [(self._partner(shift), self._partner(-shift)) for shift in shifts]

    def _band_of(self, ranks: int | list[int]) -> np.ndarray:
        return np.asarray(np.searchsorted(self._first_ranks, ranks, side="right") - 1)

    def _partner(self, shift: int) -> int:
        return int(self._first_ranks[(self._own + shift) % self._count]) + self._place


def parted_by_region(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The points with a fourth coordinate, which puts each region out of reach of the others and
    leaves the distances within a region as they are."""
    return np.column_stack([points, _OUT_OF_REACH * labels])


def band_workers(points: np.ndarray, kernel: Kernel, steps: int, ranks: int) -> int:
    """The power of two whose bands send least, or 1 while the halo is narrow."""
    if ranks <= _WIDE_HALO or shares_sent(points, kernel, ranks, 1) <= _WIDE_HALO:
        return 1
    most_that_fit = max(1, _BAND_BYTES * ranks // _matrix_bytes(points, kernel))
    most = int(min(ranks, steps, most_that_fit))
    choices = [2**power for power in range(most.bit_length())]
    return min(choices, key=lambda workers: shares_sent(points, kernel, ranks, workers))


def shares_sent(points: np.ndarray, kernel: Kernel, ranks: int, workers: int) -> float:
    """About what a rank of the middle band sends in one product, over the size of its share."""
    cells = max(1, len(points) // (ranks // workers))
    first = (len(points) - cells) // 2
    near = _is_within(points, points[first : first + cells], chord_of(kernel.reach))
    halo = near.sum() / cells - 1
    trade_within_band = 2 * (1 - 1 / workers)
    return float(halo) + trade_within_band


def space_bytes(points: np.ndarray, kernel: Kernel, steps: int, ranks: int) -> float:
    """About how much memory the space factor takes on one rank."""
    bands = ranks // band_workers(points, kernel, steps, ranks)
    return _matrix_bytes(points, kernel) / bands


def _matrix_bytes(points: np.ndarray, kernel: Kernel) -> float:
    fraction = _fraction_within(points, points, chord_of(kernel.reach))
    if fraction > DENSE_FRACTION:
        return len(points) ** 2 * _DENSE_ENTRY_BYTES
    return len(points) ** 2 * fraction * _SPARSE_ENTRY_BYTES


def _slices(cuts: np.ndarray) -> list[slice]:
    return [slice(first, last) for first, last in pairwise(cuts.tolist())]


def _is_within(points: np.ndarray, centres: np.ndarray, radius: float) -> np.ndarray:
    """For each point, whether some centre lies within the radius of it."""
    if not len(centres):
        return np.zeros(len(points), bool)
    distances = KDTree(centres).query(points, distance_upper_bound=radius)[0]
    return np.isfinite(distances)


def _fraction_within(rows: np.ndarray, columns: np.ndarray, radius: float) -> float:
    """About what fraction of the pairs of points lie within the radius."""
    sample = rows[:: max(1, len(rows) // _SAMPLE_ROWS)]
    neighbours = KDTree(columns).query_ball_point(sample, radius, return_length=True)
    return float(neighbours.mean()) / len(columns)


def _correlations(
    rows: np.ndarray, columns: np.ndarray, kernel: Kernel
) -> sparse.csr_array | np.ndarray:
    """The matrix of correlations between two sets of points."""
    fraction = _fraction_within(rows, columns, chord_of(kernel.reach))
    if fraction > DENSE_FRACTION:
        return _dense_correlations(rows, columns, kernel)
    return _sparse_correlations(rows, columns, kernel, fraction)


def _dense_correlations(rows: np.ndarray, columns: np.ndarray, kernel: Kernel) -> np.ndarray:
    matrix = np.empty((len(rows), len(columns)))
    height = max(1, _ENTRIES_AT_ONCE // (1 + len(columns)))
    for first in range(0, len(rows), height):
        chords = cdist(rows[first : first + height], columns)
        correlations = kernel(arc_km(chords))
        correlations[chords >= _OUT_OF_REACH] = 0.0
        matrix[first : first + height] = correlations
    return matrix


def _sparse_correlations(
    rows: np.ndarray, columns: np.ndarray, kernel: Kernel, fraction: float
) -> sparse.csr_array:
    column_tree = KDTree(columns)
    radius = chord_of(kernel.reach)
    height = max(1, int(_ENTRIES_AT_ONCE / (1 + len(columns) * fraction)))
    strips = []
    for first in range(0, len(rows), height):
        row_tree = KDTree(rows[first : first + height])
        pairs = row_tree.sparse_distance_matrix(column_tree, radius, output_type="ndarray")
        places = (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))
        correlations = kernel(arc_km(pairs["v"]))
        strips.append(sparse.csr_array((correlations, places), (row_tree.n, column_tree.n)))
    return sparse.vstack(strips, format="csr")

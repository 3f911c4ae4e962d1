"""The correlation between the cells of a lattice whose longitudes are evenly spaced.

It then depends only on the two latitudes and the difference in longitude, for any kernel. A padded
Fourier transform along each row turns it into one small latitude × latitude matrix for each
wavenumber, exactly. The ranks share out the rows for the transforms, and the wavenumbers for the
matrices.
"""

import numpy as np
import scipy

from .._parallel.exchange import Exchange
from .._parallel.layout import Layout
from .correlations import Kernel, arc_km


def zonal_bytes(rows: int, columns: int) -> float:
    """The size of the matrices, over all ranks."""
    return 8.0 * rows**2 * (_half_period(columns) + 1)


class ZonalFactor:
    """Cell i of the layout is cell numbers[i] of the lattice, counted along its rows."""

    def __init__(
        self, layout: Layout, lat: np.ndarray, lon: np.ndarray, numbers: np.ndarray, kernel: Kernel
    ) -> None:
        self._team = team = layout.team
        self._cells, self._half = layout.stop - layout.start, _half_period(len(lon))
        self._rows, self._waves = _runs(len(lat), team.size), _runs(self._half + 1, team.size)
        row, column = np.divmod(numbers, len(lon))
        mine = self._rows[team.rank]
        wanted = np.flatnonzero((row >= mine.start) & (row < mine.stop))
        owners = np.searchsorted(layout.bounds, wanted, side="right") - 1
        self._exchange = Exchange(team, owners, wanted - layout.bounds[owners])
        self._at = (column[wanted], row[wanted] - mine.start)
        self._matrices = np.empty((len(self._waves[team.rank]), len(lat), len(lat)))
        self._fill(np.radians(lat), np.radians(np.ptp(lon) / (len(lon) - 1)), kernel)

    def by_cell(self, block: np.ndarray) -> np.ndarray:
        """The product with an array that has a row for each of this rank's cells."""
        team, width = self._team, block.shape[1]
        rows = np.zeros((2 * self._half, len(self._rows[team.rank]), width))
        rows[self._at] = self._exchange.fetch(block)
        spectrum = scipy.fft.rfft(rows, axis=0).view(float)
        del rows
        theirs = [np.empty((len(self._matrices), len(run), 2 * width)) for run in self._rows]
        ours = [spectrum[run.start : run.stop] for run in self._waves]
        team.swap(_filled(ours), _filled(theirs))
        product = self._matrices @ np.concatenate(theirs, axis=1)
        for run, part in zip(self._rows, theirs, strict=True):
            part[...] = product[:, run.start : run.stop]
        team.swap(_filled(theirs), _filled(ours))
        del product, theirs
        result = np.zeros((self._cells, width))
        self._exchange.add(scipy.fft.irfft(spectrum.view(complex), axis=0)[self._at], result)
        return result

    def _fill(self, lat: np.ndarray, step: float, kernel: Kernel) -> None:
        """In each round, a rank works out one row of all the matrices and hands it out."""
        team, reach = self._team, kernel.reach
        across = np.sin(step * np.arange(self._half + 1) / 2)[:, None] ** 2
        for turn in range(max(map(len, self._rows))):
            sends = {}
            if turn < len(self._rows[team.rank]):
                own = lat[self._rows[team.rank][turn]]
                haversine = np.sin((lat - own) / 2) ** 2 + np.cos(lat) * np.cos(own) * across
                distance = arc_km(2 * np.sqrt(haversine))
                values, near = np.zeros_like(distance), distance <= reach
                values[near] = kernel(distance[near])
                # The correlation is even in the lag, so its spectrum is real: a cosine transform.
                spectrum = scipy.fft.dct(values, type=1, axis=0)
                sends = _filled([spectrum[run.start : run.stop] for run in self._waves])
            shape = self._matrices.shape[:2]
            receives = _filled([np.empty(shape if turn < len(run) else 0) for run in self._rows])
            team.swap(sends, receives)
            for rank, part in receives.items():
                self._matrices[:, self._rows[rank][turn]] = part


def _half_period(columns: int) -> int:
    """Half the padded length of a row. It holds every lag between two cells."""
    return int(scipy.fft.next_fast_len(columns - 1, real=True))


def _runs(count: int, ranks: int) -> list[range]:
    return [range(rank * count // ranks, (rank + 1) * count // ranks) for rank in range(ranks)]


def _filled(arrays: list[np.ndarray]) -> dict[int, np.ndarray]:
    return {rank: array for rank, array in enumerate(arrays) if array.size}

"""The correlation between the cells of a lattice whose longitudes are evenly spaced.

It then depends only on the two latitudes and the difference in longitude, for any kernel. A padded
Fourier transform along each row turns it into one small latitude × latitude matrix for each
wavenumber, exactly. A product has three steps:

1. Each rank transforms some of the rows.
2. Each rank multiplies by the matrices of some of the wavenumbers.
3. Each rank transforms its rows back.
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
        team = layout.team
        self._team = team
        self._local_cells = layout.stop - layout.start
        self._half_period = _half_period(len(lon))
        self._rows_of_rank = _even_ranges(len(lat), team.size)
        self._waves_of_rank = _even_ranges(self._half_period + 1, team.size)

        # The cells of the rows that this rank transforms, and where each lies in those rows.
        own_rows = self._rows_of_rank[team.rank]
        rows, columns = np.divmod(numbers, len(lon))
        cells = np.flatnonzero((rows >= own_rows.start) & (rows < own_rows.stop))
        owners = np.asarray(np.searchsorted(layout.bounds, cells, side="right") - 1)
        self._exchange = Exchange(team, owners, cells - layout.bounds[owners])
        self._places = (columns[cells], rows[cells] - own_rows.start)

        lon_step = np.ptp(lon) / (len(lon) - 1)
        self._matrices = self._make_matrices(np.radians(lat), np.radians(lon_step), kernel)

    def product(self, block: np.ndarray) -> np.ndarray:
        """The product with an array that has a row for each of this rank's cells. Collective."""
        width = block.shape[1]
        own_rows = len(self._rows_of_rank[self._team.rank])
        padded = np.zeros((2 * self._half_period, own_rows, width))
        padded[self._places] = self._exchange.fetch(block)
        spectrum = scipy.fft.rfft(padded, axis=0)
        del padded

        # The matrices are real, so the real and imaginary parts are just twice as many columns.
        self._multiply_spectrum(spectrum.view(float))

        product = np.zeros((self._local_cells, width))
        self._exchange.add(scipy.fft.irfft(spectrum, axis=0)[self._places], product)
        return product

    def _multiply_spectrum(self, spectrum: np.ndarray) -> None:
        """In place. Its axes are all the wavenumbers, this rank's rows, and the columns."""
        own_rows = self._split_by_wave(spectrum)
        own_waves = [
            np.empty((len(self._matrices), len(rows), spectrum.shape[2]))
            for rows in self._rows_of_rank
        ]
        self._team.swap(_by_rank(own_rows), _by_rank(own_waves))
        product = self._matrices @ np.concatenate(own_waves, axis=1)
        for rows, piece in zip(self._rows_of_rank, own_waves, strict=True):
            piece[...] = product[:, rows.start : rows.stop]
        self._team.swap(_by_rank(own_waves), _by_rank(own_rows))

    def _make_matrices(self, lat: np.ndarray, lon_step: float, kernel: Kernel) -> np.ndarray:
        """Those of this rank's wavenumbers. In each round, every rank works out one row of all the
        matrices, and hands the other ranks theirs."""
        team = self._team
        own_rows = self._rows_of_rank[team.rank]
        matrices = np.empty((len(self._waves_of_rank[team.rank]), len(lat), len(lat)))
        lon_lags = lon_step * np.arange(self._half_period + 1)
        reach = kernel.reach
        for turn in range(max(len(rows) for rows in self._rows_of_rank)):
            sends = {}
            if turn < len(own_rows):
                distances = _distances(lat[own_rows[turn]], lat, lon_lags)
                is_near = distances <= reach
                correlations = np.zeros_like(distances)
                correlations[is_near] = kernel(distances[is_near])
                # The correlation is even in the lag, so its spectrum is real: a cosine transform.
                spectrum = scipy.fft.dct(correlations, type=1, axis=0)
                sends = _by_rank(self._split_by_wave(spectrum))
            receives = {
                rank: np.empty(matrices.shape[:2])
                for rank, rows in enumerate(self._rows_of_rank)
                if turn < len(rows) and len(matrices)
            }
            team.swap(sends, receives)
            for rank, row in receives.items():
                matrices[:, self._rows_of_rank[rank][turn]] = row
        return matrices

    def _split_by_wave(self, spectrum: np.ndarray) -> list[np.ndarray]:
        return [spectrum[waves.start : waves.stop] for waves in self._waves_of_rank]


class ZonalFactorByRegion:
    """The same correlation within each region, and none between two. It takes a product for each
    region. `labels` numbers the region of each of this rank's cells, from 0 to `count` − 1."""

    def __init__(self, whole: ZonalFactor, labels: np.ndarray, count: int) -> None:
        self._whole = whole
        self._labels = labels
        self._count = count

    def product(self, block: np.ndarray) -> np.ndarray:
        product = np.empty_like(block)
        for region in range(self._count):
            is_inside = self._labels == region
            product[is_inside] = self._whole.product(block * is_inside[:, None])[is_inside]
        return product


def _distances(own_lat: float, lat: np.ndarray, lon_lags: np.ndarray) -> np.ndarray:
    """In km from a cell at `own_lat`, with a row for each lag in longitude and a column for each
    latitude, by the haversine formula. The angles are in radians."""
    across = np.sin(lon_lags / 2)[:, None] ** 2
    haversine = np.sin((lat - own_lat) / 2) ** 2 + np.cos(lat) * np.cos(own_lat) * across
    return arc_km(2 * np.sqrt(haversine))


def _half_period(columns: int) -> int:
    """Half the padded length of a row. It holds every lag between two cells."""
    return int(scipy.fft.next_fast_len(columns - 1, real=True))


def _even_ranges(count: int, ranks: int) -> list[range]:
    return [range(rank * count // ranks, (rank + 1) * count // ranks) for rank in range(ranks)]


def _by_rank(arrays: list[np.ndarray]) -> dict[int, np.ndarray]:
    """One array for each rank, without the empty ones, which need no message."""
    return {rank: array for rank, array in enumerate(arrays) if array.size}

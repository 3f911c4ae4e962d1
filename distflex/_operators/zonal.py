"""The correlation between the cells of a lattice whose longitudes are evenly spaced.

It then depends only on the two latitudes and the difference in longitude, for any kernel. A padded
Fourier transform along each row turns it into one small latitude × latitude matrix for each
wavenumber, exactly. A product has three steps:

1. Each rank transforms some of the rows.
2. Each rank multiplies by the matrices of some of the wavenumbers.
3. Each rank transforms its rows back.

A block in single precision is multiplied in single precision. The matrices are then banded, since
a short wave's correlation dies away within a few rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .._parallel.exchange import Exchange, as_slice
from .._parallel.layout import Layout
from .correlations import Kernel, arc_km

# So many vectors are transformed at once. One row of the lattice then stays in the cache.
_MOST_VECTORS = 64
# The banded matrices are cut into pieces of so many wavenumbers and rows.
_BAND_WAVES = 25
_BAND_ROWS = 32
# An entry below this part of the largest in its piece is lost in single precision.
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True)
class _Band:
    """A piece of the matrices, in single precision and without its negligible columns."""

    waves: slice
    rows: slice
    columns: slice
    values: np.ndarray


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
        self._half_period = _half_period(len(lon))
        self._rows_of_rank = _even_ranges(len(lat), team.size)
        self._waves_of_rank = _even_ranges(self._half_period + 1, team.size)

        # The cells of the rows that this rank transforms, and where each lies in those rows.
        own_rows = self._rows_of_rank[team.rank]
        rows, columns = np.divmod(numbers, len(lon))
        cells = np.flatnonzero((rows >= own_rows.start) & (rows < own_rows.stop))
        owners = np.asarray(np.searchsorted(layout.bounds, cells, side="right") - 1)
        self._exchange = Exchange(team, owners, cells - layout.bounds[owners])
        self._row_length = len(lon)
        self._places = as_slice((rows[cells] - own_rows.start) * len(lon) + columns[cells])

        lon_step = np.ptp(lon) / (len(lon) - 1)
        self._matrices = self._make_matrices(np.radians(lat), np.radians(lon_step), kernel)

    def product(self, block: np.ndarray) -> np.ndarray:
        """The product with an array that has a row for each of this rank's cells. Collective."""
        product = np.zeros(block.shape, block.dtype)
        for first in range(0, block.shape[1], _MOST_VECTORS):
            vectors = slice(first, first + _MOST_VECTORS)
            fetched = self._exchange.fetch(block[:, vectors])
            self._exchange.add(self._product_by_rows(fetched), product[:, vectors])
        return product

    def _product_by_rows(self, block: np.ndarray) -> np.ndarray:
        """The same for the cells of the rows that this rank transforms. It overwrites the block."""
        width = block.shape[1]
        own_rows = len(self._rows_of_rank[self._team.rank])
        field = block
        if not isinstance(self._places, slice) or len(block) < own_rows * self._row_length:
            field = np.zeros((own_rows * self._row_length, width), block.dtype)
            field[self._places] = block
        rows = field.reshape(own_rows, self._row_length, width)

        period = 2 * self._half_period
        shape = (self._half_period + 1, own_rows, width)
        spectrum = np.empty(shape, np.result_type(block.dtype, np.complex64))
        # Narrow blocks take several rows at a time, to save calls.
        count = _MOST_VECTORS // width
        runs = [slice(first, first + count) for first in range(0, own_rows, count)]
        for run in runs:
            spectrum[:, run] = scipy.fft.rfft(rows[run].transpose(1, 0, 2), period, axis=0)
        # The matrices are real, so the real and imaginary parts are just twice as many columns.
        spectrum = self._multiply_spectrum(spectrum.view(block.dtype)).view(spectrum.dtype)
        for run in runs:
            padded = scipy.fft.irfft(spectrum[:, run], axis=0)
            rows[run] = padded[: self._row_length].transpose(1, 0, 2)
        return field[self._places]

    def _multiply_spectrum(self, spectrum: np.ndarray) -> np.ndarray:
        """Its axes are all the wavenumbers, this rank's rows, and the columns."""
        if self._team.size == 1:
            return self._multiply_waves(spectrum)
        own_rows = self._split_by_wave(spectrum)
        own_waves = [
            np.empty((len(self._matrices), len(rows), spectrum.shape[2]), spectrum.dtype)
            for rows in self._rows_of_rank
        ]
        self._team.swap(_by_rank(own_rows), _by_rank(own_waves))
        product = self._multiply_waves(np.concatenate(own_waves, axis=1))
        for rows, piece in zip(self._rows_of_rank, own_waves, strict=True):
            piece[...] = product[:, rows.start : rows.stop]
        self._team.swap(_by_rank(own_waves), _by_rank(own_rows))
        return spectrum

    def _multiply_waves(self, spectrum: np.ndarray) -> np.ndarray:
        """Its axes are this rank's wavenumbers, all the rows, and the columns."""
        if spectrum.dtype == np.float64:
            return self._matrices @ spectrum
        product = np.empty_like(spectrum)
        for band in self._bands:
            out = product[band.waves, band.rows]
            np.matmul(band.values, spectrum[band.waves, band.columns], out=out)
        return product

    @cached_property
    def _bands(self) -> list[_Band]:
        bands = []
        for first_wave in range(0, len(self._matrices), _BAND_WAVES):
            waves = slice(first_wave, first_wave + _BAND_WAVES)
            for first_row in range(0, self._matrices.shape[1], _BAND_ROWS):
                rows = slice(first_row, first_row + _BAND_ROWS)
                piece = self._matrices[waves, rows]
                sizes = np.abs(piece).max(axis=(0, 1))
                needed = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())
                columns = slice(needed[0], needed[-1] + 1)
                bands.append(_Band(waves, rows, columns, piece[..., columns].astype(np.float32)))
        return bands

    def _make_matrices(self, lat: np.ndarray, lon_step: float, kernel: Kernel) -> np.ndarray:
        """Those of this rank's wavenumbers. In each round, every rank works out one row of all the
        matrices as far as the diagonal, and hands the other ranks theirs."""
        team = self._team
        matrices = np.empty((len(self._waves_of_rank[team.rank]), len(lat), len(lat)))
        lon_lags = lon_step * np.arange(self._half_period + 1)
        reach = kernel.reach
        # The rows are dealt out in turn, since the later ones are longer.
        dealt_rows = [range(rank, len(lat), team.size) for rank in range(team.size)]
        own_rows = dealt_rows[team.rank]
        for turn in range(len(dealt_rows[0])):
            sends = {}
            if turn < len(own_rows):
                row = own_rows[turn]
                distances = _distances(lat[row], lat[: row + 1], lon_lags)
                is_near = distances <= reach
                correlations = np.zeros_like(distances)
                correlations[is_near] = kernel(distances[is_near])
                # The correlation is even in the lag, so its spectrum is real: a cosine transform.
                spectrum = scipy.fft.dct(correlations, type=1, axis=0)
                sends = _by_rank(self._split_by_wave(spectrum))
            receives = {
                rank: np.empty((len(matrices), rows[turn] + 1))
                for rank, rows in enumerate(dealt_rows)
                if turn < len(rows) and len(matrices)
            }
            team.swap(sends, receives)
            for rank, values in receives.items():
                row = dealt_rows[rank][turn]
                matrices[:, row, : row + 1] = values
        is_above_diagonal = np.tri(len(lat), k=-1, dtype=bool).T
        for matrix in matrices:
            np.copyto(matrix, matrix.T.copy(), where=is_above_diagonal)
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

"""Bringing a map on one lattice to another, so that totals are conserved."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._errors import InputError
from .._files import LabelledArray
from .._files.missing import is_code
from .lattice import Axis, Lattice
from .positions import lattice_positions


@dataclass(frozen=True)
class Regridder:
    """Each pair is for latitude and then longitude, and follows the file's own order."""

    axes: tuple[int, int]  # of the array
    # A row for each line of the model's lattice, and a column for each of the file's.
    shares: tuple[sparse.csr_array, sparse.csr_array]
    widths: tuple[np.ndarray, np.ndarray]  # of the file's lines, on the unit sphere
    theirs: Lattice
    is_same: bool  # whether the model's lattice is the file's own, or a part of it

    @classmethod
    def of(cls, array: LabelledArray, lattice: Lattice, name: str) -> "Regridder | None":
        """None for an array that is not on a regular grid."""
        positions = lattice_positions(array)
        if positions is None:
            return None
        lat, lon = positions
        their_lat, lat_order = Axis.of(lat.values, False, array.bounds(lat))
        their_lon, lon_order = Axis.of(lon.values, True, array.bounds(lon))
        theirs = Lattice(their_lat, their_lon)
        down = lattice.lat.shares_of(their_lat)
        across = lattice.lon.shares_of(their_lon)
        if down is None or across is None:
            raise InputError(
                f"{name} does not cover the model's grid: it has {theirs}, and the model has "
                f"{lattice}. Give a file that covers all of that."
            )
        rows = np.argsort(lat_order)
        columns = np.argsort(lon_order)
        places = [lattice.lat.places_in(their_lat), lattice.lon.places_in(their_lon)]
        return cls(
            axes=(lat.axes[0], lon.axes[0]),
            shares=(down[:, rows], across[:, columns]),
            widths=(their_lat.widths[rows], their_lon.widths[columns]),
            theirs=theirs,
            is_same=all(run is not None for run in places),
        )

    def window(self, rows: slice = slice(None), margin: int = 0) -> tuple[slice, slice]:
        """The part of the file's map that some rows of the lattice overlap, with a margin."""
        down, across = (
            slice(max(0, int(share.indices.min()) - margin), int(share.indices.max()) + 1 + margin)
            for share in (self.shares[0][rows], self.shares[1])
        )
        return down, across

    def read_window(
        self, array: LabelledArray, at: dict[int, int], window: tuple[slice, slice]
    ) -> np.ndarray:
        """As (lat, lon). `at` gives the place along any other axis of the array."""
        box = [slice(at.get(axis, 0), at.get(axis, 0) + 1) for axis in range(len(array.shape))]
        box[self.axes[0]], box[self.axes[1]] = window
        values = np.moveaxis(array.read(tuple(box)), self.axes, (0, 1))
        return values.reshape(values.shape[:2])

    def read(
        self, array: LabelledArray, at: dict[int, int], rows: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Some rows of the regridded map, with 0 for what is missing, and which of their cells met
        any. NaN, infinity and the usual codes are missing."""
        window = self.window(rows)
        values = self.read_window(array, at, window)
        down = self.shares[0][rows][:, window[0]]
        across = self.shares[1][:, window[1]]
        gaps = ~np.isfinite(values) | is_code(values / array.scale)
        values[gaps] = 0.0
        met_gap = np.zeros((), bool)
        if gaps.any():
            met_gap = down @ gaps.astype(float) @ across.T > 0
        return down @ values @ across.T, met_gap

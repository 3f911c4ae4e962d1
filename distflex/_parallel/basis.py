"""A block of distributed vectors, kept on each rank as one contiguous array."""

import mmap
import sys

import numpy as np
from scipy.linalg.lapack import dtpqrt

from .._kernels import kernels
from .layout import PIECE, Layout
from .memory import address_room

# A vector that loses all but this fraction of its norm to a basis already lies in it.
DEPENDENT = 1e-13
# A correction below this fraction of a vector's norm is lost in rounding.
_ROUNDING = 1e-15

# The QR factorisation takes this many columns at a time, which stay in cache.
_QR_COLUMNS = 512
_QR_BLOCK = 16  # LAPACK's block size for it

# A basis of fewer numbers than this (8 MB) is not worth checking against `ulimit`.
_SMALL_BASIS = 2**20
# From this many numbers (1 GB), the kernel might refuse an ordinary request.
_LARGE_BASIS = 2**27
# A basis that would take more than the first fraction of what `ulimit` leaves is cut down to the
# second, so that the method's other bases fit too.
_MOST_OF_ROOM = 0.8
_SHARE_OF_ROOM = 0.25
_LINUX_MAP_NORESERVE = 0x4000  # Older Pythons do not name this flag.


class Basis:
    """Room for `capacity` vectors, of which the first `count` are in use, one to a row.

    The room is reserved but costs no memory until a row is written. Where `ulimit` forbids that
    much, less is reserved, since most runs stop long before their cap.
    """

    def __init__(self, layout: Layout, capacity: int, count: int = 0) -> None:
        self.layout = layout
        self.team = layout.team
        self.count = count
        self.capacity = capacity
        self._rows = _reserve(capacity, layout.local_size, count)

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self.count]

    @property
    def spare(self) -> np.ndarray:
        """The next row, to fill before raising `count`."""
        if len(self._rows) == self.count < self.capacity:
            raise MemoryError(f"ulimit leaves room for only {self.count} vectors of the basis")
        return self._rows[self.count]

    def resize(self, count: int) -> None:
        """Put `count` rows in use, for a caller that will fill them all."""
        if count > len(self._rows):
            self.capacity = max(count, self.capacity)
            self._rows = _reserve(self.capacity, self.layout.local_size, count)
        self.count = count

    def occupy(self) -> None:
        """Take all the memory now, so that a run's use is flat."""
        if len(self._rows) < self.capacity:
            raise MemoryError(f"ulimit leaves no room for a basis of {self.capacity} vectors")
        self._rows.fill(0.0)

    def combine(self, y: np.ndarray, out: np.ndarray, keep: float = 0.0) -> np.ndarray:
        """out = keep·out + Σ y[j]·row[j], over the first len(y) rows."""
        kernels.sweep(self._rows[: len(y)], len(y), np.ascontiguousarray(y), keep, out, None)
        return out

    def local_dots(self, w: np.ndarray, subtract: np.ndarray | None = None) -> np.ndarray:
        """This rank's part of (rows·w, w·w), after w −= subtract·rows in the same pass."""
        dots = np.empty(self.count + 1)
        coefficients = None if subtract is None else -subtract
        kernels.sweep(self.rows, self.count, coefficients, 1, w, dots)
        return dots

    def extend(self) -> np.ndarray:
        """Orthonormalise the spare row against the others and take it in.

        Classical Gram–Schmidt, twice, with one allreduce for each pass. Returns its coefficients
        in the new basis. A dependent row becomes zero, and so does its last coefficient.
        """
        w = self.spare
        first = self.team.sum(self.local_dots(w))
        second = self.team.sum(self.local_dots(w, subtract=first[:-1]))
        correction = second[:-1]
        norm = np.sqrt(max(second[-1] - correction @ correction, 0.0))
        if norm <= DEPENDENT * np.sqrt(first[-1]) or self.count >= self.layout.size:
            norm = 0.0
            w[:] = 0.0
        elif np.abs(correction).max(initial=0.0) < _ROUNDING * norm:
            w *= 1 / norm  # The correction is below rounding, so skip its pass over the basis.
        else:
            self.combine(-correction / norm, w, keep=1 / norm)
        self.count += 1
        return np.append(first[:-1] + correction, norm)

    def rotate(self, mixing: np.ndarray) -> None:
        """Replace the rows by mixing @ rows, in place."""
        for first in range(0, self.layout.local_size, PIECE):
            columns = slice(first, first + PIECE)
            self._rows[: len(mixing), columns] = mixing @ self.rows[:, columns]
        self.count = len(mixing)

    def local_gram(self, weights: np.ndarray | None) -> np.ndarray:
        """This rank's part of rows·diag(weights)·rowsᵀ."""
        if weights is None:
            return self.rows @ self.rows.T
        gram = np.empty((self.count, self.count))
        kernels.gram(self.rows, self.count, weights, gram)
        return gram

    def triangular_factor(self, weights: np.ndarray | None) -> np.ndarray:
        """R with RᵀR the Gram matrix, by tall-skinny QR, which does not square its condition."""

        def stack(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
            return np.asarray(np.linalg.qr(np.vstack([top, bottom]), mode="r"))

        # LAPACK's QR of a triangle above a block is three times as fast as the general one.
        factor = np.zeros((self.count, self.count), order="F")
        block = min(self.count, _QR_BLOCK)
        for first in range(0, self.layout.local_size, _QR_COLUMNS):
            columns = slice(first, first + _QR_COLUMNS)
            scale = 1.0 if weights is None else np.sqrt(weights[columns])
            below = (self.rows[:, columns] * scale).T
            factor = dtpqrt(0, block, factor, below, overwrite_a=True, overwrite_b=True)[0]
        return self.team.fold(factor, stack)


def _reserve(rows: int, width: int, least: int) -> np.ndarray:
    """Zeros that cost no memory until written. Under `ulimit` there may be only `least` rows."""
    if rows * width >= _SMALL_BASIS:
        room = address_room()
        if 8 * rows * width > _MOST_OF_ROOM * room:
            affordable = int(_SHARE_OF_ROOM * room / (8 * width))
            rows = min(rows, max(least, affordable))
    if rows * width < _LARGE_BASIS:
        return np.zeros((rows, width))
    # The kernel refuses an ordinary request beyond its memory, though most may never be used.
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS
    if sys.platform == "linux":
        flags |= getattr(mmap, "MAP_NORESERVE", _LINUX_MAP_NORESERVE)
    try:
        memory = mmap.mmap(-1, 8 * rows * width, flags=flags)
    except (OSError, OverflowError):
        raise MemoryError(f"Unable to reserve {rows:,} vectors of {width:,} numbers") from None
    if hasattr(mmap, "MADV_HUGEPAGE"):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, dtype=np.float64).reshape(rows, width)

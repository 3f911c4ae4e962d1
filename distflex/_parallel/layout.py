"""Which rank owns which entries of a vector."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._kernels import kernels, stored
from .team import Team

# Work on a share in pieces of this many entries, so that temporaries stay small.
PIECE = 2**16

_Entries = tuple[np.ndarray, np.ndarray]  # places and values


class Layout:
    """An array of `shape`, cut along one axis: rank r owns positions bounds[r]:bounds[r + 1].

    An entry's *index* is its place in the whole array in C order, whatever the rank count. A rank
    keeps its *share* as one flat array, in the order of the indices.
    """

    def __init__(self, team: Team, shape: tuple[int, ...], axis: int, bounds: np.ndarray) -> None:
        self.team = team
        self.shape = shape
        self.axis = axis
        self.bounds = np.asarray(bounds, dtype=np.int64)
        self.start = int(self.bounds[team.rank])
        self.stop = int(self.bounds[team.rank + 1])
        # The array is seen as outer × length × inner, and is cut along the middle of these.
        self.outer = math.prod(shape[:axis])
        self.length = shape[axis]
        self.inner = math.prod(shape[axis + 1 :])
        self.size = math.prod(shape)
        self.local_shape = (*shape[:axis], self.stop - self.start, *shape[axis + 1 :])
        self.local_size = math.prod(self.local_shape)

    @classmethod
    def even(cls, team: Team, shape: tuple[int, ...], axis: int = 0) -> "Layout":
        return cls(team, shape, axis, np.arange(team.size + 1) * shape[axis] // team.size)

    @classmethod
    def of_shares(cls, team: Team, local_size: int) -> "Layout":
        """A flat vector whose shares the caller chose."""
        sizes = np.zeros(team.size + 1, np.int64)
        sizes[team.rank + 1] = local_size
        bounds = np.cumsum(team.sum(sizes, np.int64))
        return cls(team, (int(bounds[-1]),), 0, bounds)

    @property
    def slab(self) -> tuple[slice, ...]:
        """This rank's part of the whole array."""
        slab = [slice(0, length) for length in self.shape]
        slab[self.axis] = slice(self.start, self.stop)
        return tuple(slab)

    def matches(self, other: "Layout") -> bool:
        """Whether each index has the same owner in both."""
        same_cuts = np.array_equal(self.bounds * self.inner, other.bounds * other.inner)
        return self.size == other.size and (self.team.size == 1 or same_cuts)

    def zeros(self) -> np.ndarray:
        return np.zeros(self.local_size)

    def indices(self, first: int = 0, last: int | None = None) -> np.ndarray:
        """The indices of the share's entries first:last."""
        if last is None:
            last = self.local_size
        places = np.arange(first, last)
        if self.outer > 1 and len(places):
            width = self.local_size // self.outer
            places += places // width * (self.length * self.inner - width)
        return places + self.start * self.inner

    def pieces(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The share in small pieces: where each lies in it, and its indices."""
        for first in range(0, self.local_size, PIECE):
            last = min(first + PIECE, self.local_size)
            yield slice(first, last), self.indices(first, last)

    def locate(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rank that owns each index, and the place in that rank's share."""
        indices = np.ascontiguousarray(indices, np.int64)
        owners = np.empty_like(indices)
        places = np.empty_like(indices)
        stored.locate(indices, self.bounds * self.inner, owners, places)
        return owners, places

    def checksum(self, share: np.ndarray) -> int:
        """A hash of the whole vector that is the same on any rank count."""
        width = self.local_size // self.outer
        stride = self.length * self.inner
        # Adding zero turns −0.0 into 0.0, which has other bits.
        local = kernels.checksum(share + 0.0, None, self.start * self.inner, width, stride)
        return int(self.team.sum([local], np.uint64)[0])

    def collect(self, share: np.ndarray, first: int, last: int) -> np.ndarray | None:
        """The entries with the indices first:last, on rank 0 alone. They are few, and are joined
        along a tree, so that no rank hears from all the others."""
        width = self.local_size // self.outer
        # How many of this rank's entries come before each end of the range.
        outer, within = np.divmod([first, last], self.length * self.inner)
        low, high = outer * width + np.clip(within - self.start * self.inner, 0, width)
        my_places = (self.indices(low, high) - first).astype(np.int32)
        # No rank may run ahead, or MPI would pile up its messages on the receiver.
        self.team.any(False)
        places, values = self.team.fold((my_places, share[low:high]), _joined, everywhere=False)
        if self.team.rank:
            return None
        piece = np.empty(last - first)
        piece[places] = values
        return piece

    def gather(self, share: np.ndarray) -> np.ndarray:
        """The whole array on every rank, for callers who hold such arrays already."""
        whole = np.zeros(self.shape)
        whole[self.slab] = share.reshape(self.local_shape)
        return self.team.sum(whole)


@dataclass(frozen=True)
class Field:
    """A vector that is already distributed."""

    layout: Layout
    share: np.ndarray


def _joined(left: _Entries, right: _Entries) -> _Entries:
    return np.append(left[0], right[0]), np.append(left[1], right[1])


def balanced_bounds(cost: np.ndarray, length: int, ranks: int) -> np.ndarray:
    """Cut `length` positions into runs of equal cost, given the cost of equal bins of them."""
    edges = np.linspace(0, length, len(cost) + 1)
    total = np.concatenate([[0.0], np.cumsum(cost)])
    return np.rint(np.interp(np.linspace(0, total[-1], ranks + 1), total, edges)).astype(np.int64)

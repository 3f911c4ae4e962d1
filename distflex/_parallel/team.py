"""The ranks of one run: their collectives, and failing as one."""

import os
import pickle
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from .abort import wait_or_abort
from .clock import Clock

T = TypeVar("T")

# How long a rank that failed waits for the others, which may be waiting for it in a collective.
PATIENCE = 10.0

# On a crowded node, a waiting rank yields its core this many times, and then sleeps between polls.
_YIELDS = 100
_NAP_SECONDS = 1e-5
# The attribute that marks an exception which every rank is already raising.
_AGREED = "_distflex_agreed"


class Team:
    """A private copy of a communicator. Every method is collective.

    `traffic` counts this rank's collectives, messages and bytes. When a node has more ranks than
    cores, a waiting rank gives up its core; MPI's own waits spin, and are then 100 times slower.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self._alarm = comm.Dup()  # for agreeing on failures, while `comm` may be in mid-collective
        self.rank = comm.rank
        self.size = comm.size
        self.is_planning = False  # for a run that other ranks will do
        self.clock = Clock()
        self.traffic: Counter[str] = Counter()
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.node_ranks = node.size
        cores = node.allreduce(_usable_cores(), op=set.union)
        node.Free()
        crowded = self.node_ranks > len(cores) or os.environ.get("DISTFLEX_YIELD") == "1"
        self._crowded = comm.allreduce(crowded, op=MPI.LOR)

    def close(self) -> None:
        self.comm.Free()
        self._alarm.Free()

    def sum(self, values: ArrayLike, dtype: Any = np.float64) -> np.ndarray:
        return self._allreduce(np.array(values, dtype=dtype, order="C"), MPI.SUM)

    def max(self, values: ArrayLike) -> np.ndarray:
        return self._allreduce(np.array(values, dtype=np.float64, order="C"), MPI.MAX)

    def sums(self, **slots: ArrayLike) -> dict[str, Any]:
        """Sum several numbers and arrays in one allreduce. Each comes back under its name."""
        arrays = [np.asarray(value, dtype=np.float64) for value in slots.values()]
        packed = self.sum(np.concatenate([array.ravel() for array in arrays]))
        sums = {}
        first = 0
        for name, array in zip(slots, arrays, strict=True):
            part = packed[first : first + array.size]
            sums[name] = part.reshape(array.shape) if array.ndim else float(part[0])
            first += array.size
        return sums

    def maxima(self, **slots: float) -> dict[str, float]:
        """The largest of each named number, in one allreduce."""
        return dict(zip(slots, self.max(list(slots.values())).tolist(), strict=True))

    def any(self, flag: object) -> bool:
        return bool(self.max([bool(flag)])[0])

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(self.sum([x @ y])[0])

    def norm(self, x: np.ndarray) -> float:
        return self.dot(x, x) ** 0.5

    def peak(self, x: np.ndarray) -> float:
        """max |x| over all ranks."""
        return float(self.max([max(x.max(initial=0.0), -x.min(initial=0.0))])[0])

    def allgather(self, share: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
        self._collective("Allgatherv", out.nbytes, share, [out, counts])

    def sum_to_owners(self, whole: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
        self._collective("Reduce_scatter", whole.nbytes, whole, out, counts)

    def fold(self, value: T, combine: Callable[[T, T], T], everywhere: bool = True) -> T:
        """Combine small objects along a tree, in rank order, for every rank or for rank 0."""
        self.traffic["collectives"] += 1
        step = 1
        while step < self.size and self.rank % step == 0:
            if self.rank % (2 * step):
                self._send(value, self.rank - step)
            elif self.rank + step < self.size:
                value = combine(value, self._receive(self.rank + step))
            step *= 2
        return self.broadcast(value) if everywhere else value

    def _send(self, value: object, rank: int) -> None:
        packed = np.frombuffer(pickle.dumps(value), np.uint8)
        self.swap({rank: np.array([len(packed)])}, {})
        self.swap({rank: packed}, {})

    def _receive(self, rank: int) -> Any:
        length = np.zeros(1, int)
        self.swap({}, {rank: length})
        packed = np.empty(length[0], np.uint8)
        self.swap({}, {rank: packed})
        return pickle.loads(packed.data)

    def broadcast(self, value: T, root: int = 0) -> T:
        if self.size == 1:
            return value
        packed = bytearray(pickle.dumps(value) if self.rank == root else b"")
        length = np.array([len(packed)])
        self._collective("Bcast", 8, length, root)
        if self.rank != root:
            packed = bytearray(int(length[0]))
        self._collective("Bcast", len(packed), packed, root)
        return value if self.rank == root else pickle.loads(packed)

    def first(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0; every rank gets its result or its exception."""
        with self.together():
            value: Any = work() if self.rank == 0 else None
        return self.broadcast(value)

    def swap(self, sends: Mapping[int, np.ndarray], receives: Mapping[int, np.ndarray]) -> None:
        """Trade contiguous arrays with partners that expect them."""
        requests = [self.comm.Irecv(a, r) for r, a in receives.items() if r != self.rank]
        for rank, array in sends.items():
            if rank == self.rank:
                receives[rank][...] = array
            else:
                requests.append(self.comm.Isend(array, rank))
                self.traffic.update(messages=1, bytes=array.nbytes)
        if requests:
            with self.clock("waiting"):
                self._wait(requests)

    def announce(self, going: np.ndarray) -> np.ndarray:
        """Tell each rank how much is going to it. Returns how much is coming from each."""
        coming = np.empty_like(going)
        self._collective("Alltoall", going.nbytes, going, coming)
        return coming

    def route(self, owners: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Send item i of each array to rank owners[i].

        Returns how many items each rank sent here, and the items, by sender and in its order.
        """
        if self.size == 1:
            return np.array([len(owners)]), list(arrays)
        order = np.argsort(owners.astype(np.min_scalar_type(self.size)), kind="stable")
        going = np.bincount(owners, minlength=self.size)
        coming = self.announce(going)
        received = [np.empty(coming.sum(), array.dtype) for array in arrays]
        for array, target in zip(arrays, received, strict=True):
            self.swap(by_rank(array[order], going), by_rank(target, coming))
        return coming, received

    @contextmanager
    def together(self, patience: float | None = None) -> Iterator[None]:
        """If the block raises on any rank, it raises the same exception on all.

        A block that communicates needs a `patience`, in seconds: the other ranks may be waiting
        for the failed one, which after that time reports its error and aborts the job.
        """
        try:
            yield
        except BaseException as error:
            if self.size == 1 or getattr(error, _AGREED, False):
                raise
            self._agree(error, patience)
        else:
            if self.size > 1:
                self._agree(None, None)

    def _agree(self, error: BaseException | None, patience: float | None) -> None:
        """Find the lowest rank that failed, if any did, and raise its error on every rank."""
        culprit = np.array([self.size if error is None else self.rank])
        request = self._alarm.Iallreduce(MPI.IN_PLACE, culprit, MPI.MIN)
        if error is not None and patience is not None:
            wait_or_abort(self._alarm, request, error, patience)
        with self.clock("waiting"):
            self._wait([request])
        root = int(culprit[0])
        if root == self.size:
            return
        portable = _portable(error, root) if self.rank == root else None
        with self.clock("waiting"):
            raised = self._alarm.bcast(portable, root)
        if self.rank == root:
            raised = error  # The original has its traceback.
        setattr(raised, _AGREED, True)
        raise raised

    def _allreduce(self, values: np.ndarray, op: MPI.Op) -> np.ndarray:
        self.traffic["allreduces"] += 1
        if self.size > 1:
            self._collective("Allreduce", values.nbytes, MPI.IN_PLACE, values, op)
        return values

    def _collective(self, name: str, size: int, *arguments: object) -> None:
        self.traffic["collectives"] += 1
        self.traffic["bytes"] += size
        with self.clock("waiting"):
            if self._crowded:
                self._wait([getattr(self.comm, "I" + name.lower())(*arguments)])
            else:
                getattr(self.comm, name)(*arguments)

    def _wait(self, requests: Sequence[MPI.Request]) -> None:
        if not self._crowded:
            MPI.Request.Waitall(requests)
            return
        # Yielding is the quicker way to give up the core, but does nothing where Linux schedules
        # each rank in a group of its own. So a longer wait sleeps.
        polls = 0
        while not MPI.Request.Testall(requests):
            polls += 1
            if polls < _YIELDS:
                os.sched_yield()
            else:
                time.sleep(_NAP_SECONDS)


def by_rank(array: np.ndarray, counts: np.ndarray) -> dict[int, np.ndarray]:
    """Cut an array that is sorted by rank into each rank's piece, leaving out the empty ones."""
    ends = np.cumsum(counts)
    return {int(r): array[ends[r] - counts[r] : ends[r]] for r in np.flatnonzero(counts)}


def _usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _portable(error: Any, rank: int) -> BaseException:
    """A copy of the error that other ranks can rebuild, with a note of where it arose."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"Raised on rank {rank}:\n{''.join(traceback.format_tb(error.__traceback__))}")
    return copy

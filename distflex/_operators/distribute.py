"""From entries that any rank may read to a stored matrix with balanced shares.

The entries are read twice: once to check and count them, and once to send each to its owner.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._kernels import kernels
from .._parallel.layout import Layout, balanced_bounds
from .._parallel.team import Team
from .matrix import Batch, StoredMatrix
from .model import ModelPlan

# Each call yields this rank's part of the entries, in batches of (observation, index, value).
Entries = Callable[[], Iterator[Batch]]

# The solver's work on one unknown costs about as much as the products' work on so many entries.
UNKNOWN_COST = 6
_BINS = 2**16
_BATCH = 2**17


def plan_matrix(
    team: Team,
    entries: Entries,
    observations: int,
    shape: tuple[int, ...],
    axis: int,
    pause: Callable[[], None],
) -> ModelPlan:
    """Survey the entries. `pause` is called collectively between batches, and may raise."""
    length, inner = shape[axis], math.prod(shape[axis + 1 :])
    size, bins = math.prod(shape), min(length, _BINS)
    counts = np.zeros(bins + 1)
    checksum = 0
    for rows, indices, values in _in_step(team, entries, pause):
        counts[:-1] += np.bincount(indices // inner % length * bins // length, minlength=bins)
        counts[-1] += not _is_single(values)
        checksum += kernels.checksum(values, rows * size + indices, 0, 0, 0)
    counts = team.sum(counts)
    stored, single = float(counts[:-1].sum()), not counts[-1]
    cost = counts[:-1] + UNKNOWN_COST * size / bins
    unknowns = Layout(team, shape, axis, balanced_bounds(cost, length, team.size))
    data = Layout.even(team, (observations,))

    def build() -> StoredMatrix:
        batches = []
        for rows, indices, values in _in_step(team, entries, pause):
            owners, places = unknowns.locate(indices)
            _, (rows, places, values) = team.route(
                owners,
                rows.astype(_index_type(observations)),
                places.astype(_index_type(size)),
                values.astype(np.float32 if single else np.float64),
            )
            batches.append((rows, places, values))
        return StoredMatrix(unknowns, data, batches)

    entry = (4 if single else 8) + (2 if observations <= 2**16 else 4)
    return ModelPlan(
        unknowns,
        data,
        build,
        int(team.sum([checksum % 2**64], np.uint64)[0]),
        stored_bytes=entry * stored + 8 * size,
        loading_bytes=(2 * entry + 4) * stored + 16 * size,
        work_bytes=8 * min(observations, stored / team.size),
        largest_share=lambda ranks: np.diff(balanced_bounds(cost, length, ranks)).max() / length,
    )


def _in_step(team: Team, entries: Entries, pause: Callable[[], None]) -> Iterator[Batch]:
    """Every rank gets the same number of batches, some empty, and any rank's reading error."""
    batches = _regular(entries())
    nothing = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    while True:
        with team.together():
            batch = next(batches, None)
        if not team.any(batch is not None):
            return
        pause()
        yield nothing if batch is None else batch


def _regular(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Join small batches, and drop zeros."""
    held: list[Batch] = []

    def joined() -> Batch:
        rows, indices, values = (np.concatenate(parts) for parts in zip(*held, strict=True))
        held.clear()
        kept = slice(None) if values.all() else values != 0
        return rows[kept].astype(np.int64), indices[kept].astype(np.int64), values[kept]

    for batch in batches:
        held.append(batch)
        if sum(len(values) for _, _, values in held) >= _BATCH:
            yield joined()
    if held:
        yield joined()


def _is_single(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return bool(np.all(values.astype(np.float32) == values))


def _index_type(count: int) -> type:
    return np.uint16 if count <= 2**16 else np.uint32 if count <= 2**32 else np.int64

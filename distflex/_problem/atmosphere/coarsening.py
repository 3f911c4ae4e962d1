"""solver.coarsen: averaging the footprints over groups of cells while they are read.

1. Read a sample of the footprints. A cell matters as much as their mean times its prior sd.
2. Cut the grid into groups that matter about equally (`_grid/quadtree.py`).
3. Read all the footprints. Within each group, replace a footprint by its mean, weighted by the
   prior sd. That constant best predicts its signal where the fluxes of a group err together.

Only the change from the prior goes through the coarse footprints. What they miss of the prior
mean's own signal is found on the way, exactly, and is added to the background.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse

from ..._grid.quadtree import quadtree
from ..._operators.coarse import CoarseModel, ExactSample, Groups
from ..._operators.dense import Tile, Tiles
from ..._operators.model import DenseSize, ModelPlan
from ..._parallel.fingerprint import FingerprintSums
from ..._parallel.layout import Layout
from ..._parallel.random import uniform
from ..._parallel.team import Team, by_rank
from .network import Network
from .transport import Piece

# Given the numbers of some footprints of one file, in the file's order, yields their pieces.
ReadPieces = Callable[[np.ndarray], Iterator[Piece]]

# The groups are chosen from about so many footprints of each site, which hold all its winds. They
# come from at most this part of its files, since a few of them may cost a whole file.
_SAMPLE_OF_A_SITE = 128
_SHARE_OF_FILES = 1 / 8
# So many observations keep their exact footprints, to estimate the error.
_EXACT_SAMPLE = 96
_SAMPLE_SEED = 107
# The ranks meet after each has read about so many values, or so many pieces.
_VALUES_IN_A_ROUND = 2**23
_PIECES_IN_A_ROUND = 256
# A tile has at most so many rows, since a product in double precision converts it whole.
_TILE_ROWS = 1024
# The bytes of an entry of the coarse model.
_SINGLE = 4


@dataclass(frozen=True)
class Coarsened:
    plan: ModelPlan
    # For each footprint, what it sees of the prior mean less what its coarse form sees. It is
    # zero for those that other ranks have read.
    missed_signal: np.ndarray


def coarsen(
    unknowns: Layout,
    labels: np.ndarray,
    sd: np.ndarray,
    mean: np.ndarray,
    network: Network,
    observation_of: np.ndarray,
    read: ReadPieces,
    report: Callable[[str], None],
) -> Coarsened:
    """Step 3. `labels` and `sd` have an entry for every cell, and `mean` is a share. Footprint i is
    a part of observation_of[i]. Collective."""
    team = unknowns.team
    reader = _CoarseReader(unknowns, labels, sd, mean, observation_of)
    files = by_files(network, np.arange(len(network.file)))[team.rank :: team.size]
    pieces = _pieces_and_ends(files, read)
    has_more = True
    while has_more:
        with team.together():
            round_pieces = _next_round(pieces)
        reader.take(round_pieces)
        has_more = team.any(len(round_pieces) > 0)
        done = team.sum([reader.files_done])[0]
        report(f"reading the footprints: {done:,.0f} of {len(np.unique(network.file)):,} files")
    return reader.finish()


def choose_groups(
    team: Team,
    sd: np.ndarray,
    count: int,
    network: Network,
    gain: np.ndarray,
    read: ReadPieces,
    report: Callable[[str], None],
) -> np.ndarray:
    """Steps 1 and 2: the group of every cell. `sd` has the lattice's shape. Collective."""
    sample = []
    weights = np.abs(gain)
    for site in np.unique(network.site):
        own = np.flatnonzero(network.site == site)
        sample.append(_sample_of_site(network, own, site))
        weights[own] *= len(own) / len(sample[-1])
    files = by_files(network, np.concatenate(sample))

    sensitivity = np.zeros(sd.size)
    for first in range(0, len(files), team.size):
        with team.together():
            for footprints in files[first + team.rank :][:1]:
                for piece in read(footprints):
                    sensitivity[piece.cells] += np.abs(piece.values) @ weights[piece.rows]
        report(f"sampling the footprints: {first} of {len(files)} files")
    return quadtree(team.broadcast(team.sum(sensitivity)).reshape(sd.shape) * sd, count).ravel()


def _sample_of_site(network: Network, own: np.ndarray, site: int) -> np.ndarray:
    """Files evenly spread, and for each site from another time of the year."""
    files = np.unique(network.file[own])
    count = min(math.ceil(_SHARE_OF_FILES * len(files)), _SAMPLE_OF_A_SITE)
    if len(files) == len(own):  # Each file has one footprint, and so costs little.
        count = min(len(files), _SAMPLE_OF_A_SITE)
    chosen = files[(site + np.arange(count) * len(files) // count) % len(files)]
    candidates = own[np.isin(network.file[own], chosen)]
    return candidates[:: math.ceil(len(candidates) / _SAMPLE_OF_A_SITE)]


def by_files(network: Network, footprints: np.ndarray) -> list[np.ndarray]:
    """The numbers of some footprints: a list for each file, in that file's order."""
    ordered = footprints[np.lexsort((network.place[footprints], network.file[footprints]))]
    return np.split(ordered, 1 + np.flatnonzero(np.diff(network.file[ordered])))


def _pieces_and_ends(files: Sequence[np.ndarray], read: ReadPieces) -> Iterator[Piece | None]:
    """None marks the end of a file."""
    for footprints in files:
        yield from read(footprints)
        yield None


def _next_round(pieces: Iterator[Piece | None]) -> list[Piece | None]:
    taken = []
    values = 0
    for piece in islice(pieces, _PIECES_IN_A_ROUND):
        taken.append(piece)
        values += 0 if piece is None else piece.values.size
        if values >= _VALUES_IN_A_ROUND / 2:
            break
    return taken


class _CoarseReader:
    """Every public method is collective."""

    def __init__(
        self,
        unknowns: Layout,
        labels: np.ndarray,
        sd: np.ndarray,
        mean: np.ndarray,
        observation_of: np.ndarray,
    ) -> None:
        self._team = unknowns.team
        self._unknowns = unknowns
        self._data = Layout.even(self._team, (int(observation_of.max()) + 1,))
        self._observation_of = observation_of
        self._labels = labels
        self._count = int(labels.max()) + 1
        # A group whose fluxes are all held fixed takes the plain mean.
        weights = np.where(np.bincount(labels, sd)[labels] > 0, sd, 1.0)
        self._weights = weights / np.bincount(labels, weights)[labels]
        self._mean = mean.reshape(unknowns.local_shape)
        # For the steps that this rank is reading, what `_missed_pattern` gives.
        self._patterns: dict[int, np.ndarray] = {}
        self._missed = np.zeros(len(observation_of))

        self.files_done = 0
        # The coarse rows of the present file so far, by step and by the footprints' numbers.
        self._open: dict[tuple[int, bytes], np.ndarray] = {}
        # This rank's share of the finished rows: for each step, observations and their values.
        self._rows: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        # The steps and the observations of those rows, which a dry run keeps too.
        self._steps_seen = [np.empty((2, 0), int)]

        order = np.argsort(uniform(np.arange(self._data.size), _SAMPLE_SEED))
        self._sample = np.sort(order[:_EXACT_SAMPLE])
        self._is_sampled = np.isin(observation_of, self._sample)
        self._sample_entries: list[list[np.ndarray]] = []

    def take(self, pieces: list[Piece | None]) -> None:
        self._fetch_patterns({piece.step for piece in pieces if piece is not None})
        finished: dict[tuple[int, bytes], np.ndarray] = {}
        for piece in pieces:
            if piece is None:
                finished |= self._open
                self._open = {}
                self.files_done += 1
            else:
                self._add(piece)
        self._deliver(finished)
        self._keep_sample([piece for piece in pieces if piece is not None])

    def finish(self) -> Coarsened:
        team = self._team
        unknowns = self._unknowns
        tiles = [tile for step in sorted(self._rows) for tile in self._tiles(step)]
        fingerprint = FingerprintSums()
        columns = unknowns.outer * self._count
        for tile in tiles:
            # Each row's sum under random weights stands for its entries, and has less rounding.
            sums = tile.values @ (1 + uniform(np.arange(self._count), _SAMPLE_SEED))
            fingerprint.add(sums, tile.rows * columns + tile.columns.start)

        groups = Groups(unknowns, self._labels[unknowns.start : unknowns.stop], self._count)
        model = CoarseModel(groups, self._data, Tiles(tiles, columns), self._exact_sample())
        entries = (
            self._count * team.sum([np.unique(np.hstack(self._steps_seen), axis=1).shape[1]])[0]
        )
        plan = ModelPlan(
            unknowns,
            self._data,
            lambda: model,
            fingerprint.finish(team),
            stored_bytes=_SINGLE * entries,
            loading_bytes=_SINGLE * entries,
            dense=self._dense_size(),
        )
        return Coarsened(plan, self._missed)

    def _fetch_patterns(self, steps: set[int]) -> None:
        """A rank holds the prior mean of all the cells only for the steps that it is reading."""
        if steps:
            self._patterns = {step: self._patterns[step] for step in steps & set(self._patterns)}
        wanted: set[int] = self._team.fold(steps - set(self._patterns), set.union)
        for step in sorted(wanted):
            mean = np.zeros(len(self._labels))
            mean[self._unknowns.start : self._unknowns.stop] = self._mean[step]
            mean = self._team.sum(mean)
            if step in steps:
                self._patterns[step] = self._missed_pattern(mean)

    def _missed_pattern(self, mean: np.ndarray) -> np.ndarray:
        """The flux whose signal the coarse footprints miss. It sums to zero in every group."""
        return mean - self._weights * np.bincount(self._labels, mean)[self._labels]

    def _add(self, piece: Piece) -> None:
        """One product gives each group's mean in the first rows, and the missed signal after."""
        labels = self._labels[piece.cells]
        pattern = self._patterns[piece.step][piece.cells]
        scale = np.abs(pattern).max() or 1.0
        rows = np.column_stack([labels, self._count + labels]).ravel()
        weights = np.column_stack([self._weights[piece.cells], pattern / scale]).ravel()
        matrix = sparse.csc_array(
            (weights.astype(piece.values.dtype), rows, np.arange(0, len(rows) + 1, 2)),
            shape=(2 * self._count, len(labels)),
        )
        product = matrix @ piece.values
        self._missed[piece.rows] += scale * product[self._count :].sum(axis=0, dtype=float)
        key = (piece.step, piece.rows.astype(np.int64).tobytes())
        if key in self._open:
            self._open[key] += product[: self._count]
        else:
            self._open[key] = product[: self._count].astype(np.float32)

    def _deliver(self, finished: dict[tuple[int, bytes], np.ndarray]) -> None:
        """Send coarse rows to the ranks that own their observations."""
        team = self._team
        if not team.any(len(finished) > 0):
            return
        footprints = [np.frombuffer(numbers, np.int64) for _, numbers in finished]
        steps = np.repeat([step for step, _ in finished], [len(own) for own in footprints])
        observations = self._observation_of[np.concatenate([np.empty(0, int), *footprints])]
        values = np.hstack([np.empty((self._count, 0), np.float32), *finished.values()]).T
        owners = self._data.locate(observations)[0]
        order = np.argsort(owners, kind="stable")
        counts, (steps, observations) = team.route(owners, steps.astype(int), observations)
        received = np.empty((len(steps), self._count), np.float32)
        going = np.bincount(owners, minlength=team.size)
        team.swap(by_rank(np.ascontiguousarray(values[order]), going), by_rank(received, counts))
        self._steps_seen.append(np.array([steps, observations]))
        if not team.is_planning:
            for step in np.unique(steps):
                self._rows[step].append((observations[steps == step], received[steps == step]))

    def _keep_sample(self, pieces: list[Piece]) -> None:
        """Send the sample's exact entries to the ranks that own their cells."""
        batches = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        for piece in pieces:
            chosen = self._is_sampled[piece.rows]
            if chosen.any():
                exact = Piece(piece.rows[chosen], piece.step, piece.cells, piece.values[:, chosen])
                batches += exact.entries(len(self._labels))
        footprints, indices, values = (np.concatenate(part) for part in zip(*batches, strict=True))
        rows = self._sample.searchsorted(self._observation_of[footprints])
        owners, places = self._unknowns.locate(indices)
        self._sample_entries.append(self._team.route(owners, rows, places, values)[1])

    def _exact_sample(self) -> ExactSample:
        rows, places, values = (
            np.concatenate(part) for part in zip(*self._sample_entries, strict=True)
        )
        shape = (len(self._sample), self._unknowns.local_size)
        return ExactSample(self._sample, sparse.csr_array((values, (rows, places)), shape))

    def _tiles(self, step: int) -> list[Tile]:
        """One step's rows in order, with the footprints of one observation added up."""
        observations, values = map(np.concatenate, zip(*self._rows.pop(step), strict=True))
        distinct, places = np.unique(observations, return_inverse=True)
        adding = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
        values = (adding @ values).astype(np.float32)
        columns = slice(step * self._count, (step + 1) * self._count)
        runs = [slice(first, first + _TILE_ROWS) for first in range(0, len(distinct), _TILE_ROWS)]
        return [Tile(distinct[run], columns, values[run]) for run in runs]

    def _dense_size(self) -> DenseSize:
        """The direct method replaces the observations that see only one step by at most one for
        each group."""
        steps, observations = np.unique(np.hstack(self._steps_seen), axis=1)
        is_single = np.bincount(observations)[observations] == 1
        counts = self._team.sums(
            singles=np.bincount(steps[is_single], minlength=self._unknowns.outer),
            pairs=len(steps),
        )
        saved = int(np.maximum(counts["singles"] - self._count, 0).sum())
        rows = self._data.size - saved
        pairs = counts["pairs"] - saved
        entries = pairs * self._count
        added_bytes = _SINGLE * entries if saved else 0.0
        return DenseSize(rows, entries, added_bytes, pairs / (rows * self._unknowns.outer))

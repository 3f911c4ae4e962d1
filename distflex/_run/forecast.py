"""How much memory a run will need. docs/performance.md has the formulas."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._job.data_fits import data_fit_keys
from .._job.priors import lognormal_keys
from .._parallel.memory import peak_bytes
from .._parallel.triangle import panel_width
from .._problem.inputs import Survey
from .._results.posterior.direct_fit import MOST_FITTED_OBSERVATIONS
from .._results.posterior.directions import block_width, capacity
from .._results.posterior.interpolation import MOST_NODES
from .._results.region_means import count_periods
from .._results.uncertainty import wants_map
from .._solvers.bounded import BOUNDED
from .._solvers.direct.gram import BLOCK_NUMBERS
from .._solvers.direct.space import DIRECT
from .._solvers.direct.system import MOST_KEPT_BYTES
from .._solvers.krylov.data_space import DataSpace
from .._solvers.problem import Settings
from .._solvers.working_set.sets import MAX_SET_SIZE

_SINGLE = 4
_DOUBLE = 8
# The interpreter with its libraries, and 40 MB for buffers of a fixed size.
_BASE_BYTES = peak_bytes() + 40e6
# A row of the totals is a dictionary of numbers on every rank, and then a line of text.
_BYTES_PER_TOTAL = 2000
# A sum's error bar seldom needs more directions than this.
_DIRECTIONS_PER_SUM = 100
# The Gram matrix of a working set, with its factor and a temporary, for each of its entries.
_BYTES_PER_GRAM_ENTRY = 20
# A step of a direct fit holds R, a change in it, S and its inverse.
_TRIANGLES_OF_A_STEP = 4
_BLOCKS_OF_A_PRODUCT = 4
_BOUNDS = ("smooth.lower", "smooth.upper", "sparse.lower", "sparse.upper")


@dataclass(frozen=True)
class Forecast:
    """Bytes on the largest rank, and in one checkpoint, once `max_iterations` are done."""

    peak: float
    checkpoint: float
    per_iteration: float  # what each iteration adds to the peak; 0 for a restarted method


class VectorCount(NamedTuple):
    """A number of solution-sized vectors, and one of data-sized vectors."""

    unknowns: int
    data: int


def forecast(inputs: Survey, ranks: int) -> Forecast:
    plan = inputs.plan
    settings = inputs.settings
    observations = plan.data.size
    unknowns = plan.unknowns.size
    if plan.largest_share is None:
        share = math.ceil(plan.unknowns.length / ranks) / plan.unknowns.length
    else:
        share = plan.largest_share(ranks)

    def on_a_rank(count: VectorCount) -> float:
        entries = count.unknowns * unknowns * share + count.data * math.ceil(observations / ranks)
        return _DOUBLE * entries

    def state_after(iterations: int) -> VectorCount:
        if settings.method.primal_dual and _field_vectors(inputs):
            # x, Lx and its dual, for the iterate and its twin; the answer; an earlier x and dual.
            return VectorCount(unknowns=4 + 5 * _field_vectors(inputs), data=5)
        has_covariance = inputs.smooth.has_covariance
        return kept_vectors(settings, observations, unknowns, has_covariance, iterations)

    state = state_after(settings.max_iterations)
    held = on_a_rank(VectorCount(_input_vectors(inputs), 0))
    loading = plan.loading_bytes / ranks + held

    solving = held + on_a_rank(state) + on_a_rank(_working_vectors(inputs))
    solving += plan.stored_bytes / ranks + plan.work_bytes + inputs.smooth.covariance_bytes(ranks)
    solving += _BYTES_PER_TOTAL * count_totals(inputs)
    if settings.method.exact:
        solving += _BYTES_PER_GRAM_ENTRY * min(MAX_SET_SIZE, unknowns, 2 * observations) ** 2

    checkpoint: float = _DOUBLE * (state.unknowns * unknowns + state.data * observations)
    if settings.name == DIRECT:
        triangles = _triangle_bytes(inputs)
        checkpoint += triangles
        solving += triangles / ranks + _direct_work_bytes(inputs, ranks)

    per_iteration = 0.0
    if settings.method.restart == "never":
        per_iteration = on_a_rank(state_after(2)) - on_a_rank(state_after(1))
    return Forecast(
        peak=_BASE_BYTES + max(loading, solving),
        checkpoint=checkpoint,
        per_iteration=per_iteration,
    )


def kept_vectors(
    settings: Settings, observations: int, unknowns: int, covariance: bool, iterations: int
) -> VectorCount:
    """The vectors in a method's state after so many iterations, at most."""
    method = settings.method
    if settings.name in (BOUNDED, DIRECT):
        return VectorCount(unknowns=6, data=1)
    if method.process == "gradient":
        # Each column of the smooth part has two data-sized vectors.
        smooth_columns = 0 if settings.alpha is None else max(4, settings.max_basis)
        own = 8 if settings.lam == "threshold" else 7
        return VectorCount(unknowns=own, data=4 + 2 * smooth_columns)
    if DataSpace.suits(settings, observations, unknowns):
        own = 1 if settings.rule else 3
        return VectorCount(unknowns=own, data=min(iterations, observations) + 1)

    columns = min(iterations, settings.max_basis or unknowns)
    # The Golub–Kahan basis V has one more column in a method of the normal equations.
    krylov = columns + 1 if method.normal else columns
    if covariance:
        krylov *= 2  # QV is kept beside V.
    if not method.takes_sparse:
        return VectorCount(unknowns=krylov + 1, data=columns + 1)
    flexible = columns + 2  # the basis Z, the iterate and the weights
    if method.restart in ("refine", "reweight"):
        flexible += 1  # the iterate that the cycle began from
    if method.process == "golub-kahan":
        flexible += krylov
    return VectorCount(unknowns=flexible, data=columns + 1)


def _triangle_bytes(inputs: Survey) -> float:
    """The direct method's dense matrices, over all ranks."""
    assert inputs.plan.dense is not None
    count = 1
    if inputs.fitted_keys and inputs.plan.data.size <= MOST_FITTED_OBSERVATIONS:
        count = _TRIANGLES_OF_A_STEP + MOST_NODES * len(inputs.smooth.terms)
    return count * _DOUBLE * inputs.plan.dense.rows**2 / 2


def _direct_work_bytes(inputs: Survey, ranks: int) -> float:
    """On one rank: the tiles, the blocks of a product, and what is kept for the map."""
    dense = inputs.plan.dense
    assert dense is not None
    share = inputs.plan.unknowns.size / ranks
    width = panel_width(dense.rows)
    total = dense.added_bytes / ranks
    total += _BLOCKS_OF_A_PRODUCT * _SINGLE * min(BLOCK_NUMBERS, share * width)
    total += _BLOCKS_OF_A_PRODUCT * _DOUBLE * dense.rows * width
    kept = _SINGLE * share * dense.rows
    if inputs.settings.keeps_products and kept <= MOST_KEPT_BYTES:
        total += kept
    return total


def _input_vectors(inputs: Survey) -> int:
    """The solution-sized inputs that stay for the whole run."""
    count = sum(inputs.job[key] is not None for key in _BOUNDS)
    if inputs.has_truth:
        count += 1
    if inputs.guess is not None:
        count += 1
    if inputs.smooth.has_mean:
        count += 2  # the mean, and the sd that it gives
    if inputs.sparse.grouping not in ("none", "time"):
        count += 5  # the lists of the groups' members
    return count


def _field_vectors(inputs: Survey) -> int:
    """The size of Lx in solution vectors, where the penalty is P(Lx); and else 0."""
    if inputs.sparse.operator is not None:
        return math.ceil(inputs.sparse.operator.positions.size / inputs.plan.unknowns.size)
    if inputs.sparse.total_variation:
        return len(inputs.plan.unknowns.shape)
    return 0


def _working_vectors(inputs: Survey) -> VectorCount:
    """The solution and the data, with the temporaries of the costliest step."""
    sparse = inputs.sparse
    temporaries = 1
    if inputs.smooth.has_kernels:
        temporaries = 3
    elif sparse.wavelet or sparse.persistence:
        temporaries = 2
    if inputs.settings.method.primal_dual:
        temporaries += 12 + 6 * _field_vectors(inputs)  # what a step finds, and its twin
    elif inputs.smooth.bounds is not None or _field_vectors(inputs):
        temporaries += 5
    error_bars = _error_bar_vectors(inputs)
    fits = _data_fit_vectors(inputs)
    return VectorCount(
        unknowns=1 + max(temporaries, error_bars.unknowns) + fits.unknowns,
        data=4 + error_bars.data + fits.data,
    )


def _data_fit_vectors(inputs: Survey) -> VectorCount:
    """What passes add: the last answer, the weights, and the temporaries of a review."""
    if not data_fit_keys(inputs.job):
        return VectorCount(0, 0)
    # A lognormal term keeps six vectors, and its line search makes about eight more.
    return VectorCount(unknowns=2 + 14 * len(lognormal_keys(inputs.job)), data=10)


def _error_bar_vectors(inputs: Survey) -> VectorCount:
    """The vectors that totals, a map or a fit add, at most."""
    if inputs.settings.name == DIRECT:
        return VectorCount(0, 0)
    unknowns = inputs.plan.unknowns.size
    width = block_width(unknowns)
    directions = capacity(inputs.plan.data.size, unknowns)
    maps = 0
    if wants_map(inputs) or inputs.fitted_keys:
        maps = 3
    else:
        sums = count_totals(inputs)
        width = min(width, sums)
        directions = min(directions, _DIRECTIONS_PER_SUM * sums)
    regions = 0 if inputs.regions is None else len(inputs.regions.names)
    # A product holds four blocks. A direction has two vectors, and a sum being solved for three.
    return VectorCount(unknowns=4 * width + maps, data=2 * directions + 3 * max(width, regions))


def count_totals(inputs: Survey) -> int:
    """The rows of totals.csv, about: one for each region, period and sector, and for their sum."""
    if inputs.regions is None:
        return 0
    smooth = inputs.smooth
    sectors = 1 + len(smooth.terms if smooth.has_sectors else smooth.mean_parts)
    return len(inputs.regions.names) * count_periods(inputs) * sectors

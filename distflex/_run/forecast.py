"""How much memory a run will need. docs/performance.md has the formulas."""

from dataclasses import dataclass

from .._parallel.memory import peak_bytes
from .._problem.inputs import Survey
from .._results.posterior.directions import block_width, capacity
from .._results.uncertainty import wants_map
from .._solvers.krylov.data_space import DataSpace
from .._solvers.problem import Settings
from .._solvers.working_set.sets import MAX_SET_SIZE

# The interpreter with its libraries, and room for buffers of a fixed size.
_BASE = peak_bytes() + 40e6


@dataclass(frozen=True)
class Forecast:
    """Bytes on the largest rank, and in one checkpoint, once `max_iterations` are done."""

    peak: float
    checkpoint: float
    per_iteration: float  # what each iteration adds to the peak; 0 for a restarted method


def kept_vectors(
    settings: Settings, observations: int, unknowns: int, covariance: bool, iterations: int
) -> tuple[int, int]:
    """The solution-sized and data-sized vectors in a method's state, at most."""
    method = settings.method
    if settings.name == "bounded-cg":
        return 6, 1
    if method.process == "gradient":
        smooth = 0 if settings.alpha is None else 2 * max(4, settings.max_basis)
        return 7 + (settings.lam == "threshold"), 4 + smooth
    if DataSpace.suits(settings, observations, unknowns):
        return (1 if settings.rule else 3), min(iterations, observations) + 1
    k = min(iterations, settings.max_basis or unknowns)
    if not method.takes_sparse:
        return (1 + covariance) * (k + method.normal) + 1, k + 1
    directions = (1 + covariance) * (k + method.normal) if method.process == "golub-kahan" else 0
    return directions + k + 2 + (method.restart in ("refine", "reweight")), k + 1


def _error_bar_vectors(inputs: Survey) -> tuple[int, int]:
    """The solution-sized and data-sized vectors that totals, a map or a fit add, at most."""
    m, n = inputs.plan.data.size, inputs.plan.unknowns.size
    is_wide = wants_map(inputs) or bool(inputs.fitted_keys)
    sums = 0 if inputs.regions is None else len(inputs.regions.names)
    if not (is_wide or sums):
        return 0, 0
    width = block_width(n) if is_wide else min(block_width(n), sums)
    # A sum seldom needs more than a hundred directions.
    directions = capacity(m, n) if is_wide else min(capacity(m, n), 100 * sums)
    return 4 * width + 3 * is_wide, 2 * directions + 3 * max(width, sums)


def forecast(inputs: Survey, ranks: int) -> Forecast:
    plan, settings, smooth, sparse = inputs.plan, inputs.settings, inputs.smooth, inputs.sparse
    m, n, length = plan.data.size, plan.unknowns.size, plan.unknowns.length
    share = plan.largest_share(ranks) if plan.largest_share else -(-length // ranks) / length
    vector, data_vector = 8 * n * share, 8 * -(-m // ranks)

    def vectors(iterations: int) -> tuple[int, int]:
        return kept_vectors(settings, m, n, smooth.has_covariance, iterations)

    # Inputs that stay, and the temporaries of the costliest step.
    held = inputs.has_truth + (inputs.guess is not None) + 2 * smooth.has_mean
    held += {"none": 0, "time": 0}.get(sparse.grouping, 5)
    passing = 3 if smooth.has_kernels else 1 + bool(sparse.wavelet or sparse.persistence)
    sides = [f"{part}.{side}" for part in ("smooth", "sparse") for side in ("lower", "upper")]
    held += sum(inputs.job[key] is not None for key in sides)
    if smooth.bounds is not None or sparse.total_variation:
        passing += 5
    kept, kept_data = vectors(settings.max_iterations)
    bars, bars_data = _error_bar_vectors(inputs)
    solving = (kept + held + 1 + max(passing, bars)) * vector
    solving += (kept_data + 4 + bars_data) * data_vector
    solving += plan.stored_bytes / ranks + smooth.covariance_bytes(ranks) + plan.work_bytes
    if settings.method.exact:
        solving += 20 * min(MAX_SET_SIZE, n, 2 * m) ** 2
    peak = _BASE + max(solving, plan.loading_bytes / ranks + held * vector)
    (more, more_data), (less, less_data) = vectors(2), vectors(1)
    growth = (more - less) * vector + (more_data - less_data) * data_vector
    restarted = settings.method.restart != "never"
    return Forecast(peak, 8.0 * (kept * n + kept_data * m), 0.0 if restarted else growth)

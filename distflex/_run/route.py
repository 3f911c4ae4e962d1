"""Choosing between the two exact routes to a Gaussian posterior: iterating, or the direct method.

The choice rests on a rough count of each route's work, and never on a timing, so that a job takes
the same route every time. The costs below are in seconds on one ordinary core. Only their ratios
matter.
"""

from dataclasses import replace

import numpy as np

from .._job.priors import lognormal_keys, term_tables
from .._parallel.random import noise
from .._problem.inputs import Inputs, Survey
from .._results.posterior.direct_fit import MOST_FITTED_OBSERVATIONS
from .._results.posterior.directions import FEW_OBSERVATIONS
from .._results.uncertainty import wants_map
from .._solvers.direct.space import DIRECT, MOST_ROWS
from .fitting import term_parameters
from .forecast import count_periods, count_totals, forecast

# Each of these keys is about the iterations, so a job that sets one means to iterate.
_KEYS_OF_ITERATIONS = (
    "solver.method",
    "solver.max_iterations",
    "solver.stop_early",
    "solver.stop_rules",
)

# One vector of a block costs so much for each byte of a stored matrix, for each byte of the prior's
# correlations and time step, and for each unknown.
_STORED_BYTE = 8e-11
_CORRELATION_BYTE = 6e-11
_UNKNOWN = 1e-8
# A lone vector costs so many times as much, since memory then sets the pace.
_LONE_VECTOR = 3
# One multiplication and addition of BLAS-3, and making one entry of a dense tile.
_MULTIPLY_ADD = 1e-10
_TILE_ENTRY = 1e-8

# For m observations, a solve takes about √m iterations, and so many times that under bounds.
_BOUNDED_ITERATIONS = 20
# Each total adds this many directions for each iteration of the solve.
_DIRECTIONS_OF_A_TOTAL = 0.03
# An iterative fit takes about so many products with AQAᵀ for each observation, up to a limit.
_FIT_PRODUCTS = 16
_MOST_FIT_PRODUCTS = 6000
# A direct fit forms K so many times for each range, and inverts S so many times.
_GRAMS_OF_A_RANGE = 4
_FIT_INVERSIONS = 20
# The active set takes about so many lone products with AQAᵀ.
_ACTIVE_SET_PRODUCTS = 100

# The counts are rough, and the direct method needs more memory. So it must promise to take less
# than this part of the time, and the iterations must take long enough to matter.
_CLEAR_GAIN = 0.7
_NOTICEABLE_SECONDS = 3.0
# The Cholesky factor keeps four digits while S, in units of the errors' variances, is below this.
_LARGEST_EIGENVALUE = 1e11
_PROBE_SEED = 105


def choose_route(
    found: Survey,
    ranks: int,
    available: float,
    earlier_method: str | None = None,
    has_callback: bool = False,
) -> Survey:
    """The survey, with the direct method's settings if that is the route. Collective.

    `earlier_method` is that of a run that is being resumed. `available` is a rank's memory.
    """
    job = found.job
    keeps_products = wants_map(found) or found.smooth.bounds is not None
    direct = replace(
        found, settings=replace(found.settings, name=DIRECT, keeps_products=keeps_products)
    )
    obstacle = _obstacle(found)
    if job["solver.method"] == DIRECT:
        if obstacle is not None:
            raise job.error(f'solver.method "{DIRECT}" {obstacle}. Leave solver.method out.')
        return direct
    if obstacle is not None or job["solver.method"] is not None:
        return found
    if earlier_method is not None:
        return direct if earlier_method == DIRECT else found
    if has_callback or any(job[key] is not None for key in _KEYS_OF_ITERATIONS):
        return found
    if lognormal_keys(job):
        return found  # Each pass would form K afresh, whereas the iterations reuse their work.
    if not _is_clearly_faster(found):
        return found
    fits = not found.team.any(forecast(direct, ranks).peak > available)
    return direct if fits else found


def confirm_route(inputs: Inputs, iterative_method: str) -> Inputs:
    """Go back on a choice of the direct method if rounding would spoil its factor. Collective."""
    if inputs.settings.name != DIRECT or inputs.job["solver.method"] == DIRECT:
        return inputs
    problem = inputs.problem
    A = problem.A
    weights = A.noise.weights
    # One product shows the root mean square of the eigenvalues, which bounds the largest.
    probe = (weights * noise(A.data, _PROBE_SEED, signs=True))[:, None]
    products = A.products
    signal = A.unwhitened("forward", problem.Q(A.unwhitened("adjoint", probe)))
    A.products = products
    assert isinstance(inputs.settings.alpha, float)
    product = signal / inputs.settings.alpha + A.noise.covariance(probe)
    with np.errstate(over="ignore", invalid="ignore"):
        is_safe = inputs.team.norm(weights * product[:, 0]) <= _LARGEST_EIGENVALUE
    if not inputs.team.any(not is_safe):
        return inputs
    return replace(
        inputs,
        settings=replace(inputs.settings, name=iterative_method),
        identity=inputs.identity | {"solver.method": iterative_method},
    )


def _obstacle(found: Survey) -> str | None:
    """Why the direct method cannot solve this job, if it cannot."""
    settings = found.settings
    dense = found.plan.dense
    if settings.lam is not None or not isinstance(settings.alpha, float) or settings.alpha <= 0:
        return "needs a smooth prior of a stated size, with no rule for smooth.alpha"
    if dense is None:
        return "needs a stored matrix or footprints"
    if dense.rows > MOST_ROWS:
        return f"takes at most {MOST_ROWS:,} observations, and this job has {dense.rows:,}"
    return None


def _is_clearly_faster(found: Survey) -> bool:
    plan = found.plan
    steps = plan.unknowns.outer
    covariance = _UNKNOWN * plan.unknowns.size * len(term_tables(found.job))
    covariance += _CORRELATION_BYTE * found.smooth.covariance_bytes(1) * steps
    product = covariance + 2 * _STORED_BYTE * plan.stored_bytes
    iterating = _iterative_products(found) * product
    if iterating < _NOTICEABLE_SECONDS:
        return False
    return _direct_seconds(found, covariance, product) < _CLEAR_GAIN * iterating


def _iterative_products(found: Survey) -> float:
    """With AQAᵀ, counted as vectors of a block."""
    observations = found.plan.data.size
    iterations = observations**0.5
    sums = count_totals(found)
    # The totals of a region's sectors are found in nearly the same directions as their sum.
    distinct_sums = 0 if found.regions is None else len(found.regions.names) * count_periods(found)
    directions = _DIRECTIONS_OF_A_TOTAL * iterations * distinct_sums
    if wants_map(found):
        directions += FEW_OBSERVATIONS
    if observations <= FEW_OBSERVATIONS:
        directions = min(directions, observations)
    if found.smooth.bounds is not None:
        iterations *= _BOUNDED_ITERATIONS
    return _LONE_VECTOR * iterations + sums + directions + _iterative_fit_products(found)


def _iterative_fit_products(found: Survey) -> float:
    if not found.fitted_keys:
        return 0.0
    return min(_FIT_PRODUCTS * found.plan.data.size, _MOST_FIT_PRODUCTS)


def _direct_seconds(found: Survey, covariance: float, product: float) -> float:
    """`covariance` and `product` are the costs of a vector's product with Q and with AQAᵀ."""
    dense = found.plan.dense
    assert dense is not None
    rows = dense.rows
    # Single precision halves the work with Q, and a triangle is half of a square.
    gram = rows * (covariance * dense.share_of_steps + _MULTIPLY_ADD * dense.entries) / 2
    factor = _MULTIPLY_ADD * rows**3 / 3
    seconds = _TILE_ENTRY * dense.entries + gram + factor
    seconds += count_totals(found) * (covariance + _MULTIPLY_ADD * (dense.entries + rows**2))
    if wants_map(found):
        seconds += rows * (covariance + _MULTIPLY_ADD * dense.entries) / 2
    if found.smooth.bounds is not None:
        seconds += _ACTIVE_SET_PRODUCTS * _LONE_VECTOR * product
    if found.plan.data.size > MOST_FITTED_OBSERVATIONS:
        return seconds + _iterative_fit_products(found) * product
    if found.fitted_keys:
        ranges = sum(len(term.shape) for term in term_parameters(found))
        # An inversion costs seven factorisations.
        seconds += _GRAMS_OF_A_RANGE * ranges * gram + _FIT_INVERSIONS * 7 * factor
    return seconds

"""The method and settings that a job asks for, with the defaults filled in. No file is read."""

from dataclasses import replace
from typing import Any

from .._solvers.direct.space import DIRECT
from .._solvers.lo_cir.smooth_part import default_columns
from .._solvers.methods import METHODS, Method
from .._solvers.problem import Settings
from .._solvers.stopping import default_rules
from .data_fits import is_poisson
from .job import Job
from .priors import has_smooth_prior
from .schema import TREES
from .weights import Weight, choose_weights, is_gradient_method, penalises_operator

# The safety factor η of the discrepancy principle, as the papers have it. The published methods
# keep it up to so many observations for each unknown.
_PAPERS_ETA = 1.01
_PAPERS_MARGIN = 0.0201  # η² − 1
_PAPERS_OBSERVATIONS_PER_UNKNOWN = 4

# The size of a restarted basis.
_RESTARTED_COLUMNS = 20
# The limit on the columns of lo-cir's smooth part lies between these. Up to the first they cost
# little. Beyond the second, their small matrices cost more than the iterations that they save.
_SMOOTH_COLUMNS_ALWAYS_ALLOWED = 120
_MOST_SMOOTH_COLUMNS = 1000

# Caps on the iterations. They are high where an iteration adds little or nothing to the memory.
_WORKING_SET_CAP = 10_000
_LEAN_CAP = 3000
_RESTARTED_CAP = 500
_GROWING_CAP = 100
# Above _GROWING_CAP, LSQR's basis of data-sized vectors may hold this many numbers.
_LSQR_BASIS_ENTRIES = 10**8

# The relative step at which the solution has settled. A gradient method takes many more steps
# than a Krylov method, and stops at a larger one.
_KRYLOV_TOLERANCE = 1e-6
_TWO_PART_TOLERANCE = 1e-5
_SPARSE_TOLERANCE = 2e-4
# For primal-dual it is the estimated relative gap. The true one is about half of the estimate.
_PRIMAL_DUAL_TOLERANCE = 1.5e-3


def choose_method(job: Job) -> str:
    """The method, once it is known to solve the problem that the job's tables describe."""
    default = _default_method(job)
    name = job.get("solver.method", default)
    if name == DIRECT:
        name = default  # It solves the default's problem, and takes its place once that is read.
    method = METHODS[name]
    takes = {
        "sectors": method.takes_smooth,
        "smooth": method.takes_smooth,
        "sparse": method.takes_sparse,
    }
    for table, is_taken in takes.items():
        if table not in job.tables or is_taken:
            continue
        if job.example is None or job.was_overridden(table):
            raise job.error(
                f'solver.method "{name}" cannot use [{table}]. Use "{default}", or remove that '
                f"table, as --set {table}=false does."
            )
        job.remove(table)  # An example's own table gives way to the user's method.
    if method.smooth == "must" and not (has_smooth_prior(job) and "sparse" in job.tables):
        raise job.error(f'"{name}" needs both [smooth] and [sparse]. Add both, or use "{default}".')
    if method.takes_sparse and has_smooth_prior(job) and "sparse" not in job.tables:
        raise job.error(
            f'"{name}" needs [sparse]. Add it, or use "hybrid-lsqr" for [smooth] alone.'
        )
    for key in ("sparse.total_variation", "sparse.operator", "sparse.lower", "sparse.upper"):
        is_used = job[key] is not None and job[key] is not False
        if is_used and not is_gradient_method(method):
            raise job.error(f'solver.method "{name}" cannot use {key}. Use "{default}".')
    return name


def choose_settings(
    job: Job, observations: int, unknowns: int, noise_known: bool, notes: list[str]
) -> Settings:
    name = choose_method(job)
    method = METHODS[name]
    if method.process == "arnoldi" and observations != unknowns:
        raise job.error(
            f'"{name}" needs a square model, but this one has {observations} observations and '
            f'{unknowns} unknowns. Use "{name.replace("gmres", "lsqr")}".'
        )
    lam, alpha = choose_weights(job, name, noise_known, notes)
    rule = next((weight for weight in (lam, alpha) if isinstance(weight, str)), None)
    stop_rules = job.get("solver.stop_rules", default_rules(method, rule, noise_known))
    _check_stop_rules(job, name, stop_rules, noise_known)
    if job["solver.weight_power"] is not None:
        if method.takes_sparse and method.process in ("golub-kahan", "arnoldi"):
            method = replace(method, power=job["solver.weight_power"])
        else:
            notes.append(f"solver.weight_power has no effect: {name} has no flexible basis.")
    max_basis = _choose_max_basis(job, name, alpha, observations, unknowns, notes)
    if job["solver.start"] is not None and method.penalty == "y" and not method.takes_sparse:
        notes.append(f"The starting guess was not used: {name} builds its basis from the data.")
    stops_early = job.get("solver.stop_early")
    cap = _default_cap(name, observations, unknowns, stops_early)
    return Settings(
        name=name,
        method=method,
        lam=lam,
        alpha=alpha,
        tau=job.get("sparse.tau"),
        gcv_weight=job.get("solver.gcv_weight"),
        eta=job.get("solver.eta", _default_eta(method, observations, unknowns)),
        max_iterations=job.get("solver.max_iterations", cap),
        max_basis=max_basis,
        stop_rules=stop_rules if stops_early else (),
        tolerance=job.get("solver.tolerance", _default_tolerance(job, method, alpha)),
        guarded=job.get("solver.eta") is None,
    )


def defaults_used(settings: Settings) -> dict[str, Any]:
    """The settings under their job keys."""
    values = {
        "solver.method": settings.name,
        "solver.max_iterations": settings.max_iterations,
        "solver.max_basis": settings.max_basis or None,
        "solver.eta": settings.eta,
        "solver.tolerance": settings.tolerance,
        "solver.stop_rules": settings.stop_rules or None,
        "sparse.lambda": settings.lam,
        "smooth.alpha": settings.alpha,
    }
    return {key: value for key, value in values.items() if value is not None}


def _default_method(job: Job) -> str:
    if _suits_primal_dual(job) and not _favours_few_products(job):
        return "primal-dual"
    if "sparse" in job.tables:
        return "working-set" if _suits_working_set(job) else "lo-cir"
    return "hybrid-lsqr" if has_smooth_prior(job) else "lsqr"


def _suits_primal_dual(job: Job) -> bool:
    """Whether the penalty is an unsmoothed norm of Lx, and there is no smooth part."""
    return (
        penalises_operator(job)
        and job.get("sparse.p") == 1
        and job["sparse.tau"] is None
        and job["sparse.lambda"] != 0
        and not has_smooth_prior(job)
    )


def _favours_few_products(job: Job) -> bool:
    """Whether the job has total variation, the discrepancy principle, and a model that may be
    costly. `lo-cir` is reliable there, and needs about a quarter of `primal-dual`'s products."""
    if not job["sparse.total_variation"] or job["model.psf"] is not None:
        return False
    if job["sparse.lambda"] is None:
        # An example knows its own noise.
        return job["data.sigma"] is not None or is_poisson(job) or job.example is not None
    return job["sparse.lambda"] in ("discrepancy", "secant")


def _suits_working_set(job: Job) -> bool:
    """False if the keys alone show that `working-set` would leave all the work to `lo-cir`."""
    groups = job["sparse.groups"]
    lam = job.get("sparse.lambda", "threshold" if has_smooth_prior(job) else None)
    return not (
        job.get("sparse.p") != 1
        or penalises_operator(job)
        or job["model.adjoint_tolerance"] is not None
        or (isinstance(groups, str) and groups in TREES)
        or lam == "threshold"
    )


def _choose_max_basis(
    job: Job, name: str, alpha: Weight, observations: int, unknowns: int, notes: list[str]
) -> int:
    """The number of columns at which the basis restarts, or 0 if it never does."""
    method = METHODS[name]
    is_gradient = is_gradient_method(method)
    if method.restart == "never" or (is_gradient and alpha is None):
        if job["solver.max_basis"] is not None:
            kept = "three" if is_gradient else "all its"
            notes.append(f"solver.max_basis has no effect: {name} keeps {kept} columns.")
        return 0
    if not is_gradient:
        return int(job.get("solver.max_basis", _RESTARTED_COLUMNS))
    columns = int(job.get("solver.max_basis", default_columns(observations, unknowns)))
    # As many columns as observations span all that the data can say, and a restart keeps two.
    most = min(max(observations + 2, _SMOOTH_COLUMNS_ALWAYS_ALLOWED), _MOST_SMOOTH_COLUMNS)
    if columns <= most or columns == job.inherited.get("solver.max_basis"):
        return columns
    notes.append(f"solver.max_basis was lowered to {most}, since more columns cannot help.")
    return most


def _default_eta(method: Method, observations: int, unknowns: int) -> float:
    """The papers' η, or less with more observations than unknowns. The margin that it adds to ‖r‖²
    is all spent on shrinking the unknowns, so it must not grow beyond their number."""
    if not is_gradient_method(method):
        unknowns *= _PAPERS_OBSERVATIONS_PER_UNKNOWN
    if observations <= unknowns:
        return _PAPERS_ETA
    return float((1 + _PAPERS_MARGIN * unknowns / observations) ** 0.5)


def _default_cap(name: str, observations: int, unknowns: int, stops_early: bool) -> int:
    method = METHODS[name]
    if method.exact and stops_early:
        return _WORKING_SET_CAP
    if name in ("lsqr", "hybrid-lsqr"):
        if observations < unknowns:
            return _LEAN_CAP
        return min(max(_GROWING_CAP, _LSQR_BASIS_ENTRIES // observations), _LEAN_CAP)
    if is_gradient_method(method):
        return _LEAN_CAP
    return _GROWING_CAP if method.restart == "never" else _RESTARTED_CAP


def _default_tolerance(job: Job, method: Method, alpha: Weight) -> float:
    if method.primal_dual and _suits_primal_dual(job):
        return _PRIMAL_DUAL_TOLERANCE
    if not is_gradient_method(method):
        return _KRYLOV_TOLERANCE
    return _SPARSE_TOLERANCE if alpha is None else _TWO_PART_TOLERANCE


def _check_stop_rules(job: Job, name: str, rules: tuple[str, ...], noise_known: bool) -> None:
    method = METHODS[name]
    if "discrepancy" in rules and not noise_known:
        raise job.error('solver.stop_rules has "discrepancy", which needs data.sigma. Set that.')
    for rule in ("gcv", "sparsity"):
        if rule in rules and (is_gradient_method(method) or method.restart != "never"):
            raise job.error(
                f'"{name}" cannot stop by "{rule}". Use solver.stop_rules = "solution".'
            )

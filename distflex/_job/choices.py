"""The method and settings that a job asks for, with the defaults filled in. No file is read."""

from dataclasses import replace
from typing import Any

from .._solvers.lo_cir.smooth_part import default_columns
from .._solvers.methods import METHODS, Method
from .._solvers.problem import Settings
from .._solvers.stopping import default_rules
from .job import Job
from .priors import has_smooth_prior, states_prior_size
from .schema import TREES

_NEED_SIGMA = ("discrepancy", "secant", "upre")
# Beyond this, the smooth part's small matrices cost more than the iterations that they save.
_MOST_SMOOTH_COLUMNS = 1000
# The published methods keep their papers' η up to this many observations for each unknown.
_TALL = 4


def choose_method(job: Job) -> str:
    """The method, once it is known to solve the problem that the job's tables describe."""
    smooth = has_smooth_prior(job)
    sparse = "sparse" in job.tables
    default = _sparse_default(job) if sparse else "hybrid-lsqr" if smooth else "lsqr"
    name = job.get("solver.method", default)
    method = METHODS[name]
    takes = {
        "sectors": method.takes_smooth,
        "smooth": method.takes_smooth,
        "sparse": method.takes_sparse,
    }
    for table, taken in takes.items():
        if table not in job.tables or taken:
            continue
        if job.example is None or job.was_overridden(table):
            raise job.error(
                f'solver.method "{name}" cannot use [{table}]. Use "{default}", or remove that '
                f"table, as --set {table}=false does."
            )
        job.remove(table)
    if method.smooth == "must" and not (has_smooth_prior(job) and "sparse" in job.tables):
        raise job.error(f'"{name}" needs both [smooth] and [sparse]. Add both, or use "{default}".')
    if method.takes_sparse and has_smooth_prior(job) and "sparse" not in job.tables:
        raise job.error(
            f'"{name}" needs [sparse]. Add it, or use "hybrid-lsqr" for [smooth] alone.'
        )
    for key in ("sparse.total_variation", "sparse.lower", "sparse.upper"):
        if job[key] is not None and job[key] is not False and method.process != "gradient":
            raise job.error(f'solver.method "{name}" cannot use {key}. Use "{default}".')
    return name


def _sparse_default(job: Job) -> str:
    """`working-set`, unless the keys alone show that it would leave all the work to `lo-cir`."""
    groups = job["sparse.groups"]
    by_threshold = has_smooth_prior(job)
    is_inexact = (
        job.get("sparse.p", 1.0) != 1
        or job["sparse.total_variation"]
        or job["model.adjoint_tolerance"] is not None
        or (isinstance(groups, str) and groups in TREES)
        or job.get("sparse.lambda", "threshold" if by_threshold else None) == "threshold"
    )
    return "lo-cir" if is_inexact else "working-set"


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
    lam, alpha = _parameters(job, name, noise_known, notes)
    rule = next((value for value in (lam, alpha) if isinstance(value, str)), None)
    rules = job.get("solver.stop_rules", default_rules(method, rule, noise_known))
    _check_rules(job, name, rules, noise_known)
    local = method.process == "gradient"
    if job["solver.weight_power"] is not None:
        if method.takes_sparse and method.process in ("golub-kahan", "arnoldi"):
            method = replace(method, power=job["solver.weight_power"])
        else:
            notes.append(f"solver.weight_power has no effect: {name} has no flexible basis.")
    restarted = method.restart != "never" and (alpha is not None or not local)
    if job["solver.max_basis"] is not None and not restarted:
        kept = "three" if local else "all its"
        notes.append(f"solver.max_basis has no effect: {name} keeps {kept} columns.")
    if job["solver.start"] is not None and method.penalty == "y" and not method.takes_sparse:
        notes.append(f"The starting guess was not used: {name} builds its basis from the data.")
    columns = default_columns(observations, unknowns) if local else 20
    columns = job.get("solver.max_basis", columns)
    most = min(max(observations + 2, 120), _MOST_SMOOTH_COLUMNS)
    if local and restarted and columns > most and job.inherited.get("solver.max_basis") != columns:
        notes.append(f"solver.max_basis was lowered to {most}, since more columns cannot help.")
        columns = most
    stops = job.get("solver.stop_early", True)
    cap = 10_000 if method.exact and stops else _default_cap(name, observations, unknowns)
    tolerance = 1e-6 if not local else 2e-4 if alpha is None else 1e-5
    return Settings(
        name=name,
        method=method,
        lam=lam,
        alpha=alpha,
        tau=job.get("sparse.tau", None),
        gcv_weight=job.get("solver.gcv_weight", None),
        eta=job.get("solver.eta", _default_eta(observations, unknowns * (1 if local else _TALL))),
        max_iterations=job.get("solver.max_iterations", cap),
        max_basis=columns if restarted else 0,
        stop_rules=rules if stops else (),
        tolerance=job.get("solver.tolerance", tolerance),
        guarded=job.get("solver.eta", None) is None,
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


def _default_eta(observations: int, unknowns: int) -> float:
    """1.01, or less with more observations than unknowns. The margin that it adds to ‖r‖² is all
    spent on shrinking the unknowns, so it must not grow beyond their number."""
    return 1.01 if observations <= unknowns else (1 + 0.0201 * unknowns / observations) ** 0.5


def _default_cap(name: str, observations: int, unknowns: int) -> int:
    """High where an iteration adds little or nothing to the memory in use."""
    method = METHODS[name]
    if name in ("lsqr", "hybrid-lsqr"):
        return 3000 if observations < unknowns else min(max(100, 10**8 // observations), 3000)
    return 3000 if method.process == "gradient" else 100 if method.restart == "never" else 500


def _parameters(
    job: Job, name: str, noise_known: bool, notes: list[str]
) -> tuple[float | str | None, float | str | None]:
    method = METHODS[name]
    local = method.process == "gradient"
    automatic = "discrepancy" if noise_known else "gcv" if local else "wgcv"
    lam = alpha = None
    if _has_smooth(job, method):
        is_sized = states_prior_size(job)
        alpha = job.get("smooth.alpha", 1.0 if is_sized else automatic)
        if not noise_known and is_sized and job["smooth.alpha"] is None:
            notes.append(
                "No data.sigma was given, so the prior is weighed as if the noise were 1, in the "
                'data\'s units. Set data.sigma, or smooth.alpha = "wgcv".'
            )
    if method.takes_sparse and method.penalty != "none":
        by_threshold = local and alpha is not None and not job["sparse.total_variation"]
        lam = job.get("sparse.lambda", "threshold" if by_threshold else automatic)
    elif job["sparse.lambda"] is not None:
        notes.append(f"sparse.lambda has no effect: {name} regularises by stopping early.")

    for key, value in (("sparse.lambda", lam), ("smooth.alpha", alpha)):
        if value in _NEED_SIGMA and not noise_known:
            raise job.error(
                f'{key} = "{value}" needs the noise level. Set data.sigma, or use "gcv".'
            )
        if value == "optimal" and job["output.truth"] is None and job.example is None:
            raise job.error(
                f'{key} = "optimal" needs the answer. Set output.truth, or another rule.'
            )
        if value in ("gcv", "wgcv") and job[key] is None:
            notes.append(f"No data.sigma was given, so {key} comes from the rule {value}.")
    if lam == "threshold" and not local:
        raise job.error(
            f'sparse.lambda = "threshold" needs "lo-cir". With "{name}", use "{automatic}".'
        )
    if lam == "optimal" and "sparse.persistence" in job.tables and not local:
        raise job.error('sparse.lambda = "optimal" with sparse.persistence needs "lo-cir".')
    if local and alpha in ("optimal", 0.0):
        raise job.error(f'"{name}" cannot use smooth.alpha = {alpha}. Give a positive number.')
    if isinstance(lam, str) and isinstance(alpha, str):
        if job["sparse.total_variation"]:
            raise job.error(
                "One rule cannot fix two parameters. Give a number for smooth.alpha, smooth.sigma "
                "or sparse.lambda."
            )
        if local and lam != "threshold":
            notes.append(
                f"One rule cannot fix two parameters: {alpha} sets alpha, threshold lambda."
            )
            lam = "threshold"
        elif not local and lam != alpha:
            if job["sparse.lambda"] is not None and job["smooth.alpha"] is not None:
                raise job.error(f'"{name}" ties sparse.lambda to smooth.alpha. Give both one rule.')
            lam = alpha = job.get("sparse.lambda", alpha)
    return lam, alpha


def _has_smooth(job: Job, method: Method) -> bool:
    return method.takes_smooth and (has_smooth_prior(job) or not method.takes_sparse)


def _check_rules(job: Job, name: str, rules: tuple[str, ...], noise_known: bool) -> None:
    method = METHODS[name]
    if "discrepancy" in rules and not noise_known:
        raise job.error('solver.stop_rules has "discrepancy", which needs data.sigma. Set that.')
    for rule in ("gcv", "sparsity"):
        if rule in rules and (method.process == "gradient" or method.restart != "never"):
            raise job.error(
                f'"{name}" cannot stop by "{rule}". Use solver.stop_rules = "solution".'
            )

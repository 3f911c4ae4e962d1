"""The weights of the penalties, λ and α: each is a number, or the rule that chooses it."""

from .._solvers.methods import METHODS, Method
from .job import Job
from .priors import has_smooth_prior, states_prior_size

# None stands for a penalty that the problem does not have.
Weight = float | str | None

_RULES_THAT_NEED_SIGMA = ("discrepancy", "secant", "upre")
# The rules that the gradient methods' own searches for λ know.
_SEARCHED_RULES = ("discrepancy", "secant", "gcv", "wgcv", "upre", "optimal", "threshold")


def choose_weights(
    job: Job, name: str, noise_known: bool, notes: list[str]
) -> tuple[Weight, Weight]:
    """λ and α, for the method that is called `name`."""
    method = METHODS[name]
    automatic = _automatic_rule(method, noise_known)
    alpha = _choose_alpha(job, method, automatic, noise_known, notes)
    lam = None
    if method.takes_sparse and method.penalty != "none":
        by_threshold = (
            is_gradient_method(method) and alpha is not None and not penalises_operator(job)
        )
        lam = job.get("sparse.lambda", "threshold" if by_threshold else automatic)
    elif job["sparse.lambda"] is not None:
        notes.append(f"sparse.lambda has no effect: {name} regularises by stopping early.")

    _check_rule(job, "sparse.lambda", lam, noise_known, notes)
    _check_rule(job, "smooth.alpha", alpha, noise_known, notes)
    if is_gradient_method(method):
        if alpha in ("optimal", 0.0):
            raise job.error(f'"{name}" cannot use smooth.alpha = {alpha}. Give a positive number.')
        if isinstance(lam, str) and lam not in _SEARCHED_RULES:
            raise job.error(f'"{name}" cannot use the rule "{lam}". Use "{automatic}".')
    elif lam == "threshold":
        raise job.error(
            f'sparse.lambda = "threshold" needs "lo-cir". With "{name}", use "{automatic}".'
        )
    elif lam == "optimal" and "sparse.persistence" in job.tables:
        raise job.error('sparse.lambda = "optimal" with sparse.persistence needs "lo-cir".')

    if isinstance(lam, str) and isinstance(alpha, str):
        return _reconcile_rules(job, name, lam, alpha, notes)
    return lam, alpha


def penalises_operator(job: Job) -> bool:
    """Whether the sparse penalty is on Lx, where L is the gradient or the user's matrix."""
    return bool(job["sparse.total_variation"]) or job["sparse.operator"] is not None


def is_gradient_method(method: Method) -> bool:
    """Whether it is `lo-cir` or `working-set`, which follow gradients and keep no long basis."""
    return method.process == "gradient"


def _automatic_rule(method: Method, noise_known: bool) -> str:
    if noise_known:
        return "discrepancy"
    return "gcv" if is_gradient_method(method) else "wgcv"


def _choose_alpha(
    job: Job, method: Method, automatic: str, noise_known: bool, notes: list[str]
) -> Weight:
    # A method without a sparse part has a smooth one even if the job has no table for it.
    has_smooth = method.takes_smooth and (has_smooth_prior(job) or not method.takes_sparse)
    if not has_smooth:
        return None
    if not states_prior_size(job):
        return job.get("smooth.alpha", automatic)
    if not noise_known and job["smooth.alpha"] is None:
        notes.append(
            "No data.sigma was given, so the prior is weighed as if the noise were 1, in the "
            'data\'s units. Set data.sigma, or smooth.alpha = "wgcv".'
        )
    return job.get("smooth.alpha", 1.0)


def _check_rule(job: Job, key: str, weight: Weight, noise_known: bool, notes: list[str]) -> None:
    if weight in _RULES_THAT_NEED_SIGMA and not noise_known:
        raise job.error(f'{key} = "{weight}" needs the noise level. Set data.sigma, or use "gcv".')
    has_truth = job["output.truth"] is not None or job.example or "simulate" in job.tables
    if weight == "optimal" and not has_truth:
        raise job.error(f'{key} = "optimal" needs the answer. Set output.truth, or another rule.')
    if weight in ("gcv", "wgcv") and job[key] is None:
        notes.append(f"No data.sigma was given, so {key} comes from the rule {weight}.")


def _reconcile_rules(
    job: Job, name: str, lam: str, alpha: str, notes: list[str]
) -> tuple[str, str]:
    """Both weights are left to rules, but a rule is one equation, and so fixes only one."""
    if penalises_operator(job):
        raise job.error(
            "One rule cannot fix two parameters. Give a number for smooth.alpha, smooth.sigma "
            "or sparse.lambda."
        )
    if is_gradient_method(METHODS[name]):
        if lam != "threshold":
            notes.append(
                f"One rule cannot fix two parameters: {alpha} sets alpha, threshold lambda."
            )
        return "threshold", alpha
    if lam == alpha:
        return lam, alpha
    if job["sparse.lambda"] is not None and job["smooth.alpha"] is not None:
        raise job.error(f'"{name}" ties sparse.lambda to smooth.alpha. Give both one rule.')
    shared = job.get("sparse.lambda", alpha)
    return shared, shared

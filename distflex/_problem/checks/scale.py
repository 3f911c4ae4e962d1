"""Whether the observed and the modelled signals differ so much that some units must be wrong."""

import numpy as np

from ..._errors import InputError
from ..._notes import WarningNote
from .comparison import Comparison
from .statistics import independent_count, robust_sd, root_mean_square

# Priors are wrong by factors of a few. Units are wrong by a thousand or more.
WRONG_SCALE = 30.0
# A prior may be vague on purpose, but hardly so vague that it allows this multiple of the signal.
_TOO_VAGUE = 1e7
# Beyond this factor the observations are lost in the rounding of what the prior gives.
_HOPELESS_SCALE = 1e14
# An observed signal is beyond chance if it passes this multiple of the errors' or the prior's sd.
_BEYOND_CHANCE = 5.0
# The same for the sd of many observations, which chance moves less than it does one.
_SPREAD_BEYOND_CHANCE = 3.0
# The t statistic at which observations plainly follow the modelled series.
_PLAIN_CORRELATION = 6.0
# Fewer observations than this may agree with each other by chance.
_FEWEST = 8

_REMEDY = (
    "Check the units of the prior, the model and the observations, and the background. If a file "
    'states wrong units, correct them in the job: [files."NAME"] units = "..."'
)


def scale_warnings(comparison: Comparison) -> list[str]:
    """For each site that is at odds with the prior, or one for all of them."""
    findings = {
        source.title: _finding(comparison.where(rows)) for source, rows in comparison.by_site()
    }
    warnings = [_warning(title, finding) for title, finding in findings.items() if finding]
    if len(findings) > 1 and len(warnings) in (0, len(findings)):
        finding = _finding(comparison)
        if finding is not None:
            return [_warning("the observations", finding)]
    return warnings


def refuse_hopeless_scale(comparison: Comparison) -> None:
    """No method can solve such a problem, and some would fail on it."""
    modelled = float(np.abs(comparison.modelled).max())
    observed = float(max(np.abs(comparison.observed).max(), comparison.sigma.max()))
    if observed and not modelled < _HOPELESS_SCALE * observed:
        raise InputError(
            f"The prior mean gives signals of up to {comparison.with_units(modelled)}, but the "
            f"observations reach only {comparison.with_units(observed)}. {_REMEDY}"
        )


def _warning(title: str, finding: str) -> str:
    return WarningNote(f"The scale of {title} does not match the prior's: {finding}. {_REMEDY}")


def _finding(comparison: Comparison) -> str | None:
    return _modelled_too_large(comparison) or _modelled_too_small(comparison)


def _modelled_too_large(comparison: Comparison) -> str | None:
    """Here and below, the side that is accused of being large is measured robustly, so that a few
    extreme values cannot raise the alarm."""
    sigma = root_mean_square(comparison.sigma)
    if not sigma and len(comparison.index) < _FEWEST:
        return None
    observed = max(root_mean_square(comparison.about_medians(comparison.enhancement)), sigma)
    modelled = robust_sd(comparison.about_medians(comparison.modelled))
    if observed and modelled >= WRONG_SCALE * observed:
        return _ratio(comparison, "variations", observed, modelled)
    observed = max(root_mean_square(comparison.enhancement), sigma, comparison.offset_sd)
    modelled = float(np.median(np.abs(comparison.modelled)))
    if observed and modelled >= WRONG_SCALE * observed:
        return _ratio(comparison, "enhancements", observed, modelled)
    reach = float(np.median(comparison.reach))
    if observed and _TOO_VAGUE * observed < reach < np.inf:
        return _ratio(comparison, "enhancements", observed, reach)
    return None


def _modelled_too_small(comparison: Comparison) -> str | None:
    """Noise, or a flux that the prior's sd allows, may well outweigh a weak prior mean."""
    sigma = root_mean_square(comparison.sigma)
    reach = root_mean_square(comparison.reach)
    # A prior without a mean has only its sd to be compared with.
    has_mean = bool(comparison.modelled.any())
    least = (_BEYOND_CHANCE if has_mean else WRONG_SCALE) * reach

    variations = comparison.about_medians(comparison.enhancement)
    modelled_variations = comparison.about_medians(comparison.modelled)
    observed = robust_sd(variations)
    modelled = root_mean_square(modelled_variations)
    if len(variations) >= _FEWEST and observed > max(WRONG_SCALE * modelled, least):
        errors = np.hypot(sigma, comparison.offset_sd * comparison.has_offsets_within_sites)
        is_above_noise = sigma > 0 and observed > _SPREAD_BEYOND_CHANCE * errors
        if is_above_noise or _follows(variations, modelled_variations):
            return _ratio(comparison, "variations", observed, modelled if has_mean else reach)

    observed = float(np.median(np.abs(comparison.enhancement)))
    modelled = root_mean_square(comparison.modelled)
    errors = np.hypot(sigma, comparison.offset_sd)
    if sigma and observed > max(WRONG_SCALE * modelled, least, _BEYOND_CHANCE * errors):
        return _ratio(comparison, "enhancements", observed, modelled if has_mean else reach)
    return None


def _follows(observed: np.ndarray, modelled: np.ndarray) -> bool:
    """Whether two series rise and fall together, beyond chance."""
    if not (observed.std() and modelled.std()):
        return False
    observed = (observed - observed.mean()) / observed.std()
    modelled = (modelled - modelled.mean()) / modelled.std()
    correlation = float(np.mean(observed * modelled))
    count = independent_count(observed - correlation * modelled)
    return correlation > 0 and correlation**2 * count > _PLAIN_CORRELATION**2 * (1 - correlation**2)


def _ratio(comparison: Comparison, kind: str, observed: float, modelled: float) -> str:
    text = (
        f"the observed {kind} are about {comparison.with_units(observed)} and the modelled ones "
        f"{comparison.with_units(modelled)}"
    )
    if modelled:
        text += f", a factor of {max(observed / modelled, modelled / observed):.3g}"
    return text

"""Checks of a job's inputs against each other, for the mistakes that are written in no file.

Each check is slow to raise an alarm, since a warning that is often false is soon ignored.
`scripts/benchmark false_alarms` measures how often they do.
"""

from dataclasses import replace

from ..._job.simulation import is_drawn, is_simulated
from ..inputs import Inputs, Survey
from .bounds import bound_warnings
from .comparison import Comparison, compare, prior_reach
from .regions import region_warnings
from .scale import refuse_hopeless_scale, scale_warnings
from .spikes import find_spikes, spike_warnings
from .time_shift import shift_warnings


def check_survey(survey: Survey) -> list[str]:
    """The warnings that need no product with the model, and so show in a dry run. Collective."""
    return region_warnings(survey) + bound_warnings(survey)


def check_data(inputs: Inputs) -> list[str]:
    """Warnings on observations that do not go with the prior. Collective."""
    team = inputs.team
    job = inputs.job
    # Data that were made from the prior go with it. A user's own truth may be in wrong units.
    is_from_prior = is_simulated(job) and (job["simulate.truth"] is None or is_drawn(job))
    comparison = None if job.example or is_from_prior else compare(inputs)
    if comparison is None:
        return []
    team.first(lambda: refuse_hopeless_scale(comparison))
    # What the prior's sd allows costs products, and only ever clears a suspicion. So it is worked
    # out only if there is one.
    if team.first(lambda: _is_suspect(comparison)):
        reach = prior_reach(inputs, comparison)
        return team.first(lambda: _warnings(replace(comparison, reach=reach)))
    return team.first(lambda: shift_warnings(comparison))


def _is_suspect(comparison: Comparison) -> bool:
    return bool(scale_warnings(comparison)) or bool(find_spikes(comparison).any())


def _warnings(comparison: Comparison) -> list[str]:
    """A wrong scale would make the other checks meaningless, and a shift can make plumes look like
    spikes."""
    wrong_scale = scale_warnings(comparison)
    if wrong_scale:
        return wrong_scale
    warnings = []
    for _, rows in comparison.by_site():
        site = comparison.where(rows)
        found = shift_warnings(site)
        if not found and not comparison.expects_spikes:
            found = spike_warnings(site, find_spikes(site))
        warnings += found
    return warnings

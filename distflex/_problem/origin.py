"""Where a problem comes from. A user's files and a generated example give the same record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .._grid.dates import shown
from .._grid.grid import Grid
from .._grid.units import factor, product_factor
from .._job.job import Job
from .._operators.model import Model, ModelPlan
from .._parallel.team import Team
from .atmosphere.masks import Mask
from .fields import Share
from .fluxes import in_units, stated_units
from .gas import gas_of
from .models import plan_model
from .observations import Observations, read_observations
from .regions import find_mask


@dataclass(frozen=True)
class Origin:
    plan: ModelPlan
    grid: Grid
    # The observations, and the solution that they were made from if that is known. It is handed
    # the model once that is built, because generated data need it.
    observe: Callable[[Model], tuple[Observations, Share | None]]
    noise_known: bool
    has_truth: bool = False
    missing: int = 0  # how many of the observations are missing
    units: str | None = None  # of the solution
    mask: Mask | None = None
    account: Sequence[str] = ()  # what was understood of the files
    # Entries of the run's identity that take the place of those computed from the data.
    identity: Mapping[str, Any] = field(default_factory=dict)


def from_files(job: Job, team: Team, pause: Callable[[], None], notes: list[str]) -> Origin:
    if job["example"] is not None:
        raise job.error("the table [example] belongs with --example. Remove it.")
    plan, grid = plan_model(job, team, pause, notes)
    data = read_observations(job, plan.data, plan.times, notes)
    units = stated_units(job, team)
    data = _converted(job, data, plan.units, units, grid.cells is not None, notes)
    account = []
    if isinstance(job["data.values"], str) and grid.cells is not None:
        times = data.sampling.times
        account = [
            f"model: {grid.shape[0]:,} x {grid.shape[1]:,} steps and cells, {in_units(plan.units)}",
            f"data.values: {job['data.values'].rpartition('/')[2]}, {in_units(data.values.units)}"
            + ("" if times is None else f", {shown(times.min())} to {shown(times.max())}")
            + f"; {data.count:,} used, {data.missing:,} dropped",
        ]
    return Origin(
        plan,
        grid,
        lambda model: (data, None),
        data.sigma is not None,
        missing=data.missing,
        units=units,
        mask=find_mask(job, grid, team),
        account=account,
    )


def _converted(
    job: Job,
    data: Observations,
    model: str | None,
    prior: str | None,
    is_map: bool,
    notes: list[str],
) -> Observations:
    """The data with the factor between their units and the model's, if all units are stated."""
    gas, own = gas_of(job), data.values.units
    for part in ("background", "sigma"):
        share = getattr(data, part)
        if share is not None and (scale := factor(share.units or "", own or "")):
            data = replace(data, **{part: replace(share, values=scale * share.values)})
    stated = {"the model": model, "the observations": own, "the prior": prior}
    unknown = [name for name, units in stated.items() if not (units and gas.understands(units))]
    if unknown:
        if model or (is_map and (any(stated.values()) or isinstance(job["data.values"], str))):
            whose = " and ".join(filter(None, [", ".join(unknown[:-1]), unknown[-1]]))
            notes.append(
                f"No units were checked or converted, since those of {whose} are "
                "not known. The model times the solution must be in the observations' units."
            )
        return data
    assert model and own and prior
    # Plain units are a matter of arithmetic. Masses and named elements need the gas.
    gain = product_factor(model, prior, own)
    if gain is None and not gas.is_flux(prior):
        raise job.error(
            f'the units do not fit together: the model is in "{model}" and the prior in "{prior}", '
            f'whose product is not the observations\' "{own}". Correct them.'
        )
    if gain is None:
        gain = gas.sensitivity(model, "model.matrix") * gas.flux(prior, "smooth.mean")
        gain /= gas.fraction(own, data.values.name)
    if abs(gain - 1) < 1e-9:
        return data
    notes.append(f'The model times the prior was multiplied by {gain:.6g}, to be in "{own}".')
    return replace(data, gain=gain)

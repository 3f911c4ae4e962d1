"""Where a problem comes from. A user's files and a generated example give the same record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .._grid.dates import shown
from .._grid.grid import Grid
from .._grid.units import factor, product_factor
from .._notes import WarningNote
from .._operators.model import Model, ModelPlan
from .fields import Share
from .fluxes import in_units, stated_units, units_remedy
from .gas import usual_units
from .matrices import kept_observations
from .models import plan_model
from .observations import Observations, read_observations
from .reading import Reading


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
    totals_domain: bool = False  # whether the results have totals for the whole domain
    account: Sequence[str] = ()  # what was understood of the files
    # Entries of the run's identity that take the place of those computed from the data.
    identity: Mapping[str, Any] = field(default_factory=dict)


def from_files(reading: Reading) -> Origin:
    job = reading.job
    if job["example"] is not None:
        raise job.error("the table [example] belongs with --example. Remove it.")
    plan, grid = plan_model(reading)
    kept = kept_observations(reading)
    data = read_observations(reading, plan.data, plan.times, kept, grid.channel_axis)
    units = stated_units(reading)[0]
    if job["data.values"] is None and not data.values.units and plan.units and reading.gas.name:
        data = replace(data, values=replace(data.values, units=usual_units(job, reading.notes)))
    data = _in_own_units(reading, data)
    data = replace(data, gain=_gain(reading, data.values, plan.units, units, grid))
    account = []
    if isinstance(job["data.values"], str) and grid.cells is not None:
        line = f"data.values: {Path(job['data.values']).name}, {in_units(data.values.units)}"
        times = data.sampling.times
        if times is not None:
            line += f", {shown(times.min())} to {shown(times.max())}"
        account = [
            f"model: {grid.shape[0]:,} x {grid.shape[1]:,} steps and cells, {in_units(plan.units)}",
            f"{line}; {data.count:,} used, {data.missing:,} dropped",
        ]
    return Origin(
        plan,
        grid,
        lambda model: (data, None),
        noise_known=data.sigma is not None,
        missing=data.missing,
        units=units,
        account=account,
    )


def _in_own_units(reading: Reading, data: Observations) -> Observations:
    """With the background and σ in the units of the values."""
    own = data.values.units
    for part in ("background", "sigma"):
        share = getattr(data, part)
        if share is None or not share.units or not own or share.units == own:
            continue
        scale = factor(share.units, own)
        if scale is not None:
            data = replace(data, **{part: replace(share, values=scale * share.values)})
            continue
        text = f'{share.name} is in "{share.units}", but was taken to be in the values\' "{own}".'
        value = reading.job[f"data.{part}"]
        if isinstance(value, str):
            text += " Give its units, as in:" + reading.files.job_lines(value, units=own)
        reading.notes.append(WarningNote(text))
    return data


def _gain(
    reading: Reading, values: Share, model: str | None, prior: str | None, grid: Grid
) -> float:
    """The factor from the model times the solution to the observations, if all have units."""
    job = reading.job
    gas = reading.gas
    own = values.units
    stated = {"the model": model, "the observations": own, "the prior": prior}
    unknown = [name for name, units in stated.items() if not (units and gas.understands(units))]
    if unknown:
        has_files = any(stated.values()) or isinstance(job["data.values"], str)
        if model or (grid.cells is not None and has_files):
            reading.notes.append(_unconverted(reading, stated, unknown))
        return 1.0
    assert model and own and prior
    if gas.is_flux(prior):
        # UDUNITS takes a fraction by mass for a plain number, as it does one by moles.
        with units_remedy(reading, job["data.values"], "ppb"):
            gas.refuse_mass_fraction(own, values.name, model)
    # Plain units are a matter of arithmetic. Masses and named elements need the gas.
    gain = product_factor(model, prior, own)
    with units_remedy(reading, job["model.strips"] or job["model.matrix"], "(mol/mol)/(mol/m2/s)"):
        if gain is None and not gas.is_flux(prior):
            raise job.error(
                f'the units do not fit together: the model is in "{model}" and the prior in '
                f'"{prior}", whose product is not the observations\' "{own}". Correct them.'
            )
        if gain is None:
            gain = gas.sensitivity(model, "model.matrix") * gas.flux(prior, "smooth.mean")
            with units_remedy(reading, job["data.values"], "ppb"):
                gain /= gas.fraction(own, values.name)
    if abs(gain - 1) < 1e-9:
        return 1.0
    note = f'The model times the prior was multiplied by {gain:.6g}, to be in "{own}".'
    reading.notes.append(note)
    return gain


def _unconverted(reading: Reading, stated: dict[str, str | None], unknown: list[str]) -> str:
    """A note if some units are not stated, and a warning if some are not understood."""
    whose = " and ".join(filter(None, [", ".join(unknown[:-1]), unknown[-1]]))
    text = (
        f"No units were checked or converted, since those of {whose} are not known. The model "
        "times the solution must be in the observations' units."
    )
    unknown = [name for name in unknown if stated[name]]
    if not unknown or not stated["the model"]:
        return text
    keys = {"the model": "model.matrix", "the observations": "data.values"}
    value = reading.job[keys.get(unknown[0], "smooth.mean")]
    text += f' "{stated[unknown[0]]}" is not understood.'
    if isinstance(value, str):
        text += " Give other units:" + reading.files.job_lines(value, units="UNITS")
    return WarningNote(text)

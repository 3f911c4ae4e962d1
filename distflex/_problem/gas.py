"""The gas that a job names."""

from .._grid.gases import MOLAR_MASSES, Gas, plain_name
from .._job.job import Job

# The units in which the networks report each gas. Rarer gases are in ppt.
_USUAL_UNITS = {"co2": "ppm", "ch4": "ppb", "n2o": "ppb", "co": "ppb", "h2": "ppb", "nh3": "ppb"}


def gas_of(job: Job) -> Gas:
    name = job["data.gas"] and plain_name(job["data.gas"])
    molar_mass = job.get("data.molar_mass", MOLAR_MASSES.get(name))
    if name is not None and molar_mass is None:
        raise job.error(
            f'data.gas is "{job["data.gas"]}", whose molar mass is not known. Give it as '
            f"data.molar_mass, in g/mol, or use one of {', '.join(MOLAR_MASSES)}."
        )
    return Gas(name, molar_mass)


def usual_units(job: Job, notes: list[str]) -> str:
    """For simulated observations, if nothing states any."""
    name = gas_of(job).name
    if name is None:
        raise job.error('the job has no observations to give units. Set data.units, as in "ppb".')
    units = _USUAL_UNITS.get(name, "ppt")
    notes.append(f"No data.units was given, so the observations are in {units}.")
    return units

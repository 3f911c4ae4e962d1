"""The gas that a job names."""

from .._grid.gases import MOLAR_MASSES, Gas, plain_name
from .._job.job import Job


def gas_of(job: Job) -> Gas:
    name = job["data.gas"] and plain_name(job["data.gas"])
    molar_mass = job.get("data.molar_mass", MOLAR_MASSES.get(name))
    if name is not None and molar_mass is None:
        raise job.error(
            f'data.gas is "{job["data.gas"]}", whose molar mass is not known. Give it as '
            f"data.molar_mass, in g/mol, or use one of {', '.join(MOLAR_MASSES)}."
        )
    return Gas(name, molar_mass)

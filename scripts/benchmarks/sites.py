"""A generated month of hourly footprints at four sites on the European grid, from `mpiexec` to exit
on two ranks, with 104 regions: with one prior, and with three sectors. It needs 1.6 GB in the
working directory."""

import json
import resource
import shutil
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from .common import launch, table

SITES = {"MHD": (53.3, -9.9), "TAC": (52.5, 1.1), "JFJ": (46.5, 8.0), "CMN": (44.2, 10.7)}
JOB = """
[data]
gas = "ch4"
sigma = 4

[background]
boundary = "boundary.nc"
sigma = 20

[output]
regions = "regions.nc"
"""
PRIOR = """
[{table}]
mean = "{file}"
relative_sigma = 0.5
space = {{ kernel = "exponential", range_km = {range_km} }}
"""
# Each sector has a kernel of its own, so that they share no work.
SECTOR_RANGES = {"fossil": 50, "farming": 200, "wetlands": 500}
JOBS = {"One prior": "job.toml", "Three sectors": "sectors.toml"}


def write(folder: Path) -> None:
    from distflex._examples.site_files import Design, write_site_files

    lat, lon = 10.729 + 0.234 * np.arange(293), -97.9 + 0.352 * np.arange(391)
    write_site_files(folder, Design(lat, lon, SITES, days=31, hours=1, reach=6, regions=(8, 13)))
    common = JOB + "".join(
        f'[sites.{site}]\nfootprints = "{site}_footprints_*.nc"\nobservations = "{site}_ch4.csv"\n'
        for site in SITES
    )
    one_prior = PRIOR.format(table="smooth", file="prior.nc", range_km=200)
    (folder / JOBS["One prior"]).write_text(common + one_prior)
    (folder / JOBS["Three sectors"]).write_text(
        common + _write_sectors(folder, (len(lat), len(lon)))
    )


def _write_sectors(folder: Path, shape: tuple[int, int]) -> str:
    """Split the prior at random among the sectors. Returns their tables."""
    fractions = np.random.default_rng(0).dirichlet(np.ones(len(SECTOR_RANGES)), shape)
    tables = ""
    for number, (name, range_km) in enumerate(SECTOR_RANGES.items()):
        with h5py.File(shutil.copy(folder / "prior.nc", folder / f"{name}.nc"), "r+") as file:
            file["flux"][...] *= fractions[..., number]
        tables += PRIOR.format(table=f"sectors.{name}", file=f"{name}.nc", range_km=range_km)
    return tables


def measure(job: Path) -> dict[str, float]:
    output = job.with_suffix("")
    began = time.monotonic()
    cpu_before = _cpu_seconds()
    launch(2, "-m", "distflex.run", job, "--output", output, "--overwrite")
    wall = time.monotonic() - began
    summary = json.loads((output / "summary.json").read_text())
    return {
        "Observations": summary["observations"],
        "Iterations": summary["iterations"],
        "Wall, s": wall,
        "CPU, s": _cpu_seconds() - cpu_before,
        "Loading, s": summary["seconds"]["loading"],
        "Iterating, s": summary["solve_seconds"],
        "Totals, s": summary["seconds"]["totals"],
        "Both ranks' peak at most, MB": 2 * summary["peak_memory_mb"],
        "Footprints as float32, MB": 4e-6 * summary["observations"] * summary["unknowns"],
    }


def _cpu_seconds() -> float:
    """Those of all the launched processes that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def report() -> None:
    with tempfile.TemporaryDirectory(dir=".") as name:
        folder = Path(name)
        write(folder)
        figures = {label: measure(folder / job) for label, job in JOBS.items()}
    table(
        ["Job", *figures["One prior"]], ([label, *row.values()] for label, row in figures.items())
    )

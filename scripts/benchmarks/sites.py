"""A generated month of hourly footprints at four sites on the European grid, from `mpiexec` to exit
on two ranks, with 104 regions. It needs 1.6 GB in the working directory."""

import json
import tempfile
import time
from pathlib import Path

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

[smooth]
mean = "prior.nc"
relative_sigma = 0.5
space = { kernel = "exponential", range_km = 200 }

[output]
regions = "regions.nc"
"""


def write(folder: Path) -> None:
    from distflex._examples.site_files import Design, write_site_files

    lat, lon = 10.729 + 0.234 * np.arange(293), -97.9 + 0.352 * np.arange(391)
    write_site_files(folder, Design(lat, lon, SITES, days=31, hours=1, reach=6, regions=(8, 13)))
    tables = (
        f'[sites.{site}]\nfootprints = "{site}_footprints_*.nc"\nobservations = "{site}_ch4.csv"\n'
        for site in SITES
    )
    (folder / "job.toml").write_text("".join(tables) + JOB)


def report() -> None:
    with tempfile.TemporaryDirectory(dir=".") as name:
        write(folder := Path(name))
        began = time.monotonic()
        launch(2, "-m", "distflex.run", folder / "job.toml", "--output", folder / "out")
        wall = time.monotonic() - began
        summary = json.loads((folder / "out" / "summary.json").read_text())
    seconds = summary["seconds"]
    figures = {
        "Observations": summary["observations"],
        "Iterations": summary["iterations"],
        "Wall, s": wall,
        "Loading, s": seconds["loading"],
        "Iterating, s": summary["solve_seconds"],
        "Totals, s": seconds["totals"],
        "Both ranks' peak at most, MB": 2 * summary["peak_memory_mb"],
        "Footprints as float32, MB": 4e-6 * summary["observations"] * summary["unknowns"],
    }
    table(figures, [figures.values()])

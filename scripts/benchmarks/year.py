"""A year of hourly footprints at 20 sites on the European grid, from `mpiexec` to exit on two
ranks: monthly steps that are correlated over a month, solver.coarsen = 2500, and monthly totals
with their sd for 104 regions. It reads 80 GB, which is not compressed. That takes 7 GB of the
working directory, since each site's twelve files share their values. Checkpoints take 12 GB."""

import json
import tempfile
import time
from pathlib import Path

from .common import launch, table
from .towers import timed, write_job

HOURS_IN_A_FILE = 730  # a twelfth of a year
MONTHLY = [
    "grid.step=month",
    "smooth.time.kernel=exponential",
    "smooth.time.range_days=30.4",
    "output.period=month",
    "output.figure=false",
]


def report() -> None:
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        folder = write_job(Path(scratch), sites=20, hours=HOURS_IN_A_FILE, repeats=12)
        sets = [word for key in [*MONTHLY, "solver.coarsen=2500"] for word in ("--set", key)]
        words = ["-m", "distflex.run", folder / "job.toml", "--output", folder / "out", *sets]
        began = time.monotonic()
        cpu_seconds, _ = timed(lambda: launch(2, *words))
        minutes = (time.monotonic() - began) / 60
        summary = json.loads((folder / "out" / "summary.json").read_text())
    figures = {
        "Observations": summary["observations"],
        "Method": summary["method"],
        "Wall, minutes": minutes,
        "CPU, minutes": cpu_seconds / 60,
        "Loading, s": summary["seconds"]["loading"],
        "Solving, s": summary["solve_seconds"],
        "Totals, s": summary["seconds"]["totals"],
        "Checkpoints, s": summary["seconds"]["checkpoints"],
        "Both ranks' peak at most, GB": 2e-3 * summary["peak_memory_mb"],
        "Estimated error, sd": summary["coarsened"]["error"],
    }
    table(figures, [figures.values()])

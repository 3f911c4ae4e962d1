"""How often the 95% intervals of sectors' totals hold the truth, with [simulate] drawing it.

Each of 200 seeds is a whole run of tests/campaigns.py: two towers and two sectors, with four-hour
means, a dated sd, variability, a relative error, correlated errors and offsets.
"""

import sys
import tempfile

import numpy as np

from .common import ROOT, table

SEEDS = 200
EVERYTHING = {"average": 4, "variability": True, "relative": 0.1, "correlation": 5, "offsets": 8}


def report() -> None:
    sys.path.insert(0, str(ROOT))
    from mpi4py import MPI

    from distflex._job.job import Job
    from distflex._run.execute import Run, teamwork
    from distflex._run.supervisor import Options
    from tests.campaigns import SECTORS, Campaign

    scores: dict[str, list[float]] = {name: [] for name in ("all", *SECTORS)}
    with tempfile.TemporaryDirectory() as folder:
        keys = {"simulate.truth": "draw", "output.sd": False, "solver.tolerance": 1e-6}
        path = Campaign(folder, 0, **EVERYTHING).job(keys)
        for seed in range(SEEDS):
            job = Job.read(path)
            job.set("simulate.seed", seed)
            with teamwork(MPI.COMM_SELF) as team:
                summary = Run(job, Options(), team, wants_fields=True).execute().summary
            for name, regions in {"all": summary["totals"], **summary["sectors"]}.items():
                found = regions["all"]
                scores[name].append((found["total"] - found["true_total"]) / found["total_sd"])
    rows = (
        [name, f"{np.mean(np.abs(z) < 1.96):.1%}", f"{np.sqrt(np.mean(np.square(z))):.2f}"]
        for name, z in scores.items()
    )
    table(["Sector", "Covered", "Root mean square error, in sd"], rows)

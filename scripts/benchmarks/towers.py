"""Four towers on the European grid, against a tuned NumPy script. Each figure is the CPU seconds of
one process on one rank, from its start to its exit. The files take 1.6 GB of the working directory.
"""

import json
import resource
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .common import QUIET, data_folder, launch, on_ranks, table
from .tower_files import BACKGROUND_PPB, NOISE_PPB, write_network

RELATIVE_SIGMA = 0.5
RANGE_KM = 200.0
ERROR_HOURS = 1.0
FITTED = [
    "data.correlation.range_hours",
    "data.sigma",
    "smooth.relative_sigma",
    "smooth.space.range_km",
]


def write_job(folder: Path, sites: int, hours: int, repeats: int = 1) -> Path:
    folder.mkdir(exist_ok=True)
    tables = write_network(folder, sites, hours, repeats)
    (folder / "job.toml").write_text(
        f"""{tables}
[data]
gas = "ch4"
sigma = {NOISE_PPB}
background = {BACKGROUND_PPB}

[smooth]
mean = "prior.nc"
relative_sigma = {RELATIVE_SIGMA}
space = {{ kernel = "exponential", range_km = {RANGE_KM} }}

[output]
regions = "{data_folder("europe").absolute() / "country_EUROPE.nc"}"
"""
    )
    return folder


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU seconds of the processes that `work` starts, and its value."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    value = work()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, value


def run(folder: Path, overrides: list[str], ranks: int = 1) -> dict[str, Any]:
    """The summary of distflex's run of the folder's job."""
    sets = [word for override in [*QUIET, *overrides] for word in ("--set", override)]
    output = ["--output", folder / "out", "--overwrite"]
    launch(ranks, "-m", "distflex.run", folder / "job.toml", *output, *sets)
    return json.loads((folder / "out" / "summary.json").read_text())


def regional_totals(summary: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Each region's mean and its sd, without those of the whole domain."""
    regions = [total for name, total in summary["totals"].items() if name != "all"]
    return np.array([total["mean"] for total in regions]), np.array([t["sd"] for t in regions])


def totals_apart(found: dict[str, Any], means: np.ndarray, sd: np.ndarray) -> tuple[float, float]:
    """How far a summary's worst total is from these, in its sd, and its worst sd, as a fraction."""
    own_means, own_sd = regional_totals(found)
    uncertain = sd > 0
    worst_mean = np.max(np.abs(own_means - means)[uncertain] / sd[uncertain])
    worst_sd = np.max(np.abs(own_sd[uncertain] / sd[uncertain] - 1))
    return float(worst_mean), float(worst_sd)


def peer(folder: str, task: str) -> dict[str, list[float]]:
    from .tower_peer import Peer

    script = Peer(Path(folder), RELATIVE_SIGMA)
    if task == "fit":
        return script.fit(NOISE_PPB, ERROR_HOURS, RANGE_KM)
    return script.solve(NOISE_PPB, RANGE_KM, with_map=task == "map")


def solve_row(folder: Path, task: str) -> list[Any]:
    ours, summary = timed(lambda: run(folder, [f"output.sd={json.dumps(task == 'map')}"]))
    theirs, found = timed(lambda: on_ranks(1, peer, str(folder), task))
    worst_mean, worst_sd = totals_apart(summary, np.array(found["means"]), np.array(found["sd"]))
    name = f"{summary['observations']:,} observations, 104 totals"
    agreement = f"totals within {worst_mean:.1g} sd, their sd within {worst_sd:.2%}"
    if task == "map":
        with h5py.File(folder / "out" / "result.nc") as file:
            apart = file["sd"][:].sum() / found["map"][0] - 1
        name += " and the map"
        agreement += f", the map's sum within {abs(apart):.1g}"
    return [name, summary["method"], ours, theirs, ours / theirs, agreement]


def fit_row(folder: Path) -> list[Any]:
    overrides = [
        f"fit.parameters={json.dumps(FITTED)}",
        f"data.correlation.range_hours={ERROR_HOURS}",
        "output.regions=false",
        "output.sd=false",
    ]
    ours, summary = timed(lambda: run(folder, overrides))
    theirs, found = timed(lambda: on_ranks(1, peer, str(folder), "fit"))
    values = np.array(found["fit"]) * [1, 1, RELATIVE_SIGMA, 1]
    pairs = zip(FITTED, values, strict=True)
    fitted = summary["fit"]
    agreement = ", ".join(
        f"{fitted[key]['value']:.3g} ± {fitted[key]['sd']:.2g} against {value:.3g}"
        for key, value in pairs
    )
    name = f"{summary['observations']:,} observations, a fit of four keys"
    return [name, summary["method"], ours, theirs, ours / theirs, agreement]


def bounds_row(folder: Path) -> list[Any]:
    ours, summary = timed(lambda: run(folder, ["smooth.lower=0", "output.sd=false"]))
    free, _ = timed(lambda: run(folder, ["output.sd=false"]))
    name = f"{summary['observations']:,} observations, smooth.lower = 0, against no bounds"
    remark = f"{summary['at_bounds']:,} cells at the bound"
    return [name, summary["method"], ours, free, ours / free, remark]


def coarsening_rows(folder: Path) -> Iterator[list[Any]]:
    """Against the exact totals, which the last run left in the folder."""
    exact = json.loads((folder / "out" / "summary.json").read_text())
    for groups in (2500, 1000):
        seconds, summary = timed(partial(run, folder, [f"solver.coarsen={groups}"]))
        worst_mean, worst_sd = totals_apart(summary, *regional_totals(exact))
        found = summary["coarsened"]
        yield [found["groups"], seconds, worst_mean, found["error"], f"{worst_sd:.2%}"]


def rows(week: Path, month: Path) -> Iterator[list[Any]]:
    yield fit_row(week)
    yield bounds_row(week)
    yield solve_row(month, "totals")
    yield solve_row(month, "map")


def report() -> None:
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        week = write_job(Path(scratch, "week"), sites=4, hours=168)
        month = write_job(Path(scratch, "month"), sites=4, hours=672)
        table(["Case", "Method", "distflex, s", "Peer, s", "Ratio", "Check"], rows(week, month))
        header = ["Groups", "Seconds", "Worst total, in sd", "Its estimate", "Worst sd"]
        table(header, coarsening_rows(month))

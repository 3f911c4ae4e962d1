"""[sites] runs that an earlier release began still resume, however the readers have changed.

The fixture is never written again. It was made from generated files, on two ranks, by the release
of checkpoint format 2: `mpiexec -n 2 python -m mpi_tests.test_released_sites FOLDER`.
Its towers/stale has that release's wrong error bars: on one rank it reached a cap of 2, saved after
its error bars as a slow run does, and was resumed without the cap.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import distflex
from mpi_tests.harness import ROOT, on_ranks, results
from tests import towers
from tests.dense import distance

RELEASED = ROOT / "tests/data/sites-format-2"
NETWORKS = ("towers", "boundary", "stilt", "hours-back")
STOPPED_AT = 3


def run(folder, directory, *overrides):
    """The iterations that were done, the variables and the summary."""
    seen = []
    distflex.run_job(
        Path(folder, "job.toml"),
        overrides=overrides,
        directory=Path(folder, directory),
        resume=True,
        callback=lambda progress: seen.append(progress.iteration),
    )
    return seen, *results(Path(folder, directory))


def all_cases():
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(RELEASED, "copy")
    MPI.COMM_WORLD.Barrier()
    return {network: run(Path("copy", network), "stopped") for network in NETWORKS}


@pytest.mark.parametrize("network", NETWORKS)
def test_a_released_run_resumes_to_the_released_answer(network):
    seen, found, _ = on_ranks(3, all_cases)[network]
    expected = np.load(RELEASED / network / "expected.npz")
    assert seen[0] == STOPPED_AT + 1
    assert distance(found["solution"], expected["solution"]) < 1e-6
    assert distance(found["sd"], expected["sd"]) < 1e-6


def write_regions(folder, border):
    lines = [f"{lat},{lon},{'west' if lon < border else 'east'}" for lat, lon in towers.CELLS]
    Path(folder, "regions.csv").write_text("\n".join(["lat,lon,region", *lines]))


def write_networks(folder):
    folder.mkdir()
    plain = towers.Towers(folder / "towers")
    write_regions(plain.folder, -1.2)
    errors = {"data.correlation.range_hours": 5, "background.sigma": 3, "sites.B.sigma": 1.5}
    plain.job(errors | {"output.regions": "regions.csv"})
    edged = towers.Towers(folder / "boundary")
    inflow, _ = towers.with_boundary(edged)
    for name, values in zip("AB", np.split(inflow + edged.b, 2), strict=True):
        towers.write_table(edged.folder / f"{name}.csv", edged.hours + 0.25, values)
    edged.job({"data.background": None, "background.boundary": "edges.nc", "sites.B.holdout": True})
    towers.stilt(folder / "stilt")
    towers.hours_back(folder / "hours-back")


if __name__ == "__main__":
    new = Path(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        write_networks(new)
    MPI.COMM_WORLD.Barrier()
    for network in NETWORKS:
        run(new / network, "stopped", f"solver.max_iterations={STOPPED_AT}")
        answer = run(new / network, "finished")[1]
        MPI.COMM_WORLD.Barrier()
        if MPI.COMM_WORLD.rank == 0:
            np.savez(new / network / "expected.npz", solution=answer["solution"], sd=answer["sd"])
            if network != "towers":
                shutil.rmtree(new / network / "finished")
    if MPI.COMM_WORLD.rank == 0:
        for summary in new.glob("*/*/summary.json"):
            summary.write_text(summary.read_text().replace(f"{summary.parents[1].resolve()}/", ""))
            summary.with_name(".lock").unlink()

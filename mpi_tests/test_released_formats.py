"""Checkpoints and results of every released format still open and resume.

The fixtures are never written again. For a new format, add a folder with
`mpiexec -n 2 python -m mpi_tests.test_released_formats tests/data/format-N`.
"""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from mpi4py import MPI

import distflex
from distflex._results.figure import draw
from mpi_tests.cases import write_job
from mpi_tests.harness import ROOT, on_ranks, results
from tests import dense
from tests.dense import distance

RELEASED = sorted(ROOT.glob("tests/data/format-*"))
JOBS = {
    "hybrid-lsqr": ["output.regions=regions.csv"],
    "cir-flsqr": ["smooth=false", "sparse.p=1", "solver.max_basis=5"],
    "lo-cir": ["sparse.groups=time"],
    "lo-cir-alone": ["smooth=false", "sparse.p=1"],
}


def run(folder, name, iterations, directory):
    overrides = [
        *JOBS[name],
        f"solver.method={name.removesuffix('-alone')}",
        "solver.stop_early=false",
    ]
    overrides.append(f"solver.max_iterations={iterations}")
    seen = []
    options = {
        "directory": directory,
        "resume": True,
        "callback": lambda p: seen.append(p.iteration),
    }
    distflex.run_job(folder / "job.toml", overrides=overrides, **options)
    return seen, results(directory)[0]


def resumed(folder):
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(folder, "copy")
    MPI.COMM_WORLD.Barrier()
    return {
        name: [run(Path("copy"), name, k, Path("copy", name)) for k in (8, 16)] for name in JOBS
    }


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: folder.name)
def test_a_released_run_is_left_alone_and_then_resumed(folder, name):
    (repeated, stored), (continued, result) = on_ranks(3, resumed, folder)[name]
    assert (repeated, continued) == ([], list(range(9, 17)))
    assert np.array_equal(result["lambda"][:8], stored["lambda"])
    expected = np.load(folder / "expected.npz")[name]
    if (folder.name, name) == ("format-1", "cir-flsqr"):
        expected = continued_cir(result)
    assert distance(result["solution"], expected) < 1e-8


def resumed_after_damage(folder):
    """The messages for a shard that has lost its end, and for one with a changed vector."""
    found = []
    for name in ("cut", "changed"):
        if MPI.COMM_WORLD.rank == 0:
            shard = shutil.copytree(folder, Path(name)) / "lo-cir/checkpoints/000001/shard-00001.h5"
            content = bytearray(shard.read_bytes())
            with h5py.File(shard) as file:
                content[max(d.id.get_offset() or 0 for d in file.values())] ^= name == "changed"
            shard.write_bytes(content[:-9] if name == "cut" else content)
        MPI.COMM_WORLD.Barrier()
        with pytest.raises(distflex.InputError) as caught:
            run(Path(name), "lo-cir", 16, Path(name, "lo-cir"))
        found.append(str(caught.value))
    return found


@pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: folder.name)
def test_damage_to_a_released_checkpoint_is_found(folder):
    assert all("shard-00001.h5" in text for text in on_ranks(3, resumed_after_damage, folder))


def begun_without_positions():
    """Format 1 overlooked two-dimensional positions, and so ran as if the matrix were bare."""
    A = np.random.default_rng(0).random((25, 2, 3, 4))
    b, bare = A.sum(axis=(1, 2, 3)), A.reshape(25, -1)
    if MPI.COMM_WORLD.rank == 0:
        y, x = np.indices((3, 4))
        places = {"lat": (("y", "x"), 40 + y + 0.1 * x), "lon": (("y", "x"), x - 0.1 * y)}
        xarray.DataArray(A, places, ("obs", "step", "y", "x"), "H").to_netcdf("curved.nc")
        np.savez("bare.npz", A=bare, b=b)
        Path("job.toml").write_text('data = {values = "bare.npz:b", sigma = 0.1}\nsmooth.sigma = 1')
    MPI.COMM_WORLD.Barrier()
    for keys in (
        ["model.matrix=bare.npz:A", "solver.max_iterations=3"],
        ["model.matrix=curved.nc", "model.observation_axis=obs"],
    ):
        keys.append("output.figure=false")
        distflex.run_job("job.toml", overrides=keys, directory="run", resume=True)
    return results("run")[0]["solution"], bare, b


def test_a_run_that_began_without_a_grid_resumes_without_one():
    solution, A, b = on_ranks(2, begun_without_positions)
    assert distance(solution, np.linalg.solve(A.T @ A + 0.01 * np.eye(24), A.T @ b)) < 1e-4


def continued_cir(result):
    """Format 1 began CIR's cycles from the wrong vector, so its expected answer is no reference.
    Dense code repeats the eight stored iterations, and then goes on as the paper does."""
    case = dense.Fluxes()
    A, b = case.A / case.sigma, case.b / case.sigma
    x = dense.krylov("cir-flsqr", A, b, 16, result["lambda"], result["tau"], cycle=5, plain=8)[-1]
    assert result["lambda"][-1] > 0
    assert np.linalg.norm(b - A @ x) == pytest.approx(1.01 * np.sqrt(len(b)))
    return x


@pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: folder.name)
def test_a_released_result_opens_and_is_drawn(folder, tmp_path):
    copy = shutil.copytree(folder / "lo-cir", tmp_path / "copy")
    with xarray.open_dataset(copy / "result.nc") as result:
        assert result.attrs["format_version"] == 1
        assert distance(result.solution.values, (result.smooth + result.sparse).values) < 1e-15
    assert draw(copy).stat().st_size > 10_000
    manifest = json.loads((copy / "checkpoints/000001/manifest.json").read_text())
    assert folder.name == f"format-{manifest['format_version']}"


if __name__ == "__main__":
    new = Path(sys.argv[1])
    if MPI.COMM_WORLD.rank == 0:
        write_job(new)
    MPI.COMM_WORLD.Barrier()
    expected = {}
    for job in JOBS:
        run(new, job, 8, new / job)
        expected[job] = run(new, job, 16, new / "scratch" / job)[1]["solution"]
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        np.savez(new / "expected.npz", **expected)
        shutil.rmtree(new / "scratch")
        for summary in new.glob("*/summary.json"):
            summary.write_text(summary.read_text().replace(f"{new.resolve()}/", ""))
            summary.with_name(".lock").unlink()

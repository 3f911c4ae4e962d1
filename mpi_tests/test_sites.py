"""Jobs from raw files and their error bars, on several ranks and across interruptions."""

import itertools
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import distflex
from distflex._operators.correlations import Kernel
from distflex._operators.zonal import ZonalFactor
from distflex._parallel.layout import Layout
from distflex._results.posterior import directions
from distflex._run.execute import teamwork
from mpi_tests.harness import on_ranks, results
from tests import dense, drawn
from tests import towers as t
from tests.dense import distance
from tests.solvers.test_bounded import constrained

WORLD = MPI.COMM_WORLD
KERNELS = [Kernel("exponential", 300.0), Kernel("matern", 500.0, 2.5), Kernel("spherical", 900.0)]
LAT, LON = np.array([40.0, 41, 45, 46]), np.linspace(170, 190, 11)
NUMBERS = np.random.default_rng(0).permutation(44)[:37]
BLOCK = np.random.default_rng(1).standard_normal((37, 3))


def on_some(ranks, work):
    comm = WORLD.Split(WORLD.rank < ranks)
    found = work(comm) if WORLD.rank < ranks else None
    comm.Free()
    return WORLD.bcast(found)


def job(path, ranks, name, *overrides):
    options = {"overrides": overrides, "directory": name, "resume": True}
    on_some(ranks, lambda comm: distflex.run_job(path, comm=comm, **options).status)
    return results(name)


def prepare():
    towers = t.Towers("towers", count=3)
    keys = {"background.sigma": 9, "data.correlation.range_hours": 30, "sites.A.sigma": 3}
    few = towers.job(keys)
    return t.stilt("stilt"), t.hours_back("back"), few, t.Towers("more").job()


def zonal_products():
    with teamwork(WORLD) as team:
        layout = Layout(team, (1, 37), 1, np.array([0, 0, 20, 21, 21, 37]))
        mine = BLOCK[layout.start : layout.stop]
        found = [ZonalFactor(layout, LAT, LON, NUMBERS, kernel).product(mine) for kernel in KERNELS]
        return [np.vstack(team.fold([part], list.__add__)) for part in found]


def from_files():
    """Five ranks are more than the sites, the files or the lattice's rows."""
    stilt, back, few, more = WORLD.bcast(prepare() if WORLD.rank == 0 else None)
    found = {
        name: (job(case[0], 5, name + ".out"), case[1])
        for name, case in (("stilt", stilt), ("back", back))
    }
    found["few"] = [job(few, ranks, f"few{ranks}") for ranks in (1, 5)]
    job(stilt[0], 2, "resumed", "solver.max_iterations=3")
    found["resumed"] = job(stilt[0], 3, "resumed"), stilt[1]
    found["read back"] = on_some(
        2,
        lambda comm: distflex.run_job(
            stilt[0], comm=comm, directory="resumed", resume=True
        ).solution.norm(),
    )
    found["sparse"] = job(
        more, 3, "sparse", "smooth=false", "sparse.lambda=3e8", "solver.tolerance=1e-8"
    )
    found["zonal"] = zonal_products()
    return found


@pytest.mark.parametrize("name", ["stilt", "back", "resumed"])
def test_resolved_footprints_match_a_dense_solve(name):
    (result, _), (mean, covariance) = on_ranks(5, from_files)[name]
    assert distance(result["solution"].ravel(), mean) < 1e-5
    assert distance(result["sd"].ravel() ** 2, covariance.diagonal()) < 1e-6


def test_a_finished_result_is_read_back():
    found = on_ranks(5, from_files)
    assert found["read back"] == pytest.approx(np.linalg.norm(found["resumed"][1][0]), rel=1e-5)


def test_offsets_and_correlations_cross_the_ranks():
    (expected, first), (result, summary) = on_ranks(5, from_files)["few"]
    assert all(distance(result[k], expected[k]) < 1e-8 for k in ("solution", "sd", "fitted"))
    assert summary["background"]["B"] == pytest.approx(first["background"]["B"])


def test_sites_with_a_sparse_part_give_the_lasso(tmp_path):
    towers, (result, _) = t.Towers(tmp_path), on_ranks(5, from_files)["sparse"]
    expected = 1e-9 * dense.lasso(1e-9 * towers.A / 2, towers.b / 2, 0.3)
    assert distance(result["solution"].ravel(), expected) < 1e-4


@pytest.mark.parametrize("number", range(3))
def test_transforms_along_rows_give_the_dense_correlation(number):
    kernel, cells = KERNELS[number], np.array([*itertools.product(LAT, LON)])[NUMBERS]
    C = dense.in_space(cells, kernel.name, kernel.range, nu=kernel.nu)
    assert distance(on_ranks(5, from_files)["zonal"][number], C @ BLOCK) < 1e-12


PHASES = {
    "fit": {"fit.parameters": ["data.sigma", "smooth.space.range_km"], "data.sigma": 1.0},
    "estimated map": {},
    "totals": {"output.sd": False, "output.regions": ["east", *map(str, range(24))]},
    "bounds": {"smooth.lower": 0.0, "smooth.upper": 2.0},
}


LOADING = 10  # chances to stop before a checkpoint has been read


def in_pieces(name, keys):
    """Stop at every so many chances to, and resume on another number of ranks, until the end."""
    patience = {"fit": 40, "bounds": 100, "totals": 3}.get(name, 22)
    for start in range(60):
        calls = itertools.count(-LOADING)
        with mock.patch("distflex._run.signals.received", lambda c=calls: next(c) > 2 * patience):
            options = {"directory": Path(name).absolute(), "resume": True}
            found = on_some(1 + start % 2, lambda comm, o=options: drawn.run(keys, comm, **o))
        if found[1]["status"] != "interrupted":
            return found, start
    raise AssertionError(f"{name} makes no progress")


def interrupted():
    directions.block_width, found = lambda _: 4, {}
    for name, changes in PHASES.items():
        keys = drawn.Drawn(40, 5).keys() | changes
        room = (lambda *_: 24) if name == "estimated map" else directions.capacity
        with mock.patch.object(directions, "capacity", room):
            found[name] = (
                on_some(1, lambda comm, k=keys: drawn.run(k, comm)),
                *in_pieces(name, keys),
            )
    return found


@pytest.mark.parametrize("name", PHASES)
def test_a_long_phase_survives_interruptions(name):
    (expected, first), (fields, summary), stops = on_ranks(2, interrupted)[name]
    assert stops >= 1
    assert np.array_equal(fields["background"], expected["background"])
    for key in expected.keys() - {"fitted_prior", "background"}:
        assert distance(fields[key], expected[key]) < 1e-4, key
    assert summary["totals"]["east"] == pytest.approx(first["totals"]["east"], rel=1e-3)
    for key, fit in first.get("fit", {}).items():
        assert summary["fit"][key] == pytest.approx(fit, rel=1e-4)


def test_bounds_hold_with_correlated_errors_and_offsets():
    case, (fields, _) = drawn.Drawn(40, 5), on_ranks(2, interrupted)["bounds"][1]
    Q, R = case.covariances()
    root = np.linalg.inv(np.linalg.cholesky(R))
    assert (
        distance(fields["solution"], constrained(root @ case.A, root @ case.b, Q, 0.0, 0, 2)) < 2e-5
    )

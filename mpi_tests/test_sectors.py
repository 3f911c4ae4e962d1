"""Sectors on ranks whose shares are uneven or empty."""

import numpy as np
import pytest
from mpi4py import MPI

from distflex import solve
from distflex._operators.correlations import Kernel, unit_vectors
from distflex._operators.covariance import CovarianceTerm
from distflex._operators.factor import Factor
from distflex._operators.full_correlation import FullCorrelation
from distflex._operators.space_factor import SpaceFactor, parted_by_region
from distflex._operators.zonal import ZonalFactor, ZonalFactorByRegion
from distflex._parallel.layout import Layout
from distflex._parallel.random import noise
from distflex._run.execute import teamwork
from mpi_tests.harness import on_ranks
from tests import dense
from tests.sectors import STEP_HOURS, Sectors, assert_matches, prior_covariance, written

RANKS = 4
# Three cells leave a rank without any.
JOBS = {20: 3, 21: 3, 22: 9, 23: 9, 24: 17}

LAT = 50.0 + np.arange(5)
LON = 2.0 * np.arange(6)
CELLS = np.array([(lat, lon) for lat in LAT for lon in LON])
STEPS = 7
# The first region lies on one rank, and the others on several.
REGIONS = np.array([0, 0, 0, *(1 + np.arange(27) % 2)])
SD = np.linspace(1, 2, len(CELLS))
SPACE = {"kernel": "exponential", "range_km": 300.0, "regions": REGIONS}
TIME = {"kernel": "exponential", "range_days": 1.0}
TERMS = {
    "stored": {"sigma": SD, "space": SPACE, "time": TIME},
    "zonal": {"sigma": SD, "space": SPACE, "time": TIME},
    "constant": {
        "sigma": SD,
        "space": {"kernel": "constant", "regions": REGIONS},
        "time": {"kernel": "constant", "same_hour": True},
    },
}


def terms_on(team):
    """The products of each kind of term with one vector, a draw, and the noise behind it."""
    bounds = [0, 4, 4, 23, 30] if team.size == RANKS else [0, 30]
    layout = Layout(team, (STEPS, len(CELLS)), 1, np.array(bounds))
    own = slice(layout.start, layout.stop)
    kernel = Kernel("exponential", 300.0)
    time = Factor(Kernel("exponential", 24.0).in_time(STEPS, STEP_HOURS))
    hours = Kernel("constant", same_hour=True).time_groups(STEPS, STEP_HOURS)
    points = parted_by_region(unit_vectors(*CELLS.T), REGIONS)
    zonal = ZonalFactor(layout, LAT, LON, np.arange(len(CELLS)), kernel)
    correlations = {
        "stored": (SpaceFactor(layout, points, kernel), time),
        "zonal": (ZonalFactorByRegion(zonal, REGIONS[own], 3), time),
        "constant": (FullCorrelation(REGIONS[own], team), FullCorrelation(hours)),
    }
    white = noise(layout, seed=7)
    found = {}
    for name, pair in correlations.items():
        term = CovarianceTerm(layout, SD[own], *pair)
        vectors = (white, term(white), term.draw(seed=7))
        found[name] = [layout.gather(vector).ravel() for vector in vectors]
    return found


def everything():
    found = {}
    for seed, cells in JOBS.items():
        # Each run begins on one rank, and is resumed on all.
        case = Sectors(seed, cells)
        if MPI.COMM_WORLD.rank == 0:
            solve(**case.arguments(directory=f"{seed}", max_iterations=2, comm=MPI.COMM_SELF))
        MPI.COMM_WORLD.Barrier()
        solve(**case.arguments(directory=f"{seed}", resume=True, max_iterations=200))
        found[seed] = written(f"{seed}")
    for name, comm in (("together", MPI.COMM_WORLD), ("alone", MPI.COMM_SELF)):
        with teamwork(comm) as team:
            found[name] = terms_on(team)
    return found


@pytest.mark.parametrize("seed", JOBS)
def test_random_sectors_match_a_dense_solve(seed):
    case = Sectors(seed, JOBS[seed])
    assert_matches(case, *on_ranks(RANKS, everything)[seed], case.posterior())


@pytest.mark.parametrize("name", TERMS)
def test_regions_part_each_kind_of_correlation(name):
    white, product, _ = on_ranks(RANKS, everything)["together"][name]
    assert dense.distance(product, prior_covariance(TERMS[name], CELLS, STEPS) @ white) < 1e-12


@pytest.mark.parametrize("name", TERMS)
def test_a_draw_is_the_root_of_the_covariance_times_white_noise(name):
    found = on_ranks(RANKS, everything)
    white, _, draw = found["together"][name]
    correlation = prior_covariance(TERMS[name] | {"sigma": 1.0}, CELLS, STEPS)
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    assert dense.distance(draw, np.tile(SD, STEPS) * (root @ white)) < 1e-3
    assert dense.distance(draw, found["alone"][name][2]) < 1e-12

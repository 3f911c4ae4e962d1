"""The space covariance on ranks that form bands."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI

from distflex._operators.correlations import Kernel, unit_vectors
from distflex._operators.space_factor import SpaceFactor, band_workers, shares_sent
from distflex._parallel.layout import Layout
from distflex._run.execute import teamwork
from mpi_tests.harness import on_ranks
from tests import dense

CELLS = np.mgrid[40:50:0.5, 0:5:0.5].reshape(2, -1).T
BOUNDS = np.array([0, 0, 0, 45, 70, 70, 150, 200])
CASES = list(itertools.product((1, 2, 3, 7), (1, 9), (80.0, 900.0)))


def field(steps):
    return np.random.default_rng(0).standard_normal((steps, len(CELLS)))


def products():
    found = {}
    with teamwork(MPI.COMM_WORLD) as team:
        for workers, steps, reach in CASES:
            layout = Layout(team, (steps, len(CELLS)), 1, BOUNDS)
            factor = SpaceFactor(
                layout, unit_vectors(*CELLS.T), Kernel("spherical", reach), workers
            )
            team.traffic.clear()
            share = factor.product(field(steps)[layout.slab].T.copy()).T
            sent = team.sum([team.traffic["bytes"]])[0]
            found[workers, steps, reach] = layout.gather(share), sent
    return found


@pytest.mark.parametrize("case", CASES, ids=str)
def test_any_band_gives_the_dense_product(case):
    _, steps, reach = case
    expected = field(steps) @ dense.in_space(CELLS, kernel="spherical", range_km=reach)
    assert dense.distance(on_ranks(7, products)[case][0], expected) < 1e-11


def test_a_band_sends_less_when_the_halo_is_wide():
    sent = {workers: on_ranks(7, products)[workers, 9, 900.0][1] for workers in (1, 7)}
    assert sent[7] <= 2 * field(9).nbytes < sent[1]


def test_bands_form_only_on_many_ranks_and_keep_the_traffic_to_a_few_shares():
    points = unit_vectors(*np.mgrid[-30:30:0.5, 0:180:0.5].reshape(2, -1))
    kernel = Kernel("spherical", 555.0)
    assert band_workers(points, kernel, 3000, 8) == band_workers(points, kernel, 1, 1024) == 1
    assert shares_sent(points, kernel, 1024, 1) > 20
    assert shares_sent(points, kernel, 1024, band_workers(points, kernel, 3000, 1024)) < 3

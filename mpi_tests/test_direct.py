"""The direct method and solver.coarsen on several ranks, stopped and resumed in every phase."""

import itertools
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI

from distflex._operators.correlations import Kernel
from distflex._operators.zonal import ZonalFactor
from distflex._parallel.layout import Layout
from distflex._parallel.triangle import Triangle
from distflex._results.screen import Screen
from distflex._run.execute import teamwork
from mpi_tests.harness import on_ranks
from mpi_tests.test_sites import on_some
from tests import dense, direct_cases, drawn

WORLD = MPI.COMM_WORLD


def in_pieces(keys, directory):
    """Stop at the first chance in each phase, and resume on another number of ranks."""
    phases = set()
    for start in itertools.count():
        new = []

        def phase(screen, text, new=new):
            name = text.partition(":")[0]
            if name not in phases and not name.startswith(("reading", "sampling")):
                new.append(name)

        with (
            mock.patch.object(Screen, "phase", phase),
            mock.patch("distflex._run.signals.received", lambda new=new: bool(new)),
        ):
            run = partial(drawn.run, keys, directory=directory, resume=True)
            fields, summary = on_some(3 - start % 3, run)
        phases.update(WORLD.bcast(new))
        if summary["status"] != "interrupted":
            return fields, summary, phases


def run_cases():
    phases = set()
    for case in direct_cases.CASES:
        # Every rank writes the case for its check, and all read the first rank's files.
        keys, check = case(Path(f"{case.__name__} {WORLD.rank}").absolute())
        with direct_cases.small_pieces():
            *found, met = in_pieces(WORLD.bcast(keys), Path(case.__name__).absolute())
        check(*found)
        phases |= met

    with teamwork(WORLD) as team:
        # Panels of two columns leave a rank with none.
        matrix = np.cov(np.random.default_rng(0).random((7, 20)))
        with mock.patch("distflex._parallel.triangle._PANEL_WIDTH", 2):
            triangle = Triangle(team, 7)
        triangle.add(lambda block: matrix @ block)
        triangle.isolate(np.ones(7, bool))
        for step in range(triangle.panels):
            triangle.factorise_step(step)
        assert dense.distance(triangle.inverse_times(matrix), np.eye(7)) < 1e-12

        # Single precision, on a lattice with holes and with a rank that has no cell.
        numbers = np.flatnonzero(np.arange(200) % 7)
        lat = 20.0 + np.arange(40)
        lon = 0.5 * np.arange(5)
        layout = Layout(team, (1, len(numbers)), 1, np.array([0, 100, 100, len(numbers)]))
        factor = ZonalFactor(layout, lat, lon, numbers, Kernel("exponential", 60.0))
        cells = np.column_stack([lat[numbers // 5], lon[numbers % 5]])
        block = np.random.default_rng(0).random((len(numbers), 70)).astype(np.float32)
        expected = dense.in_space(cells, "exponential", 60) @ block
        own = slice(layout.start, layout.stop)
        assert np.allclose(factor.product(block[own]), expected[own], rtol=1e-5)
    return phases


def test_every_phase_resumes_on_any_ranks_to_the_dense_answer():
    assert on_ranks(3, run_cases) >= {
        "fit",
        "compressing the observations",
        "covariance of the data",
        "factorising",
        "map of the sd",
        "error bars",
        "error of the coarsening",
    }

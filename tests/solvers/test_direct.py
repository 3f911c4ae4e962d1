"""The direct method and solver.coarsen on one rank, and the choice of a route."""

import tomllib
from unittest import mock

import numpy as np
import pytest

from distflex import InputError
from distflex._grid.quadtree import quadtree
from distflex._run import route
from distflex._solvers.direct import active_set, gram
from tests import dense, direct_cases, towers
from tests.dense import distance
from tests.direct_cases import DIRECT, small_pieces
from tests.drawn import Drawn, run


@pytest.mark.parametrize("case", direct_cases.CASES)
def test_the_answer_is_the_dense_one(case, tmp_path):
    keys, check = case(tmp_path)
    with small_pieces():
        fields, summary = run(keys)
    assert summary["method"] == "direct" and summary["status"] == "converged"
    check(fields, summary)


def test_coarse_footprints_may_be_iterated_on(tmp_path):
    keys, check = direct_cases.coarsened_towers(tmp_path)
    check(*run(keys | {"solver.method": "hybrid-lsqr", "solver.tolerance": 1e-9}))


@pytest.mark.parametrize(("sigma", "is_single"), [(1e-9, True), (1e-13, False)])
def test_single_precision_is_used_only_where_it_does_no_harm(monkeypatch, sigma, is_single):
    """On a lattice, in SI units, with footprints that each see one step."""
    monkeypatch.setattr(gram, "_LEAST_WORK_FOR_SINGLE", 0)
    monkeypatch.setattr("distflex._problem.correlations._TRANSFORM_BYTES", 0)
    rng = np.random.default_rng(0)
    cells = np.mgrid[:40, :9].reshape(2, -1).T * [1.0, 0.5] + [20, 0]
    A = (rng.random((30, 2, 360)) ** 8 * np.eye(2)[np.arange(30) % 2, :, None]).reshape(30, -1)
    Q = 1e-18 * np.kron(np.exp(-1 + np.eye(2)), dense.in_space(cells, "exponential", 60))
    b = 1e-8 * rng.standard_normal(30)
    keys = {"model.matrix": A, "grid.cells": cells, "data.values": b, "data.sigma": sigma}
    keys |= {"smooth.sigma": 1e-9, "smooth.space": {"kernel": "exponential", "range_km": 60}}
    keys |= {"grid.step_hours": 1.0, "smooth.time": {"kernel": "exponential", "range_hours": 1}}
    with mock.patch.object(gram.Gram, "form", autospec=True, side_effect=gram.Gram.form) as form:
        fields, _ = run(keys | DIRECT | {"output.sd": True})
    assert form.call_args.args[0].progress.is_single == is_single
    mean, covariance = dense.posterior(A, b, sigma, Q)
    assert distance(fields["solution"], mean) < 1e-9
    assert np.abs(fields["sd"] ** 2 / covariance.diagonal() - 1).max() < 1e-6


def test_an_active_set_that_makes_no_progress_gives_way(monkeypatch, tmp_path):
    monkeypatch.setattr(active_set, "_MOST_INNER_STEPS", 0)
    keys, _ = direct_cases.bounded_sectors(tmp_path)
    fields, summary = run(keys)
    expected = run(keys | {"solver.method": None})[0]["solution"]
    assert summary["status"] == "converged" and distance(fields["solution"], expected) < 1e-9


@pytest.mark.parametrize("method", ["direct", "hybrid-lsqr"])
def test_a_range_that_runs_away_is_stopped_with_a_warning(method):
    case = Drawn(40)
    case.b = case.A @ np.full(36, 5.0) + 0.01 * np.random.default_rng(0).standard_normal(40)
    keys = {"data.sigma": 0.01, "background.sigma": None, "background.per": None}
    keys |= {"fit.parameters": ["smooth.sigma", "smooth.space.range_km"], "solver.method": method}
    summary = run(case.keys() | keys | {"smooth.space.range_km": 50.0})[1]
    assert summary["fit"]["smooth.space.range_km"]["value"] == pytest.approx(394, rel=0.01)
    assert any("smooth.space.range_km ran away" in text for text in summary["warnings"])
    assert not any("did not settle" in text for text in summary["notes"])


def test_a_job_iterates_if_it_is_small_or_asks_to(monkeypatch, tmp_path):
    keys = Drawn(30).keys()

    def method(changes=None, **options):
        return run(keys | (changes or {}), **options)[1]["method"]

    assert method(directory=tmp_path / "iterated") == "hybrid-lsqr"
    monkeypatch.setattr(route, "_is_clearly_faster", lambda found: True)
    assert method(directory=tmp_path / "direct") == "direct"
    assert method({"solver.max_iterations": 99}) == "hybrid-lsqr"
    assert method({"solver.method": "hybrid-lsqr"}) == "hybrid-lsqr"
    assert method(callback=lambda space, inputs: False) == "hybrid-lsqr"
    assert method({"background.sigma": 1e8}) == "hybrid-lsqr"  # Its factor would be all rounding.
    # A resumed run keeps its route.
    changes = {"output.sd": False}
    assert method(changes, directory=tmp_path / "iterated", resume=True) == "hybrid-lsqr"
    changes["solver.max_iterations"] = 99
    assert method(changes, directory=tmp_path / "direct", resume=True) == "direct"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"smooth.alpha": "gcv"}, "needs a smooth prior of a stated size"),
        ({"background.sigma": 1e12}, "cannot factorise"),
        ({"solver.coarsen": 9}, r"belongs with \[sites\]"),
    ],
)
def test_what_the_direct_method_cannot_do_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        run(Drawn(30).keys() | DIRECT | changes)


def test_groups_are_rectangles_and_smallest_where_cells_matter():
    north, east = np.mgrid[:37, :50]
    labels = quadtree(np.exp(-np.hypot(north - 9, east - 31) / 3), 100)
    assert 100 <= labels.max() + 1 <= 102
    for group in range(labels.max() + 1):
        rows, columns = np.nonzero(labels == group)
        assert len(rows) == (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
    sizes = np.bincount(labels.ravel())[labels]
    assert sizes[9, 31] == 1 and sizes[36, 0] > 100


@pytest.mark.parametrize("write", [towers.stilt, towers.hours_back])
def test_a_group_for_each_cell_changes_nothing(write, tmp_path):
    job, (mean, covariance) = write(tmp_path)
    keys = {"inputs.directory": str(tmp_path), "solver.coarsen": 99, "output.sd": True}
    fields, summary = run(tomllib.loads(job.read_text()) | keys | DIRECT)
    assert summary["coarsened"] == {"groups": 20, "error": pytest.approx(0, abs=1e-4)}
    assert distance(fields["solution"], mean) < 1e-5
    assert distance(fields["sd"] ** 2, covariance.diagonal()) < 1e-5


def test_footprints_that_do_not_fit_in_memory_are_refused_with_the_key(monkeypatch, tmp_path):
    monkeypatch.setattr("distflex._problem.sites.available_per_rank", lambda team: 5000.0)
    keys = towers.JOB | towers.Towers(tmp_path).keys | {"inputs.directory": str(tmp_path)}
    with pytest.raises(InputError, match=r"do not fit in memory.*solver\.coarsen = "):
        run(keys)


def test_the_error_of_coarsening_is_estimated_from_the_exact_footprints(tmp_path):
    case = towers.Towers(tmp_path)  # The sample holds all of its 48 observations.
    keys = towers.JOB | case.keys | {"inputs.directory": str(tmp_path), "solver.coarsen": 4}
    summary = run(keys)[1]
    missed = (case.A - direct_cases.coarse_form(case.A, case.prior.ravel(), 4)) / 2
    E = missed @ towers.covariance(case.prior) @ missed.T
    assert summary["coarsened"]["error"] ** 2 == pytest.approx(np.sum(E**2) / E.trace(), rel=1e-4)
    assert any("Raise solver.coarsen" in text for text in summary["warnings"])

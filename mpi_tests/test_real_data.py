"""The shipped jobs on real data, against exact answers from dense solves."""

import numpy as np
import pytest
from scipy import sparse

from distflex import solve
from mpi_tests.harness import ROOT, command, results, sets
from tests.dense import distance

TOTALS = {
    "east": (-0.642963, 0.235034, 0.424817),
    "north": (-0.715906, 0.149563, 0.294354),
    "south": (0.243598, 0.307142, 0.413728),
    "west": (0.107113, 0.252821, 0.481562),
}


def run(data, name, directory, *overrides):
    flags = sets(f"inputs.directory={data / name}", *overrides)
    command(2, ROOT / "jobs" / f"{name}.toml", "--output", directory, *flags)
    return results(directory)


def test_oco2_gives_the_exact_posterior_and_totals(data, tmp_path):
    result, summary = run(data, "oco2", tmp_path)
    found = (np.linalg.norm(result["solution"]), summary["chi2"], summary["error"])
    assert found == pytest.approx((1232.7121, 0.921269, 0.959523), rel=1e-5)
    assert summary["peak_memory_mb"] < 600
    for name, expected in TOTALS.items():
        assert tuple(summary["totals"][name].values()) == pytest.approx(
            expected, abs=0.01 * expected[1]
        )


@pytest.mark.parametrize("method", ["hybrid-sd", "cir-flsqr"])
def test_oco2_is_fitted_with_time_groups(data, tmp_path, method):
    overrides = [f"solver.method={method}", "sparse.groups=time", "output.regions=false"]
    overrides += [
        "solver.max_iterations=40",
        "output.figure=false",
        "output.checkpoint_every=false",
    ]
    result, summary = run(
        data, "oco2", tmp_path, *overrides, *["smooth=false"] * (method == "cir-flsqr")
    )
    chi2 = np.mean((result["observed"] - result["fitted"]) ** 2) / summary["sigma"] ** 2
    assert chi2 == pytest.approx(summary["chi2"]) and chi2 == pytest.approx(1.01**2, rel=0.01)


def test_tacolneston_gives_the_exact_posterior(data, tmp_path):
    result, _ = run(data, "tacolneston", tmp_path)
    assert np.linalg.norm(result["solution"]) == pytest.approx(544.9075, rel=1e-6)
    misfits = [
        np.sqrt(np.mean((result["observed"] - result[name]) ** 2))
        for name in ("fitted_prior", "fitted")
    ]
    assert misfits == pytest.approx([16.858, 9.801], abs=1e-3)


def assert_reaches(history, status, goal, products):
    assert history["products"][np.argmax(history["error"] <= goal)] <= products
    assert history["error"][-1] <= goal
    assert status == "converged" and len(history["error"]) <= 500


def test_lo_cir_on_stars_needs_few_products(data, tmp_path):
    keys = {"model.psf": "psf", "data.values": "b", "data.sigma": "sigma", "output.truth": "x_true"}
    lines = [f"{key} = '{data}/sparse/stars.npz:{name}'" for key, name in keys.items()]
    (tmp_path / "stars.toml").write_text("\n".join([*lines, "model.boundary = 'zero'", "[sparse]"]))
    command(2, "stars.toml", cwd=tmp_path)
    result, summary = results(tmp_path / "stars")
    assert_reaches(result, summary["status"], 0.15, 330)


def test_lo_cir_on_ct_needs_few_products_and_stops_near_its_limit(data):
    ct, A = np.load(data / "sparse" / "ct.npz"), sparse.load_npz(data / "sparse" / "ct_matrix.npz")
    given = {"sigma": float(ct["sigma"]), "truth": ct["x_true"], "grid": {"shape": (128, 128)}}
    given["sparse"] = {"wavelet": {"name": "haar", "levels": 4}}
    result = solve(A, ct["b"], **given)
    assert_reaches(result.history, result.status, 0.12, 140)
    limit = solve(A, ct["b"], **given, max_iterations=600, solver={"stop_early": False})
    assert distance(result.solution, ct["x_true"]) <= 1.1 * limit.summary["error"]

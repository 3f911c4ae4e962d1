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


def from_raw_files(data, job, folder, ranks, directory, *overrides):
    flags = sets(f"inputs.directory={data / folder}", "output.figure=false", *overrides)
    command(ranks, ROOT / "jobs" / f"{job}.toml", "--output", directory, *flags)
    result, summary = results(directory)
    misfits = [result["observed"] - result[name] for name in ("fitted_prior", "fitted")]
    return result, summary, np.sqrt(np.mean(np.square(misfits), axis=1))


@pytest.mark.parametrize("ranks", [1, 3, 7])
def test_europe_from_raw_files_gives_the_exact_posterior(data, tmp_path, ranks):
    result, summary, misfits = from_raw_files(data, "europe", "europe", ranks, tmp_path)
    sizes = [np.linalg.norm(result["solution"] - k * result["prior"]) for k in (0, 1)]
    offsets = [value for offset in summary["background"].values() for value in offset.values()]
    assert [*sizes, *offsets, *misfits, summary["dofs"]] == pytest.approx(
        [4.348937e-6, 6.937742e-7, -120.135, 5.369, -101.156, 10.369, 131.911, 5.647, 4.5162],
        rel=1e-3,
    )
    for start, expected in {
        "UNITED KINGDOM": (1.5655, 0.6197, 2.0042, 1.1238),
        "IRELAND": (0.5746, 0.2278, 0.6729, 0.4864),
        "FRANCE": (3.1483, 1.6108, 3.6007, 1.7614),
    }.items():
        (total,) = (total for name, total in summary["totals"].items() if name.startswith(start))
        assert list(total.values())[3:] == pytest.approx(expected, rel=1e-3)
    assert summary["peak_memory_mb"] < 1000


RAW = {
    "solver.max_iterations=3000": (8.24952e-7, 7.3954, 0.63664, 0.18578, 14.759),
    "data.correlation.range_hours=6": (1.052818e-6, 9.7300, 0.99824, 0.18820, 18.045),
    "smooth.lower=0": (7.01444e-7, 8.2482, 0.76811),
}


@pytest.mark.parametrize(("change", "ranks"), [*zip(RAW, (7, 3, 2), strict=True)])
def test_tacolneston_from_its_raw_record(data, tmp_path, change, ranks):
    result, summary, misfits = from_raw_files(
        data, "tacolneston-raw", "tacolneston", ranks, tmp_path, change
    )
    x, total = result["solution"], summary["totals"]["all"]
    found = (np.linalg.norm(x), misfits[1], total["total"], total["total_sd"], summary["dofs"])
    assert found[: len(RAW[change])] == pytest.approx(RAW[change], rel=1e-3)
    assert total["prior_total"] == pytest.approx(0.91640, rel=1e-3)
    if "lower" in change:
        assert (np.sum(x == 0), np.sum(x < 0)) == (32, 0)

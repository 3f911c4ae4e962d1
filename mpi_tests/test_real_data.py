"""The shipped jobs on real data, against the dense solves of scripts/exact-answers."""

import json

import numpy as np
import pytest
from scipy import sparse

from distflex import solve
from mpi_tests.harness import ROOT, command, results, sets
from tests.dense import distance

EXACT = json.loads((ROOT / "tests/data/exact_answers.json").read_text())


def run(data, name, directory, *overrides):
    flags = sets(f"inputs.directory={data / name}", *overrides)
    command(2, ROOT / "jobs" / f"{name}.toml", "--output", directory, *flags)
    return results(directory)


def test_oco2_gives_the_exact_posterior_and_totals(data, tmp_path):
    result, summary = run(data, "oco2", tmp_path)
    exact = EXACT["oco2"]
    assert np.linalg.norm(result["solution"]) == pytest.approx(exact["norm"], rel=1e-5)
    for key in ("chi2", "error"):
        assert summary[key] == pytest.approx(exact[key], rel=1e-5)
    assert summary["peak_memory_mb"] < 600
    for name, mean in exact["means"].items():
        found = [summary["totals"][name][key] for key in ("mean", "sd", "prior_sd")]
        expected = [mean["value"], mean["sd"], mean["prior_sd"]]
        assert found == pytest.approx(expected, abs=0.01 * mean["sd"])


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
    assert np.linalg.norm(result["solution"]) == pytest.approx(
        EXACT["tacolneston"]["norm"], rel=1e-6
    )
    misfits = [
        np.sqrt(np.mean((result["observed"] - result[name]) ** 2))
        for name in ("fitted_prior", "fitted")
    ]
    assert misfits == pytest.approx(EXACT["tacolneston"]["misfits"], abs=1e-3)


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
    exact = EXACT["europe"]
    assert sizes == pytest.approx([exact["norm"], exact["change"]], rel=1e-3)
    assert offsets == pytest.approx(exact["offsets"], rel=1e-3)
    assert misfits == pytest.approx(exact["misfits"], rel=1e-3)
    assert summary["dofs"] == pytest.approx(exact["dofs"], rel=1e-3)
    keys = ("total", "total_sd", "prior_total", "prior_total_sd")
    for country, total in exact["totals"].items():
        found = [summary["totals"][country][key] for key in keys]
        assert found == pytest.approx(list(total.values()), rel=1e-3)
    assert summary["peak_memory_mb"] < 1000


@pytest.mark.parametrize(
    ("case", "change", "ranks"),
    [
        ("plain", "solver.max_iterations=3000", 7),
        ("correlated", "data.correlation.range_hours=6", 3),
        ("nonnegative", "smooth.lower=0", 2),
    ],
)
def test_tacolneston_from_its_raw_record(data, tmp_path, case, change, ranks):
    result, summary, misfits = from_raw_files(
        data, "tacolneston-raw", "tacolneston", ranks, tmp_path, change
    )
    x = result["solution"]
    found = summary["totals"]["all"] | {
        "norm": np.linalg.norm(x),
        "misfit": misfits[1],
        "dofs": summary.get("dofs"),
        "zeros": np.sum(x == 0),
    }
    exact = EXACT["tacolneston-raw"][case]
    assert {key: found[key] for key in exact} == pytest.approx(exact, rel=1e-3)
    if case == "nonnegative":
        assert x.min() == 0

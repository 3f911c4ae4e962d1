"""Each rule against a brute-force scan of its dense formula, and the stopping rules."""

import numpy as np
import pytest
import pywt

from distflex import run_job, solve
from tests import dense
from tests.dense import distance

SCAN = np.geomspace(1e-6, 1e9, 3001)
STEP = SCAN[1] / SCAN[0]


def projected(name, rule, k=12, **solver):
    """Run a rule. Then rebuild the last iteration's problem densely, from the iterates."""
    A, b, truth, sigma = dense.sparse_problem(
        70, 70, seed=5, noise=0.05, decay=0 if "gmres" in name else 2
    )
    A, b = A / sigma, b / sigma
    flexible = name not in ("hybrid-lsqr", "hybrid-lsmr", "hybrid-gmres")
    table = {"sparse": {"lambda": rule, "tau": 1e-2}} if flexible else {"smooth": {"alpha": rule}}
    solver |= {"stop_early": False}
    result = solve(
        A, b, sigma=1, truth=truth, method=name, max_iterations=k, solver=solver, **table
    )
    chosen, parts = result.history["lambda" if flexible else "alpha"], {}
    dense.krylov(name, A, b, k, chosen, 1e-2, bases=parts)

    def at(lam):
        K, L = parts["K"], parts["L"]
        inverse = np.linalg.solve(K.T @ K + lam * L.T @ L, K.T)
        y = inverse @ parts["d"]
        x = parts["Z"] @ y
        fit, trace = np.sum((K @ y - parts["d"]) ** 2), np.trace(inverse @ K)
        if "lsmr" in name and rule == "upre":
            fit /= np.linalg.norm(A, 2) ** 2  # The paper's (3.12), in the units where ‖A‖ = 1.
        return fit, trace, np.linalg.norm(b - A @ x), np.linalg.norm(x - truth)

    return chosen, at


METHODS = ["hybrid-lsqr", "hybrid-lsmr", "hybrid-gmres", "hybrid-flsqr", "flsqr-r", "irw-flsqr"]
SCORES = {
    "discrepancy": lambda fit, trace, misfit, error: abs(misfit - 1.01 * np.sqrt(70)),
    "gcv": lambda fit, trace, misfit, error: fit / (25 - trace) ** 2,
    "wgcv": lambda fit, trace, misfit, error: fit / (25 - 0.7 * trace) ** 2,
    "upre": lambda fit, trace, misfit, error: fit + 2 * trace,
    "optimal": lambda fit, trace, misfit, error: error,
}


@pytest.mark.parametrize("rule", SCORES)
@pytest.mark.parametrize("name", METHODS)
def test_a_rule_picks_what_a_scan_picks(name, rule):
    chosen, at = projected(name, rule, k=24, gcv_weight=0.7)
    scores = np.array([SCORES[rule](*at(lam)) for lam in SCAN])
    best = int(scores.argmin())
    assert SCORES[rule](*at(chosen[-1])) <= scores[best] * (1 + 1e-6)
    if min(scores[0], scores[-1]) > 1.001 * scores[best]:  # Else any λ beyond one end is as good.
        assert SCAN[best] / STEP <= chosen[-1] <= SCAN[best] * STEP


@pytest.mark.parametrize("name", ["hybrid-lsqr", "hybrid-lsmr", "irw-flsqr"])
def test_a_gcv_weight_above_one_searches_above_the_pole(name):
    chosen, at = projected(name, "wgcv", k=24, gcv_weight=1.2)
    fit, trace = np.array([at(lam)[:2] for lam in SCAN]).T
    assert trace.max() > 25 / 1.2
    best = SCAN[np.argmin(np.where(1.2 * trace < 25, fit / (25 - 1.2 * trace) ** 2, np.inf))]
    assert best / STEP <= chosen[-1] <= best * STEP


def test_upre_for_hybrid_lsmr_does_not_depend_on_units():
    A, b, _, sigma = dense.sparse_problem(70, 70, seed=5, noise=0.05, decay=2)
    given = {"sigma": sigma, "method": "hybrid-lsmr", "smooth": {"alpha": "upre"}}
    assert distance(1e4 * solve(1e4 * A, b, **given).solution, solve(A, b, **given).solution) < 1e-7


@pytest.mark.parametrize("name", METHODS)
def test_the_secant_rule_follows_its_formula(name):
    chosen, at = projected(name, "secant")
    least, last = at(0.0)[2], at(chosen[-2])[2]
    expected = chosen[-2] * abs((1.01 * np.sqrt(70) - least) / (last - least))
    assert chosen[-1] == pytest.approx(expected, rel=1e-5)


def test_the_adaptive_weight_makes_the_smallest_singular_value_stationary():
    A, b, _, sigma = dense.sparse_problem(70, 70, seed=5, noise=0.05, decay=12)
    A, b, weights = A / sigma, b / sigma, []
    for k in range(1, 16):
        parts = {}
        dense.krylov("hybrid-lsqr", A, b, k, bases=parts)
        left, s, _ = np.linalg.svd(parts["K"], full_matrices=False)
        f = left.T @ b

        def score(lam, omega, s=s, f=f, k=k):
            kept = s**2 / (s**2 + lam)
            return (np.sum(((1 - kept) * f) ** 2) + b @ b - f @ f) / (
                k + 1 - omega * kept.sum()
            ) ** 2

        omegas = np.linspace(0, 1, 2001)
        slopes = score(s[-1] ** 2 * 1.00001, omegas) - score(s[-1] ** 2 / 1.00001, omegas)
        weights.append(omegas[np.argmax(slopes < 0)] if slopes[-1] < 0 else 1.0)
    best = SCAN[np.argmin([score(lam, np.mean(weights)) for lam in SCAN])]
    result = solve(A, b, method="hybrid-lsqr", max_iterations=15, solver={"stop_early": False})
    assert np.mean(weights) < 0.99
    assert result.summary["alpha"] == pytest.approx(best, rel=0.02)


def test_the_noise_estimate_is_the_median_of_the_finest_wavelets(tmp_path):
    rng = np.random.default_rng(0)
    wave = np.sin(np.arange(64) * np.pi / 16)
    image = 5 * np.outer(wave, wave) + 0.3 * rng.standard_normal((64, 64))
    details = pywt.dwt2(image, "db2", "periodization")[1][2]
    np.savez(tmp_path / "in.npz", b=image, psf=np.ones((1, 1)))
    job = tmp_path / "job.toml"
    job.write_text('model.psf = "in.npz:psf"\ndata = { values = "in.npz:b", sigma = "estimate" }')
    found = run_job(job, directory=tmp_path / "out", overrides=["output.figure=false"]).summary[
        "sigma"
    ]
    assert found == pytest.approx(np.median(np.abs(details)) / 0.6745, rel=1e-12)
    assert found == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"method": "lsqr"}, "discrepancy"),
        ({"method": "flsqr"}, "discrepancy"),
        ({"method": "hybrid-flsqr", "sparse": {"lambda": "secant"}}, "discrepancy"),
        ({"method": "hybrid-flsqr"}, "lambda"),
        ({"method": "hybrid-lsqr"}, "solution"),
        ({"method": "hybrid-lsmr", "smooth": {"alpha": "gcv"}}, "gcv"),
        ({"method": "irw-flsqr", "solver": {"stop_rules": "sparsity"}}, "sparsity"),
        ({"method": "irw-flsqr", "max_iterations": 4}, "max_iterations"),
    ],
)
def test_the_summary_names_the_rule_that_ended_the_run(given, reason):
    A, b, _, sigma = dense.sparse_problem(
        300, 200, noise=0.05, decay=3 if reason == "sparsity" else 12
    )
    iterates = []
    result = solve(A, b, sigma=sigma, callback=lambda s: iterates.append(s.solution), **given)
    assert result.reason.startswith(reason)
    misfits = [np.linalg.norm(b - A @ x) / sigma / np.sqrt(300) for x in iterates]
    if reason == "discrepancy":
        assert misfits[-1] <= 1.0102 < min(misfits[:-1])
    if reason == "lambda":
        assert np.ptp(result.history["lambda"][-3:]) <= 2e-3 * result.summary["lambda"]
    if reason == "sparsity":
        assert len({np.sum(np.abs(x) >= 1e-3 * np.linalg.norm(x)) for x in iterates[-5:]}) == 1


def test_the_gcv_stop_is_flat_against_the_first_score():
    name = "hybrid-lsmr"
    A, b, *_ = dense.blurred_signal(200, 4, 0.02)
    result = solve(A, b, method=name, smooth={"alpha": "gcv"})
    alphas, scores = result.history["alpha"], []
    for k, alpha in enumerate(alphas, 1):
        parts = {}
        dense.krylov(name, A, b, k, alphas[:k], bases=parts)
        K, d = parts["K"], parts["d"]
        influence = K @ np.linalg.solve(K.T @ K + alpha * np.eye(k), K.T)
        scores.append(np.sum((d - influence @ d) ** 2) / (200 - np.trace(influence)) ** 2)
    changes = np.abs(np.diff(scores))
    assert result.reason.startswith("gcv")
    assert 1e-6 * scores[-1] < changes[-1] <= 1e-6 * scores[0]


@pytest.mark.parametrize("name", ["hybrid-lsqr", "hybrid-lsmr"])
def test_the_gcv_stop_lets_exact_data_be_fitted(name):
    A, b, x, _ = dense.sparse_problem(120, 60, noise=0)
    assert distance(solve(A, b, method=name).solution, x) < 1e-4


def test_cir_restarts_when_lambda_has_settled():
    A, b, _, sigma = dense.sparse_problem(300, 200, noise=0.05)
    given = {
        "sigma": sigma,
        "max_iterations": 60,
        "solver": {"max_basis": 100, "stop_early": False},
    }
    cir, irw = (
        solve(A, b, method=name, **given).history["lambda"] for name in ("cir-flsqr", "irw-flsqr")
    )
    small = (np.abs(np.diff(irw)) <= 1e-3 * irw[1:]) & (irw[1:] > 0)
    settled = np.flatnonzero(small[1:] & small[:-1])[0] + 3
    assert np.array_equal(cir[:settled], irw[:settled])
    assert cir[settled] != irw[settled]


@pytest.mark.parametrize("name", ["hybrid-lsqr", "cir-flsqr", "lo-cir", "lsqr"])
def test_a_noise_level_that_is_insisted_on_but_cannot_be_reached_is_reported(name):
    A, b, _, sigma = dense.sparse_problem(90, 30)
    result = solve(A, b, sigma=sigma / 3, method=name, solver={"eta": 1.01})
    assert "noise level was not reached" in result.reason
    assert any("times data.sigma" in note for note in result.summary["notes"])
    assert distance(result.solution, np.linalg.lstsq(A, b, rcond=None)[0]) < 1e-3


@pytest.mark.parametrize("name", ["hybrid-lsqr", "cir-flsqr", "lo-cir"])
def test_a_prior_that_fits_is_the_answer(name):
    A, b, *_ = dense.sparse_problem(90, 30)
    result = solve(A, b, sigma=np.linalg.norm(b), method=name)
    assert (result.status, result.iterations) == ("converged", 0)
    assert result.reason.startswith("prior")
    assert not result.solution.any()

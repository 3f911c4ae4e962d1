"""The published methods against dense code, and the facts that their papers state."""

from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import linalg

from distflex import solve
from distflex._solvers import loop
from distflex._solvers.methods import METHODS
from tests import dense
from tests.dense import distance

OTHERS = ("hybrid-sd", "lo-cir", "working-set", "primal-dual")
PUBLISHED = [name for name in METHODS if name not in OTHERS]
FLEXIBLE = [name for name in PUBLISHED if METHODS[name].takes_sparse]
# A method of the normal equations lowers another objective than the one that is recorded.
MONOTONE = [
    name
    for name, method in METHODS.items()
    if name.split("-")[0] in ("irw", "ir", "cir", "lo") and not method.normal
]


def run(name, A, b, iterations, lam=0.05, tau=1e-2, cycle=None, terms=(), **more):
    """A method at a fixed parameter, for exactly so many iterations."""
    method = METHODS[name]
    if method.takes_sparse:
        more["sparse"] = {"lambda": lam, "tau": tau, **dict(terms)}
    elif method.takes_smooth:
        more["smooth"] = {"alpha": lam, **more.get("smooth", {})}
    solver = {"stop_early": False, "max_basis": cycle} | more.pop("solver", {})
    return solve(A, b, method=name, max_iterations=iterations, solver=solver, **more)


@pytest.mark.parametrize("shape", [(50, 50), (60, 40), (35, 70)])
@pytest.mark.parametrize("name", PUBLISHED)
def test_matches_dense_code_across_restarts(name, shape):
    if "gmres" in name and shape[0] != shape[1]:
        with pytest.raises(ValueError, match=r'square model.*Use ".*lsqr'):
            run(name, *dense.sparse_problem(*shape)[:2], 3)
        return
    A, b, *_ = dense.sparse_problem(*shape)
    lam = 0.05 * (METHODS[name].penalty != "none")
    expected = dense.krylov(name, A, b, 14, lam, 1e-2, cycle=5)[-1]
    result = run(name, A, b, 14, cycle=5)
    assert distance(result.solution, expected) < 1e-9
    assert result.history["residual_norm"][-1] == pytest.approx(np.linalg.norm(b - A @ expected))


@pytest.mark.parametrize("name", ["irn-lsqr", "irn-gmres"])
def test_irn_in_mid_cycle_reports_its_last_whole_cycle(name):
    A, b, truth, sigma = dense.sparse_problem(50, 50, noise=0.1)
    whole, later = (
        run(name, A, b, k, "discrepancy", cycle=8, sigma=sigma, truth=truth) for k in (8, 10)
    )
    assert np.array_equal(later.solution, whole.solution)
    assert whole.summary["lambda"] > 0
    for key in ("lambda", "chi2", "error"):
        assert later.summary[key] == whole.summary[key]
    assert later.summary["products"] > whole.summary["products"]


@pytest.mark.parametrize(("name", "power"), [("cir-flsqr", 1), ("hybrid-flsqr", 2), ("fgmres", 2)])
def test_the_power_of_the_weights_can_be_set(name, power):
    A, b, *_ = dense.sparse_problem(50, 50)
    lam = 0.05 * (name != "fgmres")
    expected = dense.krylov(name, A, b, 14, lam, 1e-2, cycle=5, power=power)[-1]
    result = run(name, A, b, 14, cycle=5, solver={"weight_power": power})
    assert distance(result.solution, expected) < 1e-9


OVERLAPPING = [np.arange(first, first + 6) for first in range(0, 43, 3)]
PENALTIES = {
    "p = 0.6": ({"p": 0.6}, {"p": 0.6}),
    "p = 1.5 and l2": ({"p": 1.5, "l2_ratio": 0.3}, {"p": 1.5, "l2": 0.3}),
    "groups and l1": (
        {"groups": np.arange(48) % 8, "l1_ratio": 0.5},
        {"groups": [np.arange(g, 48, 8) for g in range(8)], "l1": 0.5},
    ),
    "overlapping": (
        {"groups": dense.membership(OVERLAPPING, 48)},
        {"groups": OVERLAPPING},
    ),
}


@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("name", FLEXIBLE)
def test_every_penalty_works_with_every_flexible_method(name, kind):
    ours, theirs = PENALTIES[kind]
    A, b, *_ = dense.sparse_problem(48, 48, seed=1)
    lam = 0.05 * (METHODS[name].penalty != "none")
    expected = dense.krylov(name, A, b, 9, lam, 1e-2, cycle=4, **theirs)[-1]
    result = run(name, A, b, 9, cycle=4, terms=ours)
    assert distance(result.solution, expected) < 1e-9
    objective = (
        np.sum((A @ expected - b) ** 2) / 2 + lam * dense.penalty(expected, 1e-2, **theirs)[0]
    )
    assert result.history["objective"][-1] == pytest.approx(objective, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "observations"),
    [("hybrid-lsqr", 40), ("hybrid-lsqr", 100), ("hybrid-lsmr", 40), ("hybrid-gmres", 84)],
)
def test_hybrid_methods_take_a_covariance(name, observations):
    case = dense.Fluxes(observations=observations)
    A, b = case.A / case.sigma, case.b / case.sigma
    expected = dense.krylov(name, A, b, 12, 0.7, Q=case.Q)[-1]
    result = run(name, case.A, case.b, 12, lam=0.7, smooth=case.smooth, **case.given)
    assert distance(result.solution, expected) < 1e-9
    prior = expected @ np.linalg.solve(case.Q, expected)
    objective = (np.sum((A @ expected - b) ** 2) + 0.7 * prior) / 2
    assert result.history["objective"][-1] == pytest.approx(objective)


@pytest.mark.parametrize("grouped", [False, True])
def test_hybrid_sd_matches_dense_code(grouped):
    case = dense.Fluxes()
    whitened = (case.A / case.sigma, case.b / case.sigma, case.Q)
    smooth, sparse = dense.decomposed(
        *whitened, 12, 1.0, 0.4, 1e-3, groups=case.groups if grouped else None
    )
    terms = {"groups": "time"} if grouped else {}
    result = run(
        "hybrid-sd", case.A, case.b, 12, 0.4, 1e-3, None, terms, smooth=case.smooth, **case.given
    )
    assert distance(result.smooth, smooth) < 1e-9
    assert distance(result.sparse, sparse) < 1e-9
    assert distance(result.solution, smooth + sparse) < 1e-9


def test_hybrid_sd_without_tau_is_the_papers_method_in_the_priors_units():
    """With Q = 4I, and a first iterate that peaks at `size`, the column is 4·W⁻¹v/√size."""
    case = dense.Fluxes()
    A, b = case.A / case.sigma, case.b / case.sigma
    v = A.T @ b
    size = np.abs(v).max() * np.linalg.norm(b) / np.linalg.norm(A @ v)
    given = {"smooth": {"sigma": 2.0}, "sigma": case.sigma}
    result = run("hybrid-sd", case.A, case.b, 8, 0.4, None, **given)
    gains, taus = [4.0] + 7 * [4 / np.sqrt(size)], result.history["tau"]
    smooth, sparse = dense.decomposed(A, b, 4 * np.eye(len(v)), 8, 1.0, 0.4, taus, gains)
    assert distance(result.smooth, smooth) < 1e-9
    assert distance(result.sparse, sparse) < 1e-9


@pytest.mark.parametrize("file", ["rect", "square"])
def test_the_authors_toolbox_gives_the_same_iterates(file):
    stored = np.load(Path(__file__).parents[1] / "data" / f"irtools-{file}.npz")
    names = [name for name in stored if name in METHODS]
    assert len(names) == len(stored) - 3
    for name in names:
        result = run(name, stored["A"], stored["b"], 15, lam=0.01, tau=1e-10)
        assert distance(result.solution, stored[name]) < 1e-8, name


@pytest.mark.parametrize("name", ["flsmr", "hybrid-fgmres", "irw-flsqr", "cir-flsqr"])
def test_the_factorisations_hold_and_the_bases_are_orthonormal(name, monkeypatch):
    spaces = []
    begin = loop._begin
    monkeypatch.setattr(loop, "_begin", lambda space: (spaces.append(space), begin(space)))
    A, b, *_ = dense.sparse_problem(50, 50, decay=6)
    run(name, A, b, 17, cycle=10)
    state = spaces[0].state
    U, Z = state.bases["U"].rows.T, state.bases["Z"].rows.T
    assert np.allclose(U.T @ U, np.eye(U.shape[1]), rtol=0, atol=1e-13)
    assert distance(U @ state.values()["M"], A @ Z) < 1e-13
    assert distance(U @ state.values()["c"], b) < 1e-13
    if "gmres" not in name:
        V, sources = state.bases["V"].rows.T, U
        if name == "cir-flsqr":
            sources = np.column_stack([dense.orthonormal(b - A @ Z[:, 0], []), U[:, 2:]])
        assert np.allclose(V.T @ V, np.eye(V.shape[1]), rtol=0, atol=1e-13)
        assert distance(V @ state.values()["T"], A.T @ sources[:, : V.shape[1]]) < 1e-13


@pytest.mark.parametrize("name", ["cir-flsqr", "cir-fgmres"])
def test_a_corrected_cycle_starts_from_the_residual_itself(name):
    A, b, *_ = dense.sparse_problem(50, 50)
    lam, x = 0.5, run(name, A, b, 4, lam=0.5, cycle=4).solution
    weights = dense.penalty(x, 1e-2)[1]
    z = A.T @ (b - A @ x) / weights if name == "cir-flsqr" else (b - A @ x) / np.sqrt(weights)
    Z = np.column_stack([x, z])
    expected = Z @ dense.damped(A @ Z, b, np.sqrt(weights)[:, None] * Z, 0 * x, lam)
    assert distance(run(name, A, b, 5, lam=lam, cycle=4).solution, expected) < 1e-10


def test_flsmr_is_fgmres_on_the_normal_equations():
    A, b, *_ = dense.sparse_problem(60, 40)
    expected = dense.krylov("fgmres", A.T @ A, A.T @ b, 10, tau=1e-2)[-1]
    assert distance(run("flsmr", A, b, 10).solution, expected) < 1e-9


@pytest.mark.parametrize("shape", [(60, 40), (40, 60)])
@pytest.mark.parametrize("name", ["lsqr", "flsqr", "lsmr", "flsmr"])
def test_p_of_two_gives_scipys_iterates(name, shape):
    A, b, *_ = dense.sparse_problem(*shape)
    limit = {"iter_lim": 10} if "qr" in name else {"maxiter": 10}
    expected = getattr(linalg, name.lstrip("f"))(A, b, atol=0, btol=0, conlim=0, **limit)[0]
    assert distance(run(name, A, b, 10, terms={"p": 2}).solution, expected) < 1e-9


def test_hybrid_lsqr_is_damped_lsqr_but_hybrid_lsmr_is_not_damped_lsmr():
    A, b, *_ = dense.sparse_problem(60, 40)
    exact = {"damp": 0.5, "atol": 0, "btol": 0, "conlim": 0}
    damped = linalg.lsqr(A, b, iter_lim=8, **exact)[0]
    assert distance(run("hybrid-lsqr", A, b, 8, lam=0.25).solution, damped) < 1e-10
    damped = linalg.lsmr(A, b, maxiter=8, **exact)[0]
    assert distance(run("hybrid-lsmr", A, b, 8, lam=0.25).solution, damped) > 0.02
    limit = np.linalg.solve(A.T @ A @ A.T @ A + 0.25 * np.eye(40), A.T @ A @ A.T @ b)
    assert distance(run("hybrid-lsmr", A, b, 40, lam=0.25).solution, limit) < 1e-10


@pytest.mark.parametrize("name", ["ir-flsqr", "cir-flsqr", "ir-fgmres", "cir-fgmres"])
def test_ir_and_cir_without_restarts_are_irw(name):
    A, b, *_ = dense.sparse_problem(50, 50)
    expected = dense.krylov("irw-" + name.split("-")[1], A, b, 15, 0.05, 1e-2)[-1]
    assert distance(run(name, A, b, 15, cycle=30).solution, expected) < 1e-9


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", MONOTONE)
def test_the_objective_never_rises_at_fixed_lambda_and_tau(name, seed):
    rng = np.random.default_rng(seed)
    A, b, *_ = dense.sparse_problem(45, 45, seed, decay=seed)
    lam, tau, p = 10 ** rng.uniform(-3, -1), 10.0 ** -(2 + 2 * seed), rng.choice([0.5, 1, 1, 1.4])
    iterates = []
    result = run(
        name, A, b, 60, lam, tau, 5, {"p": p}, callback=lambda s: iterates.append(s.solution)
    )
    true = [np.sum((A @ x - b) ** 2) / 2 + lam * dense.penalty(x, tau, p)[0] for x in iterates]
    assert np.allclose(result.history["objective"], true, rtol=1e-9, atol=0)
    assert np.all(np.diff(true) <= 1e-10 * true[-1])
    assert true[-1] < true[0]


@pytest.mark.parametrize("name", [name for name in METHODS if name != "hybrid-sd"])
@pytest.mark.parametrize(("model", "data"), [(1e8, 1), (1e-8, 1), (1, 1e8), (1, 1e-8)])
def test_units_scale_the_answer_and_change_nothing_else(name, model, data):
    A, b, _, sigma = dense.sparse_problem(60, 60, noise=0.05)
    given = {"method": name, "max_iterations": 25}
    plain = solve(A, b, sigma=sigma, **given)
    scaled = solve(model * A, data * b, sigma=data * sigma, **given)
    assert distance(scaled.solution * model / data, plain.solution) < 1e-7
    assert (scaled.iterations, scaled.reason) == (plain.iterations, plain.reason)


def test_hybrid_sd_ties_its_parameters_without_units():
    case = dense.Fluxes()
    given = {
        "sparse": {"groups": "time"},
        "method": "hybrid-sd",
        "max_iterations": 30,
        **case.given,
    }
    smooth = case.smooth | {"alpha": "discrepancy"}
    plain = solve(case.A, case.b, smooth=smooth, **given)
    scaled = solve(1e6 * case.A, case.b, smooth=smooth | {"sigma": 2e-6}, **given)
    assert plain.summary["chi2"] == pytest.approx(1.01**2)
    assert distance(1e6 * scaled.sparse, plain.sparse) < 1e-7
    assert scaled.summary["alpha"] == pytest.approx(plain.summary["alpha"])

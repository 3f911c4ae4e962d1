"""What `solve` takes as a model, and what it gives back, on one rank."""

import pickle

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from distflex import InputError, run_job, solve
from tests import dense
from tests.convex import blocks, gaussian_blur, observe
from tests.dense import distance

SHAPE = (10, 16)
TRUTH = blocks(SHAPE, np.random.default_rng(0))
A = gaussian_blur(SHAPE, 0.7)
B, SIGMA = observe(A, TRUTH, 0.005, np.random.default_rng(1))


def shaped():
    operator = aslinearoperator(A)
    operator.dims = operator.dimsd = SHAPE
    return operator


@pytest.mark.parametrize("fft_order", [False, True])
def test_a_psf_is_a_model_in_either_order(fft_order):
    psf = np.zeros(SHAPE)
    psf[4:7, 7:10] = [[0, 0.1, 0], [0.05, 0.6, 0.15], [0, 0.1, 0]]
    b = ndimage.convolve(TRUTH, psf[4:7, 7:10], mode="wrap")
    model = {"psf": np.fft.ifftshift(psf) if fft_order else psf, "boundary": "periodic"}
    found = solve(model, b, sigma=1e-6)
    assert found.solution.shape == SHAPE and distance(found.solution, TRUTH) < 1e-4
    assert any("FFT" in note for note in found.summary["notes"]) == fft_order


def test_a_small_psf_that_is_off_centre_gets_a_note():
    psf = np.fft.ifftshift(gaussian_blur((7,), 0.8)[3])
    assert "fftshift" in solve({"psf": psf}, np.ones(30), sigma=0.1).summary["notes"][0]


def test_a_dictionary_of_keys_matrix_is_no_table():
    found = solve(sparse.dok_array(2 * np.eye(3)), np.ones(3), smooth={"alpha": 1})
    assert found.solution == pytest.approx(0.4)


def test_an_operators_dims_are_the_grid():
    table = {"total_variation": True}
    found = solve(shaped(), B.reshape(SHAPE), sigma=SIGMA, sparse=table)
    told = solve(aslinearoperator(A), B, sigma=SIGMA, sparse=table, grid={"shape": SHAPE})
    assert found.solution.shape == SHAPE and np.array_equal(found.solution, told.solution)


@pytest.mark.parametrize("key", ["b", "sigma", "background"])
def test_an_array_that_contradicts_dimsd_is_refused(key):
    given = {"b": B, "sigma": SIGMA} | {key: np.ones(SHAPE[::-1])}
    with pytest.raises(InputError, match=r"\[16, 10\], but the model's dimsd is \[10, 16\]"):
        solve(shaped(), **given)


def test_a_run_that_began_flat_resumes_flat(tmp_path):
    given = {"sigma": SIGMA, "directory": tmp_path, "resume": True}
    solve(aslinearoperator(A), B, callback=lambda at: at.iteration == 3, **given)
    assert np.array_equal(
        solve(shaped(), B, **given).solution, solve(shaped(), B, sigma=SIGMA).solution.ravel()
    )


def test_an_inexact_adjoint_needs_a_stated_tolerance():
    back = 1.02 * gaussian_blur(SHAPE, 0.72).T
    operator = LinearOperator(A.shape, lambda x: A @ x, lambda y: back @ y, dtype=float)
    given = {"sigma": SIGMA, "sparse": {"total_variation": True}, "grid": {"shape": SHAPE}}
    for model in (operator, {"matrix": operator, "adjoint_tolerance": 1e-4}):
        with pytest.raises(InputError, match=r"model\.adjoint_tolerance"):
            solve(model, B, **given)
    found = solve({"matrix": operator, "adjoint_tolerance": 0.05}, B, **given)
    assert found.status == "converged" and "inexact" in found.summary["notes"][0]
    assert distance(found.solution, solve(A, B, **given).solution) < 0.01


def test_a_result_of_vecs_can_be_pickled(tmp_path):
    quick = ["solver.max_iterations=3", "output.figure=false"]
    result = run_job(example="spectrum", overrides=quick, directory=tmp_path)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.summary, copy.smooth) == (result.summary, None)
    assert np.array_equal(copy.solution.array, result.solution.array)
    assert np.array_equal(copy.fitted.array, result.fitted.array)


@pytest.mark.parametrize("method", ["lo-cir", "cir-flsqr", "irn-lsqr"])
def test_a_huge_basis_means_no_restart(method):
    case = dense.Fluxes()
    given = {"sparse": {"lambda": 2.0}, "method": method, "max_iterations": 15, **case.given}
    given["smooth"] = case.smooth if method == "lo-cir" else None
    huge, ample = (solve(case.A, case.b, solver={"max_basis": k}, **given) for k in (10**9, 50))
    assert distance(huge.solution, ample.solution) < 1e-9


def test_a_resumed_run_takes_left_out_keys_from_its_checkpoint(tmp_path):
    given = {"sigma": SIGMA, "directory": tmp_path, "resume": True}
    first = {"sparse": {"p": 0.9}, "solver": {"method": "cir-flsqr", "eta": 1.2, "max_basis": 4}}
    solve(A, B, max_iterations=5, **first, **given)
    with pytest.raises(InputError, match=r"solver\.eta changed"):
        solve(A, B, sparse=True, solver={"eta": 1.1}, **given)
    resumed = solve(A, B, sparse=True, max_iterations=12, **given)
    assert np.array_equal(
        resumed.solution, solve(A, B, sigma=SIGMA, max_iterations=12, **first).solution
    )


def test_the_ct_example_uses_total_variation_but_resumes_a_run_with_wavelets(tmp_path):
    def job(directory, *more):
        small = ["example.size=16", "example.angles=8", "output.figure=false", *more]
        found = run_job(example="ct", overrides=small, directory=tmp_path / directory, resume=True)
        return found.summary["method"], found.iterations, found.summary["job"]["sparse"]

    method, _, table = job("new", "solver.max_iterations=2")
    assert (method, table["total_variation"], "wavelet" in table) == ("lo-cir", True, False)
    first = job("old", "solver.method=hybrid-flsqr", "solver.max_iterations=2")
    assert job("old", "solver.max_iterations=4") == ("hybrid-flsqr", 4, first[2])


def test_solve_returns_error_bars_for_correlated_errors():
    rng = np.random.default_rng(3)
    model = rng.random((12, 6))
    b = rng.standard_normal(12)
    hours = np.arange(12)
    times = np.datetime64("2021-06-01T00") + hours.astype("m8[h]")
    given = {"sigma": 0.5, "smooth": {"sigma": 2}, "grid": {"shape": (2, 3)}}
    given["data"] = {"times": times, "correlation": {"range_hours": 3}}
    noise = 0.25 * np.exp(-np.abs(hours - hours[:, None]) / 3)
    covariance = np.linalg.inv(model.T @ np.linalg.solve(noise, model) + np.eye(6) / 4)
    result = solve(model, b, output={"sd": True}, **given)
    assert result.sd.shape == result.prior_sd.shape == result.solution.shape == (2, 3)
    assert distance(result.sd.ravel(), np.sqrt(covariance.diagonal())) < 1e-8
    assert np.all(result.prior_sd == 2)
    assert solve(model, b, **given).sd is None


def test_solve_fits_the_noise_level():
    rng = np.random.default_rng(4)
    model = rng.standard_normal((300, 5))
    b = model @ rng.standard_normal(5) + 0.3 * rng.standard_normal(300)
    result = solve(model, b, sigma=2, smooth={"sigma": 1}, fit={"parameters": ["data.sigma"]})
    misfit = np.linalg.lstsq(model, b, rcond=None)[1][0]
    assert result.summary["sigma"] == pytest.approx(np.sqrt(misfit / 295), rel=0.01)


def test_a_table_does_not_silently_lose_to_an_argument(tmp_path):
    with pytest.raises(InputError, match=r'sigma and data\["sigma"\]'):
        solve(np.eye(3), np.ones(3), sigma=1, data={"sigma": 2})
    with pytest.raises(InputError, match="need a place"):
        solve(np.eye(3), np.ones(3), output={"checkpoint_every": 5})
    solve(np.eye(3), np.ones(3), output={"directory": tmp_path / "out", "figure": False})
    assert (tmp_path / "out/result.nc").exists()

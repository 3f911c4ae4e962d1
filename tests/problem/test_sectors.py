"""[sectors]: a prior that is a sum of terms, against dense code."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

from distflex import InputError, run_job, solve
from tests import dense, towers
from tests.sectors import NOISE_SD, Sectors, assert_matches, stacked_posterior, written

EXPONENTIAL = {"kernel": "exponential", "range_km": 200.0}
CONSTANT = {"kernel": "constant"}
THREE = {
    "fossil": {"mean": np.linspace(0.5, 3, 9), "relative_sigma": 0.5, "space": EXPONENTIAL},
    "ocean": {"mean": -0.4},
    "daily cycle": {"sigma": 2.0, "space": CONSTANT, "time": CONSTANT | {"same_hour": True}},
}
CASE = Sectors(sectors=THREE)


@pytest.mark.parametrize("seed", range(9))
def test_random_sectors_match_a_dense_solve(seed, tmp_path):
    case = Sectors(seed, observations=30 if seed % 2 else 70)
    method = "hybrid-lsqr" if seed % 3 else "direct"
    output = {"figure": False, "sd": True}
    result = solve(**case.arguments(directory=tmp_path, method=method, output=output))
    expected = case.posterior()
    assert_matches(case, *written(tmp_path), expected)
    assert dense.distance(result.sd.ravel() ** 2, expected["all"][1].diagonal()) < 1e-6


@pytest.mark.parametrize(
    ("method", "observations"),
    [("hybrid-lsqr", 30), ("hybrid-lsqr", 70), ("hybrid-lsmr", 30), ("hybrid-gmres", 54)],
)
def test_an_unfinished_iterate_is_split_as_its_prior_says(method, observations):
    """Among all the ways to split ξ, the prior makes QₖQ⁻¹ξ the likeliest."""
    case = Sectors(sectors=THREE, observations=observations)
    result = solve(**case.arguments(method=method, max_iterations=4, regions=None))
    dual = np.linalg.solve(case.Q, result.solution.ravel() - case.mean)
    for name, share in result.sectors.items():
        assert (
            dense.distance(share.ravel(), case.means[name] + case.covariances[name] @ dual) < 1e-8
        )


@pytest.mark.parametrize("method", ["lo-cir", "working-set", "hybrid-sd"])
def test_sectors_beside_a_sparse_part(method):
    sparse = {"groups": "time", "lambda": 1.5}
    b = CASE.b + 6 * CASE.A[:, 1::9].sum(axis=1)
    result = solve(**CASE.arguments(b=b, sparse=sparse, method=method, solver={}))
    anomaly = result.sparse.ravel()
    assert np.abs(anomaly).max() > 0.1
    if method != "hybrid-sd":  # The others reach the minimiser.
        expected = CASE.posterior(b=b - CASE.A @ anomaly)["all"][0]
        assert dense.distance(result.smooth.ravel(), expected) < 1e-3
    dual = np.linalg.solve(CASE.Q, result.smooth.ravel() - CASE.mean)
    for name, share in result.sectors.items():
        assert (
            dense.distance(share.ravel(), CASE.means[name] + CASE.covariances[name] @ dual) < 1e-7
        )
    rows = result.summary["sectors"]
    assert list(rows) == [*THREE, "sparse"]
    assert rows["sparse"]["1"]["mean"] == pytest.approx(CASE.weights(1) @ anomaly)


def test_the_sparse_parts_rows_have_their_own_sd():
    """With p = 2, the penalty is a Gaussian prior whose variance is the same in every unknown."""
    result = solve(**CASE.arguments(sparse={"p": 2, "lambda": 4.0}, solver={"tolerance": 1e-8}))
    rows = result.summary["sectors"]
    h = CASE.weights(0)
    variance = rows["sparse"]["0"]["prior_sd"] ** 2 / (h @ h)
    expected = CASE.posterior(CASE.covariances | {"sparse": variance * np.eye(54)})
    for name, regions in rows.items():
        mean, covariance = expected[name]
        assert regions["0"]["mean"] == pytest.approx(h @ mean, abs=1e-4)
        assert regions["0"]["sd"] == pytest.approx((h @ covariance @ h) ** 0.5, rel=2e-4)


def test_fixed_sectors_leave_all_to_the_sparse_part():
    sparse = {"lambda": 1.5}
    result = solve(**CASE.arguments(sectors={"known": {"mean": 2.0}}, sparse=sparse, solver={}))
    alone = solve(CASE.A, CASE.b - 2 * CASE.A.sum(axis=1), sigma=NOISE_SD, sparse=sparse)
    assert np.all(result.sectors["known"] == 2)
    assert dense.distance(result.sparse.ravel(), alone.solution) < 1e-2


def test_bounds_hold_for_the_sum():
    result = solve(**CASE.arguments(smooth={"lower": 0.5}, solver={"tolerance": 1e-8}))
    precision = np.linalg.inv(CASE.Q)

    def objective(x):
        residual = (CASE.A @ x - CASE.b) / NOISE_SD
        dual = precision @ (x - CASE.mean)
        value = residual @ residual + dual @ (x - CASE.mean)
        return value / 2, CASE.A.T @ residual / NOISE_SD + dual

    options = {"ftol": 1e-16, "gtol": 1e-10}
    x = minimize(objective, np.ones(54), jac=True, bounds=[(0.5, None)] * 54, options=options).x
    assert np.sum(x == 0.5) > 5
    assert dense.distance(result.solution.ravel(), x) < 1e-5
    for name, share in result.sectors.items():
        expected = CASE.means[name] + CASE.covariances[name] @ precision @ (x - CASE.mean)
        assert dense.distance(share.ravel(), expected) < 1e-4
    assert dense.distance(sum(result.sectors.values()), result.solution) < 1e-13


def test_an_outlier_moves_no_sector():
    b = CASE.b + 500 * (np.arange(30) == 4)
    result = solve(**CASE.arguments(b=b, data={"outliers": True}))
    kept = np.arange(30) != 4
    means = list(CASE.means.values())
    expected = stacked_posterior(CASE.A[kept], b[kept], NOISE_SD, means, CASE.covariances)
    for name, share in result.sectors.items():
        assert dense.distance(share.ravel(), expected[name][0]) < 1e-5


def test_alpha_scales_every_sector(tmp_path):
    solve(**CASE.arguments(smooth={"alpha": 4.0}, directory=tmp_path))
    priors = {name: Q / 4 for name, Q in CASE.covariances.items()}
    assert_matches(CASE, *written(tmp_path), CASE.posterior(priors), priors)


def test_a_fit_of_sectors_keys_maximises_the_likelihood(tmp_path):
    keys = ["sectors.daily cycle.sigma", "sectors.fossil.relative_sigma"]
    keys.append("sectors.fossil.space.range_km")
    result = solve(**CASE.arguments(fit={"parameters": keys}, directory=tmp_path))

    def with_values(values):
        fossil = {"relative_sigma": values[1], "space": EXPONENTIAL | {"range_km": values[2]}}
        changes = {"daily cycle": {"sigma": values[0]}, "fossil": fossil, "ocean": {}}
        return Sectors(sectors={name: THREE[name] | changes[name] for name in THREE})

    def deviance(logs):
        S = CASE.A @ with_values(np.exp(logs)).Q @ CASE.A.T + NOISE_SD**2 * np.eye(30)
        d = CASE.b - CASE.A @ CASE.mean
        return np.linalg.slogdet(S)[1] + d @ np.linalg.solve(S, d)

    fitted = [result.summary["fit"][key]["value"] for key in keys]
    first = np.log([2, 0.5, 200])
    best = minimize(deviance, first).fun
    assert deviance(first) > best + 0.2
    assert deviance(np.log(fitted)) < best + 0.02
    priors = with_values(fitted).covariances
    assert_matches(CASE, *written(tmp_path), CASE.posterior(priors), priors)


def test_a_resumed_run_gives_the_same_sectors_and_refuses_other_ones(tmp_path):
    solve(**CASE.arguments(directory=tmp_path, max_iterations=3))
    regions = {"space": EXPONENTIAL | {"regions": CASE.regions}}
    for change, key in (({"relative_sigma": 0.6}, "relative_sigma"), (regions, "space.regions")):
        changed = THREE | {"fossil": THREE["fossil"] | change}
        with pytest.raises(InputError, match=f"sectors.fossil.{key}"):
            solve(**CASE.arguments(directory=tmp_path, resume=True, sectors=changed))
    with pytest.raises(InputError, match=r"sectors\.ocean\.mean"):
        fewer = {name: THREE[name] for name in ("fossil", "daily cycle")}
        solve(**CASE.arguments(directory=tmp_path, resume=True, sectors=fewer))
    resumed = solve(**CASE.arguments(directory=tmp_path, resume=True, max_iterations=100))
    assert_matches(CASE, *written(tmp_path), CASE.posterior())
    read_back = solve(**CASE.arguments(directory=tmp_path, resume=True, max_iterations=100))
    assert np.array_equal(read_back.sectors["fossil"], resumed.sectors["fossil"])


def test_saved_error_bars_do_not_outlive_the_order_of_the_sectors(tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError("The disk is full.")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk is full"):
        patch.setattr("distflex._run.storage.publish.write_result", fail)
        # However quick the error bars were, they are then saved before the results are written.
        patch.setattr("distflex._run.supervisor._CHEAP_SECONDS", 0)
        patch.setattr("distflex._run.supervisor._CHEAP_CHECKPOINTS", 0)
        solve(**CASE.arguments(directory=tmp_path))
    reordered = dict(reversed(THREE.items()))
    solve(**CASE.arguments(directory=tmp_path, resume=True, sectors=reordered))
    assert_matches(CASE, *written(tmp_path), CASE.posterior())


def test_smooth_is_the_case_of_one_sector():
    sector = THREE["fossil"] | {"space": CONSTANT | {"regions": CASE.regions}, "time": CONSTANT}
    case = Sectors(sectors={"only": sector})
    result = solve(**case.arguments(sectors=None, smooth=sector))
    assert dense.distance(result.solution.ravel(), case.posterior()["all"][0]) < 1e-8
    assert result.sectors == {}
    # Two basis regions that do not change with time are two scale factors.
    factors = result.solution.reshape(6, 9) / sector["mean"]
    assert len(np.unique(factors.round(9))) == 2


def test_a_constant_kernel_needs_no_grid():
    sectors = {"level": {"sigma": 3.0, "space": CONSTANT}, "detail": {"sigma": 0.5}}
    result = solve(CASE.A, CASE.b, sigma=NOISE_SD, sectors=sectors, solver={"tolerance": 1e-10})
    priors = {"level": np.full((54, 54), 9.0), "detail": np.eye(54) / 4}
    expected = stacked_posterior(CASE.A, CASE.b, NOISE_SD, [np.zeros(54)] * 2, priors)
    for name in sectors:
        assert dense.distance(result.sectors[name], expected[name][0]) < 1e-7


def test_a_map_of_land_fractions_parts_land_from_sea(tmp_path):
    land = np.tile([0.0, 0.1, 0.4, 0.6, 1.0], (4, 1))
    towers.write(tmp_path / "land.nc", **towers.plane(), land=("lat lon", land))
    _, job = sector_job(tmp_path, {"sectors.uptake.space.regions": "land.nc"})
    run_job(job, directory=tmp_path / "out")
    uptake = xr.load_dataset(tmp_path / "out/result.nc").sector_uptake.values[0]
    factors = uptake / xr.load_dataset(tmp_path / "prior.nc").flux.values
    assert np.ptp(factors[land < 0.5]) < 1e-9
    assert np.ptp(factors[land > 0.5]) < 1e-9
    assert np.ptp(factors) > 1e-3


def sector_job(folder, keys=None):
    """Uptake and respiration that nearly cancel, in files with different units."""
    network = towers.Towers(folder)
    towers.write_map(folder / "uptake.nc", -0.99e6 * network.prior, "umol m-2 s-1")
    north = np.repeat([0, 0, 1, 1], 5).reshape(4, 5)
    names = ("n", ["south", "north"])
    towers.write(folder / "mask.nc", **towers.plane(), country=("lat lon", north), name=names)
    without_smooth = {key: None for key in towers.JOB if key.startswith("smooth.")}
    sectors = {
        "sectors.respiration.mean": "prior.nc",
        "sectors.respiration.relative_sigma": 0.8,
        "sectors.respiration.space.kernel": "exponential",
        "sectors.respiration.space.range_km": 80,
        "sectors.uptake.mean": "uptake.nc",
        "sectors.uptake.relative_sigma": 0.3,
        "sectors.uptake.space.kernel": "constant",
        "sectors.uptake.space.regions": "mask.nc",
    }
    return network, network.job(without_smooth | sectors | (keys or {}))


def test_sectors_of_a_network_keep_their_own_uncertainty(tmp_path):
    network, job = sector_job(tmp_path)
    result = run_job(job, directory=tmp_path / "out")
    prior = network.prior.ravel()
    north = np.arange(20) >= 10
    priors = {
        "respiration": towers.covariance(prior),
        "uptake": (0.3 * 0.99) ** 2 * np.outer(prior, prior) * (north[:, None] == north),
    }
    expected = stacked_posterior(network.A, network.b, 2.0, [prior, -0.99 * prior], priors)
    rows = pd.read_csv(tmp_path / "out/totals.csv").set_index("sector")
    maps = xr.load_dataset(tmp_path / "out/result.nc")
    unpickled = pickle.loads(pickle.dumps(result))
    h = towers.TERAGRAMS
    for name, Q in priors.items():
        mean, covariance = expected[name]
        assert maps[f"sector_{name}"].dims == maps.solution.dims
        assert maps[f"sector_{name}"].units == maps.solution.units
        assert dense.distance(maps[f"sector_{name}"].values.ravel(), mean) < 1e-5
        assert dense.distance(unpickled.sectors[name].array_r, mean) < 1e-5
        found = rows.loc[name, ["total", "total_sd", "prior_total_sd"]].tolist()
        wanted = [h @ mean, (h @ covariance @ h) ** 0.5, (h @ Q @ h) ** 0.5]
        assert found == pytest.approx(wanted, rel=1e-4)
        assert result.summary["sectors"][name]["all"]["total"] == pytest.approx(found[0])


@pytest.mark.parametrize("sector", ["respiration", "uptake"])
@pytest.mark.parametrize(("units", "words"), [("ppb", "ppb"), (None, "states no units")])
def test_a_sectors_file_in_the_wrong_units_is_named(tmp_path, sector, units, words):
    towers.write_map(tmp_path / "wrong.nc", np.ones((4, 5)), units)
    _, job = sector_job(tmp_path, {f"sectors.{sector}.mean": "wrong.nc"})
    with pytest.raises(InputError, match=rf"sectors\.{sector}\.mean.*wrong\.nc.*{words}"):
        run_job(job, directory=tmp_path / "out")


def test_sectors_that_are_not_fluxes_must_have_units_that_add_up(tmp_path):
    sectors = {}
    for name, units in (("a", "m"), ("b", "kg")):
        towers.write(tmp_path / f"{name}.nc", mean=("n", np.ones(54), {"units": units}))
        sectors[name] = {"mean": str(tmp_path / f"{name}.nc"), "sigma": 1.0}
    with pytest.raises(InputError, match=r'sectors\.b\.mean.*"kg".*"m"'):
        solve(CASE.A, CASE.b, sigma=1.0, sectors=sectors)


def one(**keys):
    return {"sectors": {"a": keys}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (one(sigma=1, space={"kernel": "gaussian"}), 'a.space.kernel is "gaussian".*constant'),
        (one(sigma=1, space=CONSTANT | {"range_km": 5}), "a.space.range_km cannot go with"),
        (one(sigma=1, time={"kernel": "exponential"}), "a.time needs a kernel and one range"),
        (one(sigma=1, space={"regions": np.ones(9)}), "a.space needs a kernel"),
        (one(sigma=1, space=CONSTANT | {"regions": np.ones(8)}), "a.space.regions.*8"),
        (one(sigma=1, space=CONSTANT | {"regions": np.arange(54)}), "regions changes with time"),
        (one(relative_sigma=0.5), "is a fraction of sectors.a.mean"),
        (one(mean=0.0, relative_sigma=0.5), "sectors.a.mean is zero everywhere"),
        (one(mean=1.0), "no sector has an sd"),
        (one(sigma=-np.ones(9)), "sectors.a.sigma.*must be positive"),
        (one(sigma=1, lower=0), "sectors.a.lower is not a known key"),
        ({"sectors": {}}, "needs a table for each sector"),
        ({"sectors": {"all": {"sigma": 1}}}, 'cannot be called "all"'),
        ({"sectors": {"oil/gas": {"sigma": 1}}}, "without a slash"),
        ({"smooth": {"sigma": 1}}, r"smooth.sigma cannot go with \[sectors\]"),
        ({"smooth": {"space": EXPONENTIAL}}, r"smooth.space cannot go with \[sectors\]"),
        ({"method": "lsqr"}, r"cannot use \[sectors\]"),
        ({"fit": {"parameters": ["sectors.ocean.sigma"]}}, "which the job does not set"),
        ({"fit": {"parameters": ["sectors.land.sigma"]}}, "which the job does not set"),
    ],
)
def test_a_contradictory_job_gets_one_clear_message(changes, words):
    with pytest.raises(InputError, match=words):
        solve(**CASE.arguments(**changes))

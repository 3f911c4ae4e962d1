"""data.outliers gives the answer of deleting the outliers. Without it, they get a warning."""

import csv

import h5py
import numpy as np
import pytest

from distflex import ResultWarning, solve
from tests import dense
from tests.convex import gaussian_blur, observe, points
from tests.dense import distance
from tests.fits import Hourly

OUTLIERS = {"outliers": True}


@pytest.mark.parametrize(("range_hours", "method"), [(None, None), (6, None), (6, "direct")])
@pytest.mark.parametrize(
    ("observations", "spikes"), [(24, {5: 150}), (100, {3: 30, 4: 40, 50: -25, 71: 45, 99: 30})]
)
def test_the_answer_is_the_dense_one_without_the_spikes(observations, spikes, range_hours, method):
    case = Hourly(observations, spread=1.4, range_hours=range_hours)
    case.b[list(spikes)] += case.sigma * np.array(list(spikes.values()))
    given = case.arguments(relative_sigma=0.4)
    found = solve(**given, data=case.data | OUTLIERS, output={"sd": True}, method=method)
    assert found.summary["outliers"] == list(spikes)
    assert found.summary["observations"] == observations - len(spikes)
    mean, sd = case.gaussian_answer(0.4, ~np.isin(np.arange(observations), list(spikes)))
    assert distance(found.solution, mean) < 1e-5
    assert distance(found.sd, sd) < 1e-4
    assert found.status == "converged" and found.warnings == []


def test_a_spike_is_found_though_the_fit_follows_it_closely():
    case = Hourly(24, spread=1.4, noise=0.01)
    case.b[5] += 600 * case.sigma
    given = case.arguments(relative_sigma=0.4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        plain = solve(**given)
    assert abs(plain.fitted[5] - case.b[5]) < 2.5 * case.sigma
    assert solve(**given, data=OUTLIERS).summary["outliers"] == [5]


@pytest.mark.parametrize("seed", range(3))
def test_clean_data_lose_nothing(seed):
    given = Hourly(60, seed, spread=1.3).arguments(relative_sigma=0.3)
    found = solve(**given, data=OUTLIERS)
    assert found.summary["outliers"] == []
    assert distance(found.solution, solve(**given).solution) < 1e-12


def test_errors_are_fitted_without_the_outliers():
    case = Hourly(80, spread=1.4)
    case.b[[9, 30]] += 80 * case.sigma
    given = case.arguments(relative_sigma=0.4) | {"fit": {"parameters": ["data.sigma"]}}
    found = solve(**given, data=OUTLIERS)
    case.b[[9, 30]] = np.nan
    expected = solve(**given)
    assert found.summary["sigma"] == pytest.approx(expected.summary["sigma"], rel=1e-6)
    assert distance(found.solution, expected.solution) < 1e-6


def test_the_files_list_them(tmp_path):
    case = Hourly(30, spread=1.4, range_hours=2)
    case.b[2] = np.nan
    case.b[11] += 90 * case.sigma
    given = case.arguments(relative_sigma=0.4) | {"data": case.data | OUTLIERS}
    found = solve(**given, directory=tmp_path, output={"figure": False})
    with h5py.File(tmp_path / "result.nc") as file:
        assert np.flatnonzero(file["outlier"][()]).tolist() == [11]
    (line,) = csv.DictReader((tmp_path / "outliers.csv").read_text().splitlines())
    assert line["time"].startswith("2020-01-01") and "11:00" in line["time"]
    assert float(line["observed"]) == case.b[11]
    assert any("11:00" in note for note in found.summary["notes"])


def blurred_points():
    rng = np.random.default_rng(0)
    A = gaussian_blur((14, 14), 1.3)
    truth = points(196, 5, rng)
    return A, truth, *observe(A, truth, 0.02, rng)


@pytest.mark.parametrize("prior", [{"sparse": True}, {"smooth": True}, {}], ids=str)
def test_each_default_method_finds_saturated_values(prior):
    A, _, b, sigma = blurred_points()
    if "sparse" not in prior:  # Points would themselves be outliers under a Gaussian prior.
        b, sigma = observe(A, 2 + np.sin(np.arange(196) / 30), 0.02, np.random.default_rng(1))
    bad = list(range(7, 196, 20))
    b[bad] = 3 * b.max()
    found = solve(A, b, sigma=sigma, data=OUTLIERS, **prior)
    assert found.summary["outliers"] == bad
    b[bad] = np.nan
    assert distance(found.solution, solve(A, b, sigma=sigma, **prior).solution) < 1e-9


def test_without_the_key_lambda_stays_out_of_the_noise_and_the_key_is_named():
    A, _, b, sigma = blurred_points()
    clean = solve(A, b, sigma=sigma, sparse=True)
    b[100] += 40 * sigma
    with pytest.warns(ResultWarning, match="data.outliers = true"):
        found = solve(A, b, sigma=sigma, sparse=True)
    lam = found.summary["lambda"]
    assert 0.5 < lam / clean.summary["lambda"] < 2
    assert distance(found.solution, dense.lasso(A / sigma, b / sigma, lam)) < 1e-2


def test_without_the_key_a_fixed_prior_gets_the_warning():
    case = Hourly(100, spread=1.4)
    case.b[40] += 40 * case.sigma
    with pytest.warns(ResultWarning) as caught:
        solve(**case.arguments(relative_sigma=0.4))
    assert any("data.outliers = true" in str(warning.message) for warning in caught)


def test_denoising_gets_a_warning_that_outliers_cannot_be_told_from_features():
    rng = np.random.default_rng(0)
    b = points(50, 4, rng) + 0.01 * rng.standard_normal(50)
    with pytest.warns(ResultWarning, match="little or no blur"):
        solve(np.eye(50), b, sigma=0.01, sparse=True, data=OUTLIERS)

"""data.noise = "poisson", against dense minimisers and Richardson and Lucy's method."""

import numpy as np
import pytest
from scipy import stats

from distflex import InputError, ResultWarning, solve
from distflex._solvers.fits.poisson import expected_deviance
from tests import fits
from tests.convex import gaussian_blur
from tests.dense import distance

POISSON = {"noise": "poisson"}


def mixed_counts(background=2.0):
    rng = np.random.default_rng(0)
    A = rng.random((60, 20)) ** 4
    truth = np.maximum(rng.normal(3, 15, 20), 0)
    return A, rng.poisson(A @ truth + background).astype(float)


def test_a_given_lambda_gives_the_penalised_maximum_of_the_likelihood():
    A, counts = mixed_counts()
    counts[4] = np.nan
    found = solve(A, counts, data=POISSON | {"background": 2}, sparse={"lambda": 0.5})
    used = ~np.isnan(counts)
    expected = fits.counts_minimiser(A[used], counts[used], 2, lambda x: (0.5 * x.sum(), 0.5))
    assert found.status == "converged" and found.warnings == []
    assert distance(found.solution, expected) < 2e-3


@pytest.mark.parametrize("method", [None, "direct"])
def test_a_smooth_prior_is_kept_positive(method):
    A, counts = mixed_counts()
    found = solve(A, counts, data=POISSON | {"background": 2}, smooth={"sigma": 10}, method=method)
    expected = fits.counts_minimiser(A, counts, 2, lambda x: (x @ x / 200, x / 100))
    assert found.solution.min() == 0
    assert distance(found.solution, expected) < 2e-3


@pytest.mark.parametrize("peak", [10, 10_000])
def test_a_dark_field_beats_richardson_lucy_and_keeps_its_counts(peak):
    A = gaussian_blur((20, 20), 1.2)
    truth = np.zeros((20, 20))
    truth[5:14, 6:15] = peak
    counts = np.random.default_rng(1).poisson(A @ truth.ravel()).astype(float)
    found = solve(A, counts, data=POISSON, grid={"shape": (20, 20)})
    assert found.status == "converged" and found.warnings == []
    assert distance(found.solution, truth) < fits.best_richardson_lucy(A, counts, truth.ravel())
    assert found.solution.min() >= 0
    assert found.solution.sum() == pytest.approx(counts.sum(), rel=0.03)


@pytest.mark.parametrize("mean", [0.01, 0.7, 5, 1000])
def test_the_expected_deviance(mean):
    def deviance(count):
        return 2 * (stats.poisson.logpmf(count, count) - stats.poisson.logpmf(count, mean))

    counts = np.arange(2000)
    expected = stats.poisson.pmf(counts, mean) @ deviance(counts)
    assert expected_deviance(np.array(mean)) == pytest.approx(expected, rel=2e-3)


def test_no_counts_at_all_give_zero():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.warn", lambda *_, **__: None)
        found = solve(np.eye(5), np.zeros(5), data=POISSON)
    assert found.status == "converged" and not found.solution.any()


def test_scaled_counts_get_a_warning():
    A, counts = mixed_counts()
    with pytest.warns(ResultWarning) as caught:
        solve(A, 7.3 * counts, data=POISSON | {"background": 14.6})
    said = " ".join(str(warning.message) for warning in caught)
    assert "not whole numbers" in said and "deviance" in said


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": np.array([1.0, -2, 3])}, r"entry 2 \(index 1\) is -2, but must be zero or more"),
        ({"sigma": 1}, "data.sigma cannot go with"),
        ({"sparse": {"lower": -1}}, "allows no negative solution"),
        ({"method": "lsqr"}, "keeps the solution positive"),
        ({"solver": {"stop_early": False}}, "solver.stop_early"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        solve(**{"A": np.eye(3), "b": np.ones(3), "data": POISSON} | change)

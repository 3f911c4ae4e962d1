"""smooth.geometric_sigma, against a dense minimiser of the objective in z."""

import numpy as np
import pytest

from distflex import InputError, solve
from tests.dense import distance
from tests.fits import Hourly


@pytest.mark.parametrize(("observations", "spread"), [(40, 2), (100, 2), (40, 3)])
def test_the_answer_and_its_sd_are_the_dense_ones_for_under_five_solves(observations, spread):
    case = Hourly(observations, spread=spread)
    expected, _, sd = case.lognormal_answer(spread)
    found = solve(**case.arguments(geometric_sigma=spread), output={"sd": True})
    assert found.status == "converged" and found.warnings == []
    assert np.abs(found.solution.ravel() / expected - 1).max() < 3e-3
    assert distance(found.sd, sd) < 3e-3
    assert any("linearis" in note for note in found.summary["notes"])
    gaussian = solve(**case.arguments(relative_sigma=np.log(spread)))
    assert found.summary["products"] < 5 * gaussian.summary["products"]


@pytest.mark.parametrize("method", [None, "direct"])
def test_a_cell_keeps_its_means_sign_in_any_units_and_with_correlated_errors(method):
    case = Hourly(seed=1, range_hours=3)
    signs = np.resize([1, -1, 1, 0], len(case.mean))
    case.A = case.A * signs * 1e9
    case.mean = case.mean * signs * 1e-9
    found = solve(**case.arguments(geometric_sigma=2), data=case.data, method=method)
    assert np.array_equal(np.sign(found.solution.ravel()), signs)
    # The logarithms are correlated, whatever the signs.
    assert distance(found.solution, case.lognormal_answer(2)[0]) < 2e-3


def test_a_lognormal_sector_beside_a_gaussian_one():
    from distflex._run import execute

    case = Hourly(seed=2)
    given = case.arguments(geometric_sigma=2)
    sectors = {"plumes": given.pop("smooth"), "rest": {"sigma": 0.3}}
    outcomes = []
    conclude = execute.conclude
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(execute, "conclude", lambda *a: outcomes.append(conclude(*a)) or outcomes[0])
        found = solve(**given, sectors=sectors)
    plumes, rest, _ = case.lognormal_answer(2, added_sd=0.3)
    assert distance(found.solution, plumes + rest) < 2e-3
    fields = outcomes[0].fields
    assert distance(fields["sector_plumes"].share, plumes) < 2e-3
    assert distance(fields["sector_rest"].share, rest) < 5e-3


def test_the_discrepancy_principle_is_met_by_the_true_misfit():
    case = Hourly(seed=3)
    found = solve(**case.arguments(geometric_sigma=2, alpha="discrepancy"))
    misfit = np.linalg.norm(case.A @ found.solution.ravel() - case.b) / case.sigma
    assert misfit == pytest.approx(1.01 * 40**0.5, rel=2e-3)
    spread = 2 ** (found.summary["alpha"] ** -0.5)
    assert distance(found.solution, case.lognormal_answer(spread)[0]) < 5e-3


def test_outliers_are_left_out_under_a_lognormal_prior():
    case = Hourly(seed=4)
    case.b[7] += 60 * case.sigma
    found = solve(**case.arguments(geometric_sigma=2), data={"outliers": True})
    assert found.summary["outliers"] == [7]
    expected = case.lognormal_answer(2, kept=np.arange(40) != 7)[0]
    assert distance(found.solution, expected) < 2e-3


@pytest.mark.parametrize(
    ("smooth", "message"),
    [
        ({"mean": None}, "factor on smooth.mean"),
        ({"mean": 0}, "smooth.mean is zero everywhere"),
        ({"sigma": 1}, "smooth.sigma both give"),
        ({"relative_sigma": 1}, "smooth.relative_sigma both give"),
        ({"geometric_sigma": 0.5}, "a factor above 1"),
        ({"lower": 0}, "smooth.lower cannot go with"),
    ],
)
def test_bad_keys_are_refused(smooth, message):
    with pytest.raises(InputError, match=message):
        solve(np.eye(3), np.ones(3), sigma=1, smooth={"mean": 1, "geometric_sigma": 2} | smooth)

"""Maps, correlated errors and the verdict, against dense algebra and against many draws."""

import numpy as np
import pytest

from distflex import InputError
from distflex._results.posterior import directions
from tests.dense import distance
from tests.drawn import Drawn, coverage, run


@pytest.mark.parametrize("gaps", [0, 9])
def test_correlated_errors_and_offsets_give_the_dense_posterior(gaps):
    case = Drawn()
    mean, covariance, dofs = case.posterior(slice(gaps, None))
    case.b[:gaps] = np.nan
    fields, summary = run(case.keys() | {"solver.tolerance": 1e-10})
    assert distance(fields["solution"], mean) < 1e-8
    assert distance(fields["sd"] ** 2, covariance.diagonal()) < 1e-8
    assert fields["prior_sd"] == pytest.approx(2) and summary["dofs"] == pytest.approx(dofs)
    for name, h in case.H.items():
        assert summary["totals"][name]["sd"] ** 2 == pytest.approx(h @ covariance @ h)


@pytest.mark.slow
def test_the_intervals_cover_the_truth_95_times_in_100():
    totals, cells = coverage({})
    # Three standard deviations of a count of 200; the cells are many more.
    assert totals == pytest.approx(0.95, abs=0.046) and cells == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "room", "most"), [(0, 200, 0.05), (1, 200, 0.05), (2, 80, 0.2)])
def test_an_estimated_map_is_as_good_as_it_says(monkeypatch, seed, room, most):
    monkeypatch.setattr(directions, "capacity", lambda *_: room)
    monkeypatch.setattr(directions, "block_width", lambda _: 8)
    case = Drawn(400, 20, seed)
    _, covariance, dofs = case.posterior()
    fields, summary = run(case.keys())
    error = distance(2 - fields["sd"], 2 - np.sqrt(covariance.diagonal()))
    assert 0.5 * summary["sd_error"] < error < min(1.5 * summary["sd_error"], most)
    assert summary["dofs"] == pytest.approx(dofs, abs=3 * summary["dofs_error"])
    assert 0 < summary["dofs_error"] < 0.011 * dofs
    for name, h in case.H.items():
        assert summary["totals"][name]["sd"] == pytest.approx((h @ covariance @ h) ** 0.5, rel=1e-3)


def test_the_verdict_names_the_key_that_would_help():
    case = Drawn(300)

    def said(changes):
        return " ".join(run(case.keys() | changes)[1]["notes"])

    assert "too small" not in said({})
    assert "Set data.correlation" in said({"data.correlation.range_hours": None})
    assert "Raise data.sigma" in said({"data.sigma": 0.35})
    Q, R = case.covariances()
    expected = case.b @ np.linalg.solve(case.A @ Q @ case.A.T + R, case.b) / 300
    verdict = run(case.keys())[1]["verdict"]
    assert verdict["chi2_with_prior"] == pytest.approx(expected)
    assert verdict["chi2_range"] == pytest.approx([0.8022, 1.2228], abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data.times": None}, "data.correlation needs the observations' dates"),
        ({"data.times": np.zeros(80)}, "two observations at"),
        ({"data.times": np.arange(5.0)}, "has 5 dates, but the model has 80"),
        ({"background.per": "edge"}, r"needs \[sites\]"),
        ({"data.sigma": None}, "needs the noise level"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(InputError, match=words):
        run(Drawn().keys() | changes)

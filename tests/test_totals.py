"""Regional totals and their standard deviations."""

import numpy as np
import pytest

from distflex import solve
from tests import dense

CASE = dense.Fluxes()
REGIONS = np.array(["a"] * 5 + ["b"] * 8 + [""])


def weights(name):
    h = np.tile((name == REGIONS) * np.cos(np.radians(CASE.cells[:, 0])), 6)
    return h / h.sum()


def test_the_intervals_cover_the_truth_95_times_in_100():
    rng, root, scores = np.random.default_rng(0), np.linalg.cholesky(CASE.Q), []
    for _ in range(200):
        truth = root @ rng.standard_normal(len(root))
        b = CASE.A @ truth + CASE.sigma * rng.standard_normal(len(CASE.A))
        totals = solve(CASE.A, b, smooth=CASE.smooth, regions=REGIONS, **CASE.given).summary[
            "totals"
        ]
        scores.append([(t["mean"] - weights(name) @ truth) / t["sd"] for name, t in totals.items()])
    # Three standard deviations of a count of 200.
    assert np.mean(np.abs(scores) < 1.96, axis=0) == pytest.approx([0.95, 0.95], abs=0.046)
    assert np.std(scores) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("method", ["lo-cir", "hybrid-sd"])
def test_with_a_sparse_part_the_sd_is_conditional_on_the_final_weights(method):
    tables = {
        "smooth": CASE.smooth | {"alpha": 2},
        "sparse": {"groups": "time", "lambda": 1.5, "tau": 0.01},
    }
    result = solve(CASE.A, CASE.b, method=method, regions=REGIONS, **tables, **CASE.given)
    squares = dense.penalty(result.sparse.ravel(), 0.01, groups=CASE.groups)[1]
    prior = CASE.Q / 2 + np.diag(1 / (1.5 * squares))
    covariance = dense.posterior(CASE.A, CASE.b, CASE.sigma, prior)[1]
    assert any("conditional" in note for note in result.summary["notes"])
    for name, total in result.summary["totals"].items():
        h = weights(name)
        assert total["mean"] == pytest.approx(h @ result.solution.ravel())
        assert (total["sd"] ** 2, total["prior_sd"] ** 2) == pytest.approx(
            (h @ covariance @ h, h @ prior @ h), rel=2e-4
        )


def test_without_a_prior_there_is_no_sd():
    summary = solve(CASE.A, CASE.b, regions=REGIONS, **CASE.given).summary
    assert summary["totals"]["a"]["sd"] is None
    assert any("no sd" in note for note in summary["notes"])

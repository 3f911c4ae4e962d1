"""Fitted parameters, against a search of the dense likelihood."""

import numpy as np
import pytest
from scipy.optimize import minimize

from distflex._results.posterior import directions, likelihood
from tests.drawn import Drawn, run

KEYS = ["data.sigma", "data.correlation.range_hours", "smooth.sigma", "smooth.space.range_km"]


def shortfall(case, factors, keys=KEYS):
    """How far the fit ends below the best log-likelihood, and its summary."""
    start = {key: case.TRUE[key] * factor for key, factor in zip(keys, factors, strict=True)}
    summary = run(case.keys() | start | {"fit.parameters": keys, "output.sd": False})[1]
    found = {key: summary["fit"][key]["value"] for key in keys}
    best = max(
        -minimize(
            lambda logs: -case.log_likelihood(dict(zip(keys, np.exp(logs), strict=True))),
            np.log([values[key] for key in keys]),
            bounds=[(-7, 11)] * len(keys),
        ).fun
        for values in (case.TRUE, found)
    )
    return best - case.log_likelihood(found), summary


@pytest.mark.slow
@pytest.mark.parametrize("exact", [1000, 0], ids=["exact trace", "probes"])
@pytest.mark.parametrize("seed", [0, 1, 10])
def test_a_fit_from_five_times_off_ends_near_the_best(monkeypatch, seed, exact):
    monkeypatch.setattr(likelihood, "_MOST_FOR_EXACT_TRACE", exact)
    monkeypatch.setattr(likelihood, "_EXACT_TERMS", 16)
    monkeypatch.setattr(directions, "block_width", lambda _: 16)
    factors = 5.0 ** np.random.default_rng(seed).choice([-1, 1], 4)
    assert shortfall(Drawn(150, 9, seed), factors)[0] < 0.5


def test_the_answer_uses_the_fitted_values_and_their_sd_is_the_likelihoods():
    case = Drawn(200)
    fields, summary = run(case.keys() | {"data.sigma": 2.0, "fit.parameters": ["data.sigma"]})
    fit = summary["fit"]["data.sigma"]
    same = run(case.keys() | {"data.sigma": fit["value"]})[0]
    assert all(fields[name] == pytest.approx(same[name]) for name in ("solution", "sd"))
    around = [case.log_likelihood({"data.sigma": fit["value"] + k * fit["sd"]}) for k in (-1, 0, 1)]
    assert 2 * around[1] - around[0] - around[2] == pytest.approx(1, rel=0.15)
    assert summary["sigma"] == fit["value"]


def test_a_parameter_that_the_data_do_not_fix_is_flagged():
    keys = {"smooth.time.kernel": "exponential", "smooth.time.range_days": 3.0}  # with one step
    summary = run(
        Drawn().keys() | keys | {"fit.parameters": ["smooth.time.range_days", "data.sigma"]}
    )[1]
    assert [fit["constrained"] for fit in summary["fit"].values()] == [True, False]
    assert any("do not fix smooth.time.range_days" in note for note in summary["notes"])

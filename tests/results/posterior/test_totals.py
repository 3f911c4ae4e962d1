"""Regional totals and their standard deviations."""

import numpy as np
import pytest

from distflex import InputError, solve
from tests import dense

CASE = dense.Fluxes()
REGIONS = np.array(["a"] * 5 + ["b"] * 8 + [""])


def weights(name):
    h = np.tile((name == REGIONS) * np.cos(np.radians(CASE.cells[:, 0])), 6)
    return h / h.sum()


@pytest.mark.slow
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


def summary_with(tmp_path, labels, encoding="utf-8"):
    path = tmp_path / "regions.csv"
    path.write_text("\n".join(["region", *labels]), encoding=encoding)
    return solve(CASE.A, CASE.b, smooth=CASE.smooth, regions=str(path), **CASE.given).summary


def test_an_accent_makes_one_region_however_it_is_stored(tmp_path):
    mixed = summary_with(tmp_path, ["Que\u0301bec"] + ["Qu\u00e9bec"] * 4 + ["b"] * 9)
    plain = summary_with(tmp_path, ["a"] * 5 + ["b"] * 9)
    assert mixed["totals"] == {"Qu\u00e9bec": plain["totals"]["a"], "b": plain["totals"]["b"]}
    assert mixed["notes"] == plain["notes"]


@pytest.mark.parametrize("twin", ["WEST", "west.", "ｗｅｓｔ"])
def test_names_that_look_alike_stay_apart_with_a_note(tmp_path, twin):
    summary = summary_with(tmp_path, [twin] + ["west"] * 13)
    assert set(summary["totals"]) == {twin, "west"}
    assert any(repr(twin) in note and "two regions" in note for note in summary["notes"])


@pytest.mark.parametrize(("encoding", "noted"), [("cp1251", True), ("utf-16", False)])
def test_a_guess_at_the_code_page_is_noted(tmp_path, encoding, noted):
    notes = summary_with(tmp_path, ["Урал"] * 14, encoding)["notes"]
    assert any("save the file as UTF-8" in note for note in notes) == noted


@pytest.mark.parametrize("labels", [np.full(14, ""), np.full(14, np.nan)])
def test_regions_with_no_label_at_all_are_refused(labels):
    with pytest.raises(InputError, match=r"every label in output\.regions is missing"):
        solve(CASE.A, CASE.b, regions=labels, **CASE.given)


def test_a_table_of_regions_that_was_cut_off_is_refused(tmp_path):
    lines = (f"{lat},{lon},a" for lat, lon in CASE.cells[:13])
    (tmp_path / "cut.csv").write_text("\n".join(["lat,lon,region", *lines]))
    with pytest.raises(InputError, match=r"cut\.csv. has 13 positions, but the grid has 14"):
        solve(CASE.A, CASE.b, regions=str(tmp_path / "cut.csv"), **CASE.given)

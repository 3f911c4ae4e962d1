"""Masks in every form, and the totals that they give."""

import numpy as np
import pandas as pd
import pytest

from tests import towers as t


@pytest.mark.parametrize("form", ["flags", "layers", "variables", "table"])
def test_masks_of_every_form_give_totals_and_their_correlation(towers, run, form):
    north = np.repeat([0, 0, 1, 1], 5).reshape(4, 5) * (1 if form in ("flags", "table") else 0.7)
    variables = {
        "flags": {
            "r": (
                "lat lon",
                10 + 5 * north.astype("i4"),
                {"flag_values": [15, 10], "flag_meanings": "north south"},
            )
        },
        "layers": {
            "f": ("lat lon r", np.dstack([north, 1 - north])),
            "r": ("r", ["north", "south"]),
        },
        "variables": {"north": ("lat lon", north), "south": ("lat lon", 1 - north)},
        "table": {},
    }[form]
    t.write(towers.folder / "mask.nc", **t.plane(), **variables)
    labels = np.where(north.ravel(), "north", "south")
    pd.DataFrame({"lat": t.CELLS[:, 0], "lon": t.CELLS[:, 1], "region": labels})[::-1].to_csv(
        towers.folder / "mask.csv", index=False
    )
    _, summary = run(towers.job({"output.regions": "mask.csv" if form == "table" else "mask.nc"}))
    mean, covariance = t.posterior(towers.A, towers.b, towers.prior)
    H = np.array([north.ravel(), 1 - north.ravel()]) * t.TERAGRAMS
    totals, joint = [summary["totals"][name] for name in ("north", "south")], H @ covariance @ H.T
    assert [total["total"] for total in totals] == pytest.approx(H @ mean)
    assert [total["total_sd"] ** 2 for total in totals] == pytest.approx(joint.diagonal())
    expected = joint[0, 1] / np.sqrt(joint[0, 0] * joint[1, 1])
    assert summary["correlations"]["north"]["south"] == pytest.approx(expected, abs=1e-5)


def test_names_follow_their_own_numbers_and_a_lone_layer_keeps_its_name(towers, run):
    codes = {
        "country": ("lat lon", np.ones((4, 5))),
        "n": ("n", [1, 2]),
        "name": ("n", ["one", "two"]),
    }
    layer = {
        "share": ("n lat lon", np.ones((1, 4, 5))),
        "n": ("n", ["one"]),
        "cell_area": ("lat lon", t.areas().reshape(4, 5)),
    }
    for variables in (codes, layer):
        t.write(towers.folder / "mask.nc", **t.plane(), **variables)
        totals = run(towers.job({"output.regions": "mask.nc"}))[1]["totals"]
        assert totals["one"] == pytest.approx(totals["all"])

"""Seeded properties of regridding, and of the spans of dated fields."""

import numpy as np
import pandas as pd
import pytest

from distflex._grid.grid import Cells
from distflex._grid.lattice import Axis
from distflex._grid.periods import Coverage, calendar_edges


def hours(*dates):
    return (
        (pd.to_datetime(dates, format="ISO8601") - pd.Timestamp(0)) / pd.Timedelta(hours=1)
    ).values


@pytest.mark.parametrize("is_lon", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_regridding_round_the_globe_conserves_the_total(is_lon, seed):
    rng, axes = np.random.default_rng(seed), []
    for _ in range(2):
        edges = np.sort(np.append(rng.random(rng.integers(6, 40)), [0, 0.3, 0.6, 1]))
        edges = 360 * (edges + rng.uniform(-1, 0)) if is_lon else 180 * edges - 90
        bounds = np.column_stack([edges[:-1], edges[1:]])
        axes.append(Axis.of(bounds.mean(axis=1), is_lon, bounds)[0])
    values = rng.random(len(axes[1]))
    assert axes[0].widths @ (axes[0].shares_of(axes[1]) @ values) == pytest.approx(
        axes[1].widths @ values
    )


def test_uneven_latitudes_have_their_true_areas():
    lat, lon = np.meshgrid([10.0, 11, 15], [179.0, -179], indexing="ij")
    cells = Cells.at(lat.ravel(), lon.ravel())
    bands = np.diff(np.sin(np.radians([9.5, 10.5, 13, 17]))) * np.radians(2) * 6371e3**2
    assert cells.area * cells.square_metres == pytest.approx(bands.repeat(2))


def test_weeks_begin_on_monday():
    edges = calendar_edges(*hours("2021-06-30", "2021-07-05"), "week")
    assert list(edges) == list(hours("2021-06-28", "2021-07-05", "2021-07-12"))


def test_the_nearest_field_serves_outside_all_bounds():
    bounds = hours("2021-01-01", "2021-01-03", "2021-01-07", "2021-01-08").reshape(2, 2)
    coverage = Coverage.of(bounds[:, 0], bounds)
    assert coverage.weights(*hours("2020-12-31", "2021-01-10")) == pytest.approx([0.5, 0.5])
    assert coverage.covers(*hours("2021-01-01", "2021-01-03"))
    assert not coverage.covers(*hours("2021-01-01", "2021-01-04"))

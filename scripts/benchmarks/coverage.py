"""How often the 95% intervals hold the truth, over 200 seeded draws of 80 observations of 36 cells,
with errors correlated over 6 hours and an unknown offset for each month."""

import sys

from .common import ROOT, table

FITTED = ["data.sigma", "data.correlation.range_hours", "smooth.sigma", "smooth.space.range_km"]
JOBS = {
    "The true errors and prior": {},
    "Four of their parameters fitted": {"fit.parameters": FITTED},
    "The correlation left out": {"data.correlation.range_hours": None},
    "The offsets left out": {"background.sigma": None, "background.per": None},
}


def report() -> None:
    sys.path.insert(0, str(ROOT))
    from tests.drawn import coverage

    rows = ([name, *(f"{share:.1%}" for share in coverage(keys))] for name, keys in JOBS.items())
    table(["The job has", "Totals", "Cells"], rows)

"""The names of the files in a run's directory, and the versions of their formats."""

from pathlib import Path

from .._errors import InputError

RESULT = "result.nc"
SUMMARY = "summary.json"
PROGRESS = "progress.json"
ANOMALIES = "anomalies.csv"
OUTLIERS = "outliers.csv"
TOTALS = "totals.csv"
FIGURE = "figure.png"
CHECKPOINTS = "checkpoints"

# In result.nc, the name of a sector's map is this and then the sector's own name.
SECTOR_PREFIX = "sector_"

RESULT_FORMAT = 1
CHECKPOINT_FORMAT = 3


def newer_format(path: Path, found: int, known: int) -> InputError:
    return InputError(
        f"{path} has format version {found}, which is newer than this distflex can read "
        f"(version {known}). Upgrade distflex."
    )

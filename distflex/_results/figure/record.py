"""What a directory says about its run: the result, or else how far the job has come."""

import contextlib
import csv
import io
import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._errors import InputError
from .. import names

_CURVES = ("residual_norm", "error", "lambda", "alpha")
_MOST_SECTOR_MAPS = 6
_ALL = "all"  # in a table of totals, for every region, sector or period


@dataclass
class RunRecord:
    title: str
    status: str = ""
    method: str = ""
    history: dict[str, np.ndarray] = field(default_factory=dict)
    observations: int = 0  # 0 if the files do not say
    noise_known: bool = False
    # The rest belongs to a finished run.
    result: Path | None = None
    # A region's mean, sd, prior_sd and prior mean, or NaN.
    totals: dict[str, np.ndarray] = field(default_factory=dict)
    sector_totals: dict[str, np.ndarray] = field(default_factory=dict)  # the same, by sector
    in_mass: bool = False  # whether those are in Tg a year
    held_out: tuple[str, ...] = ()
    anomalies: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # lat, lon

    @property
    def iterations(self) -> int:
        return len(self.history.get("residual_norm", ()))


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to make sense of a file into a message."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"Cannot read {path}. Correct its permissions.") from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError, csv.Error):
        raise InputError(
            f"{path} is damaged, or was not written by distflex. Restore it from a backup, or "
            "run the job again with --overwrite."
        ) from None


def read_record(directory: Path, summary: dict[str, Any] | None = None) -> RunRecord:
    if summary is not None:
        return _finished(directory, summary)
    with reading(directory):
        summary = _json(directory / names.SUMMARY, names.RESULT_FORMAT)
        has_result = (directory / names.RESULT).exists()
    finished = _finished(directory, summary) if has_result else None
    latest = _unfinished(directory, summary)
    if finished is not None and (latest is None or latest.iterations <= finished.iterations):
        return finished
    if latest is not None:
        return latest
    if summary:
        raise InputError(
            f"{directory / names.RESULT} is missing. Restore it, or run the job with --resume."
        )
    raise InputError(
        f"{directory} holds no run. Give a job's output directory; if the job has only just "
        "started, try again after its first iterations."
    )


def _finished(directory: Path, summary: dict[str, Any]) -> RunRecord:
    path = directory / names.RESULT
    with reading(path), h5py.File(path, "r", locking=False) as file:
        _require_known(path, file.attrs, names.RESULT_FORMAT)
        title = text(file, "title")
        if title == "solve":  # A call from Python has no name of its own.
            title = directory.resolve().name
        record = RunRecord(title, text(file, "status"), text(file, "method"), _curves(file))
        record.result = path
    with reading(directory / names.SUMMARY):
        _describe(record, summary)
        _read_totals(record, summary)
        sites = summary.get("sites", {})
        record.held_out = tuple(name for name, site in sites.items() if site["holdout"])
    path = directory / names.TOTALS
    if path.exists():
        with reading(path), path.open(encoding="utf-8", newline="") as table:
            _read_sector_totals(record, list(csv.DictReader(table)))
    path = directory / names.ANOMALIES
    if path.exists():
        with reading(path), path.open(encoding="utf-8", newline="") as table:
            rows = [(float(row["lat"]), float(row["lon"])) for row in csv.DictReader(table)]
            record.anomalies = np.array(rows).reshape(-1, 2)
    return record


def _read_totals(record: RunRecord, summary: dict[str, Any]) -> None:
    totals = summary.get("totals", {})
    record.in_mass = any("total" in total for total in totals.values())
    for region, total in totals.items():
        # The whole domain would dwarf its regions.
        if region == _ALL and "sites" in summary and len(totals) > 1:
            continue
        prior_mean = summary.get("prior_means", {}).get(region)
        record.totals[region] = _interval({"prior_mean": prior_mean} | total, record.in_mass)


def _read_sector_totals(record: RunRecord, rows: list[dict[str, str]]) -> None:
    """Over the whole time, and the whole domain if the table has it, or else for each region."""
    rows = [row for row in rows if row.get("sector", _ALL) != _ALL and row["period"] == _ALL]
    whole = [row for row in rows if row["region"] == _ALL]
    for row in whole or rows:
        label = row["sector"] if whole else f"{row['region']}: {row['sector']}"
        numbers = {column: entry or None for column, entry in row.items()}
        record.sector_totals[label] = _interval(numbers, record.in_mass)


def _interval(total: Mapping[str, Any], in_mass: bool) -> np.ndarray:
    """The estimate, its sd, the prior's sd and the prior's value, with NaN where absent."""
    if in_mass:
        keys = ("total", "total_sd", "prior_total_sd", "prior_total")
    else:
        keys = ("mean", "sd", "prior_sd", "prior_mean")
    return np.array([np.nan if total.get(key) is None else float(total[key]) for key in keys])


def sectors_in(file: h5py.File) -> dict[str, h5py.Dataset]:
    """The first few sectors' fluxes, by their titles."""
    found = [name for name in file if name.startswith(names.SECTOR_PREFIX)][:_MOST_SECTOR_MAPS]
    return {f"Sector: {name.removeprefix(names.SECTOR_PREFIX)}": file[name] for name in found}


def _unfinished(directory: Path, summary: dict[str, Any]) -> RunRecord | None:
    """The longer of the histories in progress.json and in the newest checkpoint."""
    record = RunRecord(directory.resolve().name, "unfinished")
    found = _read_checkpoint(directory, record)
    with reading(directory / names.SUMMARY):
        _describe(record, summary)
    path = directory / names.PROGRESS
    progress = _json(path, names.RESULT_FORMAT)
    if progress:
        with reading(path):
            _describe(record, progress)
            history = _curves(progress["history"])
            if len(history.get("residual_norm", ())) > record.iterations:
                record.history = history
    interrupted = summary.get("status") == "interrupted"
    if interrupted and summary.get("iterations") == record.iterations:
        record.status = "interrupted"
    return record if found or progress or interrupted else None


def _read_checkpoint(directory: Path, record: RunRecord) -> bool:
    folders = [p for p in (directory / names.CHECKPOINTS).glob("*") if p.name.isdecimal()]
    for folder in sorted(folders, key=lambda p: int(p.name), reverse=True):
        path = folder / "manifest.json"
        state = folder / "state.h5"
        manifest = _json(path, names.CHECKPOINT_FORMAT)
        if not manifest:
            continue
        with reading(path):
            checksum = manifest["state"]
            record.observations = int(manifest["bounds"]["data"][-1])
            record.noise_known = manifest["identity"].get("data.sigma") is not None
        with reading(state):
            content = state.read_bytes()
            if zlib.crc32(content) != checksum:
                raise ValueError("wrong checksum")
            with h5py.File(io.BytesIO(content), "r") as file:
                record.history = _curves(file["history"])
        return True
    return False


def _describe(record: RunRecord, facts: dict[str, Any]) -> None:
    """Take what a summary or progress.json says of the problem."""
    record.method = record.method or str(facts.get("method", ""))
    record.observations = int(facts.get("observations", record.observations))
    sigmas = (facts.get("sigma"), facts.get("job", {}).get("data", {}).get("sigma"))
    record.noise_known |= bool(facts.get("noise_known")) or sigmas != (None, None)


def _curves(source: Mapping[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.array(source[name][:], float).ravel() for name in _CURVES if name in source}


def _json(path: Path, known: int) -> dict[str, Any]:
    """Empty if there is no such file."""
    with reading(path):
        try:
            content = json.loads(path.read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return {}
        _require_known(path, content, known)
        return content


def _require_known(path: Path, content: Mapping[str, Any], known: int) -> None:
    version = int(np.ravel(content["format_version"])[0])
    if version > known:
        raise names.newer_format(path, version, known)


def text(item: h5py.HLObject, name: str) -> str:
    """A text attribute, or "" if there is none."""
    value = item.attrs.get(name, "")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""

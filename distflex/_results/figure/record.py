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


@dataclass
class Record:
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


def read_record(directory: Path, summary: dict[str, Any] | None = None) -> Record:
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


def _finished(directory: Path, summary: dict[str, Any]) -> Record:
    path = directory / names.RESULT
    with reading(path), h5py.File(path, "r", locking=False) as file:
        _require_known(path, file.attrs, names.RESULT_FORMAT)
        title, status, method = (text(file, key) for key in ("title", "status", "method"))
        title = directory.resolve().name if title == "solve" else title
        record = Record(title, status, method, _curves(file), result=path)
    with reading(directory / names.SUMMARY):
        _describe(record, summary)
        priors, totals = summary.get("prior_means", {}), summary.get("totals", {})
        record.in_mass = any("total" in total for total in totals.values())
        keys = (
            ("total", "total_sd", "prior_total_sd")
            if record.in_mass
            else ("mean", "sd", "prior_sd")
        )
        # The whole domain would dwarf its regions.
        hidden = "all" if "sites" in summary and len(totals) > 1 else None
        record.totals = {
            label: np.array(
                [*(total[k] for k in keys), total.get("prior_total", priors.get(label))], float
            )
            for label, total in totals.items()
            if label != hidden
        }
        record.held_out = tuple(
            n for n, site in summary.get("sites", {}).items() if site["holdout"]
        )
    path = directory / names.ANOMALIES
    if path.exists():
        with reading(path), path.open(encoding="utf-8", newline="") as table:
            rows = [(float(row["lat"]), float(row["lon"])) for row in csv.DictReader(table)]
            record.anomalies = np.array(rows).reshape(-1, 2)
    return record


def _unfinished(directory: Path, summary: dict[str, Any]) -> Record | None:
    """The longer of the histories in progress.json and in the newest checkpoint."""
    record = Record(directory.resolve().name, "unfinished")
    found = _read_checkpoint(directory, record)
    with reading(directory / names.SUMMARY):
        _describe(record, summary)
    path = directory / names.PROGRESS
    if progress := _json(path, names.RESULT_FORMAT):
        with reading(path):
            _describe(record, progress)
            history = _curves(progress["history"])
            if len(history.get("residual_norm", ())) > record.iterations:
                record.history = history
    interrupted = summary.get("status") == "interrupted"
    if interrupted and summary.get("iterations") == record.iterations:
        record.status = "interrupted"
    return record if found or progress or interrupted else None


def _read_checkpoint(directory: Path, record: Record) -> bool:
    folders = [p for p in (directory / names.CHECKPOINTS).glob("*") if p.name.isdecimal()]
    for folder in sorted(folders, key=lambda p: int(p.name), reverse=True):
        path, state = folder / "manifest.json", folder / "state.h5"
        if not (manifest := _json(path, names.CHECKPOINT_FORMAT)):
            continue
        with reading(path):
            checksum = manifest["state"]
            record.observations = int(manifest["bounds"]["data"][-1])
            record.noise_known = manifest["identity"].get("data.sigma") is not None
        with reading(state):
            if zlib.crc32(content := state.read_bytes()) != checksum:
                raise ValueError("wrong checksum")
            with h5py.File(io.BytesIO(content), "r") as file:
                record.history = _curves(file["history"])
        return True
    return False


def _describe(record: Record, facts: dict[str, Any]) -> None:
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

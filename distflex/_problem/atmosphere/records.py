"""A file of dated observations: its values, less those that are flagged or missing."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._files import column_key, split_spec, table_behind
from ..._grid.dates import table_dates
from ..._grid.missing import mark_note, marks_in
from . import netcdf
from .gases import MOLAR_MASSES, plain_name
from .netcdf import attribute, find

_FLAGS = ("qcflag", "analysis_flag", "status_flag", "quality_flag", "qc_flag", "flag", "qc")
_SITES = ("site", "site_code", "sample_site_code", "station")
_GASES = ("parameter_formula", "species", "gas")
_HEIGHTS = ("SamplingHeight", "intake_height", "inlet_height", "inlet")
_GOOD_WORDS = ("good", "ok", "valid", "unflagged")
_BAD_WORDS = ("bad", "invalid", "flagged", "rejected")


@dataclass(frozen=True)
class Record:
    name: str  # FILE:VARIABLE
    units: str | None
    times: np.ndarray
    values: np.ndarray  # NaN where one is missing or flagged
    flagged: np.ndarray
    positions: np.ndarray  # a (lat, lon) row for each, which may be NaN
    notes: list[str]


@dataclass(frozen=True)
class _Contents:
    """A file's series. `text` gives the first of some columns that it has, as text, or None."""

    record: Record  # with every row, and every value as it is stored
    text: Callable[..., list[str] | None]
    gas: str  # as its header states it


def read_record(spec: str, site: str, gas: str | None, missing: float | None) -> Record:
    """Without a NAME in `spec`, the gas names the variable or column."""
    contents = (_from_netcdf if netcdf.is_netcdf(spec) else _from_table)(spec, gas)
    whole, text, notes = contents.record, contents.text, list(contents.record.notes)
    if np.isinf(whole.values).any():
        raise InputError(f"{whole.name} holds infinity. Write NaN for a missing value.")
    wanted = np.isfinite(whole.times)
    # A column that is named after the gas needs no other proof.
    if gas and not plain_name(column_key(whole.name.rpartition(":")[2])).endswith(gas):
        gases = [plain_name(name) for name in text(*_GASES) or [contents.gas] * len(wanted)]
        wanted &= ~np.isin(gases, [*MOLAR_MASSES.keys() - {gas}])
        if gases and gas not in gases and not wanted.any():
            raise InputError(f"{whole.name} holds {gases[0]}, but data.gas is {gas}. Correct one.")
    if len(sites := set(labels := text(*_SITES) or [])) > 1:
        ours = np.array([label.casefold() == site.casefold() for label in labels])
        if not ours.any():
            raise InputError(
                f"{whole.name} has several sites ({', '.join(sorted(sites)[:10])}), but none is "
                f"called {site}. Name the job's site after one, or give each a file of its own."
            )
        # A name that only resembles the site's is likely a slip, and not another site.
        for other in (s for s in sites if site.casefold() in s.casefold() and len(s) > len(site)):
            notes.append(f"{whole.name}: the rows of {other!r} were not taken for site {site}.")
        wanted &= ours
    if 1 < len(heights := set(np.array(text(*_HEIGHTS) or [""] * len(wanted))[wanted])) <= 10:
        notes.append(
            f"{whole.name} has several inlet heights ({', '.join(sorted(heights))}), whose values "
            "were averaged. If the footprints are for one, keep only its rows."
        )
    gaps, marks = marks_in(whole.values, missing)
    values = np.where(gaps | whole.flagged, np.nan, whole.values)
    notes += [mark_note(whole.name, mark) for mark in marks]
    times, flagged, positions = (a[wanted] for a in (whole.times, whole.flagged, whole.positions))
    return Record(whole.name, whole.units, times, values[wanted], flagged, positions, notes)


def _from_netcdf(spec: str, gas: str | None) -> _Contents:
    with netcdf.opened(spec) as (file, name):
        path = file.filepath()
        variable = file.variables[name or _choose(list(file.variables), gas, path)]
        along = variable.dimensions[:1]
        dated = [
            other
            for other in file.variables.values()
            if other.dimensions == along and " since " in attribute(other, "units").lower()
        ]
        if not dated or variable.size != variable.shape[0]:
            raise InputError(
                f"{path}: {variable.name} is not a series with dates. It needs one axis, and a "
                'variable along that with units such as "seconds since 1970-01-01".'
            )
        time = next((other for other in dated if other.name.lower() == "time"), dated[0])

        def beside(*names: str) -> Any:
            found = find(file, *names)
            return found if found is not None and found.dimensions[:1] == along else None

        positions = np.full((variable.size, 2), np.nan)
        for column, long in enumerate(("latitude", "longitude")):
            if (found := beside(long[:3], long)) is not None:
                positions[:, column] = netcdf.numbers(found)
            elif stated := attribute(file, f"station_{long}") or attribute(file, f"site_{long}"):
                positions[:, column] = float(stated) if _is_number(stated) else np.nan
        flag = beside(*(f"{variable.name}_{ending}" for ending in _FLAGS), *_FLAGS)
        record = Record(
            name=f"{path}:{variable.name}",
            units=attribute(variable, "units") or None,
            times=netcdf.dates(file, time),
            values=netcdf.numbers(variable).astype(float).ravel(),
            flagged=np.zeros(variable.size, bool) if flag is None else _flagged_by(flag, path),
            positions=positions,
            notes=[],
        )
        columns = {
            names: None if (found := beside(*names)) is None else netcdf.texts(found)
            for names in (_GASES, _SITES, _HEIGHTS)
        }
        stated = attribute(file, "species") or attribute(file, "dataset_parameter")
        return _Contents(record, lambda *names: columns[names], stated)


def _flagged_by(flag: Any, path: str) -> np.ndarray:
    """By CF's flag_meanings, if any of them says "good"."""
    codes = np.ravel(getattr(flag, "flag_values", [])).tolist()
    words = zip(codes, attribute(flag, "flag_meanings").lower().split(), strict=False)
    good = [code for code, word in words if word.split("_")[0] in _GOOD_WORDS]
    if good and np.dtype(flag.dtype).kind in "iuf":
        return ~np.isin(netcdf.numbers(flag), good)
    return _flagged(netcdf.texts(flag), f"{path}:{flag.name}")


def _from_table(spec: str, gas: str | None) -> _Contents:
    path = split_spec(spec, Path())[0]
    if (table := table_behind(spec, Path())) is None:
        raise InputError(f"{path} is neither netCDF nor a table. Save the observations as one.")
    if (times := table_dates(table)) is None:
        raise InputError(
            f"{path} has no dates. Give it a header, and a column `time` with entries such as "
            "2021-06-01 12:00."
        )
    name = table.wanted or _choose(table.names, gas, str(path))

    def text(*names: str) -> list[str] | None:
        return next((table.labels(other) for other in names if table.has(other)), None)

    flags = text(*(f"{column_key(name)}_{ending}" for ending in _FLAGS), *_FLAGS)
    flagged = np.zeros(len(times), bool) if flags is None else _flagged(flags, str(path))
    # A CRDS record also has the instrument's measurements of its calibration tanks.
    if table.has("port") and (kinds := text("type")):
        flagged |= np.array(kinds) != "air"
    positions = np.full((len(times), 2), np.nan)
    for prefix in ("", "sample_"):
        if table.has(f"{prefix}latitude") and table.has(f"{prefix}longitude"):
            columns = [table.numbers(prefix + long) for long in ("latitude", "longitude")]
            positions = np.column_stack(columns)
    values, units = table.numbers(name), table.units(name)
    record = Record(f"{path}:{name}", units, times, values, flagged, positions, table.notes)
    return _Contents(record, text, table.stated("dataset_parameter") or "")


def _choose(names: list[str], gas: str | None, path: str) -> str:
    for wanted in (gas, f"x{gas}", "value", "analysisvalue", "mf"):
        if found := [name for name in names if plain_name(column_key(name)) == wanted]:
            return found[0]
    raise InputError(
        f"{path} has nothing called {gas or 'value'}. It has {', '.join(names[:30])}; set "
        f'data.gas, or name the one to use, as in "{Path(path).name}:NAME".'
    )


def _flagged(flags: list[str], name: str) -> np.ndarray:
    """0 marks a good value among numbers. NOAA rejects a value by the first of three characters,
    and ICOS by the letters N, K and H."""
    distinct, places = np.unique(flags, return_inverse=True)
    verdicts = []
    for flag in distinct.tolist():
        letter = re.fullmatch(r"([UORNKH])([-,].*)?", flag)
        if _is_number(flag):
            verdicts.append(float(flag) != 0)
        elif letter is not None:
            verdicts.append(letter[1] in "NKH")
        elif flag.lower() in ("", "nan", "na", *_GOOD_WORDS, *_BAD_WORDS):
            verdicts.append(flag.lower() in _BAD_WORDS)
        elif len(flag) == 3 and ("." in flag or flag[0] == "*"):
            verdicts.append(flag[0] != ".")
        else:
            raise InputError(
                f"{name} has the flag {flag!r}, whose meaning is not known. Write 0 for a good "
                "value and 1 for a bad one, or rename the flag's column to use every value."
            )
    return np.array(verdicts, bool)[places]


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?[0-9]+\.?[0-9]*", text) is not None

"""Reading a file as a series: observations, a background or their errors, for any kind of job."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import LabelledArray, Rows, Variable
from .._files.doubts import doubt_columns
from .._files.flags import flagged_rows
from .._files.keep import conditions_on, example_value, leading_number, require_some
from .._files.missing import CODES, FRACTION_CODES, without_codes
from .._files.names import words_in
from .._grid.gases import MOLAR_MASSES, plain_name
from .._grid.units import factor
from .gas_column import choose_column, doubt_choice, words_beside_gas
from .reading import Reading

_SITES = ("site", "site_code", "sample_site_code", "station", "site_gaw_id")
_GASES = ("parameter_formula", "species", "gas")
_HEIGHTS = (
    *("SamplingHeight", "sampling_height", "sampling height", "intake_height", "intake height"),
    *("inlet_height", "inlet height", "inlet", "height", "magl"),
)
_STATED_HEIGHTS = ("inlet_height_magl", "inlet_magl", "inlet_height", "dataset_intake_ht", "inlet")

# Takes other variables of the same rows while the file is open. Each array that it returns has an
# entry, or a row, for each value. `Rows.take` and `Rows.profile` count a variable as used.
Extras = Callable[[Rows], dict[str, np.ndarray]]


@dataclass(frozen=True)
class Measurements:
    """Each array has an entry, or a row, for each of the series' values."""

    name: str  # FILE:VARIABLE
    spec: str
    units: str | None
    values: np.ndarray  # NaN where one is missing, flagged or not wanted
    times: np.ndarray  # their stamps, which may be NaN
    bounds: np.ndarray  # the (start, end) that a value covers; both are its stamp if not known
    flagged: np.ndarray  # by the file's own flags, or by the job's `keep`
    wanted: np.ndarray  # whether a row is of the job's site and gas, and meets its `keep`
    positions: np.ndarray  # (lat, lon), which may be NaN
    heights: np.ndarray  # of the inlet in metres above the ground, or NaN
    height_column: str = ""  # the name of the column that gave them
    extras: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def is_dated(self) -> bool:
        return bool(np.isfinite(self.times).any())

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}

    def select(self, rows: np.ndarray) -> "Measurements":
        arrays: dict[str, Any] = {name: part[rows] for name, part in self._arrays().items()}
        extras = {name: part[rows] for name, part in self.extras.items()}
        return replace(self, extras=extras, **arrays)

    @classmethod
    def empty(cls, units: str | None) -> "Measurements":
        numbers = np.zeros(0)
        pairs = np.zeros((0, 2))
        marks = np.zeros(0, bool)
        return cls("", "", units, numbers, numbers, pairs, marks, marks, pairs, numbers)

    @classmethod
    def joined(cls, parts: Sequence["Measurements"]) -> "Measurements":
        """One after another, under the name of the first. They must be in the same units."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in parts[0]._arrays()
        }
        shared = [name for name in parts[0].extras if all(name in part.extras for part in parts)]
        extras = {name: np.concatenate([part.extras[name] for part in parts]) for name in shared}
        return replace(parts[0], extras=extras, **arrays)


def read_series(
    reading: Reading, spec: str, site: str, extras: Extras | None = None
) -> Measurements:
    """One site's dated values. Without a NAME in `spec`, the gas names the variable or column."""
    with open_series(reading, spec, spec, by_gas=True) as array:
        series = measure(reading, array, spec, site, extras)
        if not series.is_dated:
            raise array.file.refusal(
                f"{array.file.path} has no dates beside {array.name.rpartition(':')[2]}. Give it a "
                "column `time` with entries such as 2021-06-01 12:00, or name its own:",
                time="NAME",
                time_format="%d.%m.%Y %H:%M",
            )
        undated = np.sum(np.isnan(series.times) & ~np.isnan(series.values))
        if undated:
            array.file.warn(
                f"{series.name} has {undated:,} values without a date, which are unused."
            )
    return series.select(np.isfinite(series.times) & (series.wanted | series.flagged))


def open_series(
    reading: Reading, value: Any, key: str, by_gas: bool, **wanted: Any
) -> LabelledArray:
    """With `by_gas`, a file of several variables gives the one that is named after the gas."""
    file = reading.files.open(value, key)
    try:
        name = file.request.variable
        is_chosen_by_name = reading.gas.name is not None or reading.job.sites
        if by_gas and is_chosen_by_name and isinstance(value, str) and file.wanted is None:
            name = choose_column(file, reading.gas.name) or name
        return LabelledArray(file, replace(file.request, variable=name, **wanted))
    except BaseException:
        file.close()
        raise


def measure(
    reading: Reading,
    array: LabelledArray,
    spec: str,
    site: str | None = None,
    extras: Extras | None = None,
) -> Measurements:
    """Every row of an open array. With a `site`, the rows of other sites are not wanted."""
    rows = Rows(array)
    file = array.file
    times = rows.times
    values = array.read().ravel()
    if np.isinf(values).any() and site is not None:
        raise InputError(f"{array.name} holds infinity. Write NaN for a missing value.")

    is_ours = _of_gas(rows, reading.gas.name) & _of_site(rows, site)
    kept = rows.kept()
    require_some(file, int(kept.sum()))
    if file.rules.keep:
        file.record.remarks.append(f"keep dropped {np.sum(~kept):,} of {rows.count:,} rows")
    flagged = flagged_rows(rows, reading.gas.name, refuse_unknown=site is not None)
    values[flagged | ~kept | ~is_ours] = np.nan
    is_fraction = site is not None or factor(array.units or "", "1") not in (None, 1.0)
    values = _without_codes(reading, array, values, is_fraction)
    units = _convert_rows(rows, values)

    stamps = np.full(rows.count, np.nan) if times is None else times.stamps
    bounds = None if times is None else times.bounds
    series = Measurements(
        name=array.name,
        spec=spec,
        units=units,
        values=values,
        times=stamps,
        bounds=np.column_stack([stamps, stamps]) if bounds is None else bounds,
        flagged=(flagged | ~kept) & is_ours,
        wanted=kept & is_ours,
        positions=rows.positions() if site else np.full((rows.count, 2), np.nan),
        heights=_heights(rows) if site else np.full(rows.count, np.nan),
        height_column=getattr(rows.find(*_HEIGHTS), "name", ""),
        extras={} if extras is None else extras(rows),
    )
    is_valid = ~np.isnan(values)
    _require_one_series(rows, is_valid)
    doubt_choice(rows, reading.gas.name, values)
    doubt_columns(rows, values)
    return series


def _is_left_to_keep(rows: Rows, column: Variable) -> bool:
    return any(variable.name == column.name for variable, _ in conditions_on(rows.file))


def _of_gas(rows: Rows, gas: str | None) -> np.ndarray:
    """Which rows are not of another gas. A column that is named after the gas needs no proof."""
    own = rows.array.variable
    column = rows.find(*_GASES)
    is_named = own is not None and words_beside_gas(own, gas) is not None
    if gas is None or is_named or (column is not None and _is_left_to_keep(rows, column)):
        return np.ones(rows.count, bool)
    rows.file.use(column)
    stated = rows.file.attribute("species", "dataset_parameter")
    distinct, places = np.unique(
        [stated] if column is None else column.texts(), return_inverse=True
    )
    names = [plain_name(name) for name in distinct]
    is_ours = np.array([name == gas or name not in MOLAR_MASSES for name in names])
    if gas in names:
        is_ours = np.isin(names, [gas, ""])
    if not is_ours.any():
        raise InputError(f"{rows.array.name} holds {names[0]}, but data.gas is {gas}. Correct one.")
    return np.broadcast_to(is_ours[places], rows.count)


def _of_site(rows: Rows, site: str | None) -> np.ndarray:
    column = rows.take(*_SITES)
    labels = [] if column is None or site is None else column.texts()
    sites = sorted(set(labels))
    if site is None or column is None or len(sites) < 2 or _is_left_to_keep(rows, column):
        return np.ones(rows.count, bool)
    is_ours = np.array([label.casefold() == site.casefold() for label in labels])
    if not is_ours.any():
        raise rows.file.refusal(
            f"{rows.array.name} has several sites ({', '.join(sites[:10])}), but none is called "
            f"{site}. Name the job's site after one, or choose its rows:",
            keep={column.name: example_value(sites[0])},
        )
    # A name that only resembles the site's is likely a slip, and not another site.
    for other in sites:
        is_alike = "".join(words_in(other)) == "".join(words_in(site))
        if is_alike and other.casefold() != site.casefold():
            rows.file.warn(
                f"{rows.array.name}: the rows of {other!r} were not taken for site {site}. If they "
                "are of it, add to the job:",
                keep={column.name: [site, other]},
            )
    return is_ours


def _without_codes(
    reading: Reading, array: LabelledArray, values: np.ndarray, is_fraction: bool
) -> np.ndarray:
    """The codes are those that the file holds, before any `scale`."""
    stored = values / array.scale
    name = array.variable.name if array.variable else ""
    stated = array.file.attribute(f"{name}:_FillValue", "missing value", "missing_value", "nodata")
    if array.file.is_table and stated:
        stored[stored == leading_number(stated.split()[0])] = np.nan
    codes = FRACTION_CODES if is_fraction else CODES
    stored, notes = without_codes(stored, array.name, reading.job["data.missing"], codes)
    array.file.record.notes += notes
    return np.where(np.isnan(stored), np.nan, values)


def _convert_rows(rows: Rows, values: np.ndarray) -> str | None:
    """The values' units. If a column gives each row's own, they are converted in place to one."""
    units = rows.array.units
    column = rows.find("unit", "units")
    if column is None or not column.is_text or rows.file.rules.units or rows.file.is_used(column):
        return units
    stated = np.array(column.texts())
    present = list(dict.fromkeys(stated[~np.isnan(values) & (stated != "")].tolist()))
    if not present:
        return units
    common = units or present[0]
    scales = {text: 1.0 if text == common else factor(text, common) for text in present}
    if None in scales.values():
        return units
    rows.file.use(column)
    for text, scale in scales.items():
        values[stated == text] *= scale
    return common


def _heights(rows: Rows) -> np.ndarray:
    column = rows.find(*_HEIGHTS)
    if column is None:
        return np.full(rows.count, leading_number(rows.file.attribute(*_STATED_HEIGHTS)))
    rows.file.use(column)
    codes = column.codes()
    assert codes is not None
    heights = np.array([leading_number(text) for text in codes[0]])[codes[1]]
    if np.isnan(heights).all() and len(codes[0]) > 1:
        rows.file.record.used.discard(column.name)  # They are names, to be judged as codes.
    if _is_left_to_keep(rows, column):
        return np.full(rows.count, np.nan)
    metres = factor(column.units, "m") or 1.0  # or else the units are "magl"
    return np.where(heights >= 0, metres * heights, np.nan)


def _require_one_series(rows: Rows, is_valid: np.ndarray) -> None:
    """Refuse an axis, such as one of levels or members, along which nothing tells values apart."""
    array = rows.array
    if len(array.long_axes) < 2 or rows.times is None:
        return
    telling = [*rows.times.columns, *rows.position_columns, rows.find(*_HEIGHTS)]
    explained = {axis for column in filter(None, telling) for axis in rows.axes_of(column)}
    for axis in array.long_axes:
        places = np.moveaxis(is_valid.reshape(array.shape), axis, 0).reshape(array.shape[axis], -1)
        if axis not in explained and places.any(axis=1).sum() > 1:
            dim = array.dims[axis] if array.dims else "an axis"
            raise array.file.refusal(
                f"{array.name} is not a series with dates: it has {array.shape[axis]} values for "
                f"each time, along {dim}. Choose one:",
                keep={dim: 0},
            )

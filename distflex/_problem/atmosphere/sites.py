"""One site's footprints, paired by time with its observations."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ..._errors import InputError
from ..._files import remedied
from ..._files.ledger import and_more
from ..._grid.dates import shown
from ..._grid.periods import SLACK
from ..._job.simulation import is_simulated
from ..._notes import WarningNote
from ..reading import Reading, counted
from ..series import Measurements
from .columns import MODELLED_WEIGHT, RETRIEVAL_PRIOR
from .footprints import FootprintFile
from .samples import SAMPLE_SD, has_dated_sigma, read_sd_series, read_site_samples
from .windows import NEAR, HourlyRecord, Windows, hourly_means, soundings_at, windows_of

# Degrees within which two receptors are at one place.
_SAME = 1e-4
# Degrees beyond which observations are not those of a footprint's site.
_ELSEWHERE = 0.5
# An inlet is at the release height within this fraction of it, or within so many metres.
_SAME_HEIGHT = 0.1
_SAME_METRES = 5.0
# A series with more heights than this is an aircraft's, and has no inlets.
_MOST_INLETS = 10


@dataclass
class Site:
    """The arrays have an entry for each of the site's footprints, in order of time."""

    name: str
    files: np.ndarray  # the footprint's file, among all the job's
    places: np.ndarray  # its place in that file
    times: np.ndarray
    ends: np.ndarray  # of the windows
    positions: np.ndarray  # (lat, lon) of the receptor, or else of the observations, or NaN
    values: np.ndarray  # the mean of the window's valid values in `units`, or NaN
    matched: np.ndarray  # whether any observation, valid or not, is dated within the window
    units: str | None  # None for a site without observations, unless the job gives some
    is_planned: bool  # whether it has no observations, so that [simulate] makes them all
    variability: np.ndarray  # the sd of the window's valid values, in `units`
    own_sd: np.ndarray  # from a dated sigma, in mol/mol; NaN where there is none
    # For columns, what the model lacks in mol/mol, and the weight of the levels that it has.
    retrieval_prior: np.ndarray
    modelled_weight: np.ndarray
    hourly: HourlyRecord | None  # None for soundings, and for observations that will be made
    dropped: Counter[str]  # footprints, by cause
    account: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_site(
    reading: Reading, name: str, footprints: dict[int, FootprintFile], span: tuple[float, float]
) -> Site:
    """`footprints` has the site's files under their numbers. Only windows that start within
    `span` are kept."""
    job = reading.job
    key = f"sites.{name}"
    own = list(footprints.values())
    is_planned = job[f"{key}.observations"] is None
    notes: list[str] = []
    parts = [] if is_planned else read_site_samples(reading, name, own, notes)
    record = _joined(reading, parts, key)

    counts = [len(file.times) for file in own]
    files = np.repeat(list(footprints), counts)
    places = np.concatenate([np.arange(count) for count in counts])
    periods = np.repeat([file.period or job.get("data.period", 1.0) for file in own], counts)
    all_times = np.concatenate([file.times for file in own])
    times = all_times - periods * np.repeat([file.into for file in own], counts)
    positions = np.concatenate([file.positions for file in own])
    wanted = np.concatenate([file.kept for file in own])
    moving = _spread(positions) > NEAR or (len(times) == 1 and _spread(record.positions) > NEAR)
    paths = [footprints[number].path for number in files[wanted]]
    _require_distinct(times[wanted], positions[wanted] if moving else None, paths)

    dropped = Counter({"by keep": int(np.sum(~wanted))})
    in_span = (times >= span[0] - SLACK) & (times < span[1] - SLACK)
    dropped["outside data.start and data.end"] = int(np.sum(wanted & ~in_span))
    wanted &= in_span
    if job[f"{key}.hours"] is not None:
        in_hours = _in_hours(times, positions, record, job[f"{key}.hours"], key)
        dropped[f"outside {key}.hours"] = int(np.sum(wanted & ~in_hours))
        wanted &= in_hours
    kept = np.flatnonzero(wanted)[np.argsort(times[wanted], kind="stable")]
    ends = (times + periods)[kept]
    times = times[kept]
    positions = positions[kept]

    def windows_in(series: Measurements) -> Windows:
        if moving and not (is_planned and series is record):
            return soundings_at(times, positions, series)
        return windows_of(times, ends, series, float(periods.min(initial=np.inf)))

    if not moving:
        record = _at_release_height(reading, record, own[0], notes)
        notes += _doubts(key, times, ends, positions, record)
    windows = windows_in(record)
    is_valid = ~np.isnan(record.values)

    def of_valid(extra: str, default: float) -> np.ndarray:
        return np.where(is_valid, record.extras.get(extra, default), np.nan)

    nothing = np.full(len(times), np.nan)
    values = np.zeros(len(times)) if is_planned else windows.mean(record.values)
    own_sd = nothing
    if SAMPLE_SD in record.extras:
        own_sd = windows.root_mean_square(of_valid(SAMPLE_SD, np.nan))
    elif has_dated_sigma(reading, name):
        series = read_sd_series(reading, name, record.units)
        own_sd = windows_in(series).root_mean_square(series.values)
    if has_dated_sigma(reading, name):
        values = _with_known_sd(reading, key, values, own_sd, notes)
    is_column = RETRIEVAL_PRIOR in record.extras
    hourly = None
    if len(times) and not moving and not is_simulated(job):
        hourly = hourly_means(record, times, float(periods.min()), job["data.average"])

    valid = windows.sum(is_valid)
    flagged = windows.sum(record.flagged).sum()
    missing = (windows.last - windows.first).sum() - valid.sum() - flagged
    observed = "observations: made by [simulate]"
    if not is_planned:
        observed = (
            f"observations {_files([part.name for part in parts])} in {record.units}: "
            f"{_dated(record.times)}; {valid.sum():,.0f} used, {flagged:,.0f} flagged, "
            f"{missing:,.0f} missing, the rest in no window"
        )
    pairing = "each paired with a sounding" if moving else f"windows of {periods[0]:g} h"
    return Site(
        name=name,
        files=files[kept],
        places=places[kept],
        times=times,
        ends=ends,
        positions=np.where(np.isnan(positions), _middle(record.positions), positions),
        values=values,
        matched=(windows.last > windows.first) | is_planned,
        units=record.units,
        is_planned=is_planned,
        variability=windows.sd(record.values) if job["data.variability"] else nothing,
        own_sd=own_sd,
        retrieval_prior=windows.mean(of_valid(RETRIEVAL_PRIOR, 0.0)) if is_column else nothing,
        modelled_weight=windows.mean(of_valid(MODELLED_WEIGHT, 1.0)) if is_column else nothing,
        hourly=hourly,
        dropped=dropped,
        account=[
            f"footprints {_files([f'{f.path}:{f.variable}' for f in own])} in {own[0].units}, "
            f"{'summed over' if own[0].lags is None else 'resolved in'} time: "
            f"{_dated(all_times)}, {pairing}",
            observed,
        ],
        notes=notes,
    )


def _with_known_sd(
    reading: Reading, key: str, values: np.ndarray, own_sd: np.ndarray, notes: list[str]
) -> np.ndarray:
    """A window that a dated sigma lacks takes data.sigma. Without that, it is dropped."""
    lacking = ~np.isnan(values) & np.isnan(own_sd)
    if not lacking.any():
        return values
    if np.isnan(own_sd).all():
        raise reading.job.error(
            f"{key}.sigma has no valid value where there is an observation. Check its dates."
        )
    text = f"{key}.sigma has no value for {counted(int(lacking.sum()), 'observation')}"
    if reading.job["data.sigma"] is not None:
        notes.append(f"{text}, for which data.sigma was used.")
        return values
    notes.append(f"{text}, which were dropped. To keep them, set data.sigma.")
    return np.where(lacking, np.nan, values)


def _joined(reading: Reading, parts: Sequence[Measurements], key: str) -> Measurements:
    """One series in the units of the first."""
    given = reading.job.get(f"{key}.units", reading.job["data.units"])
    if not parts:
        return Measurements.empty(given)
    scales = []
    for part in parts:
        units = part.units or given
        with remedied(reading.files.job_lines(part.spec, units="ppb")):
            if units is None:
                raise InputError(f"{part.name} states no units. Set data.units or {key}.units.")
            scales.append(reading.gas.fraction(units, part.name))
    converted = [
        replace(part, values=part.values * (scale / scales[0]), units=parts[0].units or given)
        for part, scale in zip(parts, scales, strict=True)
    ]
    return Measurements.joined(converted)


def _at_release_height(
    reading: Reading, record: Measurements, footprints: FootprintFile, notes: list[str]
) -> Measurements:
    """The values of the inlet at the footprints' release height; or all, if no inlet is there."""
    inlets = np.unique(record.heights[np.isfinite(record.heights) & record.wanted])
    if not 0 < len(inlets) <= _MOST_INLETS:
        return record
    release = footprints.height
    in_name = re.search(r"([0-9]+)magl", Path(footprints.path).name)
    # Footprints of one height often serve for a tower's only inlet, so a name merely chooses.
    if release is None and in_name and len(inlets) > 1:
        release = float(in_name[1])
    if release is not None:
        nearest = inlets[np.argmin(np.abs(inlets - release))]
        if abs(nearest - release) <= max(_SAME_HEIGHT * release, _SAME_METRES):
            # A tower's inlet may be moved a little over the years.
            is_other = np.abs(record.heights - nearest) > 0.2 * _SAME_METRES
            if is_other.any():
                notes.append(
                    f"{record.name}: only the inlet at {nearest:g} m was used, since the "
                    f"footprints are for {release:g} m."
                )
            return record.select(~is_other)
    heights = ", ".join(f"{inlet:g}" for inlet in inlets)
    origin = "state no height" if release is None else f"are for {release:g} m"
    if len(inlets) > 1:
        text = (
            f"{record.name} has several inlet heights ({heights} m), whose values were averaged, "
            f"and the footprints {origin}."
        )
    elif release is not None:
        text = f"{record.name} is for an inlet at {heights} m, but the footprints {origin}."
    else:
        return record
    if record.height_column:
        lines = reading.files.job_lines(record.spec, keep={record.height_column: inlets[-1]})
        text += f" To choose the inlet, add lines such as:{lines}"
    notes.append(WarningNote(text))
    return record


def _doubts(
    key: str, times: np.ndarray, ends: np.ndarray, positions: np.ndarray, record: Measurements
) -> list[str]:
    """Warnings on a site that does not move."""
    texts = []
    if np.any(times[1:] < ends[:-1] - SLACK):
        texts.append(
            f"{key}: the footprints' windows overlap, so some values count twice. Set data.period, "
            "or the period of their time, to their spacing."
        )
    if _spread(np.array([_middle(positions), _middle(record.positions)])) > _ELSEWHERE:
        texts.append(
            f"{key}: the observations were made over half a degree from where the footprints' "
            "particles were released. Check that both are of this site."
        )
    if len(times) and len(record):
        covered = float(np.median(np.diff(record.bounds)))
        window = float(np.median(ends - times))
        if covered > 1.5 * window:
            texts.append(
                f"{key}: each value of {record.name} covers {covered:g} h, but was compared with "
                f"one footprint of {window:g} h, at its start. Use footprints of the same length."
            )
    return [WarningNote(text) for text in texts]


def _require_distinct(times: np.ndarray, positions: np.ndarray | None, paths: list[str]) -> None:
    if positions is not None and not np.isfinite(positions).all():
        path = paths[int(np.argmin(np.isfinite(positions).all(axis=1)))]
        raise InputError(
            f"{path} has a receptor with no position. Add release_lat and release_lon."
        )
    where = np.zeros((len(times), 2)) if positions is None else positions
    points = np.column_stack([np.rint(3600 * times), where[:, 0], where[:, 1] % 360])
    for first, second in sorted(KDTree(points).query_pairs(_SAME, p=np.inf))[:1]:
        raise InputError(
            f"{paths[first]} and {paths[second]} both have a footprint for {shown(times[first])} "
            "at one place. Remove one, or make a site of each inlet."
        )


def _in_hours(
    times: np.ndarray,
    positions: np.ndarray,
    record: Measurements,
    hours: tuple[float, float],
    key: str,
) -> np.ndarray:
    lon = np.where(np.isnan(positions[:, 1]), _middle(record.positions)[1], positions[:, 1])
    if np.isnan(lon).any():
        raise InputError(
            f"{key}.hours needs the site's longitude, which neither its footprints nor its "
            "observations state. Add release_lon to the first, or lat and lon to the second."
        )
    return (times + SLACK + lon / 15 - hours[0]) % 24 < ((hours[1] - hours[0]) % 24 or 24)


def _middle(positions: np.ndarray) -> np.ndarray:
    known = positions[np.isfinite(positions).all(axis=1)]
    return np.median(known, axis=0) if len(known) else np.full(2, np.nan)


def _spread(positions: np.ndarray) -> float:
    """The most degrees by which the known positions differ from the first of them."""
    known = positions[np.isfinite(positions).all(axis=1)]
    return float(np.abs((known - known[:1] + 180) % 360 - 180).max(initial=0.0))


def _files(names: list[str]) -> str:
    return and_more(names[0].rpartition("/")[2], len(names))


def _dated(times: np.ndarray) -> str:
    if not len(times):
        return "none"
    return f"{len(times):,} from {shown(times.min())[:16]} to {shown(times.max())[:16]}"

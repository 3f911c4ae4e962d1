"""One site's footprints, paired by time with its observations."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from ..._errors import InputError
from ..._grid.dates import shown
from ..._grid.gases import Gas
from ..._grid.periods import SLACK
from ..._job.job import Job
from .footprints import FootprintFile
from .netcdf import files_of
from .records import Record, read_record

# Degrees within which a sounding is at a receptor, and two receptors are at one place.
_NEAR, _SAME = 0.01, 1e-4


@dataclass
class Site:
    """The arrays have an entry for each of the site's footprints, in order of time."""

    name: str
    files: np.ndarray  # the footprint's file, among all the job's
    places: np.ndarray  # its place in that file
    times: np.ndarray
    ends: np.ndarray  # of the windows
    values: np.ndarray  # the mean of the window's valid values in `units`, or NaN
    matched: np.ndarray  # whether any observation, valid or not, is dated within the window
    units: str
    dropped: Counter[str]  # footprints, by cause
    account: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_site(
    job: Job, name: str, gas: Gas, footprints: dict[int, FootprintFile], span: tuple[float, float]
) -> Site:
    """`footprints` has the site's files under their numbers. Only windows that start within
    `span` are kept."""
    key = f"sites.{name}"
    specs = files_of(job[f"{key}.observations"], f"{key}.observations")
    records = [read_record(spec, name, gas.name, job["data.missing"]) for spec in specs]
    record, units = _joined(records, job.get(f"{key}.units", job["data.units"]), gas, key)

    own = list(footprints.values())
    counts = [len(file.times) for file in own]
    files, places = np.repeat(list(footprints), counts), np.concatenate([*map(np.arange, counts)])
    periods = np.repeat([file.period or job.get("data.period", 1.0) for file in own], counts)
    times = np.concatenate([file.times for file in own])
    positions = np.concatenate([file.positions for file in own])
    moving = _spread(positions) > _NEAR or (len(times) == 1 and _spread(record.positions) > _NEAR)
    _require_distinct(times, positions if moving else None, [footprints[n].path for n in files])

    wanted = (times >= span[0] - SLACK) & (times < span[1] - SLACK)
    dropped = Counter({"outside data.start and data.end": int(np.sum(~wanted))})
    if (hours := job[f"{key}.hours"]) is not None:
        in_hours = _in_hours(times, positions, record, hours, key)
        dropped[f"outside {key}.hours"] = int(np.sum(wanted & ~in_hours))
        wanted &= in_hours
    kept = np.flatnonzero(wanted)[np.argsort(times[wanted], kind="stable")]
    times, ends, positions = times[kept], (times + periods)[kept], positions[kept]
    first, last, order = (
        _soundings(times, positions, record) if moving else _windows(times, ends, record)
    )

    def in_windows(values: np.ndarray) -> np.ndarray:
        return np.array([values[order[a:b]].sum() for a, b in zip(first, last, strict=True)])

    valid, flagged = in_windows(~np.isnan(record.values)), in_windows(record.flagged).sum()
    values = in_windows(np.nan_to_num(record.values)) / np.where(valid > 0, valid, np.nan)
    site = Site(name, files[kept], places[kept], times, ends, values, last > first, units, dropped)
    site.notes += [note for record in records for note in record.notes]
    if not moving and np.any(times[1:] < ends[:-1] - SLACK):
        site.notes.append(
            f"{key}: the footprints' windows overlap, so some values count twice. Set data.period, "
            "or the period of their time, to their spacing."
        )
    if not moving and _spread(np.array([_middle(positions), _middle(record.positions)])) > 0.5:
        site.notes.append(
            f"{key}: the observations were made over half a degree from where the footprints' "
            "particles were released. Check that both are of this site."
        )
    site.account = [
        f"footprints {_files([f'{f.path}:{f.variable}' for f in own])} in {own[0].units}, "
        f"{'summed over' if own[0].lags is None else 'resolved in'} time: "
        + _dated(np.concatenate([file.times for file in own]))
        + (", each paired with a sounding" if moving else f", windows of {periods[0]:g} h"),
        f"observations {_files([r.name for r in records])} in {units}: {_dated(record.times)}; "
        f"{valid.sum():,.0f} used, {flagged:,.0f} flagged, "
        f"{(last - first).sum() - valid.sum() - flagged:,.0f} missing, the rest in no window",
    ]
    return site


def _joined(records: Sequence[Record], given: str | None, gas: Gas, key: str) -> tuple[Record, str]:
    """One record in the units of the first."""
    scales = []
    for record in records:
        if (units := record.units or given) is None:
            raise InputError(
                f'{record.name} states no units. Set data.units or {key}.units, as in "ppb".'
            )
        scales.append(gas.fraction(units, record.name))
    times, flagged, positions = (
        np.concatenate([getattr(record, part) for record in records])
        for part in ("times", "flagged", "positions")
    )
    values = np.concatenate(
        [r.values * (s / scales[0]) for r, s in zip(records, scales, strict=True)]
    )
    units = str(records[0].units or given)
    return Record(records[0].name, units, times, values, flagged, positions, []), units


def _windows(times: np.ndarray, ends: np.ndarray, record: Record) -> tuple[np.ndarray, ...]:
    """Each footprint's observations, as a run first:last of the observations in `order`."""
    order = np.argsort(record.times, kind="stable")
    # A tenth of the usual slack, since instruments stamp their samples to the half second.
    first, last = (record.times[order].searchsorted(at - SLACK / 10) for at in (times, ends))
    return first, last, order


def _soundings(times: np.ndarray, positions: np.ndarray, record: Record) -> tuple[np.ndarray, ...]:
    """The same for receptors that move. A sounding goes to the nearest receptor of its minute,
    and a receptor keeps the nearest valid one of those."""
    placed = np.flatnonzero(np.isfinite(record.positions).all(axis=1))
    if not len(placed):
        raise InputError(
            f"{record.name} has no latitude and longitude, but its footprints are for several "
            "places. Add the positions, or make a site of each place."
        )
    order, last = np.zeros(len(times), np.intp), np.arange(len(times))
    if len(times):
        tree = KDTree(_points(times, positions), boxsize=[0, 0, 360])
        theirs = _points(record.times[placed], record.positions[placed])
        distances, receptors = tree.query(theirs, p=np.inf, distance_upper_bound=_NEAR + 1e-5)
        best = np.lexsort((distances, np.isnan(record.values[placed])))
        best = best[np.isfinite(distances[best])]
        paired, firsts = np.unique(receptors[best], return_index=True)
        order[paired] = placed[best[firsts]]
        last[paired] += 1
    return np.arange(len(times)), last, order


def _points(times: np.ndarray, positions: np.ndarray) -> np.ndarray:
    minutes = np.floor(60 * (times + SLACK / 10))
    return np.column_stack([minutes, positions[:, 0], positions[:, 1] % 360 % 360])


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
    times: np.ndarray, positions: np.ndarray, record: Record, hours: tuple[float, float], key: str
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
    return names[0].rpartition("/")[2] + f" and {len(names) - 1:,} more" * (len(names) > 1)


def _dated(times: np.ndarray) -> str:
    if not len(times):
        return "none"
    return f"{len(times):,} from {shown(times.min())[:16]} to {shown(times.max())[:16]}"

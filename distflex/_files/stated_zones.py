"""Which zone a file's times are in, by the job, their names, a column of zones or the header."""

import re
from collections.abc import Sequence
from datetime import UTC, tzinfo

import numpy as np

from .._errors import InputError
from .calendars import is_dated, snapped
from .dataset import Dataset
from .names import words_in
from .numerals import is_number, to_float
from .stamps import has_offsets
from .time_columns import TIME_NAME, Moments
from .variables import Rearranged, Variable
from .zones import MOST_HOURS_AHEAD, is_local, offset_hours, parse_zone, to_utc, zone_within

_ZONE_KEYS = ("time zone", "timezone", "time_zone", "dataset_time_zone", "tz", "zeitzone")
_ZONE_COLUMN = re.compile(
    r"timezone|tz|(utc|gmt|tz|timezone)off(set)?(h|hours?|min|s)?|offsetfrom(utc|gmt)"
)
_EXAMPLE_ZONE = "+01:00"
# Words in the name of a column of times that leave no doubt about what it holds.
_UNDERSTOOD = re.compile(
    TIME_NAME.pattern + r"|[ymdhst]+|\d+|stamp|and|of|in|iso\w*|unix|posix|dec\w*|frac\w*|valid"
    r"|sampl\w+|obs\w*|meas\w*|receptor|start|st|begin\w*|end\w*|stop|mid\w*|cent\w+|interval"
    r"|period|since|m?s|julian|matlab|excel|serial|utc|gmt|z"
)


def without_zone(column: Variable) -> Variable:
    """The job's zone overrides any that the file writes after its times."""
    suffix = re.compile(r"(?<=:\d\d)(\.\d+)?( ?(Z|[A-Z]{3,4}))?( ?[-+]\d\d?:?(\d\d)?)?$")
    if is_dated(column.units):
        view = Rearranged(column, column.dims, column.shape, np.asarray)
        view.attrs = {**_text_attributes(column), "units": suffix.sub("", column.units)}
        return view
    if not column.is_text or not re.search(r":\d\d.*[-+A-Z]", column.first()):
        return column
    strip = np.vectorize(lambda text: suffix.sub(r"\1", text), otypes=[object])
    return Rearranged(column, column.dims, column.shape, strip)


def _text_attributes(column: Variable) -> dict[str, str]:
    return {key: column.attribute(key) for key in ("calendar", "bounds", "label", "period")}


# For each zone, the rows that are in it.
Zones = list[tuple[tzinfo, np.ndarray | slice]]


def find_zones(file: Dataset, moments: Moments, columns: Sequence[Variable]) -> Zones:
    """By the job, the times' own names, a column of zones or the file's header, in that order."""
    every_row = slice(None)
    if file.rules.zone is not None:
        return [(parse_zone(file.rules.zone) or UTC, every_row)]
    clock = moments.columns[-1]
    if has_offsets(clock):
        return []
    stated = clock.attribute("time_zone") or clock.attribute("timezone")
    stated = stated or file.attribute(*_ZONE_KEYS)
    if is_dated(clock.units):
        described = f"{clock.attribute('long_name')} {clock.attribute('comment')}"
        if not stated and zone_within(described) is not UTC and is_local(described):
            stated = described.strip()
        if stated and zone_within(stated) != UTC and not re.search("[-+]|Z|UTC", clock.units[-6:]):
            file.warn(
                f"{file.path} speaks of {stated!r}, but {clock.name!r} was read as UTC, as the CF "
                "conventions say. Give its zone, as in:",
                about=clock.name,
                zone=stated if parse_zone(stated) else _EXAMPLE_ZONE,
            )
        return []
    labels = [f"{column.leaf} ({column.units})" for column in reversed(moments.columns)]
    for zone in filter(None, map(zone_within, labels)):
        return [(zone, every_row)]
    for column in columns:
        zones = _zones_in(file, column)
        if zones:
            file.use(column)
            return zones
    stated_zone = zone_within(stated)
    if stated_zone is not None:
        return [(stated_zone, every_row)]
    unclear = stated or next(
        (c.leaf for c in moments.columns if is_local(f"{c.leaf} {c.units}")), ""
    )
    if unclear:
        raise _unclear_zone(file, unclear)
    _doubt_header(file, moments)
    return []


def _zones_in(file: Dataset, column: Variable) -> Zones:
    """Those in a column that gives each row's zone; none for any other column."""
    is_named = bool(_ZONE_COLUMN.fullmatch("".join(words_in(column.leaf))))
    names_zone = column.is_text and re.match(r"UTC|GMT|[-+]\d\d:|\w+/", column.first())
    if file.is_ignored(column.name) or not (is_named or names_zone):
        return []
    codes = column.codes(most=4 * MOST_HOURS_AHEAD)
    if codes is None:
        return []
    zones: Zones = []
    for place, text in enumerate(codes[0]):
        spelled = f"{offset_hours(to_float(text, None)):+g}" if is_number(text) else text
        # An abbreviation such as CET is used both with and without summer time.
        zone = None if is_local(text) else parse_zone(text if _is_hhmm(text) else spelled)
        if zone is None and is_named:
            raise _unclear_zone(file, f"{column.name} = {text}")
        if zone is None:
            return []
        zones.append((zone, codes[1] == place))
    return zones


def _is_hhmm(text: str) -> bool:
    return bool(re.fullmatch(r"[-+](0\d|1[0-4])(00|30|45)", text))


def _unclear_zone(file: Dataset, text: str) -> InputError:
    return file.refusal(
        f"{file.path} has its times in {text!r}, whose offset from UTC is not stated. Give the "
        'offset, or a name such as "Europe/Berlin" if the clocks change in summer:',
        zone=_EXAMPLE_ZONE,
    )


def _doubt_header(file: Dataset, moments: Moments) -> None:
    """Warn of words about the times that may name a zone, when UTC is only assumed."""
    for column in moments.columns:
        words = words_in(column.leaf)
        # A name in another language is no reason for doubt, but a word added to a known one is.
        words = words if any(map(TIME_NAME.fullmatch, words)) else []
        words += re.findall(r"[^\W\d_]+", column.units.casefold())
        unknown = [w for w in words if not _UNDERSTOOD.fullmatch(w) and not file.is_ignored(w)]
        if unknown:
            file.warn(
                f"{file.path}: the word {unknown[0]!r} in the header {column.name!r} is not "
                "understood, and the times were taken to be in UTC. Give their zone, as in:",
                about=column.name,
                zone="UTC",
            )
            return
    remarks = [line for line in file.comments if re.search("(?i)time|zeit|hour|heure", line)]
    # In prose, these are words and not the abbreviations of zones.
    remarks = [re.sub(r"\b([Ww]es?t|ist|est)\b", "…", line) for line in remarks]
    zones = [zone_within(line) for line in remarks]
    if UTC in zones:
        return
    for line, zone in zip(remarks, zones, strict=True):
        if zone is not None or is_local(line):
            file.warn(
                f"{file.path} says {line[:80]!r}, but its times were taken to be in UTC. Give "
                "their zone, as in:",
                zone=_EXAMPLE_ZONE,
            )
            return


def in_utc(file: Dataset, clock: np.ndarray, zones: Zones) -> np.ndarray:
    hours = clock.copy()
    for zone, rows in zones:
        hours[rows] = to_utc(clock[rows], zone)
        skipped = clock[rows][np.isnan(hours[rows]) & ~np.isnan(clock[rows])]
        if len(skipped):
            raise file.refusal(
                f"{file.path} has the time {np.datetime64(round(60 * skipped[0]), 'm')}, which the "
                f"clocks of {zone} skip. If it keeps standard time all year, give that offset:",
                zone=_EXAMPLE_ZONE,
            )
        if zone != UTC:
            file.record.remarks.append(f"times were converted from {zone} to UTC")
    return snapped(hours, 0)

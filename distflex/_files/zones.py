"""Time zones: finding them in text, and turning their clocks' times into UTC."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

MOST_HOURS_AHEAD = 14
"""No zone is further from UTC."""

_OFFSET = r"([-+−]) ?(\d\d?)(?::?(\d\d)|([.,]\d+))?(?![\d.])"
_IANA_NAME = r"[A-Z][a-z]+(?:/[A-Z][\w+-]+)+"
_UTC = re.compile(r"(?i)(?<![a-z])(utc|gmt|zulu|universal)(?![a-z])|utc")
# Words and abbreviations that say that a clock is local, but not how far it is from UTC.
_LOCAL = re.compile(
    r"(?i)(?<![a-z])(lo[ck]al\w*|ortszeit|solar\w*|(standard|daylight|summer|winter)[ _]time"
    r"|ls?t|[cew]es?t|mes?z|[bijkh]st|[ecmp][sd]t|a[cew][sd]t|nz[sd]t|msk|sast)(?![a-z])|local"
)


def parse_zone(text: str) -> tzinfo | None:
    """The zone that all of a text names: "UTC", "+09:00", "UTC-5" or "Europe/Berlin"."""
    text = text.strip()
    if re.fullmatch(r"(?i)z|utc?|gmt", text):
        return UTC
    offset = re.fullmatch(rf"(?i)(?:utc|gmt)? ?{_OFFSET} ?h?", text)
    if offset:
        return _fixed(offset)
    try:
        return ZoneInfo(text)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def zone_within(text: str) -> tzinfo | None:
    """The zone that some words mention beyond doubt, as in "time (UTC+1)"."""
    offset = re.search(rf"(?i)(?:utc|gmt|^|[(\[]) ?{_OFFSET}", text)
    if offset:
        return _fixed(offset)
    for name in re.findall(_IANA_NAME, text):
        zone = parse_zone(name)
        if zone is not None:
            return zone
    return UTC if _UTC.search(text) and not is_local(text) else None


def offset_hours(number: float) -> float:
    """An offset from UTC, which its size shows to be in hours, minutes or seconds."""
    for per_hour in (1, 60, 3600):
        if abs(number) <= MOST_HOURS_AHEAD * per_hour:
            return number / per_hour
    return number


def is_local(text: str) -> bool:
    return _LOCAL.search(text) is not None


def _fixed(offset: re.Match[str]) -> tzinfo | None:
    sign, whole, minutes, fraction = offset.groups()
    hours = int(whole) + int(minutes or 0) / 60 + float((fraction or "0").replace(",", "."))
    if hours > MOST_HOURS_AHEAD:
        return None
    return timezone(timedelta(hours=hours if sign == "+" else -hours))


def to_utc(clock: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Hours since 1970 in UTC, from those that a zone's clocks show. A time that the clocks skip
    in spring gives NaN."""
    offset = zone.utcoffset(None)
    if offset is not None:
        return clock - offset / timedelta(hours=1)
    summer, winter = (_localised(clock, zone, is_summer) for is_summer in (True, False))
    return np.where(_is_second_pass(clock, summer < winter), winter, summer)


def _localised(clock: np.ndarray, zone: tzinfo, is_summer: bool) -> np.ndarray:
    import pandas

    naive = pandas.to_datetime(np.round(clock * 3.6e6), unit="ms")
    aware = naive.tz_localize(zone, ambiguous=np.full(len(clock), is_summer), nonexistent="NaT")
    ahead = (naive - aware.tz_convert(None)) / pandas.Timedelta(hours=1)
    return clock - np.asarray(ahead, float)


def _is_second_pass(clock: np.ndarray, is_repeated: np.ndarray) -> np.ndarray:
    """When the clocks go back, an hour comes twice. The order of the rows tells which is which."""
    second_pass = np.zeros(len(clock), bool)
    rows = np.flatnonzero(is_repeated)
    if np.nanmedian(np.diff(clock, prepend=clock[:1])) < 0:
        rows = rows[::-1]
    # A table with several inlets has each time on several rows in a row.
    _, counts = np.unique(clock[~is_repeated], return_counts=True)
    copies = int(np.median(counts)) if len(counts) else 1
    for night in np.unique(np.floor(clock[rows] / 24 + 0.5)):
        own = rows[np.floor(clock[rows] / 24 + 0.5) == night]
        goes_back = clock[own[copies:]] <= clock[own[:-copies]]
        if goes_back.any():
            second_pass[own[copies + np.argmax(goes_back) :]] = True
    return second_pass

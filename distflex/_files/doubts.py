"""Which of the variables beside an array could change its meaning, if nothing uses them.

No list of names is ever complete, so a column is judged by what it holds. A familiar name can only
excuse it.
"""

import re
from contextlib import suppress

import numpy as np

from .._errors import InputError
from . import stamps
from .flags import is_flag_name
from .keep import example_value, leading_number
from .labelled import LabelledArray
from .names import column_key, words_in
from .rows import Rows
from .time_columns import TIME_NAME, bare_name
from .times import Times
from .variables import Variable
from .zones import MOST_HOURS_AHEAD, is_local, offset_hours

# A column with more distinct entries than this is a measurement or a name, and not a code.
_MOST_CODES = 8
# Numbers that serve as codes are whole, and are either this small or a run of nines.
_LARGEST_CODE = 16
# Words in the names of columns that describe a sample but do not qualify it.
_DESCRIPTIVE = re.compile(
    r"n|nb|nr|no|num\w*|count\w*|n(value|obs|points?|samples?|meas\w*)s?|points|samples|size"
    r"|sd|std\w*|stdev|sigma|se|sem|err|unc\w*|var\w*|precision|repeatability|reproducibility"
    r"|bias|min|max|median|ids?|index|idx|row|unnamed|serial|event|flask|bottle|version|source"
    r"|instr\w*|analy[sz]er|sensor|method|lab\w*|scale|standard|tank|integration|strategy|project"
    r"|site|station|name|country|network|platform|provider|contributor|species|gas|parameter"
    r"|lat\w*|lon\w*|alt\w*|elev\w*|height|inlet|intake|units?|assim\w*|mdm|window"
    r"|wind|ws|wd|sector|direction|speed|temp\w*|press\w*|humidity|rh|rain\w*|precip\w*|pblh?|blh"
    r"|cloud\w*|weather|season|week\w*|dow|period|duration|interval|averag\w*|org|descriptive"
    r"|r(yyy|[mdhi])|footprint|orbit|gain|surface|land|sounding|frame|exposure|scanline|pixel"
)
# Words that make a column suspect, whatever else its name holds, as in "instrument_status".
_QUALIFYING = re.compile(
    r"status|state|(in)?valid\w*|ok|good|bad|quality|qa|fail\w*|fault\w*|alarm|warn\w*|error"
    r"|cal|calibrat\w*|maint\w*|comments?|remarks?|notes?|type|use\w*|exclu\w*|reject\w*|outlier"
    r"|mask|filter\w*|check\w*|mode|port|valve|level"
)
# The flags of the networks that say nothing of a value's quality.
_OTHER_FLAGS = {"integration", "org", "descriptive", "bias"}
# The weather may well set some values apart, with nothing wrong in them.
_WEATHER = re.compile(r"wind|ws|wd|sector|direction|speed|pblh?|blh|season|weather")
# Values this many robust standard deviations from the others are of another kind.
_APART = 8
# And in the names of times that are not those of the sampling.
_OTHER_EVENT = re.compile(
    r"anal\w*|calib\w*|creat\w*|modif\w*|process\w*|updat\w*|revis\w*|download\w*|submi\w*|upload\w*"
)
# Words in the name of a flux that is complete in itself, and of one that is no part of another.
_WHOLE_FLUX = re.compile(r"total|tot|sum|net|all|nee|a?prior\w*|posterior|solution|true|truth")
_NO_PART = re.compile(r"sd|std\w*|sigma|unc\w*|err\w*|var\w*|min|max|lower|upper|bounds?|start")
# Parts are added up to test a total only if each has at most this many values.
_MOST_SUMMED = 2**22
_LONGEST_CODE = 24  # characters
_HOURS_A_DAY = 24
_MINUTE = 1 / 60


def doubt_columns(rows: Rows, values: np.ndarray) -> None:
    """Enter a doubt for each unused column that may matter. `values` are NaN in unused rows."""
    is_valid = ~np.isnan(values)
    if not is_valid.any():
        return
    file = rows.file
    for column in rows.columns:
        if file.is_used(column) or file.is_ignored(column.name):
            continue
        # A column that cannot even be read is of no use to anyone, and is only listed.
        with suppress(InputError):
            if rows.times is None or not _judge_as_time(rows, rows.times, column, is_valid):
                _judge_as_codes(rows, column, values)
    _doubt_profiles(rows)
    if rows.times is not None:
        _doubt_remarks(rows, rows.times)


def _judge_as_time(rows: Rows, times: Times, column: Variable, is_valid: np.ndarray) -> bool:
    """Returns whether the column holds dates or times of day."""
    words = words_in(column.leaf)
    is_clock = stamps.looks_like_clock(column)
    if not is_clock and not stamps.looks_dated(column):
        return False
    is_explained = is_local(column.leaf) or any(map(_OTHER_EVENT.fullmatch, words))
    if is_explained or rows.file.rules.time:
        return True
    theirs = stamps.clock_in(column) if is_clock else stamps.dates_in(column)
    if theirs is None:
        return True
    ahead = (theirs - times.stamps)[is_valid]
    if is_clock:
        ahead = (ahead + 12) % 24 - 12
    elif not (theirs % 24 > 0).any():  # It has only the day.
        ahead = np.where((ahead <= 0) & (ahead > -24), 0, ahead)
    ahead = ahead[np.isfinite(ahead)]
    if not len(ahead) or np.abs(ahead).max() <= _MINUTE:
        return True
    # With one date for two clocks, it is not known which of them the date belongs to.
    shares_date = is_clock and sum(map(stamps.looks_dated, rows.columns)) <= 1
    is_part_of_interval = bool(re.search("start|begin|mid|cent", column.leaf.lower()))
    if (times.knows_zone and not shares_date) or is_part_of_interval:
        return True
    chosen = " and ".join(repr(other.name) for other in times.columns[:2])
    date = [times.columns[0].name] if is_clock else []
    rows.file.doubt(
        column,
        f"It holds a second time, about {np.median(ahead):.3g} h from that in {chosen}, which was "
        "used.",
        time=[*date, column.name],
        zone="UTC",
    )
    return True


def _is_descriptive(column: Variable) -> bool:
    words = words_in(column.leaf)
    if is_flag_name(column.leaf):
        return not _OTHER_FLAGS.isdisjoint(words)
    return any(map(_DESCRIPTIVE.fullmatch, words)) and not any(map(_QUALIFYING.fullmatch, words))


def _judge_as_codes(rows: Rows, column: Variable, values: np.ndarray) -> None:
    file = rows.file
    is_valid = ~np.isnan(values)
    if _belongs_to_another(rows, column) or TIME_NAME.fullmatch(bare_name(column)):
        return
    # Names of samples can be many and long, and are not worth reading.
    if column.is_text and len(column.first()) > _LONGEST_CODE and _is_descriptive(column):
        return
    codes = column.codes(most=_HOURS_A_DAY)
    if codes is None:
        return
    counts = np.bincount(codes[1][is_valid], minlength=len(codes[0]))
    present = [codes[0][place] for place in np.argsort(-counts, kind="stable") if counts[place]]
    numbers = np.array([leading_number(text) for text in present if text])
    remedy = {column.name: [example_value(present[0])]}
    shown = ", ".join(repr(text) for text in present[:_MOST_CODES])

    if len(present) > 1 and _separates_series(rows, codes[1], is_valid):
        if not column.is_text and _could_be_hours(rows, numbers):
            assert rows.times is not None
            reason = "It may hold the hour, since the times that were used are whole days."
            file.doubt(column, reason, time=[rows.times.columns[0].name, column.name])
        elif len(present) <= _MOST_CODES and counts.max() > 1:
            reason = f"Rows of one time differ in it ({shown}), so several series may be mixed."
            file.doubt(column, reason, keep=remedy)
    elif _is_descriptive(column):
        is_weather = any(map(_WEATHER.fullmatch, words_in(column.leaf)))
        # Errors, unlike values, differ from one instrument to another with nothing amiss.
        own = rows.array.variable
        is_excused = is_weather or (own is not None and _is_descriptive(own))
        if 1 < len(present) <= _MOST_CODES and not is_excused and _sets_apart(codes[1], values):
            reason = f"The values stand far apart for some of its codes ({shown})."
            file.doubt(column, reason, keep=remedy)
    elif _could_be_offset(rows, column, present, numbers):
        reason = f"It could be an offset from UTC ({shown}), but the times were taken to be in UTC."
        file.doubt(column, reason, zone=_as_zone(present[0]))
    elif 1 < len(present) <= min(_MOST_CODES, is_valid.sum() // 2) and _are_codes(column, numbers):
        reason = f"It holds a few codes ({shown}), which may mark bad values."
        file.doubt(column, reason, keep=remedy)


def _sets_apart(places: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values under some code all lie far from those under the commonest."""
    is_valid = ~np.isnan(values)
    places = places[is_valid]
    values = values[is_valid]
    usual = values[places == np.argmax(np.bincount(places))]
    centre = np.median(usual)
    spread = 1.4826 * np.median(np.abs(usual - centre))  # the sd, if they are Gaussian
    is_far = np.abs(values - centre) > _APART * spread
    counts = np.bincount(places)
    return spread > 0 and bool(np.any((counts > 1) & (np.bincount(places, is_far) == counts)))


def _belongs_to_another(rows: Rows, column: Variable) -> bool:
    """Whether its name begins or ends with that of another column, as co2_flag does with co2."""
    own = rows.array.variable
    words = words_in(column.leaf)
    if len(words) < 2 or (own is not None and set(words_in(own.leaf)) <= set(words)):
        return False
    others = (words_in(other.leaf) for other in rows.columns if not rows.file.is_used(other))
    return any(
        other != words and other in (words[: len(other)], words[-len(other) :])
        for other in others
        if other and not is_flag_name(" ".join(other))
    )


def _has_repeated_times(rows: Rows, is_valid: np.ndarray) -> bool:
    if rows.times is None:
        return False
    return len(np.unique(rows.times.stamps[is_valid])) < 0.75 * is_valid.sum()


def _separates_series(rows: Rows, places: np.ndarray, is_valid: np.ndarray) -> bool:
    """Whether many times come more than once, but seldom with the same code."""
    if rows.times is None or not _has_repeated_times(rows, is_valid):
        return False
    pairs = np.column_stack([rows.times.stamps, places])[is_valid]
    return len(np.unique(pairs, axis=0)) > 1.3 * len(np.unique(pairs[:, 0]))


def _could_be_hours(rows: Rows, numbers: np.ndarray) -> bool:
    assert rows.times is not None
    are_days = not (rows.times.stamps % 24 > 0).any()
    return are_days and len(numbers) > 3 and bool(np.all((numbers >= 0) & (numbers <= 24)))


def _could_be_offset(rows: Rows, column: Variable, present: list[str], numbers: np.ndarray) -> bool:
    """One offset, or two that are an hour apart, as with summer time."""
    if rows.times is None or rows.times.knows_zone or len(present) > 2:
        return False
    if all(map(is_local, present)):
        return True
    if column.is_text or not len(numbers) or not re.fullmatch(r"(?i)|h|hrs?|hours?", column.units):
        return False
    is_named = bool(column.units) or bool(re.search(r"(?i)utc|gmt|offs|zone|tz|dst", column.leaf))
    is_switch = is_flag_name(column.leaf) or any(map(_QUALIFYING.fullmatch, words_in(column.leaf)))
    if is_switch or (not is_named and np.abs(numbers).min() == 0):
        return False
    if not is_named and np.abs(numbers).max() == 1:  # as a column of weights or of truths has
        return numbers[0] < 0 or column.first().startswith("+")
    hours = np.array([offset_hours(number) for number in numbers]) if is_named else numbers
    are_offsets = np.all((hours % 0.5 == 0) & (np.abs(hours) <= MOST_HOURS_AHEAD))
    return bool(are_offsets and hours.any() and np.ptp(hours) in (0, 1))


def _as_zone(text: str) -> str:
    hours = offset_hours(leading_number(text))
    if not abs(hours) <= MOST_HOURS_AHEAD:
        return "+01:00"
    return f"{'-' if hours < 0 else '+'}{int(abs(hours)):02}:{round(abs(hours) % 1 * 60):02}"


def _are_codes(column: Variable, numbers: np.ndarray) -> bool:
    if column.is_text:
        return True
    has_units = column.units.lower() not in ("", "1", "-", "none", "binary", "flag", "code")
    are_small = np.all((numbers % 1 == 0) & (np.abs(numbers) <= _LARGEST_CODE))
    # A few large or fractional numbers are codes only if one of them plainly means "all is well".
    has_neutral = len(numbers) <= 4 and bool(np.isin(numbers, (0, 1, 100)).any())
    return not has_units and bool(are_small or has_neutral or is_flag_name(column.leaf))


def _doubt_profiles(rows: Rows) -> None:
    """A column of air is compared with the model only through its averaging kernel."""
    profiles = [p for p in rows.profiles if p.shape[-1] > 2 or not rows.file.is_used(p)]
    profiles = [
        p for p in profiles if not re.search("(?i)time|date|b(ou)?nds|corner|vertex", p.leaf)
    ]
    kernels = [p for p in profiles if re.search(r"(?i)kern|(^|_)av?k($|_)", p.leaf)]
    if any(map(rows.file.is_used, profiles)) and not kernels:
        return
    for profile in (kernels or profiles)[:1]:
        reason = (
            "It has a profile for each observation. If that is an averaging kernel or a "
            "retrieval's prior, the model lacks a term that can far exceed the fluxes' signal."
        )
        rows.file.doubt(profile, reason)


def _doubt_remarks(rows: Rows, times: Times) -> None:
    """Words about the stamps, where no bounds say what they stand for."""
    if times.bounds is not None or times.into is not None:
        return
    clock = times.columns[-1]
    remarks = [clock.attribute("long_name"), clock.attribute("comment"), *rows.file.comments]
    at_end = r"(?i)\b(end of (the |each )?(\w+ )?(hour|interval|period|window)|hour.ending)"
    for remark in remarks:
        if re.search(at_end, remark) and not re.search("(?i)start|begin", remark):
            rows.file.warn(
                f"{rows.file.path} says {remark[:100]!r}, but each time was taken for the start "
                "of its interval. If it is the end, add to the job:",
                about=column_key(clock.name),
                stamp="end",
            )
            return


def doubt_other_sectors(array: LabelledArray) -> None:
    """Arrays with a prior's axes and units may be sectors that belong in it."""
    own = array.variable
    if own is None or not own.units or any(map(_WHOLE_FLUX.fullmatch, words_in(own.leaf))):
        return
    file = array.file
    alike = [
        other
        for other, axes in array.companions
        if other.units == own.units and len(axes) == len(array.shape) and not other.is_text
        if not file.is_ignored(other.name)
        and not any(map(_NO_PART.fullmatch, words_in(other.leaf)))
    ]
    parts = [other for other in alike if other.dims == own.dims]
    if len(parts) > 1 and array.size <= _MOST_SUMMED:
        total = sum(np.nan_to_num(part.numbers()) for part in parts)
        if np.allclose(total, np.nan_to_num(array.read()) / array.scale, rtol=1e-3, atol=0):
            return
    for other in alike:
        file.record.shared_doubts[other.name] = (
            f"With the axes and units of {own.name!r}, these may be sectors that the prior lacks."
        )


def doubt_shares(array: LabelledArray) -> None:
    """Fractions beside the labels of regions may say how much of each cell is in its region."""
    for other, axes in array.companions:
        if (
            not axes
            or other.is_text
            or array.file.is_used(other)
            or len(axes) < len(array.long_axes)
        ):
            continue
        with suppress(InputError):
            values = other.numbers()
            are_fractions = np.all((values >= 0) & (values <= 1) | np.isnan(values))
            if are_fractions and (values > 0).any() and (values < 1).any():
                reason = (
                    "It may give the fraction of each cell in its region, but each cell counted "
                    "whole. A map or column of fractions can be named as one region."
                )
                array.file.doubt(other, reason)

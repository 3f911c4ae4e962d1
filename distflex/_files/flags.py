"""The quality flags of the observing networks, and which rows they reject."""

import re

import numpy as np

from .keep import conditions_on, example_value
from .names import column_key, words_in
from .numerals import is_missing, is_number, to_float
from .rows import Rows
from .variables import Variable

_FLAG_WORDS = {"flag", "flags", "qc", "qcflag", "qf", "qflag"}
# With a word for a flag, these still name the flag of the values' quality.
_QUALIFIERS = {"qa", "quality", "status", "analysis", "data", "value", "control", "code", "bad"}
_GOOD_WORDS = {"good", "ok", "valid", "unflagged", "false", "f", "no", "pass", "passed", "none"}
_BAD_WORDS = {"bad", "invalid", "flagged", "rejected", "true", "t", "yes", "fail", "failed"}
# WDCGG has 1 for valid background air, 2 for other valid air, 3 for invalid and −9 for not known.
_WDCGG_VALID = (0, 1, 2, -9)
# TROPOMI's users are told to keep the soundings whose qa_value is above this, out of 1.
_TROPOMI_LEAST_QUALITY = 0.5
_WDCGG_MARKS = ("dataset_time_zone", "site_gaw_id")


def is_flag_name(name: str) -> bool:
    return not _FLAG_WORDS.isdisjoint(words_in(name))


def flagged_rows(rows: Rows, gas: str | None, refuse_unknown: bool) -> np.ndarray:
    """Which rows the file marks as bad. A flag that the job's `keep` or `ignore` names is left to
    that. One whose meaning is not known rejects nothing, and gets a warning or a refusal."""
    file = rows.file
    replaced = {variable.name for variable, _ in conditions_on(file)}
    flagged = np.zeros(rows.count, bool)
    for column in _flag_columns(rows, gas):
        if column.name not in replaced and not file.is_ignored(column.name):
            flagged |= _rejected_by(rows, column, refuse_unknown)

    # A CRDS record also has the instrument's measurements of its calibration tanks.
    kinds = rows.find("type")
    if kinds is not None and rows.find("port") is not None and kinds.name not in replaced:
        file.use(kinds)
        flagged |= np.array(kinds.texts()) != "air"

    quality = rows.find("qa_value")
    if quality is not None and quality.name not in replaced:
        file.use(quality)
        scores = quality.numbers()
        full_score = 100 if np.nanmax(scores, initial=0.0) > 1.01 else 1
        flagged |= ~(scores > _TROPOMI_LEAST_QUALITY * full_score + 1e-6)

    # ObsPack's obs_flag is 1 for air that represents a large area, and 0 for local air.
    representative = rows.find("obs_flag")
    if representative is not None and representative.name not in replaced and _is_obspack(rows):
        file.use(representative)
        is_local = representative.numbers() == 0
        if (is_local & ~flagged).any():
            file.note(
                f"{file.path}: {np.sum(is_local & ~flagged):,} rows have {representative.name} = "
                "0, ObsPack's mark of local air, and were dropped. To use them, add to the job:"
                + file.job_lines(keep={representative.name: [0, 1]})
            )
        flagged |= is_local
    return flagged


def _flag_columns(rows: Rows, gas: str | None) -> list[Variable]:
    """The values' own flags and the general ones, but not those of other gases."""
    variable = rows.array.variable
    own_words = set(words_in(variable.leaf)) if variable else set()
    own_words |= {gas} if gas else set()
    declared = rows.array.attribute("ancillary_variables").split()
    found = []
    for column in rows.columns:
        words = set(words_in(column.leaf)) - own_words
        is_named = bool(words & _FLAG_WORDS) and words <= _FLAG_WORDS | _QUALIFIERS
        if is_named or (column.leaf in declared and _good_codes(column)):
            found.append(column)
    # GCWerks calls every gas's flag "Flag", and pandas would number them.
    names = [column_key(column.name) for column in found]
    if len(set(names)) < len(names) and rows.following() in found:
        return [column for column in found if column is rows.following()]
    return found


def _rejected_by(rows: Rows, column: Variable, refuse_unknown: bool) -> np.ndarray:
    file = rows.file
    codes = column.codes()
    assert codes is not None
    distinct, places = codes
    commonest = distinct[int(np.argmax(np.bincount(places)))] if distinct else ""
    remedy = {column.name: [example_value(commonest)]}
    good_codes = _good_codes(column)
    if not good_codes and column_key(column.leaf) == "qcflag" and _is_wdcgg(rows):
        good_codes = list(_WDCGG_VALID)
    verdicts = [_is_bad(flag, good_codes) for flag in distinct]
    if None in verdicts:
        unknown = distinct[verdicts.index(None)]
        if refuse_unknown:
            raise file.refusal(
                f"{column.title} has the flag {unknown!r}, whose meaning is not known. List the "
                "flags of the good values, as in:",
                keep=remedy,
            )
        reason = f"It has the flag {unknown!r}, whose meaning is not known, so no row was dropped."
        file.doubt(column, reason, keep=remedy)
        return np.zeros(rows.count, bool)
    file.use(column)
    rejected = np.array(verdicts, bool)[places]
    # Some networks mark a good value with 1 or TRUE.
    is_by_convention = not good_codes and (is_number(commonest) or commonest.lower() == "true")
    if is_by_convention and verdicts[distinct.index(commonest)] and rejected.mean() > 0.5:
        file.warn(
            f"{file.path}: {column.name!r} rejects {rejected.sum():,} of {rows.count:,} rows, "
            f"as only 0 was taken to mark a good value. If {commonest} does, add to the job:",
            keep=remedy,
        )
    return rejected


def _good_codes(column: Variable) -> list[float]:
    """Those that CF's flag_meanings calls good."""
    codes = column.numeric_attribute("flag_values").tolist()
    meanings = column.attribute("flag_meanings").lower().split()
    good = {"good", "ok", "valid", "unflagged"}
    return [code for code, word in zip(codes, meanings, strict=False) if word.split("_")[0] in good]


def _is_bad(flag: str, good_codes: list[float]) -> bool | None:
    """None if the flag's meaning is not known."""
    if is_number(flag) and not is_missing(flag):
        return to_float(flag, None) not in (good_codes or [0])
    icos = re.fullmatch(r"([UORNKH])([-,].*)?", flag)
    if icos:
        return icos[1] in "NKH"
    if is_missing(flag) or flag.lower() in _GOOD_WORDS | _BAD_WORDS:
        return flag.lower() in _BAD_WORDS
    if len(flag) == 3 and ("." in flag or flag[0] == "*"):  # NOAA's
        return flag[0] != "."
    if re.fullmatch(r"[-A-Z*]{4}", flag) and "-" in flag:  # GCWerks'
        return flag[0] != "-"
    return None


def _is_wdcgg(rows: Rows) -> bool:
    return bool(rows.file.attribute(*_WDCGG_MARKS) or rows.file.find(*_WDCGG_MARKS))


def _is_obspack(rows: Rows) -> bool:
    file = rows.file
    has_names = file.find("value") is not None or file.find("obspack_id", "qcflag") is not None
    return has_names or bool(file.attribute("obspack_name", "dataset_name"))

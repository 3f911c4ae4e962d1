"""Which column or variable holds a gas's values, and whether that choice is in doubt."""

import re

import numpy as np

from .._errors import InputError
from .._files import Dataset, Rows, Variable, column_key
from .._files.flags import is_flag_name
from .._files.names import words_in
from .._grid.gases import MOLAR_MASSES, plain_name

_TROPOMI_NAMES = ("methane_mixing_ratio_bias_corrected", "methane_mixing_ratio")
_USUAL_NAMES = ("value", "analysisvalue", "mf")
# Words that may stand beside a gas's name in the header of its mole fractions.
_PLAIN_WORDS = re.compile(
    r"dry|mean|avg|average|hourly|daily|conc\w*|mole?|fraction|mf|mixing|ratio|vmr|value|obs\w*"
    r"|meas\w*|air|in|of|cal\w*|corr\w*|final|column|x"
)


def choose_column(file: Dataset, gas: str | None) -> str | None:
    """The name of the gas's values; None to leave it to the file, which may have only one array."""
    retrieved = file.find(*_TROPOMI_NAMES) if gas in ("ch4", None) else None
    if retrieved is not None:
        return retrieved.name
    for wanted in (gas, f"x{gas}", *_USUAL_NAMES):
        for variable in file.variables:
            if plain_name(column_key(variable.leaf)) == wanted:
                return variable.name
    about_gas = [v for v in file.variables if gas and words_beside_gas(v, gas) is not None]
    plain = [
        v for v in about_gas if all(map(_PLAIN_WORDS.fullmatch, words_beside_gas(v, gas) or ()))
    ]
    for candidates in (plain, [v for v in about_gas if v.units and not is_flag_name(v.leaf)]):
        if len(candidates) == 1:
            return candidates[0].name
    names_gas = any(
        words_beside_gas(v, other) is not None for v in file.variables for other in MOLAR_MASSES
    )
    if gas is not None and names_gas:
        raise InputError(
            f"{file.path} has nothing called {gas}. It has {file.listed()}; set data.gas, or name "
            f'the one to use, as in "{file.path.name}:NAME".'
        )
    return None


def words_beside_gas(variable: Variable, gas: str | None) -> list[str] | None:
    """The words of a variable's name beside the gas's; None if it does not name the gas."""
    words = words_in(variable.leaf)
    for length in (1, 2):  # as in CH4 and HFC-134a
        for first in range(len(words)):
            if plain_name("".join(words[first : first + length])) in (gas, f"x{gas}"):
                return words[:first] + words[first + length :]
    return None


def doubt_choice(rows: Rows, gas: str | None, values: np.ndarray) -> None:
    """Doubt a choice of column that rests on a guess, or that names another gas."""
    file = rows.file
    own = rows.array.variable
    if own is None or gas is None or (gas == "ch4" and own.leaf == _TROPOMI_NAMES[0]):
        return
    words = words_beside_gas(own, gas)
    if words is None and plain_name(column_key(own.leaf)) in MOLAR_MASSES:
        text = f"{rows.array.name} was read, but data.gas is {gas}. If that is meant, add:"
        file.warn(text, about=own.name, ignore=[own.name])
    unknown = [w for w in words or () if not _PLAIN_WORDS.fullmatch(w) and not file.is_ignored(w)]
    if unknown and (file.wanted is None or "wet" in unknown):
        file.warn(
            f"{file.path}: the word {unknown[0]!r} in {own.name!r} is not understood. The values "
            f"were taken for dry mole fractions of {gas}. If they are, add to the job:",
            about=own.name,
            ignore=[own.name],
        )
    if file.wanted is not None or np.isnan(values).all():
        return
    level = np.nanmedian(values) / rows.array.scale
    for column in rows.columns:
        more = words_beside_gas(column, gas)
        if more is None or column.is_text or re.search("min|max|median|wet|raw", "".join(more)):
            continue
        theirs = column.numbers()[~np.isnan(values)]
        is_alike = np.isfinite(theirs).any() and abs(np.nanmedian(theirs) - level) < 0.2 * abs(
            level
        )
        if is_alike and not re.search("prior|background|baseline|model|bg", "".join(more)):
            reason = f'If it is the series that is meant, write "{file.path.name}:{column.name}".'
            file.doubt(column, reason)

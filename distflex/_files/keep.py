"""The rows that a job's `keep` rules leave."""

import re

import numpy as np

from .dataset import Dataset
from .numerals import is_missing, is_number, to_float
from .rules import Condition
from .variables import Selection, Variable

# Single precision, or a few decimals, may have rounded a number by this fraction.
_ROUNDING = 1e-6
_TRUTHS = {"true": 1.0, "false": 0.0, "t": 1.0, "f": 0.0, "yes": 1.0, "no": 0.0}


def conditions_on(file: Dataset) -> list[tuple[Variable, Condition]]:
    return [(file.require(name), condition) for name, condition in file.rules.keep.items()]


def meets(variable: Variable, condition: Condition) -> np.ndarray:
    """Which of a variable's entries, in C order, meet a condition."""
    words = {value.strip().casefold() for value in condition.values if isinstance(value, str)}
    if variable.is_text or words:
        codes = variable.codes()
        assert codes is not None
        distinct, places = codes
        numbers = np.array([leading_number(text) for text in distinct])[places]
        matches = np.array([text.casefold() in words for text in distinct], bool)[places]
    else:
        numbers = variable.numbers().ravel()
        matches = np.zeros(len(numbers), bool)
    if not condition.values:
        least = condition.least - _ROUNDING * abs(condition.least)
        most = condition.most + _ROUNDING * abs(condition.most)
        return (numbers >= least) & (numbers <= most)
    for value in condition.values:
        if not isinstance(value, str) or (is_number(value) and not variable.is_text):
            number = to_float(value, None) if isinstance(value, str) else float(value)
            tolerance = 0 if number.is_integer() else _ROUNDING
            matches |= np.isclose(numbers, number, rtol=tolerance, atol=0)
    return matches


def leading_number(text: str) -> float:
    """ "300", "300,0" and "300magl" give 300, and "TRUE" gives 1. Any other text gives NaN."""
    if is_number(text) and not is_missing(text):
        return to_float(text, None)
    found = re.match(r"[-+]?[0-9]+(\.[0-9]+)?(?= ?[A-Za-z])", text)
    return float(found[0]) if found else _TRUTHS.get(text.casefold(), np.nan)


def kept_along(file: Dataset, dim: str | None, length: int) -> np.ndarray:
    """Which places along a dimension meet the conditions on it, and those on single numbers."""
    kept = np.ones(length, bool)
    for variable, condition in conditions_on(file):
        if variable.size == 1 or _dimension_of(file, variable) == dim:
            kept &= meets(variable, condition)
            file.use(variable)
    return kept


def narrow(file: Dataset, spared: str | None = None) -> None:
    """Take what the conditions drop out of all the file's variables, along every dimension but
    the one that is spared."""
    if file.picks:
        return
    lengths = {
        _dimension_of(file, variable): variable.size
        for variable, _ in conditions_on(file)
        if variable.size > 1 or spared is None
    }
    picks = {}
    for dim, length in lengths.items():
        if dim != spared:
            picks[dim] = np.flatnonzero(kept_along(file, dim, length))
            require_some(file, len(picks[dim]))
            file.record.remarks.append(f"keep dropped {length - len(picks[dim]):,} of {length:,}")
    if picks:
        file.picks = picks
        file.replace_variables([_narrowed(variable, picks) for variable in file.variables])


def require_some(file: Dataset, kept: int) -> None:
    """Refuse conditions that leave nothing, and show what there is to choose from."""
    if kept or not file.rules.keep:
        return
    variable = conditions_on(file)[0][0]
    held = list(dict.fromkeys(variable.texts()))[:10]
    raise file.refusal(
        f"{file.path} has nothing that meets its `keep`. Its {variable.name!r} holds "
        f"{', '.join(held)}. Correct the rule, as in:",
        keep={variable.name: example_value(held[0])},
    )


def example_value(text: str) -> str | float:
    """An entry, as a job's `keep` would name it."""
    return to_float(text, None) if is_number(text) and not is_missing(text) else text


def _dimension_of(file: Dataset, variable: Variable) -> str:
    long = [dim for dim, n in zip(variable.dims or (), variable.shape, strict=False) if n != 1]
    if len(long) != 1 and variable.size != 1:
        raise file.refusal(
            f"{variable.title} has the shape {list(variable.shape)}, but `keep` needs a variable "
            "that runs along one named axis here. Name another:",
            keep={"NAME": 0},
        )
    return long[0] if long else ""


def _narrowed(variable: Variable, picks: dict[str, np.ndarray]) -> Variable:
    own = {axis: picks[dim] for axis, dim in enumerate(variable.dims or ()) if dim in picks}
    return Selection(variable, own) if own else variable

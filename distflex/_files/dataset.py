"""An open file of any format: its variables, its attributes, and what the job says of it."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from .._errors import InputError
from .._notes import WarningNote
from .ledger import FileRecord
from .names import Request, column_key, listing, not_found
from .rules import FileRules, job_lines
from .source import Source
from .variables import StoredVariable, Variable, attribute_text


class Dataset(ABC):
    """Readers call `use` on each variable that has a bearing on the answer. The run's account
    lists the others, and a `doubt` about one of those becomes a warning."""

    is_table = False

    def __init__(self, request: Request) -> None:
        self.request = request
        self.path: Path = request.path
        self.attrs: Mapping[str, Any] = {}
        self.rules = FileRules()
        self.picks: dict[str, Any] = {}  # the places that `keep` has left along some dimensions
        self.record = FileRecord(str(self.path), self.path.name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.request.files.close()

    @cached_property
    def variables(self) -> Sequence[Variable]:
        return self._list_variables()

    @abstractmethod
    def _list_variables(self) -> Sequence[Variable]: ...

    @abstractmethod
    def open_source(self, request: Request) -> tuple[Source, Variable | None]:
        """The array that is asked for, and the variable that holds it if one does."""

    @property
    def wanted(self) -> str | None:
        """The NAME of "FILE:NAME"."""
        return self.request.variable

    @property
    def comments(self) -> list[str]:
        """The lines of text above a table."""
        return []

    @property
    def is_raster(self) -> bool:
        """Whether it is text that holds a map, and not columns."""
        return False

    def has_columns(self, *names: str) -> bool:
        return all(self.find(name) is not None for name in names)

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    def attribute(self, *keys: str) -> str:
        """The first of these that the file states of itself, in any letter case, as text."""
        folded = {key.lower(): key for key in self.attrs}
        for key in keys:
            if key.lower() in folded:
                return attribute_text(self.attrs[folded[key.lower()]])
        return ""

    def find(self, *names: str) -> Variable | None:
        """The variable with the first of these names. Case, units and groups need not match."""
        for name in filter(None, names):
            for spelling in (name.strip("/"), column_key(name)):
                if spelling in self._spellings:
                    return self._spellings[spelling]
        return None

    @cached_property
    def _spellings(self) -> dict[str, Variable]:
        spellings: dict[str, Variable] = {}
        for variable in self.variables:
            spellings.setdefault(variable.name, variable)
        for variable in self.variables:
            spellings.setdefault(column_key(variable.leaf), variable)
        return spellings

    def replace_variables(self, variables: Sequence[Variable]) -> None:
        self.variables = variables
        vars(self).pop("_spellings", None)

    def require(self, name: str) -> Variable:
        variable = self.find(name)
        if variable is None:
            raise not_found(self.path, "column" if self.is_table else "variable", name, self.names)
        return variable

    def take(self, *names: str) -> Variable | None:
        """`find` a variable, and `use` it."""
        variable = self.find(*names)
        self.use(variable)
        return variable

    def use(self, *variables: Variable | None) -> None:
        self.record.used.update(variable.name for variable in variables if variable is not None)

    def is_used(self, variable: Variable) -> bool:
        return variable.name in self.record.used

    def is_ignored(self, name: str) -> bool:
        spellings = {column_key(name), column_key(name.rpartition("/")[2])}
        return any(column_key(ignored) in spellings for ignored in self.rules.ignore)

    def doubt(self, variable: Variable, reason: str, **remedy: Any) -> None:
        """Say why the answer may be wrong if nothing uses a variable, and which rules would."""
        if self.is_ignored(variable.name):
            return
        if remedy:
            advice = "If it does not matter, put it in `ignore`. Otherwise add lines such as:"
        else:
            advice = "If it does not matter, add to the job:"
            remedy = {"ignore": [variable.name]}
        self.record.doubts[variable.name] = f"{reason} {advice}{self.job_lines(**remedy)}"

    def note(self, text: str) -> None:
        self.record.notes.append(text)

    def warn(self, text: str, about: str = "", **remedy: Any) -> None:
        """`about` is the name by which the job can `ignore` the matter."""
        if about and self.is_ignored(about):
            return
        lines = self.job_lines(**remedy) if remedy else ""
        self.note(WarningNote(text + lines))

    def refusal(self, text: str, **remedy: Any) -> InputError:
        return InputError(text + self.job_lines(**remedy))

    def job_lines(self, **entries: Any) -> str:
        return job_lines(self.record.pattern, **entries)

    def listed(self) -> str:
        return listing(self.names) or "nothing"


def kinds_of(variables: Sequence[StoredVariable]) -> dict[str, str]:
    """Each variable's kind: "numbers", "text", or "other" for one that only describes others."""
    described_by = ("bounds", "climatology", "coordinates", "grid_mapping")
    helpers = {
        word
        for variable in variables
        for key in described_by
        for word in variable.attribute(key).split()
    }
    kinds = {}
    for variable in variables:
        leaf = variable.leaf
        is_position = variable.dims is not None and column_key(leaf) in ("lat", "lon")
        is_time = leaf == "time" and " since " in variable.units
        is_helper = leaf in helpers or variable.dims == (leaf,) or re.search("_b(ou)?nds$", leaf)
        if is_position or is_time or is_helper:
            kinds[variable.name] = "other"
        else:
            kinds[variable.name] = "text" if variable.is_text else "numbers"
    return kinds

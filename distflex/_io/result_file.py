"""result.nc. Rank 0 writes it, from pieces that the other ranks send in turn."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from .._parallel.layout import Field
from .._parallel.team import Team
from .._version import VERSION
from .directory import RESULT_FORMAT
from .files import replacing


@dataclass
class Variable:
    """`values` is distributed, or else the same on every rank."""

    dims: Mapping[str, int]
    values: Field | np.ndarray
    attrs: dict[str, Any] = field(default_factory=dict)


def write_result(
    path: Path, team: Team, variables: Mapping[str, Variable], attrs: Mapping[str, Any]
) -> None:
    with team.together(), ExitStack() as files:
        targets: dict[str, Any] = {}
        with team.together():
            if team.rank == 0:
                file = files.enter_context(h5netcdf.File(files.enter_context(replacing(path)), "w"))
                targets = _define(file, variables, attrs)
        for name, variable in variables.items():
            if not isinstance(variable.values, Field):
                continue
            layout, shape = variable.values.layout, tuple(variable.dims.values())
            row = layout.size // layout.shape[0]
            for rows, piece in layout.stream(variable.values.share):
                if shape == layout.shape:
                    targets[name][rows] = piece
                else:
                    targets[name][rows.start * row : rows.stop * row] = piece.ravel()


def _define(
    file: Any, variables: Mapping[str, Variable], attrs: Mapping[str, Any]
) -> dict[str, Any]:
    file.attrs.update(
        Conventions="CF-1.8", source=f"distflex {VERSION}", format_version=RESULT_FORMAT, **attrs
    )
    file.dimensions = {
        dim: n for variable in variables.values() for dim, n in variable.dims.items()
    }
    targets = {}
    for name, variable in variables.items():
        values = None if isinstance(variable.values, Field) else variable.values
        kind = np.float64 if values is None else values.dtype
        targets[name] = file.create_variable(name, tuple(variable.dims), kind)
        targets[name].attrs.update({k: v for k, v in variable.attrs.items() if v is not None})
        if values is not None and values.size:
            targets[name][...] = values
    return targets

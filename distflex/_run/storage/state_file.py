"""state.h5: the part of a state that is the same on every rank.

Each piece of work is a group under `works`, which is laid out like the file itself.
"""

import io
import json
from typing import Any

import h5py
import numpy as np

from ..._solvers.state import State, Stop

_NUMBERS = ("iteration", "products", "seconds", "lam", "alpha", "tau", "scale", "residual")


def pack_state(state: State) -> bytes:
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        _write(file, state)
    return buffer.getvalue()


def unpack_state(packed: bytes, state: State) -> None:
    """Fill the state's numbers and records, and those of the pieces of work that it held."""
    with h5py.File(io.BytesIO(packed), "r") as file:
        _read(file, state)


def _write(group: Any, state: State) -> None:
    for name in _NUMBERS:
        group.attrs[name] = getattr(state, name)
    group.attrs["stop"] = state.stop.name if state.stop else ""
    numbers = group.create_group("memory").attrs
    arrays = group.create_group("arrays")
    for name, value in state.values().items():
        if isinstance(value, np.ndarray):
            arrays[name] = value
        else:
            numbers[name] = float(value)
    history = group.create_group("history")
    for name, values in state.history.items():
        history[name] = np.array(values)
    for name, work in state.works.items():
        inner = group.create_group(f"works/{name}")
        inner["depends_on"] = json.dumps(work.depends_on)
        _write(inner, work)


def _read(group: Any, state: State) -> None:
    for name in _NUMBERS:
        setattr(state, name, group.attrs[name].item())
    state.stop = Stop[group.attrs["stop"]] if group.attrs["stop"] else None
    state.restore({name: float(value) for name, value in group["memory"].attrs.items()})
    state.restore({name: values[()] for name, values in group["arrays"].items()})
    for name, values in group["history"].items():
        state.history[name] = values[()].tolist()
    for name, inner in group.get("works", {}).items():
        work = state.works.setdefault(name, State())
        work.depends_on = json.loads(inner["depends_on"][()])
        _read(inner, work)

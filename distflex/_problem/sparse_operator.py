"""Reading `sparse.operator`, the matrix L of the penalty P(Lx)."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._errors import InputError
from .._parallel.fingerprint import Fingerprint, FingerprintSums
from .._parallel.layout import Layout
from .._parallel.team import Team
from .._solvers.penalties.operator import MatrixOperator
from .reading import Reading, title_of

KEY = "sparse.operator"

# Rows, columns and values.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
_NO_ENTRIES = (np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def read_operator(reading: Reading, unknowns: Layout) -> tuple[MatrixOperator, Fingerprint]:
    """L, with its rows shared evenly, and a fingerprint of it. Collective.

    Each rank reads a part of the entries, and sends each to the rank that owns its row.
    """
    team = unknowns.team
    with ExitStack() as files:
        with team.together():
            name, shape, chunks = _open(reading, files)
            _check_shape(name, shape, unknowns.size)
        positions = Layout.even(team, shape[:1])
        rows, columns, values = _to_owners(positions, chunks, name)
    if not team.any(values.any()):
        raise InputError(f"{name} holds only zeros, so it penalises nothing. Check the file.")

    operator = MatrixOperator(positions, unknowns, rows - positions.start, columns, values)
    rows, columns, values = operator.entries()
    sums = FingerprintSums()
    sums.add(values, rows * unknowns.size + columns)
    return operator, sums.finish(team)


def _open(reading: Reading, files: ExitStack) -> tuple[str, tuple[int, ...], Iterator[Entries]]:
    """The matrix's name and shape, and this rank's part of its entries, in chunks."""
    value = reading.job[KEY]
    team = reading.team
    if isinstance(value, PETSc.Mat):
        return KEY, value.getSize(), _petsc_entries(value, team)
    if hasattr(value, "matvec"):
        raise InputError(
            f"{KEY} is a {type(value).__name__}, which offers only products, but the entries are "
            "needed. Pass a SciPy sparse matrix; a PyLops operator gives one by tosparse()."
        )
    source = files.enter_context(reading.files.array(value, KEY))
    name = title_of(source, value, KEY)
    readers = 1 if source.is_one_stream else team.size
    if team.rank >= readers:
        return name, source.shape, iter(())
    chunks = source.entries(team.rank, readers)
    return name, source.shape, ((at[0], at[1], values) for at, values in chunks)


def _petsc_entries(mat: Any, team: Team) -> Iterator[Entries]:
    if mat.getComm().getSize() != team.size or "aij" not in mat.getType():
        raise InputError(f"{KEY} must be an AIJ Mat on the run's communicator. Convert it.")
    starts, columns, values = mat.getValuesCSR()
    yield np.repeat(np.arange(*mat.getOwnershipRange()), np.diff(starts)), columns, values


def _check_shape(name: str, shape: tuple[int, ...], unknowns: int) -> None:
    if len(shape) == 2 and shape[0] > 0 and shape[1] == unknowns:
        return
    remedy = "Give a row for each term of the penalty, and a column for each unknown"
    if len(shape) == 2 and shape[0] == unknowns:
        remedy = "Transpose it"
    elif shape == (unknowns,):
        remedy = "To weigh each unknown, give a diagonal matrix"
    raise InputError(
        f"{name} has the shape {list(shape)}, but must be a matrix with {unknowns} columns, as the "
        f"model has. {remedy}."
    )


def _to_owners(positions: Layout, chunks: Iterator[Entries], name: str) -> Entries:
    """The entries in this rank's rows. They travel a chunk at a time, so none piles up."""
    team = positions.team
    received = [_NO_ENTRIES]
    while True:
        with team.together():
            chunk = next(chunks, None)
            rows, columns, values = chunk or _NO_ENTRIES
            _require_finite(name, rows, columns, values)
        if not team.any(chunk is not None):
            break
        owners, _ = positions.locate(rows)
        _, arrays = team.route(
            owners, rows.astype(np.int64), columns.astype(np.int64), values.astype(np.float64)
        )
        received.append((arrays[0], arrays[1], arrays[2]))
    rows, columns, values = map(np.concatenate, zip(*received, strict=True))
    return rows, columns, values


def _require_finite(name: str, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        raise InputError(
            f"{name} holds NaN or infinity at row {rows[bad[0]] + 1}, column "
            f"{columns[bad[0]] + 1}, counting from 1. Replace it with a number."
        )

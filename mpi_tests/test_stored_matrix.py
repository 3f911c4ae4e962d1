"""The stored matrix against SciPy: how it is read, and its products with one vector or many."""

import numpy as np
import pytest
from scipy import sparse

from .harness import on_ranks

# Observations, the unknowns' shape, the axis that is cut, entries, the values' type, who reads.
CASES = {
    "few": (5, (2,), 0, 7, "f8", "all"),
    "none": (4, (3, 5), 1, 0, "f8", "all"),
    "steps": (40, (6, 50), 1, 3000, "f4", "all"),
    "image": (300, (20, 30), 0, 200, "f8", "all"),
    "long columns": (900, (9,), 0, 900_000, "f4", "last"),
    "many observations": (70_000, (3, 700), 1, 200_000, "f8", "all"),
    "a few seen often": (200, (30,), 0, 90_001, "f8", "all"),
    "partly single": (60_000, (40_000,), 0, 50_000, "f8", "all"),
    "by columns": (70_000, (4, 90), 1, 30_000, "f8", "all"),
    "by rows": (50, (3, 20_000), 1, 30_000, "f4", "all"),
    "seldom seen": (3_000_000, (50,), 0, 100, "f4", "all"),
}


def _entries(name):
    m, shape, _, count, dtype, _ = CASES[name]
    rng = np.random.default_rng(count)
    values = rng.standard_normal(count).astype(dtype)
    values[::11] = 0
    stride = 3 if name == "a few seen often" else 1
    rows = stride * rng.integers(m // stride, size=count)
    columns = rng.integers(np.prod(shape), size=count)
    if name == "partly single":
        values[:30_000] = values[:30_000].astype("f4")
    keys = {"by columns": (rows, columns), "by rows": (columns, rows)}.get(name)
    order = np.arange(count) if keys is None else np.lexsort(keys)
    return rows[order], columns[order], values[order]


def _try_all():
    from mpi4py import MPI

    from distflex._kernels import kernels
    from distflex._operators import distribute, pile
    from distflex._parallel.team import Team

    team, found = Team(MPI.COMM_WORLD), {}
    distribute.PACK_BYTES = pile.PACK_BYTES = 2**16
    pile._AT_ONCE = 2**12
    for name, (m, shape, axis, _, dtype, readers) in CASES.items():
        rows, columns, values = _entries(name)
        calls = []

        def entries(parts=(rows, columns, values), readers=readers, calls=calls):
            calls.append(1)
            if readers == "all":
                yield tuple(part[team.rank :: team.size] for part in parts)
            elif team.rank == team.size - 1:
                yield parts

        plan = distribute.plan_matrix(team, entries, m, shape, axis, lambda: None)
        model = plan.build()
        size, mine, seen = plan.unknowns.size, plan.unknowns.indices(), plan.data.indices()
        A = sparse.csc_array((values.astype(float), (rows, columns)), shape=(m, size))
        errors = []
        for k in (1, 2, 3, 4, 7, 8, 9, 16, 17, 35) if m < 1000 else (1, 2):
            rng = np.random.default_rng(k)
            X, Y = rng.random((size, k)), rng.random((m, k))
            AX, AtY = np.full((len(seen), k), np.nan), np.full((len(mine), k), np.nan)
            model.forward_block(X[mine], AX)
            model.adjoint_block(Y[seen], AtY)
            errors += [AX - (A @ X)[seen], AtY - (A.T @ Y)[mine]]
        places = np.arange(len(mine))[::-2]
        errors.append((model.columns(places) - A[:, mine[places]]).data)
        kept = values != 0
        keys = (rows * size + columns)[kept]
        found[name] = {
            "error": team.peak(np.nan_to_num(np.concatenate(errors, axis=None), nan=1)),
            "calls": len(calls),
            "narrow": model.values.dtype == dtype or not kept.any(),
            "checksum": plan.checksum["checksum"]
            == kernels.checksum(values[kept].astype("f8"), keys, 0, 0, 0),
        }
    return found


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", CASES)
def test_products_and_columns_match_scipy(name, ranks):
    found = on_ranks(ranks, _try_all)[name]
    assert found["error"] < 1e-9
    assert found["calls"] == 1 and found["narrow"] and found["checksum"]

"""Every row of the table of methods gives one answer on any number of ranks."""

from pathlib import Path

import numpy as np
import pytest

from distflex import solve
from distflex._solvers.methods import METHODS
from mpi_tests.cases import arguments
from mpi_tests.harness import on_ranks
from tests import dense
from tests.dense import distance

OVERLAPPING = dense.membership([np.arange(first, first + 9) for first in range(0, 75, 5)], 84)
IMAGE = {"grid": {"shape": (12, 7)}}
WAVELET = {"name": "db2", "levels": 2}
# Changes to the problem of `arguments`.
PENALTIES = {
    "p = 0.7": {"sparse": {"p": 0.7}},
    "l1": {"sparse": {}},
    "overlapping, l1 and l2": {"sparse": {"groups": OVERLAPPING, "l1_ratio": 1, "l2_ratio": 0.1}},
    "persistence": {"sparse": {"persistence": {"kernel": "exponential", "range_days": 2}}},
    "wavelets": {"sparse": {"wavelet": WAVELET}, **IMAGE},
    "parent-child": {"sparse": {"wavelet": WAVELET, "groups": "parent-child"}, **IMAGE},
    "parent-children": {"sparse": {"wavelet": WAVELET, "groups": "parent-children"}, **IMAGE},
    "frames": {"sparse": {"groups": "time"}, **IMAGE},
}
RULES = ["secant", "gcv", "wgcv", "upre", "optimal", 0.3]


def cases():
    for name in METHODS:
        yield name, arguments(name)
        yield f"{name}, two cells", arguments(name, cells=2, steps=30)
    for name in ("cir-flsqr", "hybrid-fgmres", "lo-cir", "hybrid-sd"):
        smooth = {"smooth": {"sigma": 2.0} if name == "hybrid-sd" else None}
        for kind, change in PENALTIES.items():
            yield f"{name}, {kind}", arguments(name) | smooth | change
        for rule in RULES:
            yield f"{name}, {rule}", arguments(name) | smooth | {"sparse": {"lambda": rule}}
    wide = dense.Fluxes()
    for alpha in (1, "discrepancy", "wgcv"):
        given = {"A": wide.A, "b": wide.b, "smooth": wide.smooth | {"alpha": alpha}, **wide.given}
        yield f"data space, {alpha}", given
        yield f"joint, {alpha}", given | {"sparse": {"groups": "time"}}
    yield "three observations", {"A": wide.A[:3], "b": wide.b[:3], "sigma": 0.1, "method": "lo-cir"}


def solutions():
    results = {name: solve(**given, max_iterations=18) for name, given in cases()}
    return {name: (result.solution, result.history) for name, result in results.items()}


def toolbox_distances():
    found = {}
    for path in sorted(Path(dense.__file__).with_name("data").glob("irtools-*.npz")):
        stored = np.load(path)
        for name in sorted(set(stored) - {"A", "b", "x_true"}):
            tables = {"smooth": {"alpha": 0.01} if METHODS[name].takes_smooth else None}
            if METHODS[name].takes_sparse:
                tables["sparse"] = {"lambda": 0.01, "tau": 1e-10}
            tables["solver"] = {"stop_early": False, "max_iterations": 15}
            result = solve(stored["A"], stored["b"], method=name, **tables)
            found[path.stem, name] = distance(result.solution, stored[name])
    return found


@pytest.mark.parametrize("case", dict(cases()))
def test_the_rank_count_does_not_change_the_answer(case):
    expected, history = on_ranks(1, solutions)[case]
    assert expected.any()
    for ranks in (2, 3, 5):
        solution, theirs = on_ranks(ranks, solutions)[case]
        assert distance(solution, expected) < 1e-8, ranks
        assert np.array_equal(theirs["products"], history["products"])
        assert distance(theirs["objective"], history["objective"]) < 1e-8


def test_the_authors_toolbox_is_matched_on_three_ranks():
    found = on_ranks(3, toolbox_distances)
    assert len(found) >= 10
    assert max(found.values()) < 1e-8, found

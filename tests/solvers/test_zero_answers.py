"""An answer of zero gets a warning that says why."""

import numpy as np
import pytest

from distflex import solve
from tests import dense


def zero_warnings(result):
    return [text for text in result.summary["warnings"] if "solution is zero" in text]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"sigma": 1e3, "sparse": True}, "data.sigma"),
        ({"sigma": 1e3, "smooth": True}, "data.sigma"),
        ({"sigma": 1e3, "sparse": {"total_variation": True}}, "data.sigma"),
        ({"sparse": {"lambda": 1e4}}, "outweighs"),
        ({"sparse": {"lambda": 1e4}, "method": "lo-cir"}, "outweighs"),
    ],
)
def test_a_zero_answer_warns(given, cause):
    A, b, *_ = dense.sparse_problem(30, 40)
    result = solve(A, b, **given)
    assert np.abs(result.solution).max() < 1e-6
    assert cause in zero_warnings(result)[0]


def test_a_small_answer_or_a_prior_mean_does_not():
    A, b, *_ = dense.sparse_problem(30, 40)
    assert not zero_warnings(solve(A, b, sparse={"lambda": 0.9 * np.abs(A.T @ b).max()}))
    assert not zero_warnings(solve(A, b, sigma=1e3, smooth={"mean": 1.0}))

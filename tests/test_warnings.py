"""Where a warning shows: the summary, the screen, Python, and the status under --strict."""

import warnings

import numpy as np
import pytest

import distflex
from tests import drawn
from tests.dense import Fluxes


def solve_and_listen(**changes):
    case = Fluxes()
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        arguments = {"smooth": case.smooth | {"alpha": 1}, **case.given} | changes
        result = distflex.solve(case.A, case.b, **arguments)
    return result, [one for one in heard if one.category is distflex.ResultWarning]


def test_a_right_problem_issues_none():
    result, heard = solve_and_listen()
    assert result.warnings == result.summary["warnings"] == heard == []


def test_a_run_that_did_not_converge_warns_at_the_callers_line():
    result, heard = solve_and_listen(max_iterations=2)
    [text] = result.warnings
    assert "did not converge" in text and text in result.summary["notes"]
    assert [(str(one.message), one.filename) for one in heard] == [(text, __file__)]


def test_a_fixed_number_of_iterations_is_no_failure():
    result, _ = solve_and_listen(max_iterations=2, solver={"stop_early": False})
    assert result.warnings == []


@pytest.mark.parametrize(("too_small", "is_warning"), [(1.6, False), (4, True)])
def test_a_verdict_warns_only_if_it_is_far_off(too_small, is_warning):
    case = drawn.Drawn()
    keys = case.keys() | {"data.values": too_small * np.asarray(case.b)}
    _, summary = drawn.run(keys)
    [verdict] = [note for note in summary["notes"] if "chi2 with the prior" in note]
    assert (verdict in summary["warnings"]) == is_warning

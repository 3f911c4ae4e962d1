"""Mistakes that still give an answer get a note."""

import numpy as np
import pytest

from distflex import run_job, solve
from tests import dense

CASE = dense.Fluxes()


def notes(b=CASE.b, **more):
    return " ".join(solve(CASE.A, b, smooth=CASE.smooth, **CASE.given | more).summary["notes"])


def run(folder, job, **arrays):
    np.savez(folder / "in.npz", **arrays)
    (folder / "job.toml").write_text(f"{job}\noutput.figure = false")
    result = run_job(folder / "job.toml", directory=folder / "out", overwrite=True)
    return result.solution.array_r, " ".join(result.summary["notes"])


def test_a_sound_job_has_none():
    assert notes() == ""


def test_a_forgotten_sigma():
    assert "as if the noise were 1" in notes(sigma=None)


def test_a_forgotten_background():
    assert "chi2 is far above 1" in notes(CASE.b + 1900)


def test_a_fill_value_is_missing_with_a_note_until_it_is_declared(tmp_path):
    job = 'model.matrix = "in.npz:A"\ndata.values = "in.npz:b"'
    arrays = {"A": np.ones((3, 1)), "b": np.array([1, -999.99, 3], "f4")}
    x, said = run(tmp_path, job, **arrays)
    assert x == pytest.approx([2]) and "-999.99, which was taken for a missing value" in said
    x, said = run(tmp_path, f"{job}\ndata.missing = -999.99", **arrays)
    assert x == pytest.approx([2])
    assert said == "Missing observations were dropped: 1 of 3."


def test_a_fill_value_among_values_like_it_is_a_measurement(tmp_path):
    job = 'model.matrix = "in.npz:A"\ndata.values = "in.npz:b"'
    x, said = run(tmp_path, job, A=np.ones((3, 1)), b=np.array([-998.0, -999.0, -1003.0]))
    assert x == pytest.approx([-1000]) and "data.missing = -999" in said


@pytest.mark.parametrize(("peak", "noted"), [(200, True), (0.5, False)])
def test_a_psf_that_changes_the_brightness(tmp_path, peak, noted):
    job = 'model.psf = "in.npz:psf"\ndata.values = "in.npz:b"'
    said = run(tmp_path, job, psf=peak * np.array([0.5, 1, 0.5]), b=np.ones(9))[1]
    assert ("model.psf sums to" in said) == noted

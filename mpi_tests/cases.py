"""Small problems that several test files share."""

import numpy as np
from scipy import io, sparse

from distflex._solvers.methods import METHODS
from tests import dense

JOB = """\
[model]
strips = "H/H_*.mat"

[grid]
cells = "cells.csv"
step_hours = 12

[data]
values = "data.npz:b"
sigma = 0.7

[smooth]
sigma = 2
space = { kernel = "spherical", range_km = 450 }
time = { kernel = "exponential", range_days = 1.5 }

[output]
figure = false
"""


def write_job(folder, case=None):
    """dense.Fluxes as a user's files. Returns the job file."""
    case = case or dense.Fluxes()
    (folder / "H").mkdir(parents=True, exist_ok=True)
    for step, strip in enumerate(np.hsplit(case.A, case.A.shape[1] // len(case.cells)), 1):
        io.savemat(folder / "H" / f"H_{step}.mat", {"H": sparse.csc_array(strip)})
    np.savetxt(folder / "cells.csv", case.cells, delimiter=",", header="lat,lon", comments="")
    np.savez(folder / "data.npz", b=case.b, truth=case.truth)
    labels = ["north" if lat > 43 else "south" for lat in case.cells[:, 0]]
    (folder / "regions.csv").write_text("\n".join(["region", *labels]))
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


def arguments(name, cells=14, steps=6):
    """For `solve`: a square space-time problem with all the parts that a method takes, and λ or
    α from its default rule."""
    case, method = dense.Fluxes(cells, steps, cells * steps), METHODS[name]
    A = case.A + np.diag(np.linspace(4, 8, cells * steps))
    b = case.b + (A - case.A) @ case.truth
    given = {"A": A, "b": b, "method": name, "truth": case.truth, **case.given}
    given["solver"] = {"stop_early": False, "max_basis": 7}
    if method.takes_smooth:
        given["smooth"] = case.smooth
    if method.takes_sparse:
        given["sparse"] = {"groups": "time"}
    return given


def stop_at(iteration):
    return lambda progress: progress.iteration == iteration

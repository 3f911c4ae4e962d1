"""Problems drawn from their own prior and errors, and running any job's keys from memory."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from distflex._job.job import Job
from distflex._run.execute import Run, teamwork
from distflex._run.supervisor import Options
from tests import dense


def run(keys, comm=MPI.COMM_SELF, **options):
    """The whole of each field, and the summary."""
    job = Job("drawn", Path.cwd(), "drawn")
    job.merge({"output.figure": False} | {k: v for k, v in keys.items() if v is not None})
    with teamwork(comm) as team:
        outcome = Run(job, Options(**options), team, wants_fields=True).execute()
        fields = {name: f.layout.gather(f.share).ravel() for name, f in outcome.fields.items()}
    return fields, outcome.summary


class Drawn:
    """A tower that sees a patch of cells, at uneven times from late June into July."""

    TRUE = {  # noqa: RUF012
        "data.sigma": 0.5,
        "data.correlation.range_hours": 6.0,
        "background.sigma": 3.0,
        "smooth.sigma": 2.0,
        "smooth.space.range_km": 150.0,
    }

    def __init__(self, observations=80, side=6, seed=0):
        rng = np.random.default_rng(seed)
        self.cells = np.mgrid[:side, :side].reshape(2, -1).T * [0.5, 0.8] + [50, 0]
        centres = rng.uniform(0, side, (observations, 1, 2))
        places = np.mgrid[:side, :side].reshape(2, -1).T
        self.A = np.exp(-((places - centres) ** 2).sum(axis=2)) * rng.random((observations, 1))
        self.hours = rng.permutation(np.cumsum(rng.integers(1, 4, observations)))
        self.times = np.datetime64("2021-06-28T00") + self.hours.astype("timedelta64[h]")
        self.B = np.eye(2)[(self.hours >= 72).astype(int)]
        self.regions = np.where(self.cells[:, 1] < 2, "west", "east")
        area = np.cos(np.radians(self.cells[:, 0]))
        self.H = {r: h / h.sum() for r in ("east", "west") for h in [area * (self.regions == r)]}
        self.redraw(rng)

    def covariances(self, values=None):
        """Of the fluxes, and of the errors with the offsets."""
        sigma, hours, offset, sd, km = (self.TRUE | (values or {})).values()
        R = sigma**2 * np.exp(-np.abs(self.hours - self.hours[:, None]) / hours)
        Q = sd**2 * dense.in_space(self.cells, "exponential", km)
        return Q, R + offset**2 * self.B @ self.B.T

    def redraw(self, rng):
        self.truth, errors = (
            np.linalg.cholesky(C) @ rng.standard_normal(len(C)) for C in self.covariances()
        )
        self.b = self.A @ self.truth + errors

    def posterior(self, rows=slice(None)):
        (Q, R), A = self.covariances(), self.A[rows]
        gain = Q @ A.T @ np.linalg.inv(A @ Q @ A.T + R[rows][:, rows])
        return gain @ self.b[rows], Q - gain @ A @ Q, np.trace(gain @ A)

    def log_likelihood(self, values):
        Q, R = self.covariances(values)
        variances, axes = np.linalg.eigh(self.A @ Q @ self.A.T + R)
        variances = np.maximum(variances, 1e-14 * variances[-1])
        return -np.sum(np.log(variances) + (self.b @ axes) ** 2 / variances) / 2

    def keys(self):
        given = {"model.matrix": self.A, "grid.cells": self.cells, "data.values": self.b}
        given |= {"data.times": self.times, "background.per": "month", "output.sd": True}
        given |= {"smooth.space.kernel": "exponential", "output.regions": self.regions}
        return given | self.TRUE


def coverage(changes, draws=200):
    """How often the 95% intervals of the totals, and of the cells, hold the truth."""
    case, rng, totals, cells = Drawn(), np.random.default_rng(1), [], []
    for _ in range(draws):
        case.redraw(rng)
        fields, summary = run(case.keys() | changes)
        cells.append((fields["solution"] - case.truth) / fields["sd"])
        found = summary["totals"].items()
        totals.append([(t["mean"] - case.H[name] @ case.truth) / t["sd"] for name, t in found])
    return [float(np.mean(np.abs(scores) < 1.96)) for scores in (totals, cells)]

"""One tower's files, which a test replaces one at a time, and two kinds of job that read them."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI

from distflex._job.job import Job
from distflex._notes import warnings_among
from distflex._parallel.team import Team
from distflex._problem.inputs import Survey
from distflex._run.sources import survey_job
from tests import towers as t

KINDS = {
    "sites": {"sites.A.footprints": "fp.nc", "sites.A.observations": "{}"},
    "model": {"model.matrix": "fp.nc:fp", "data.values": "{}"},
}


@dataclass
class Read:
    """What was read of a job, before any solve."""

    survey: Survey

    @property
    def series(self):
        """The observed values, by their hours after the start."""
        data = self.survey.origin.observe(None)[0]
        hours = data.sampling.times - t.START.timestamp() / 3600
        return pd.Series(data.values.full(), np.round(hours, 6)).dropna()

    @property
    def warnings(self):
        return warnings_among(self.survey.notes)


class Tower:
    def __init__(self, team):
        rng = np.random.default_rng(0)
        self.team = team
        self.hours = np.arange(48.0)
        self.times = t.stamps(self.hours)
        self.fp = rng.random((48, 4, 5)) ** 3
        self.prior = rng.uniform(2e-9, 2e-8, (4, 5))
        self.values = (1900 + 1e9 * (self.fp * self.prior).sum(axis=(1, 2))).round(2)
        t.write_name("fp.nc", self.hours, self.fp)
        t.write_map("prior.nc", self.prior)
        t.write_table("obs.csv", self.hours, self.values)

    def job(self, kind="sites", observations="obs.csv", keys=None, lines=""):
        own = {key: value.format(observations) for key, value in KINDS[kind].items()}
        keys = {k: v for k, v in (t.JOB | own | (keys or {})).items() if v is not None}
        text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        Path("job.toml").write_text(text + lines, encoding="utf-8")
        return Path("job.toml")

    def read(self, *arguments, **named):
        return Read(survey_job(Job.read(self.job(*arguments, **named)), self.team, lambda: None))

    def table(self, columns, above="", **options):
        text = pd.DataFrame(columns).to_csv(index=False, **options)
        Path("obs.csv").write_text(above + text, encoding="utf-8")

    def assert_right(self, read, without=()):
        """The tower's own values, less those of some hours, and no warning."""
        expected = pd.Series(self.values, self.hours).drop(list(without))
        pd.testing.assert_series_equal(read.series, expected, rtol=1e-9)
        assert read.warnings == []

    @staticmethod
    def remedy(message):
        """The lines at the end of a message, as a user would paste them into the job."""
        message = str(message)
        return message[message.index("\n[files.") :]


@pytest.fixture
def tower(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    team = Team(MPI.COMM_SELF)
    yield Tower(team)
    team.close()


@pytest.fixture(params=list(KINDS))
def kind(request):
    return request.param

"""The rows of the schema, and tables with users' names."""

from pathlib import Path

import pytest

from distflex import InputError
from distflex._job import values
from distflex._job.identity import complete_identity
from distflex._job.job import Job
from distflex._job.keys import Key, Resume
from distflex._job.schema import KEYS, NAMED_TABLES, TABLES


@pytest.fixture
def job(monkeypatch):
    """A job whose schema has one more table of names, with a table and entries inside it."""
    rows = {
        "tanks.NAME.time": Key(values.text, Resume.MATCH),
        "tanks.NAME.lid.size": Key(values.positive, Resume.MATCH, default=1.0, can_fit=True),
        "tanks.NAME.keep": Key(dict, Resume.MATCH, has_entries=True),
        "tanks.NAME.content": Key(values.file, Resume.MATCH, through="tanks.NAME.content"),
    }
    for key, row in rows.items():
        monkeypatch.setitem(KEYS, key, row)
    tables = {"tanks", "tanks.NAME", "tanks.NAME.lid"}
    TABLES.update(tables)
    NAMED_TABLES.add("tanks")
    yield Job("test", Path())
    TABLES.difference_update(tables)
    NAMED_TABLES.remove("tanks")


@pytest.mark.parametrize("name", ["a", "pat*.csv", "a.b.c", "x.time", "x.lid"])
def test_a_name_may_hold_dots(job, name):
    job.merge({"tanks": {name: {"time": "t", "lid": {"size": 2}, "keep": {"flag": 0}}}})
    job.override([f'tanks."{name}".keep.height=3', f"tanks.{name}.lid.size=4"])
    job.set("fit.parameters", f"tanks.{name}.lid.size")
    assert job.names("tanks") == [name]
    assert job[f"tanks.{name}.lid.size"] == 4
    assert f"tanks.{name}.lid" in job.tables
    expected = {"time": "t", "lid": {"size": 4}, "keep": {"flag": 0, "height": 3}}
    assert job.resolved({})["tanks"] == {name: expected}


def test_a_name_is_not_part_of_a_longer_one(job):
    job.override(["tanks.MHD.time=a", "tanks.MHD.10m.time=b"])
    assert job.given("tanks.MHD") == ["tanks.MHD.time"]
    job.override(["tanks.MHD=false"])
    assert job.names("tanks") == ["MHD.10m"]
    with pytest.raises(InputError, match=r"Did you mean tanks\.NAME\.time"):
        job.override(["tanks.MHD.10m.tme=b"])


def test_a_new_key_enters_the_identity_unless_it_has_its_default(job):
    job.override(["tanks.a.time=t", "tanks.a.lid.size=1", "tanks.b.lid.size=2", "output.sd=true"])
    assert complete_identity(job, {}) == {"tanks.a.time": "t", "tanks.b.lid.size": 2}
    assert job.get("tanks.c.lid.size") == 1
    job.set("tanks.a.content", "a.nc")
    with pytest.raises(AssertionError, match=r"tanks\.a\.content"):
        complete_identity(job, {})
    assert complete_identity(job, {"tanks.a.content": 5})["tanks.a.content"] == 5


def test_a_file_is_never_judged_by_its_name():
    def takes_file(row):
        try:
            return isinstance(row.parse("some.nc"), values.FileName)
        except values.Wrong:
            return False

    files = {key: row for key, row in KEYS.items() if takes_file(row)}
    assert "model.matrix" in files
    assert [key for key, row in files.items() if row.through is None] == []

"""The job file: however it was saved, and whatever is wrong with it."""

import random

import pytest

from distflex import InputError
from distflex._job.job import Job
from distflex._job.schema import KEYS, TABLES
from distflex._job.values import time_limit
from distflex.run import _main
from mpi_tests.cases import JOB, write_job

TEXT = JOB + 'units = "µmol m-2"  # Größe\n'
VALUES = [
    "0",
    "-1",
    "1",
    "2.5",
    "1e400",
    "nan",
    "1e30",
    "true",
    "false",
    '""',
    '"x"',
    "[]",
    "[1, 2]",
]
VALUES += [
    "[[1], [2, 3]]",
    '["a"]',
    "{}",
    "{ a = 1 }",
    "2020-01-01",
    "12:00:00",
    '"."',
    '"cells.csv"',
]
VALUES += ["[{}]"]
VALUES += ['"data.npz"', '"data.npz:b"', '"cells.csv:lat"', '"H/H_1.mat"', '"job.toml"', '"time"']


def read(folder, content):
    (folder / "job.toml").write_bytes(content)
    return Job.read(folder / "job.toml").resolved({})


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_any_encoding_and_line_end_give_the_same_job(tmp_path, encoding, ending):
    job = read(tmp_path, TEXT.replace("\n", ending).encode(encoding))
    assert job == read(tmp_path, TEXT.encode())
    assert (job["output"]["units"], job["smooth"]["time"]["range_days"]) == ("µmol m-2", 1.5)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("data.sigma = 0,5", "decimal point"),
        ('data.values = "C:\\data\\z.mat"', "single quotes"),
        ("data.values = “z.mat”", "straight quotes"),
        ("[solver]\nmax_iteration = 5", "Did you mean solver.max_iterations?"),
        ("[solver]\nlambda = 5", "Did you mean sparse.lambda?"),
        ('solver.method = "lo_cir"', 'did you mean "lo-cir"?'),
        ("sparse.p = 3", "at most 2"),
        ("smooth.space = 500", "must be a table"),
    ],
)
def test_a_mistake_gets_its_remedy(tmp_path, line, words):
    with pytest.raises(InputError, match=r"job\.toml") as caught:
        read(tmp_path, line.encode())
    assert words in str(caught.value)


def test_a_damaged_job_is_read_or_refused(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(600):
        content = bytearray(TEXT.encode(rng.choice(["utf-8", "utf-16"])))
        at = rng.randrange(len(content))
        content[at : at + rng.randrange(4)] = rng.randbytes(rng.randrange(3))
        try:
            read(tmp_path, content)
        except InputError as error:
            refused += 1
            assert "job.toml" in str(error)
    assert 300 < refused < 600


@pytest.mark.slow
@pytest.mark.parametrize("key", sorted({*KEYS, *TABLES}))
def test_any_value_of_any_key_is_solved_or_refused(tmp_path, monkeypatch, capsys, key):
    job = str(write_job(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distflex._run.storage.publish._draw", lambda *_: [])
    for name in ("hold", "release"):
        monkeypatch.setattr(f"distflex._run.signals.{name}", lambda: None)
    for value in VALUES:
        flags = ["--set", "solver.max_iterations=2", "--set", "output.checkpoint_every=false"]
        flags += ["--set", f"{key}={value}", "--output", "out", "--overwrite"]
        status, errors = _main([job, *flags]), capsys.readouterr().err
        assert status in (0, 2), f"{value}: {errors}"
        assert errors.count("distflex: error") == status // 2 and "Traceback" not in errors


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("11:30:00", 41400), ("90", 90), ("2:30", 150), ("1-00:00:01", 86401), ("1.5h", 5400)],
)
def test_times(text, seconds):
    assert time_limit(text, "--max-time") == seconds

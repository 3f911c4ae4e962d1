"""Damage files of every format, and read each under a cap on memory and time.

`python -m tests.files.fuzz CASES [FORMAT...]` lists the seeds that end in anything but a result
or one line of InputError.
"""

import os
import random
import resource
import signal
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas

from distflex._errors import InputError
from distflex._files import InputFiles
from tests.files.conftest import WRITERS, tiff

SECONDS, SPARE_BYTES = 20, 2**31
GEOTIFF = [
    (33550, "d", 3, (1, 1, 0)),
    (33922, "d", 6, (0, 0, 0, 5, 50, 0)),
    (34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 2)),
    (42113, "s", 0, "-9"),
]


def dated(folder, array, name, form="%Y-%m-%d %H:%M", headers=("time",)):
    stamps = pandas.date_range("2020-01-10", periods=len(array), freq="17h").strftime(form)
    frame = pandas.DataFrame([stamp.split(",") for stamp in stamps], columns=list(headers))
    frame = frame.assign(lat=array[:, 1], lon=array[:, 2], v=array[:, 3] + 0.5)
    (frame.to_excel if name.endswith("xlsx") else frame.to_csv)(folder / name, index=False)
    return f"{name}:v"


FORMATS = WRITERS | {
    "geotiff": lambda *a: tiff(*a, extratags=GEOTIFF, compression="lzw"),
    "csv": lambda *a: dated(*a, "a.csv"),
    "csv-gz": lambda *a: dated(*a, "a.csv.gz"),
    "csv-day-first": lambda *a: dated(*a, "a.csv", "%d/%m/%Y,%H:%M", ("date", "time")),
    "csv-digits": lambda *a: dated(*a, "a.csv", "%y%m%d,%H%M%S", ("date", "time")),
    "csv-parts": lambda *a: dated(*a, "a.csv", "%Y,%m,%d,%H", ("year", "month", "day", "hour")),
    "xlsx": lambda *a: dated(*a, "a.xlsx"),
}


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(data), rng.choice([64, 400, 10**9])) + 1)
        word = rng.choice([b"\xff\xff\xff\x7f", b"\0" * 4, b"\xff" * 8, b"9" * 12, b"e99", b"-"])
        new = rng.choice([rng.randbytes(1), bytes([rng.choice(b'0123456789.,;:/"\n ')]), word])
        if rng.random() < 0.1:
            del data[at:]
        else:
            data[at : at + rng.choice([len(new)] * 4 + [0, 7])] = new
    return data


def read(spec, folder):
    try:
        with InputFiles().array(str(folder / spec)) as source:
            source.read(tuple(slice(0, 30) for _ in source.shape))
            for part in range(2):
                for _ in zip(range(20), source.entries(part, 2), strict=False):
                    pass
            source.positions()
            source.times(0)
    except InputError as error:
        message = str(error).partition("\n[files.")[0]
        assert spec.partition(":")[0] in message and "\n" not in message, error


def failures(name, cases):
    """A child process works through the seeds, and another goes on where it died."""
    array = np.random.default_rng(0).integers(0, 80, (14, 25)) * 1.0
    with tempfile.TemporaryDirectory() as scratch:
        folder, first = Path(scratch), 0
        spec = FORMATS[name](folder, array)
        path = folder / spec.partition(":")[0]
        data = path.read_bytes()
        read(spec, folder)
        while first < cases:
            if (child := os.fork()) == 0:
                used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
                resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES,) * 2)
                try:
                    for seed in range(first, cases):
                        (folder / "seed").write_text(str(seed))
                        path.unlink()  # HDF5 knows a file by its inode, if a failure left it open.
                        path.write_bytes(damaged(data, random.Random(seed)))
                        signal.alarm(SECONDS)
                        read(spec, folder)
                    os._exit(0)
                except BaseException as error:
                    print(repr(error)[:300], flush=True)
                    os._exit(1)
            if not (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])):
                return
            first = int((folder / "seed").read_text()) + 1
            yield f"{name}, seed {first - 1}: status {status}"


if __name__ == "__main__":
    found = 0
    for name in sys.argv[2:] or FORMATS:
        for failure in failures(name, int(sys.argv[1])):
            print(failure, flush=True)
            found += 1
    sys.exit(bool(found))

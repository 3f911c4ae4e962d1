"""Reading a table, a Matrix Market file and MATLAB strips, against the library for each, on one
thread. Processor seconds, the least of three; the memory is the peak of our own allocations."""

import os
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .common import table


def least_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def compare(label: str, ours: Callable[[], object], theirs: Callable[[], object]) -> list:
    own, library = least_seconds(ours), least_seconds(theirs)
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [label, own, library, own / library, peak / 1e6]


def rows(folder: Path) -> Iterator[list]:
    import pandas
    import scipy.io
    import scipy.sparse
    import threadpoolctl

    from distflex._files import open_array

    def column(spec: str) -> None:
        with open_array(spec, Path()) as source:
            source.read()

    def entries(*paths: Path) -> None:
        for path in paths:
            with open_array(str(path), Path()) as source:
                sum(1 for _ in source.entries())

    rng, csv, mtx = np.random.default_rng(0), folder / "a.csv", folder / "a.mtx"
    for count in (10**5, 10**6):
        values = np.where(rng.random(count) < 0.01, np.nan, rng.normal(1900, 30, count))
        places = {name: rng.uniform(-90, 90, count).round(3) for name in ("lat", "lon")}
        times = pandas.date_range("2020", periods=count, freq="min")
        for kind, others in (("dated", {"time": times, "site": "TAC"}), ("numeric", places)):
            pandas.DataFrame(others | {"ch4": values.round(3)}).to_csv(csv, index=False)
            ours, theirs = lambda: column(f"{csv}:ch4"), lambda: pandas.read_csv(csv)
            yield compare(f"CSV, {kind}, {count:,} rows", ours, theirs)
    for count in (10**6, 10**7):
        indices = rng.integers(0, 10**5, (2, count))
        scipy.io.mmwrite(mtx, scipy.sparse.coo_array((rng.random(count), tuple(indices))))
        with threadpoolctl.threadpool_limits(1):
            ours, theirs = lambda: entries(mtx), lambda: scipy.io.mmread(mtx)
            yield compare(f"Matrix Market, {count:,} entries", ours, theirs)
    if strips := sorted(Path(os.environ.get("DISTFLEX_DATA", ""), "oco2/H").glob("*.mat")):
        ours, theirs = lambda: entries(*strips), lambda: [scipy.io.loadmat(s) for s in strips]
        yield compare(f"OCO-2, {len(strips)} MATLAB strips", ours, theirs)


def report() -> None:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        table(["File", "distflex, s", "Library, s", "Ratio", "Peak, MB"], rows(Path(folder)))

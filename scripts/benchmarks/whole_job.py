"""Whole jobs from files, on two ranks, timed from mpiexec to its exit: the OCO-2 sample, and a
generated case of the full OCO-2 study's size. All have four regional totals and the figure.
The study's data come with 50% and with 5% noise, and so do these."""

import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import io, sparse

from .common import ROOT, data_folder, launch, table

SIZES = {"cells": 3222, "steps": 300, "observations": 19156, "footprint": 3400}
NOISE, ROUNDS = (50, 5), 3


def write_case(folder: Path) -> None:
    """The files of jobs/oco2.toml: compressed MATLAB strips, and noisy data."""
    from distflex._examples.atmosphere import Domain

    domain = Domain(SIZES | {"seed": 0, "sources": 0, "strength": 0.0})
    count, cells, steps = SIZES["observations"], SIZES["cells"], SIZES["steps"]
    chunks = [domain.footprints(part) for part in np.array_split(np.arange(count), 200)]
    rows, columns, values = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
    H = sparse.csc_array((values, (rows, columns)), shape=(count, cells * steps))
    (folder / "H").mkdir(parents=True)
    for step in range(steps):
        strip = {"H": sparse.csc_matrix(H[:, step * cells : (step + 1) * cells])}
        io.savemat(folder / "H" / f"H_{step + 1}.mat", strip, do_compression=True)
    flux = 10 * domain.flux(type("Whole", (), {"start": 0, "stop": cells}))
    signal = H @ flux
    for percent in NOISE:
        sigma = percent / 100 * np.sqrt(np.mean(signal**2))
        noise = np.random.default_rng(0).normal(0, sigma, count)
        io.savemat(folder / f"Z_{percent}.mat", {"Zn": signal + noise, "sigma": sigma})
    io.savemat(folder / "true_flux.mat", {"s": flux.reshape(steps, cells).T})
    lat, lon = domain.cells().lat, domain.cells().lon
    np.savetxt(folder / "cells.csv", np.c_[lat, lon], "%g", ",", header="lat,lon", comments="")
    quarters = 2 * (lat > np.median(lat)) + (lon > np.median(lon))
    names = np.array(["sw", "se", "nw", "ne"])[quarters]
    (folder / "regions.csv").write_text("\n".join(["region", *names, ""]))


def loadmat_pass(folder: Path) -> tuple[float, int]:
    began = time.perf_counter()
    nonzeros = sum(io.loadmat(path)["H"].nnz for path in folder.glob("H/*.mat"))
    return time.perf_counter() - began, nonzeros


def row(name: str, folder: Path, percent: int) -> list:
    """The round with the median wall time."""
    found = []
    for _ in range(ROUNDS):
        serial, nonzeros = loadmat_pass(folder)
        with tempfile.TemporaryDirectory(dir=".") as output:
            words = [ROOT / "jobs/oco2.toml", "--set", f"inputs.directory={folder}"]
            for key, variable in (("values", "Zn"), ("sigma", "sigma")):
                words += ["--set", f"data.{key}=Z_{percent}.mat:{variable}"]
            began = time.perf_counter()
            launch(2, "-m", "distflex.run", *words, "--output", output)
            wall = time.perf_counter() - began
            summary = json.loads(Path(output, "summary.json").read_text())
        spent, solve = summary["seconds"], summary["solve_seconds"]
        parts = [spent["loading"], solve, spent["totals"]]
        sizes = [
            name,
            f"{percent}%",
            nonzeros,
            summary["iterations"],
            wall,
            *parts,
            wall - sum(parts),
        ]
        found.append([*sizes, f"{solve / wall:.0%}", spent["loading"] / serial])
    return sorted(found, key=lambda entry: entry[4])[ROUNDS // 2]


def report() -> None:
    """DISTFLEX_CASE may name a folder in which to keep the generated files for another time."""
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        generated = Path(os.environ.get("DISTFLEX_CASE", scratch)).absolute()
        if not (generated / "regions.csv").exists():
            write_case(generated)
        cases = [("OCO-2 sample", data_folder("oco2").absolute()), ("Generated", generated)]
        header = ["Job", "Noise", "Nonzeros", "Iterations", "Wall, s", "Loading", "Iterating"]
        header += ["Totals", "The rest", "Iterating, of the wall", "Loading, × loadmat"]
        table(header, (row(*case, percent) for case in cases for percent in NOISE))

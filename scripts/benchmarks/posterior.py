"""Error bars on two ranks: totals for 48 regions, the map of the sd, and a fit of four parameters.
On the OCO-2 sample they are compared with a dense solve. The larger problem is generated, with ten
times its observations and nonzeros, and the 966,600 unknowns of the whole OCO-2 case."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from scipy import io, sparse

from .common import QUIET, ROOT, data_folder, on_ranks, table

FITTED = ["data.sigma", "smooth.sigma", "smooth.space.range_km", "smooth.time.range_days"]
LARGE = {"cells": 3222, "steps": 300, "observations": 12400, "footprint": 4300}


def regions(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Six bands of eight boxes, each with as many cells."""
    codes = np.empty(len(lat))
    for band, cells in enumerate(np.array_split(np.argsort(lat, kind="stable"), 6)):
        for box, part in enumerate(np.array_split(cells[np.argsort(lon[cells], kind="stable")], 8)):
            codes[part] = 8 * band + box
    return codes


def dense_errors(cells: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The sd of each region's mean and of each unknown, and the DOFS, by the textbook formulas."""
    folder, (lat, lon) = data_folder("oco2"), np.radians(cells.T)
    sigma = io.loadmat(folder / "Z_50.mat")["sigma"].item()
    A = sparse.hstack(
        [io.loadmat(folder / "H" / f"H_{n + 1}.mat")["H"] for n in range(104)]
    ).tocsr()
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(
        lon - lon[:, None]
    )
    hours = 3 * np.abs(np.arange(104) - np.arange(104)[:, None])
    S, T = (
        np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)
        for h in (6371 * np.arccos(np.minimum(cosine, 1)) / 555.42, hours / 24 / 9.854)
    )
    S, T = sparse.csr_array(100 * S), T * (hours % 24 == 0)

    def Q(x: np.ndarray) -> np.ndarray:
        return (S @ (T @ x.reshape(104, -1)).T).T.ravel()

    AQ = np.empty(A.shape)
    for row in range(len(AQ)):
        AQ[row] = Q(A[[row]].toarray() / sigma)
    K = np.array([A @ row for row in AQ]) / sigma
    root = np.linalg.inv(np.linalg.cholesky(K + np.eye(len(K))))
    H = [np.tile((codes == code) * np.cos(lat), 104) for code in range(48)]
    totals = [(h @ Q(h) - np.sum((root @ (AQ @ h)) ** 2)) ** 0.5 / h.sum() for h in H]
    gained = np.concatenate([np.sum((root @ part) ** 2, axis=0) for part in np.hsplit(AQ, 104)])
    return np.array(totals), np.sqrt(100 - gained), len(K) - np.sum(root**2)


def run(is_large: bool, folder: str, overrides: list[str], estimated: bool) -> None:
    import distflex
    from distflex._results.posterior import directions

    if estimated:  # As if the observations were too many, with room for a third as many directions.
        directions.capacity = lambda observations, unknowns: observations // 3
    job = {"job": ROOT / "jobs" / "oco2.toml"}
    if is_large:
        job = {"example": "atmosphere-paper"}
        overrides = [*overrides, *(f"example.{key}={value}" for key, value in LARGE.items())]
    distflex.run_job(**job, overrides=[*QUIET, *overrides], directory=folder, overwrite=True)


def rows(is_large: bool) -> Iterator[list]:
    from distflex._examples.atmosphere import Domain

    if is_large:
        generated = Domain(LARGE | {"seed": 0}).cells()
        cells = np.column_stack([generated.lat, generated.lon])
    else:
        cells = np.loadtxt(data_folder("oco2") / "cells.csv", delimiter=",", skiprows=1)
    codes = regions(*cells.T)
    exact = None if is_large else dense_errors(cells, codes)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        np.save(mask := Path(folder, "regions.npy").absolute(), codes)
        fit = f"fit.parameters={json.dumps(FITTED)}"
        for name, overrides, estimated in (
            ("48 totals", [f"output.regions={mask}"], False),
            ("Map", ["output.regions=false", "output.sd=true"], False),
            *[("Map, estimated", ["output.regions=false", "output.sd=true"], True)]
            * (not is_large),
            ("Fit", ["output.regions=false", fit], False),
        ):
            on_ranks(2, run, is_large, folder, overrides, estimated)
            summary = json.loads(Path(folder, "summary.json").read_text())
            took, solve = (
                summary["seconds"]["totals"] + summary["seconds"]["fitting"],
                summary["solve_seconds"],
            )
            figures = [took, took / solve, summary["extra_products"], summary["peak_memory_mb"]]
            yield [name, *figures, accuracy(summary, Path(folder, "result.nc"), exact)]


def accuracy(summary: dict, result: Path, exact: tuple | None) -> str:
    if "fit" in summary:
        return ", ".join(f"{k} {v['value']:.3g} ± {v['sd']:.2g}" for k, v in summary["fit"].items())
    if "totals" in summary:
        found = np.array([summary["totals"][str(code)]["sd"] for code in range(48)])
        return "–" if exact is None else f"worst sd off by {np.abs(found / exact[0] - 1).max():.2%}"
    said = f"states {summary['sd_error']:.1%}, "
    said += f"DOFS {summary['dofs']:.1f} ± {summary['dofs_error']:.1f}"
    if exact is None:
        return said
    with h5py.File(result) as file:
        miss = np.linalg.norm(file["sd"][:].ravel() - exact[1]) / np.linalg.norm(10 - exact[1])
    return f"reduction off by {miss:.1%}, dense DOFS {exact[2]:.1f}; {said}"


def report() -> None:
    for title, is_large in (("OCO-2 sample", False), ("Ten times its size", True)):
        table(
            [title, "Seconds", "× the solve", "Products", "MB a rank", "Accuracy"], rows(is_large)
        )

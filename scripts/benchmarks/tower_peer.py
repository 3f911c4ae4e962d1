"""A tuned NumPy script for the jobs of `towers.py`. It shares no code with distflex.

It holds the footprints whole, in single precision, applies the space covariance by Fourier
transforms along the rows of the grid, and forms one triangle of K = AQAᵀ with BLAS-3. A fit forms
K at four Chebyshev points in log(range), and interpolates.
"""

from pathlib import Path

import netCDF4
import numpy as np
from scipy import fft, linalg, optimize, sparse

from .common import data_folder
from .tower_files import BACKGROUND_PPB

BLOCK = 32  # footprints that are transformed at once
PANEL = 512  # columns of K that are formed at once
# The fitted range is sought within this factor of the job's.
RANGE_SPAN = 3.0


class Peer:
    def __init__(self, folder: Path, relative_sigma: float) -> None:
        with netCDF4.Dataset(folder / "prior.nc") as file:
            self.lat = np.radians(np.array(file["lat"][:]))
            self.lon = np.radians(np.array(file["lon"][:]))
            self.prior = np.array(file["flux"][:]).ravel()
        self.sd = relative_sigma * np.abs(self.prior)
        tables = sorted(folder.glob("S*.csv"))
        series = [np.loadtxt(path, delimiter=",", skiprows=1, usecols=1) for path in tables]
        self.sites = len(series)
        # Each row is a footprint times the prior sd, in ppb, so that the unknowns have an sd of 1.
        self.A = np.empty((self.sites, len(series[0]), len(self.prior)), "f4")
        self.d = np.array(series) - BACKGROUND_PPB
        for site, path in enumerate(tables):
            with netCDF4.Dataset(folder / f"{path.stem}_00.nc") as file:
                file.set_auto_mask(False)
                footprints = file["fp"][:].reshape(len(self.prior), -1)
            self.d[site] -= (1e9 * self.prior).astype("f4") @ footprints
            footprints *= (1e9 * self.sd).astype("f4")[:, None]
            for first in range(0, len(footprints), 1024):
                self.A[site, :, first : first + 1024] = footprints[first : first + 1024].T
        self.A = self.A.reshape(-1, len(self.prior))
        self.d = self.d.ravel()

    def set_range(self, km: float) -> None:
        """One latitude × latitude matrix for each wavenumber."""
        half = fft.next_fast_len(len(self.lon) - 1, real=True)
        step = np.ptp(self.lon) / (len(self.lon) - 1)
        across = (np.sin(step * np.arange(half + 1) / 2) ** 2).astype("f4")[:, None]
        self.matrices = np.empty((half + 1, len(self.lat), len(self.lat)), "f4")
        for row, lat in enumerate(self.lat):
            others = self.lat[: row + 1]
            along = (np.sin((others - lat) / 2) ** 2).astype("f4")
            haversine = along + (np.cos(others) * np.cos(lat)).astype("f4") * across
            exponent = np.float32(2 * 6371.0 / km) * np.arcsin(np.sqrt(haversine))
            spectrum = fft.dct(np.exp(-np.minimum(exponent, 40)), type=1, axis=0)
            self.matrices[:, row, : row + 1] = spectrum
            self.matrices[:, : row + 1, row] = spectrum

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        period = 2 * (len(self.matrices) - 1)
        fields = rows.reshape(len(rows), len(self.lat), len(self.lon))
        result = np.empty(fields.shape, "f4")
        for first in range(0, len(rows), BLOCK):
            spectrum = fft.rfft(fields[first : first + BLOCK].astype("f4", copy=False), period)
            by_wave = np.ascontiguousarray(spectrum.T).view("f4")
            product = np.ascontiguousarray((self.matrices @ by_wave).view("c8").T)
            result[first : first + BLOCK] = fft.irfft(product, period)[..., : len(self.lon)]
        return result.reshape(rows.shape)

    def gram(self, AQ: np.ndarray) -> np.ndarray:
        K = np.zeros((len(AQ), len(AQ)))
        for first in range(0, len(AQ), PANEL):
            K[first:, first : first + PANEL] = self.A[first:] @ AQ[first : first + PANEL].T
        return np.tril(K) + np.tril(K, -1).T

    def errors(self, sigma: float, hours: float | None) -> np.ndarray:
        if hours is None:
            return sigma**2 * np.eye(len(self.d))
        series = np.exp(-np.arange(len(self.d) // self.sites) / hours)
        return sigma**2 * np.kron(np.eye(self.sites), linalg.toeplitz(series))

    def solve(self, sigma: float, km: float, with_map: bool) -> dict[str, list[float]]:
        """The mean and sd of each region, and the sum of the map's sd."""
        self.set_range(km)
        AQ = self.correlate(self.A)
        factor = linalg.cholesky(self.gram(AQ) + self.errors(sigma, None), lower=True)
        weights = linalg.cho_solve((factor, True), self.d)
        solution = self.prior + self.sd * (weights.astype("f4") @ AQ)

        with netCDF4.Dataset(data_folder("europe") / "country_EUROPE.nc") as file:
            codes = np.array(file["country"][:]).ravel().astype(int)
        area = np.repeat(np.cos(self.lat), len(self.lon))
        H = sparse.csr_array((area / np.bincount(codes, area)[codes], (codes, range(len(codes)))))
        scaled = (H * (1e9 * self.sd)).toarray().astype("f4")
        spread = self.correlate(scaled)
        seen = linalg.solve_triangular(factor, self.A @ spread.T, lower=True)
        variances = np.einsum("ij,ij->i", scaled, spread, dtype=float) - np.sum(seen**2, axis=0)
        found = {"means": (H @ solution).tolist(), "sd": (1e-9 * np.sqrt(variances)).tolist()}
        if with_map:
            inverse = linalg.lapack.dtrtri(factor, lower=True)[0].astype("f4")
            gains = linalg.blas.strmm(1.0, inverse.T, AQ.T, side=1, overwrite_b=True)
            reduction = np.einsum("ij,ij->i", gains, gains)
            found["map"] = [float(np.sum(self.sd * np.sqrt(1 - reduction)))]
        return found

    def fit(self, sigma: float, hours: float, km: float) -> dict[str, list[float]]:
        """The fitted range of the errors, sigma, factor on the prior sd, and space range."""
        span = np.log(RANGE_SPAN)
        nodes = span * np.cos(np.pi * (np.arange(4) + 0.5) / 4)
        grams = []
        for node in nodes:
            self.set_range(km * np.exp(node))
            grams.append(self.gram(self.correlate(self.A)))
        coefficients = np.tensordot(np.linalg.inv(np.vander(nodes)), grams, 1)

        def covariance(logs: np.ndarray) -> np.ndarray:
            K = np.tensordot(logs[3] ** np.arange(3, -1, -1), coefficients, 1)
            R = self.errors(sigma * np.exp(logs[1]), hours * np.exp(logs[0]))
            return np.exp(2 * logs[2]) * K + R

        def objective(logs: np.ndarray) -> float:
            factor = linalg.cholesky(covariance(logs), lower=True)
            whitened = linalg.solve_triangular(factor, self.d, lower=True)
            return float(np.log(factor.diagonal()).sum() + whitened @ whitened / 2)

        bounds = [(-5, 5), (-5, 5), (-5, 5), (-span, span)]
        logs = optimize.minimize(objective, np.zeros(4), bounds=bounds, tol=1e-7).x
        weights = linalg.solve(covariance(logs), self.d, assume_a="pos")
        self.set_range(km * np.exp(logs[3]))
        change = self.correlate((weights.astype("f4") @ self.A)[None])[0]
        solution = self.prior + np.exp(2 * logs[2]) * self.sd * change
        values = np.exp(logs) * [hours, sigma, 1.0, km]
        return {"fit": values.tolist(), "sum": [float(solution.sum())]}

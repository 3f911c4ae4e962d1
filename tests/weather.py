"""Seeded networks with toy weather, whose jobs are right but imperfect, as real ones are."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests import towers as t

SIDE = 6
LAT = 50 + 0.5 * np.arange(SIDE)
LON = 0.5 * np.arange(SIDE)
PLACES = np.mgrid[:SIDE, :SIDE].reshape(2, -1).T
BACKGROUND = 1900.0


def red_noise(rng, count, hours):
    """Hourly numbers of variance 1, correlated as exp(−Δt / hours)."""
    rho = np.exp(-1 / hours)
    shocks = rng.standard_normal(count)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks)


def plumes(tower, direction, strength):
    """For each hour, a footprint that fans out upwind of the tower."""
    offsets = PLACES - tower
    bearing = np.arctan2(offsets[:, 0], offsets[:, 1])
    fan = np.exp(3 * (np.cos(bearing - direction[:, None]) - 1))
    return strength[:, None] * fan / (1 + np.hypot(*offsets.T))


class Network:
    """One to three towers. Everything that varies between jobs is drawn from the seed.

    The model's wind and boundary layer are somewhat wrong, the prior is biased and may lack a
    point source, and the noise may be correlated and heavy-tailed. The stated σ is the size of
    all those errors together, to within 30%.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.is_model_job = seed % 3 == 2
        count = int(rng.choice([4, 10, 24, 72, 200, 500]))
        self.hours = np.arange(count)
        sampling = rng.choice(["hourly", "hourly", "gappy", "afternoons", "3-hourly"])
        kept = {
            "hourly": self.hours >= 0,
            "gappy": rng.random(count) < 0.6,
            "afternoons": np.isin(self.hours % 24, range(11, 17)),
            "3-hourly": self.hours % 3 == 0,
        }[sampling]
        self.kept = kept if kept.sum() >= 3 else self.hours >= 0

        self.prior = 1e-8 * np.exp(rng.uniform(0.2, 1.5) * rng.standard_normal(SIDE**2))
        self.relative_sigma = float(rng.choice([0.3, 0.5, 1.0, 2.0]))
        bias = np.exp(rng.uniform(-1, 1) * np.log1p(self.relative_sigma))
        scatter = np.exp(np.log1p(self.relative_sigma) * rng.standard_normal(SIDE**2))
        self.truth = self.prior * bias * scatter
        if rng.random() < 0.25:
            self.truth[rng.integers(SIDE**2)] += 5 * self.prior.mean()

        self.noise = 2.0
        self.signal_to_noise = float(np.exp(rng.uniform(np.log(0.02), np.log(50))))
        self.correlation_hours = float(rng.choice([0.1, 0.1, 3, 12]))
        self.offset_sd = float(rng.choice([0, 0, 5, 30]))
        self.sites = {name: self._site(rng) for name in "ABC"[: rng.integers(1, 4)]}
        self.states_correlation = self.correlation_hours > 1 and rng.random() < 0.5

    def _site(self, rng):
        count = len(self.hours)
        tower = rng.uniform(1, SIDE - 2, 2)
        direction = rng.uniform(0, 7) + 1.5 * red_noise(rng, count, rng.choice([3, 24, 72]))
        mixing = 0.4 * red_noise(rng, count, 12)
        nights = rng.choice([0, 0.4, 1.0])

        def daily(hours_late):
            return nights * np.cos(2 * np.pi * (self.hours - 3 - hours_late) / 24)

        model = plumes(tower, direction, np.exp(mixing + daily(0)))
        wrongness = rng.choice([0, 0.1, 0.3])
        real = plumes(
            tower,
            direction + wrongness * red_noise(rng, count, 6),
            np.exp(
                mixing + wrongness * red_noise(rng, count, 6) + daily(wrongness * rng.normal(0, 6))
            ),
        )
        to_ppb = self.signal_to_noise * self.noise / np.mean(model @ self.prior)
        tails = np.sqrt(4 / rng.chisquare(6, count)) if rng.random() < 0.5 else 1.0
        errors = self.noise * tails * red_noise(rng, count, self.correlation_hours)
        errors += to_ppb * (real - model) @ self.truth
        if rng.random() < 0.3:  # a local daily cycle that the model lacks
            errors += 2 * self.noise * np.cos(2 * np.pi * self.hours / 24 + rng.uniform(0, 7))
        values = BACKGROUND + to_ppb * model @ self.truth + errors + self.offset_sd * rng.normal()
        sigma = max(np.sqrt(np.mean(errors**2)), self.noise) * rng.uniform(0.7, 1.3)
        return {"model": to_ppb * model, "values": values, "sigma": float(sigma)}

    @property
    def count(self):
        """Of the observations at each site."""
        return int(self.kept.sum())

    def job(self, folder, clock=0, prior_factor=1.0, spike=0.0, keys=None):
        """Write the job. Site A's clock is so many hours ahead, and its middle value has a spike.

        A [model] job has site A alone.
        """
        folder = Path(folder)
        folder.mkdir(exist_ok=True)
        t.write_map(
            folder / "prior.nc", prior_factor * self.prior.reshape(SIDE, -1), lat=LAT, lon=LON
        )
        job = {"smooth.relative_sigma": self.relative_sigma, "output.sd": False}
        if self.offset_sd:
            job["background.sigma"] = self.offset_sd
        if self.states_correlation:
            job["data.correlation.range_hours"] = self.correlation_hours
        for name, site in self.sites.items():
            t.write(
                folder / f"{name}.nc",
                **t.plane(LAT, LON),
                time=("time", 1.0 * self.hours[self.kept], t.SINCE | {"period": "1 hours"}),
                fp=(
                    "time lat lon",
                    1e-9 * site["model"][self.kept].reshape(-1, SIDE, SIDE),
                    {"units": t.NAME_UNITS},
                ),
            )
            values = site["values"].copy()
            if name == "A":
                values[self.hours[self.kept][self.count // 2]] += spike
            stamps = t.stamps(self.hours + (clock if name == "A" else 0))
            table = pd.DataFrame({"time": stamps, "ch4 (ppb)": values})
            table.to_csv(folder / f"{name}.csv", index=False)
            job |= t.site(name) | {f"sites.{name}.sigma": site["sigma"]}
        if self.is_model_job:
            job = {key: value for key, value in job.items() if not key.startswith("sites")}
            job |= {"model.matrix": "A.nc:fp", "model.observation_axis": "time"}
            job |= {"data.values": "A.csv:ch4", "data.sigma": self.sites["A"]["sigma"]}
        return t.write_job(folder, job | (keys or {}))

"""Seeded jobs that combine sectors, averaging and every kind of error, with their dense answers."""

from pathlib import Path

import numpy as np
import pandas as pd

from tests import dense
from tests import towers as t

SECTORS = {"fossil": (0.5, 60.0), "wetland": (1.0, 200.0)}  # relative sd, and range in km


class Campaign:
    """Two towers with three samples an hour. Some samples are flagged, some hours have none, and
    some footprints are NaN. Site A has a dated sd. `options` fixes what the seed would choose."""

    def __init__(self, folder, seed, **options):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        rng = np.random.default_rng(seed)
        self.options = {
            "average": rng.choice([1, 3, 4]),
            "variability": rng.random() < 0.6,
            "relative": rng.choice([0, 0.1]),
            "correlation": rng.choice([0, 5]),
            "offsets": rng.choice([0, 8]),
            "sd_apart": rng.random() < 0.5,
        } | options
        self.means = {name: rng.uniform(1e-9, 1e-8, 20) for name in SECTORS}
        for name, mean in self.means.items():
            t.write_map(self.folder / f"{name}.nc", mean.reshape(4, 5))
        self.prior = sum(self.means.values())
        hourly = pd.concat([self._write_site(name, rng) for name in "AB"])
        hourly["window"] = hourly.hour // self.options["average"] * self.options["average"]
        self.rows = hourly.drop(columns="hour").groupby(["site", "window"]).mean().reset_index()
        self.A = self.rows[list(range(20))].to_numpy()
        self.b = self.rows.value.to_numpy() - 1900
        variance = self.rows.sd_squared + self.options["variability"] * self.rows.variance
        self.sd = np.sqrt(
            variance.to_numpy() + (self.options["relative"] * self.A @ self.prior) ** 2
        )

    def _write_site(self, name, rng):
        """Returns a row for each hour that has both a footprint and a valid sample."""
        hours = np.sort(rng.choice(np.arange(1, 40), 26, replace=False))
        fp = rng.random((len(hours), 20)) ** 5
        samples = pd.DataFrame({"hour": hours.repeat(3), "sd": rng.uniform(1, 4, 3 * len(hours))})
        signal = (1.1e9 * fp @ self.prior).repeat(3)
        samples["value"] = 1900 + signal + 3 * rng.standard_normal(len(samples))
        samples["flag"] = (rng.random(len(samples)) < 0.3).astype(int)
        fp[rng.random(len(hours)) < 0.15] = np.nan
        t.write_name(self.folder / f"{name}.nc", hours, fp.reshape(-1, 4, 5))
        times = samples.hour + np.tile([0.1, 0.4, 0.8], len(hours))
        more = {"flag": samples.flag} | ({"sd (ppm)": samples.sd / 1e3} if name == "A" else {})
        t.write_table(self.folder / f"{name}.csv", times, samples.value, **more)
        valid = samples[samples.flag == 0]
        if name == "A":
            t.write_table(self.folder / "sd.csv", times[valid.index], valid.sd, "error")
        else:
            valid = valid.assign(sd=2.0)

        by_hour = valid.assign(sd_squared=valid.sd**2).groupby("hour")
        table = by_hour[["value", "sd_squared"]].mean().assign(variance=by_hour.value.var(ddof=0))
        table = table.join(pd.DataFrame(1e9 * fp, hours)).dropna()
        return table.rename_axis("hour").reset_index().assign(site=name)

    def job(self, keys=None):
        options = self.options
        job = dict.fromkeys(key for key in t.JOB if key.startswith("smooth."))
        job |= t.site("A") | t.site("B")
        job["sites.A.sigma"] = "sd.csv" if options["sd_apart"] else "A.csv:sd"
        for name, (relative, km) in SECTORS.items():
            job[f"sectors.{name}.mean"] = f"{name}.nc"
            job[f"sectors.{name}.relative_sigma"] = relative
            job[f"sectors.{name}.space.kernel"] = "exponential"
            job[f"sectors.{name}.space.range_km"] = km
        job["data.average"] = f"{options['average']}h" if options["average"] > 1 else None
        job["data.variability"] = bool(options["variability"])
        job["data.relative_sigma"] = float(options["relative"]) or None
        job["data.correlation.range_hours"] = float(options["correlation"]) or None
        job["background.sigma"] = float(options["offsets"]) or None
        return t.write_job(self.folder, job | {"solver.tolerance": 1e-10} | (keys or {}))

    def error_covariance(self):
        """With the offsets."""
        same_site = np.equal.outer(*2 * [self.rows.site.to_numpy()])
        apart = np.abs(np.subtract.outer(*2 * [self.rows.window.to_numpy(float)]))
        correlation = same_site * np.exp(-apart / (self.options["correlation"] or 1e-9))
        return np.outer(self.sd, self.sd) * correlation + self.options["offsets"] ** 2 * same_site

    def sector_totals(self):
        """Each sector's posterior total and its sd."""
        priors = {}
        for name, (relative, km) in SECTORS.items():
            sd = relative * self.means[name]
            priors[name] = np.outer(sd, sd) * dense.in_space(t.CELLS, "exponential", km)
        innovation = self.A @ sum(priors.values()) @ self.A.T + self.error_covariance()
        totals = {}
        for name, Q in priors.items():
            seen = self.A @ Q @ t.TERAGRAMS
            weights = np.linalg.solve(innovation, seen)
            total = t.TERAGRAMS @ self.means[name] + weights @ (self.b - self.A @ self.prior)
            totals[name] = total, np.sqrt(t.TERAGRAMS @ Q @ t.TERAGRAMS - weights @ seen)
        return totals

"""Columns written as GOSAT, OCO-2, TROPOMI and TCCON publish them, with their right model."""

import netCDF4
import numpy as np

from tests import towers as t

LEVELS = 6
MODELLED = 4
COUNT = 12
EPOCH_SECONDS = (t.START - t.pd.Timestamp("1970-01-01")).total_seconds()
BOUNDARY = 1880.0


class Columns:
    """Twelve soundings in ppb, with their levels from the ground up. The third is flagged."""

    def __init__(self, folder, moving=True):
        self.folder = folder
        rng = np.random.default_rng(4)
        self.hours = 3.0 * np.arange(COUNT) + 1
        self.lat = 50 + moving * rng.uniform(0, 1.5, COUNT)
        self.lon = -2 + moving * rng.uniform(0, 2, COUNT)
        self.weights = rng.dirichlet(np.full(LEVELS, 20), COUNT)
        self.kernel = np.linspace(1.05, 0.6, LEVELS) * rng.uniform(0.9, 1.1, (COUNT, LEVELS))
        self.profile = np.linspace(1900, 900, LEVELS) * rng.uniform(0.98, 1.02, (COUNT, LEVELS))
        self.pressure = np.tile(np.linspace(1000, 10, LEVELS), (COUNT, 1))
        self.is_bad = np.arange(COUNT) == 2
        self.sd = rng.uniform(1, 3, COUNT)

        # Air with the boundary's value at the modelled levels, and the retrieval's prior above.
        air = np.where(np.arange(LEVELS) < MODELLED, BOUNDARY, self.profile)
        retrieved = self.profile + self.kernel * (air - self.profile)
        self.background = np.sum(self.weights * retrieved, axis=1)
        self.prior = rng.uniform(2e-9, 2e-8, (4, 5))
        fp = 0.2 * rng.random((COUNT, 4, 5)) ** 3
        self.A = 1e9 * fp.reshape(COUNT, -1)
        self.signal = self.A @ self.prior.ravel() * 1.2 + self.sd * rng.standard_normal(COUNT)
        self.values = self.background + self.signal + 300 * self.is_bad
        t.write_map(folder / "prior.nc", self.prior)
        self._write_footprints(fp)

    def _write_footprints(self, fp):
        share = np.sum((self.weights * self.kernel)[:, :MODELLED], axis=1)
        height = {"height": ("height", [500.0])}
        along = {"n": "lon", "s": "lon", "e": "lat", "w": "lat"}
        sizes = {"lon": 5, "lat": 4}
        t.write(
            self.folder / "fp.nc",
            **t.plane(),
            **height,
            time=("time", self.hours, t.SINCE | {"period": "1 hours"}),
            release_lat=("time", self.lat),
            release_lon=("time", self.lon),
            fp=("time lat lon", fp, {"units": t.NAME_UNITS}),
            **{
                f"particle_locations_{edge}": (
                    f"time height {axis}",
                    np.multiply.outer(share / 18, np.ones((1, sizes[axis]))),
                )
                for edge, axis in along.items()
            },
        )
        with netCDF4.Dataset(self.folder / "fp.nc", "a") as file:
            file.max_level = MODELLED
        curtains = {
            f"vmr_{edge}": (f"height {axis}", np.full((1, sizes[axis]), 1e-9 * BOUNDARY))
            for edge, axis in along.items()
        }
        t.write(self.folder / "edges.nc", **t.plane(), **height, **curtains)

    def job(self, keys=None):
        own = {"background.boundary": "edges.nc", "data.background": None}
        return t.write_job(self.folder, t.site("X", "fp.nc", "x.nc") | own | (keys or {}))

    def _place(self, axis, lat="latitude", lon="longitude"):
        seconds = EPOCH_SECONDS + 3600 * self.hours
        return {
            "time": (axis, seconds, {"units": "seconds since 1970-01-01 00:00:00"}),
            lat: (axis, self.lat, {"units": "degrees_north"}),
            lon: (axis, self.lon, {"units": "degrees_east"}),
        }

    def gosat(self):
        """Leicester's proxy product. Returns the name of its sd."""
        ppb = {"units": "1e-9"}
        t.write(
            self.folder / "x.nc",
            **self._place("n"),
            xch4=("n", self.values, ppb),
            xch4_uncertainty=("n", self.sd, ppb),
            retr_flag=("n", np.arange(COUNT) % 2),
            xch4_quality_flag=("n", self.is_bad.astype("i1")),
            pressure_levels=("n m", self.pressure, {"units": "hPa"}),
            pressure_weight=("n m", self.weights),
            xch4_averaging_kernel=("n m", self.kernel),
            ch4_profile_apriori=("n m", self.profile, ppb),
        )
        return "xch4_uncertainty"

    def oco2(self):
        """A Lite file: in ppm, with the levels from space down."""
        ppm = {"units": "ppm"}
        both = "sounding_id levels"
        t.write(
            self.folder / "x.nc",
            sounding_id=("sounding_id", 2021062900000000 + np.arange(COUNT)),
            **self._place("sounding_id"),
            xco2=("sounding_id", self.values / 1e3, ppm),
            xco2_x2019=("sounding_id", self.values / 1e3 + 1e-4, ppm),
            xco2_uncertainty=("sounding_id", self.sd / 1e3, ppm),
            xco2_apriori=("sounding_id", np.sum(self.weights * self.profile, 1) / 1e3, ppm),
            xco2_quality_flag=("sounding_id", self.is_bad.astype("i1")),
            xco2_qf_bitflag=("sounding_id", 64 * self.is_bad.astype("i4")),
            pressure_levels=(both, self.pressure[:, ::-1], {"units": "hPa"}),
            pressure_weight=(both, self.weights[:, ::-1]),
            xco2_averaging_kernel=(both, self.kernel[:, ::-1]),
            co2_profile_apriori=(both, self.profile[:, ::-1] / 1e3, ppm),
        )
        return "xco2_uncertainty"

    def tccon(self):
        """GGG2020: the column is in ppm, and its prior profile in ppb."""
        altitude = np.linspace(0, 70, LEVELS)
        t.write(
            self.folder / "x.nc",
            **self._place("time", "lat", "long"),
            prior_time=(
                "time",
                np.full(COUNT, EPOCH_SECONDS),
                {"units": "seconds since 1970-01-01"},
            ),
            ak_altitude=("ak_altitude", altitude, {"units": "km"}),
            prior_altitude=("prior_altitude", altitude, {"units": "km"}),
            xch4=("time", self.values / 1e3, {"units": "ppm"}),
            xch4_error=("time", self.sd / 1e3, {"units": "ppm"}),
            xco2=("time", np.full(COUNT, 410.0), {"units": "ppm"}),
            extrapolation_flags_ak_xch4=("time", np.where(self.is_bad, 2, np.arange(COUNT) % 2)),
            extrapolation_flags_ak_xco2=("time", np.arange(COUNT) % 3),
            integration_operator=("time prior_altitude", self.weights),
            ak_xch4=("time ak_altitude", self.kernel),
            ak_xco2=("time ak_altitude", self.kernel**2),
            prior_ch4=("time prior_altitude", self.profile, {"units": "ppb"}),
            prior_co2=("time prior_altitude", self.profile / 4, {"units": "ppm"}),
        )
        return "xch4_error"

    def tropomi(self):
        """An orbit, in groups. Each sounding is the second pixel of a scanline, beside one without
        a retrieval. The layers run from the top down, and hold mol m⁻²."""
        with netCDF4.Dataset(self.folder / "x.nc", "w") as file:
            product = file.createGroup("PRODUCT")
            sizes = {"time": 1, "scanline": COUNT, "ground_pixel": 2, "layer": LEVELS}
            for name, size in sizes.items():
                product.createDimension(name, size)
                product.createVariable(name, "i4", name)[...] = np.arange(size)
            product["time"].units = "seconds since 2010-01-01 00:00:00"
            product["time"][0] = (t.START - t.pd.Timestamp("2010-01-01")).total_seconds()
            delta = product.createVariable("delta_time", "i4", ("time", "scanline"))
            delta.units = f"milliseconds since {t.START}"
            delta[0] = 3.6e6 * self.hours
            text = product.createVariable("time_utc", str, ("time", "scanline"))
            text[0, :] = t.stamps(self.hours).strftime("%Y-%m-%dT%H:%M:%S.%fZ").to_numpy(object)

            def add(path, values, units, beside=None):
                dims = tuple(sizes)[: values.ndim + 2]
                variable = file.createVariable(f"PRODUCT/{path}", "f8", dims)
                variable.units = units
                variable[0, :, 1] = values
                if beside is not None:
                    variable[0, :, 0] = beside

            add("latitude", self.lat, "degrees_north", self.lat)
            add("longitude", self.lon, "degrees_east", self.lon - 0.1)
            add("methane_mixing_ratio", self.values - 15, "1e-9")
            add("methane_mixing_ratio_bias_corrected", self.values, "1e-9")
            add("methane_mixing_ratio_precision", self.sd, "1e-9")
            quality = product.createVariable("qa_value", "u1", tuple(sizes)[:3])
            quality.scale_factor = np.float32(0.01)
            quality[0] = np.column_stack([np.zeros(COUNT), np.where(self.is_bad, 0.4, 1.0)])
            air = 3.5e5 * self.weights[:, ::-1]
            methane = 1e-9 * self.profile[:, ::-1] * air
            add("SUPPORT_DATA/DETAILED_RESULTS/column_averaging_kernel", self.kernel[:, ::-1], "1")
            add("SUPPORT_DATA/INPUT_DATA/dry_air_subcolumns", air, "mol m-2")
            add("SUPPORT_DATA/INPUT_DATA/methane_profile_apriori", methane, "mol m-2")
        return "methane_mixing_ratio_precision"

"""Every key of a job, with its kind of value. docs/job-file.md describes them."""

from .._solvers.methods import METHODS
from .._solvers.projected.rules import RULES
from .._solvers.stopping import STOP_RULES
from . import values as v

TREES = ("parent-child", "parent-children")
FITTED = (
    *("data.sigma", "data.correlation.range_hours", "data.correlation.range_days"),
    *("background.sigma", "smooth.sigma", "smooth.relative_sigma", "smooth.space.range_km"),
    *("smooth.time.range_days", "smooth.time.range_hours"),
)


def _kernel(name: str, *ranges: str) -> dict[str, v.Parser]:
    keys = {
        "kernel": v.one_of("spherical", "exponential", "matern"),
        "nu": v.number("a number above 0, and at most 20", lambda x: 0 < x <= 20),
        **dict.fromkeys(ranges, v.positive),
    }
    if "range_days" in ranges:
        keys["same_hour"] = v.flag
    return {f"{name}.{key}": parser for key, parser in keys.items()}


# NAME stands for any site's name.
KEYS: dict[str, v.Parser] = {
    "inputs.directory": v.text,
    "sites.NAME.footprints": v.files,
    "sites.NAME.observations": v.files,
    "sites.NAME.sigma": v.positive,
    "sites.NAME.units": v.text,
    "sites.NAME.hours": v.hours_of_day,
    "sites.NAME.holdout": v.flag,
    "model.matrix": v.array(),
    "model.observation_axis": v.axis,
    "model.strips": v.file,
    "model.psf": v.array(),
    "model.boundary": v.one_of("zero", "reflexive", "periodic"),
    "model.factory": v.text,
    "model.adjoint_tolerance": v.positive,
    "grid.shape": v.list_of(v.whole(1)),
    "grid.cells": v.array(),
    "grid.step_hours": v.positive,
    "grid.step": v.time_step,
    "grid.start": v.moment,
    "data.values": v.array(),
    "data.missing": v.number(),
    "data.background": v.array(v.number()),
    "data.sigma": v.array(v.positive, "estimate"),
    "data.gas": v.text,
    "data.molar_mass": v.positive,
    "data.units": v.text,
    "data.period": v.hours,
    "data.start": v.moment,
    "data.end": v.moment,
    "data.times": v.array(),
    "data.correlation.kernel": v.one_of("exponential"),
    "data.correlation.range_hours": v.positive,
    "data.correlation.range_days": v.positive,
    "background.boundary": v.files,
    "background.sigma": v.positive,
    "background.per": v.list_of(v.one_of("site", "edge", "month")),
    "smooth.sigma": v.array(v.not_negative),
    "smooth.relative_sigma": v.positive,
    "smooth.mean": v.sectors,
    "smooth.lower": v.array(v.bound),
    "smooth.upper": v.array(v.bound),
    **_kernel("smooth.space", "range_km"),
    **_kernel("smooth.time", "range_days", "range_hours"),
    "smooth.alpha": v.number_or_rule(*RULES),
    "sparse.p": v.number("a number above 0, and at most 2", lambda x: 0 < x <= 2),
    "sparse.groups": v.array(None, "time", *TREES),
    "sparse.wavelet.name": v.text,
    "sparse.wavelet.levels": v.whole(1, 30),
    "sparse.l1_ratio": v.not_negative,
    "sparse.l2_ratio": v.not_negative,
    **_kernel("sparse.persistence", "range_days", "range_hours"),
    "sparse.total_variation": v.flag,
    "sparse.lower": v.array(v.bound),
    "sparse.upper": v.array(v.bound),
    "sparse.lambda": v.number_or_rule(*RULES, "threshold"),
    "sparse.tau": v.positive,
    "fit.parameters": v.list_of(v.one_of(*FITTED)),
    "solver.method": v.one_of(*METHODS),
    "solver.max_iterations": v.whole(1),
    "solver.max_basis": v.whole(2),
    "solver.eta": v.positive,
    "solver.stop_early": v.flag,
    "solver.stop_rules": v.list_of(v.one_of(*STOP_RULES)),
    "solver.tolerance": v.positive,
    "solver.gcv_weight": v.positive,
    "solver.weight_power": v.whole(1, 2),
    "solver.start": v.array(),
    "output.directory": v.text,
    "output.truth": v.array(),
    "output.regions": v.array(),
    "output.checkpoint_every": v.interval,
    "output.period": v.one_of("month", "year", "step"),
    "output.sd": v.flag,
    "output.units": v.text,
    "output.figure": v.flag,
}

# Tables whose keys belong to someone else: a user's factory, or an example.
FREE_TABLES = ("model.options", "example")

TABLES = {
    *FREE_TABLES,
    *(key.rsplit(".", depth)[0] for key in KEYS for depth in range(1, key.count(".") + 1)),
}

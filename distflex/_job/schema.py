"""Every key of a job, one to a row. keys.py explains the columns, and the manual the keys."""

from collections.abc import Sequence
from typing import Any

from .._solvers.direct.space import DIRECT
from .._solvers.methods import METHODS
from .._solvers.projected.rules import RULES
from .._solvers.stopping import STOP_RULES
from . import file_rules
from . import values as v
from .keys import NAME, Key, Resume

MATCH = Resume.MATCH
INHERIT = Resume.INHERIT
RECOMPUTE = Resume.RECOMPUTE
FREE = Resume.FREE

TREES = ("parent-child", "parent-children")

_smoothness = v.number("a number above 0, and at most 20", lambda x: 0 < x <= 20)
_factor = v.number("a factor above 1, such as 2, and at most 100", lambda x: 1 < x <= 100)
_exponent = v.number("a number above 0, and at most 2", lambda x: 0 < x <= 2)


def _kernel(
    table: str, kernels: Sequence[str], ranges: Sequence[str], *, can_fit: bool
) -> dict[str, Key]:
    """The rows of a correlation kernel's table."""
    rows = {
        "kernel": Key(v.one_of(*kernels), MATCH, through=table),
        "nu": Key(_smoothness, MATCH, default=1.5, through=table),
    }
    for name in ranges:
        rows[name] = Key(v.positive, MATCH, through=table, can_fit=can_fit)
    if "range_days" in ranges:
        rows["same_hour"] = Key(v.flag, MATCH, default=False, through=table)
    return {f"{table}.{name}": row for name, row in rows.items()}


_IN_SPACE = ("range_km",)
_IN_TIME = ("range_days", "range_hours")
_DECAYING = ("spherical", "exponential", "matern")


def _covariance(table: str) -> dict[str, Key]:
    """The rows that give one term of the smooth prior its sd and its correlations."""
    kernels = (*_DECAYING, "constant")
    return {
        f"{table}.sigma": Key(
            v.array(v.not_negative), MATCH, through=f"{table}.sigma", can_fit=True
        ),
        f"{table}.relative_sigma": Key(v.positive, MATCH, can_fit=True),
        f"{table}.geometric_sigma": Key(_factor, MATCH),
        **_kernel(f"{table}.space", kernels, _IN_SPACE, can_fit=True),
        f"{table}.space.regions": Key(v.array(), MATCH, through=f"{table}.space.regions"),
        **_kernel(f"{table}.time", kernels, _IN_TIME, can_fit=True),
    }


def _number_or_files(value: Any) -> Any:
    return v.files(value) if v.as_number(value) is None else v.positive(value)


def _fitted_key(value: Any) -> str:
    """The name of a key that can be fitted. A user's own name within it keeps its case."""
    choices = [key for key, row in KEYS.items() if row.can_fit]
    if isinstance(value, str):
        for choice in choices:
            before, has_name, after = choice.partition(NAME)
            key = value.strip()
            if has_name and key.startswith(before) and key[len(before) :].endswith(after):
                return key
    return str(v.one_of(*choices)(value))


KEYS: dict[str, Key] = {
    "inputs.directory": Key(v.text, FREE),
    # What these say of a file acts through the content that is read from it.
    "files.NAME.units": Key(file_rules.units, MATCH, through="data.values"),
    "files.NAME.scale": Key(file_rules.scale, MATCH, through="data.values"),
    "files.NAME.time": Key(v.list_of(v.text), MATCH, through="data.values"),
    "files.NAME.time_format": Key(file_rules.time_format, MATCH, through="data.values"),
    "files.NAME.zone": Key(file_rules.zone, MATCH, through="data.values"),
    "files.NAME.stamp": Key(v.one_of("start", "middle", "end"), MATCH, through="data.values"),
    "files.NAME.lat": Key(v.text, MATCH, through="data.values"),
    "files.NAME.lon": Key(v.text, MATCH, through="data.values"),
    "files.NAME.keep": Key(file_rules.keep, MATCH, through="data.values", has_entries=True),
    "files.NAME.ignore": Key(v.list_of(v.text), MATCH, through="data.values"),
    "sites.NAME.footprints": Key(v.files, MATCH, through="model"),
    "sites.NAME.observations": Key(v.files, MATCH, through="data.values"),
    "sites.NAME.sigma": Key(_number_or_files, MATCH, through="data.sigma"),
    "sites.NAME.units": Key(v.text, MATCH, through="data.values"),
    "sites.NAME.hours": Key(v.hours_of_day, MATCH, through="data.values"),
    "sites.NAME.holdout": Key(v.flag, MATCH, default=False, through="sites.NAME.holdout"),
    "model.matrix": Key(v.array(), MATCH, through="model"),
    "model.observation_axis": Key(v.axis, MATCH, through="model"),
    "model.strips": Key(v.file, MATCH, through="model"),
    "model.psf": Key(v.array(), MATCH, through="model"),
    "model.boundary": Key(
        v.one_of("zero", "reflexive", "periodic", "free"), MATCH, through="model"
    ),
    "model.factory": Key(v.text, MATCH, through="model"),
    "model.adjoint_tolerance": Key(v.positive, FREE),
    "grid.shape": Key(v.list_of(v.whole(1)), MATCH, through="grid"),
    "grid.channel_axis": Key(v.axis_or_none, MATCH, through="grid.channel_axis"),
    "grid.cells": Key(v.array(), MATCH, through="grid"),
    "grid.step_hours": Key(v.positive, MATCH, through="grid.step_hours"),
    "grid.step": Key(v.time_step, MATCH, through="grid"),
    "grid.start": Key(v.moment, RECOMPUTE),
    "data.values": Key(v.array(), MATCH, through="data.values"),
    "data.missing": Key(v.number(), MATCH, through="data.values"),
    "data.background": Key(v.array(v.number()), MATCH, through="data.background"),
    "data.sigma": Key(v.array(v.positive, "estimate"), MATCH, through="data.sigma", can_fit=True),
    # Where these two convert an input, that input changes with them, and the resume is refused.
    "data.gas": Key(v.text, RECOMPUTE),
    "data.molar_mass": Key(v.positive, RECOMPUTE),
    "data.units": Key(v.text, RECOMPUTE),
    "data.noise": Key(v.one_of("gaussian", "poisson"), MATCH, default="gaussian"),
    "data.outliers": Key(v.flag, MATCH, default=False),
    "data.relative_sigma": Key(v.positive, MATCH, can_fit=True),
    "data.variability": Key(v.flag, MATCH, default=False, through="data.variability"),
    "data.average": Key(v.hours, MATCH),
    "data.period": Key(v.hours, MATCH, through="data.values"),
    "data.start": Key(v.moment, MATCH, through="data.values"),
    "data.end": Key(v.moment, MATCH, through="data.values"),
    "data.times": Key(v.array(), MATCH, through="data.times"),
    "data.correlation.kernel": Key(v.one_of("exponential"), MATCH, through="data.correlation"),
    "data.correlation.range_hours": Key(
        v.positive, MATCH, through="data.correlation", can_fit=True
    ),
    "data.correlation.range_days": Key(v.positive, MATCH, through="data.correlation", can_fit=True),
    "background.boundary": Key(v.files, MATCH, through="data.background"),
    "background.sigma": Key(v.positive, MATCH, can_fit=True),
    "background.per": Key(
        v.list_of(v.one_of("site", "edge", "month")), MATCH, through="background.per"
    ),
    **_covariance("smooth"),
    "smooth.mean": Key(v.sectors, MATCH, through="smooth.mean", has_entries=True),
    "smooth.lower": Key(v.array(v.bound), MATCH, through="smooth.lower"),
    "smooth.upper": Key(v.array(v.bound), MATCH, through="smooth.upper"),
    "smooth.alpha": Key(v.number_or_rule(*RULES), INHERIT),
    "sectors.NAME.mean": Key(v.array(v.number()), MATCH, through="sectors.NAME.mean"),
    **_covariance("sectors.NAME"),
    "sparse.p": Key(_exponent, INHERIT, default=1.0),
    "sparse.groups": Key(v.array(None, "time", *TREES), MATCH, through="sparse.groups"),
    "sparse.wavelet.name": Key(v.text, MATCH, through="sparse.wavelet"),
    "sparse.wavelet.levels": Key(v.whole(1, 30), MATCH, through="sparse.wavelet"),
    "sparse.l1_ratio": Key(v.not_negative, INHERIT, default=0.0),
    "sparse.l2_ratio": Key(v.not_negative, INHERIT, default=0.0),
    **_kernel("sparse.persistence", _DECAYING, _IN_TIME, can_fit=False),
    "sparse.total_variation": Key(v.flag, MATCH, default=False),
    "sparse.operator": Key(v.array(), MATCH, through="sparse.operator"),
    "sparse.lower": Key(v.array(v.bound), MATCH, through="sparse.lower"),
    "sparse.upper": Key(v.array(v.bound), MATCH, through="sparse.upper"),
    "sparse.lambda": Key(v.number_or_rule(*RULES, "threshold"), INHERIT),
    "sparse.tau": Key(v.positive, INHERIT),
    "simulate.truth": Key(v.array(v.number(), "draw"), MATCH, through="simulate"),
    "simulate.seed": Key(v.whole(0), MATCH, default=0, through="simulate"),
    "fit.parameters": Key(v.list_of(_fitted_key), MATCH, default=()),
    "solver.method": Key(v.one_of(*METHODS, DIRECT), INHERIT),
    "solver.max_iterations": Key(v.whole(1), FREE),
    "solver.max_basis": Key(v.whole(2), INHERIT),
    "solver.eta": Key(v.positive, INHERIT),
    "solver.stop_early": Key(v.flag, FREE, default=True),
    "solver.stop_rules": Key(v.list_of(v.one_of(*STOP_RULES)), FREE),
    "solver.tolerance": Key(v.positive, FREE),
    "solver.gcv_weight": Key(v.positive, INHERIT),
    "solver.weight_power": Key(v.whole(1, 2), MATCH),
    "solver.coarsen": Key(v.whole(1), MATCH),
    "solver.start": Key(v.array(), MATCH, through="solver.start"),
    "output.directory": Key(v.text, FREE),
    "output.truth": Key(v.array(), RECOMPUTE, through="output.truth"),
    "output.regions": Key(v.array(), RECOMPUTE, through="output.regions"),
    "output.checkpoint_every": Key(v.interval, FREE, default="10min"),
    "output.period": Key(v.one_of("month", "year", "step"), RECOMPUTE),
    "output.sd": Key(v.flag, RECOMPUTE),
    "output.units": Key(v.text, RECOMPUTE),
    "output.figure": Key(v.flag, RECOMPUTE, default=True),
}

# Tables whose keys belong to someone else: a user's factory, or an example.
FREE_TABLES = ("model.options", "example")

TABLES = {
    *FREE_TABLES,
    *(key.rsplit(".", depth)[0] for key in KEYS for depth in range(1, key.count(".") + 1)),
}

# Tables that hold one table for each of the user's names, as [sites.MHD] is.
NAMED_TABLES = {key.split(".")[0] for key in KEYS if key.split(".")[1] == NAME}

"""A job's [sites]: footprints, dated observations and a boundary, as a model and its data."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._grid.dates import shown
from .._grid.gases import Gas, flux_units_in
from .._grid.grid import Cells, Grid
from .._grid.regrid import span_note
from .._job.job import Job
from .._notes import WarningNote
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._operators.model import ModelPlan
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from .._parallel.team import Team
from .atmosphere.boundary import Boundary
from .atmosphere.footprints import FootprintFile, common_lattice
from .atmosphere.netcdf import files_of
from .atmosphere.network import Network, list_footprints, read_network, step_edges, survey_files
from .atmosphere.records import read_record
from .atmosphere.transport import Seen, Transport
from .fields import Share
from .fluxes import open_maps, sectors_of, stated_units, unstated
from .gas import gas_of
from .observations import Observations, with_errors
from .origin import Origin
from .regions import find_mask
from .sampling import Sampling

# NAME rounds each slice of a footprint to five decimals, which loses a few percent of its sum.
_SLICES_TOLERANCE = 0.1


def from_sites(job: Job, team: Team, pause: Callable[[], None], notes: list[str]) -> Origin:
    """Everything that can be checked is checked before the footprints' values are read."""
    gas, (specs, owners) = gas_of(job), list_footprints(job, team)
    files = survey_files(specs, team, pause, resolved=False)
    lattice, units = common_lattice(files), stated_units(job, team)
    if units is None:
        for key, value in sectors_of(job).items():
            if not isinstance(value, float):
                raise unstated(f"{key} ({value})" if isinstance(value, str) else key)
        units = flux_units_in(files[0].units)
        notes.append(f"No prior states units, so the fluxes are in the footprints' own: {units}.")
    flux = gas.flux(units, f"smooth.mean ({job['smooth.mean']})")
    found = (open_maps(v, key, lattice, gas, units, team) for key, v in sectors_of(job).items())
    varying = [maps for maps in found if maps is not None and len(maps.coverage.spans) > 1]
    if any(maps.coverage.is_subdaily for maps in varying):
        if any(file.can_resolve for file in files):
            files = survey_files(specs, team, pause, resolved=True)
        if summed := [file.path for file in files if file.lags is None]:
            notes.append(
                f"The prior changes within a day, but {summed[0]} is summed over time and has no "
                "fp_HiTRes. It sees only a mean of it, so a daily cycle may bias the answer."
            )
    sensitivities = np.array([gas.sensitivity(f.units, f"{f.path}:{f.variable}") for f in files])
    network = read_network(job, team, gas, files, owners, pause, notes)
    edges = step_edges(job, files, network)
    shape = (len(edges) - 1, lattice.shape[0] * lattice.shape[1])
    check_size(team, len(network.values), shape[0] * shape[1], "[sites]")
    grid = Grid(shape, Cells.filling(lattice), dates=edges[:-1], lattice=lattice, edges=edges)
    background = team.first(lambda: _given_background(job, gas, network))
    boundary, account = _open_boundary(job, team, gas, network, notes)
    mask = find_mask(job, grid, team)

    by_edge = "edge" in job.get("background.per", ())
    transport = Transport(lattice, edges, network.windows, varying, boundary, by_edge)
    plan = _plan(team, files, network, transport, grid, pause)
    fraction = gas.fraction(network.units, "")
    gain = sensitivities[network.file] * flux / fraction
    seen = Seen(**team.sums(**vars(transport.seen)))
    background = background + gain * seen.detail + seen.inflow / fraction
    notes += _incomplete_slices(network, files, seen)
    data = _observations(job, plan.data, network, files, seen, background, gain, notes)
    account = [
        f"grid: {lattice}; {shape[0]:,} step{'s' * (shape[0] > 1)} from {shown(edges[0])[:16]} to "
        f"{shown(edges[-1])[:16]}",
        *_account(network, data),
        *account,
    ]
    return Origin(
        plan,
        grid,
        lambda model: (data, None),
        data.sigma is not None,
        missing=data.missing,
        units=units,
        mask=mask,
        account=account,
    )


def _plan(
    team: Team,
    files: Sequence[FootprintFile],
    network: Network,
    transport: Transport,
    grid: Grid,
    pause: Callable[[], None],
) -> ModelPlan:
    def entries() -> Iterator[Batch]:
        order = np.lexsort((network.place, network.file))
        numbers, firsts = np.unique(network.file[order], return_index=True)
        for number, rows in zip(numbers, np.split(order, firsts[1:]), strict=True):
            if number % team.size == team.rank:
                yield from transport.entries(files[number], network.place[rows], rows)

    return plan_matrix(team, entries, len(network.values), grid.shape, grid.axis, pause)


def _given_background(job: Job, gas: Gas, network: Network) -> np.ndarray | float:
    """A number, or a dated series that is interpolated to the middle of each window."""
    given = job.get("data.background", 0.0)
    if isinstance(given, float):
        return given
    if not isinstance(given, str):
        raise job.error("with [sites], data.background is a number or a file of dated values.")
    background, middles = np.zeros(len(network.values)), network.windows.mean(axis=1)
    for number in np.unique(network.site):
        record = read_record(given, network.sites[number].name, gas.name, job["data.missing"])
        valid, rows = ~np.isnan(record.values), network.site == number
        times, places = np.unique(record.times[valid], return_inverse=True)
        slack = min(max(np.median(np.diff(times)) if len(times) > 1 else 0.0, 1.0), 31 * 24.0)
        if (
            not len(times)
            or np.abs(middles[rows] - middles[rows].clip(*times[[0, -1]])).max() > slack
        ):
            raise InputError(
                f"data.background ({record.name}) does not cover {shown(middles[rows].min())} to "
                f"{shown(middles[rows].max())}. Extend it, or narrow data.start and data.end."
            )
        scale = gas.fraction(record.units or network.units, record.name)
        means = np.bincount(places, record.values[valid]) / np.bincount(places)
        background[rows] = np.interp(middles[rows], times, means) * scale
    return background / gas.fraction(network.units, "")


def _open_boundary(
    job: Job, team: Team, gas: Gas, network: Network, notes: list[str]
) -> tuple[Boundary | None, list[str]]:
    key = "background.boundary"
    if job[key] is None:
        return None, []
    boundary = team.first(lambda: Boundary(files_of(job[key], key), gas))
    name, count = boundary.specs[0], len(boundary.coverage.spans)
    notes += span_note(
        boundary.coverage, f"{key} ({name})", network.windows.min(), network.windows.max()
    )
    line = (
        f"{key}: {name.rpartition('/')[2]}, in {boundary.units}, {count} field{'s' * (count > 1)}"
    )
    return boundary, [f"{line} {boundary.coverage}"]


def _incomplete_slices(network: Network, files: Sequence[FootprintFile], seen: Seen) -> list[str]:
    """A warning if resolved footprints do not add up to the summed ones in their files."""
    compared = np.flatnonzero((seen.stated_sum > 0) & (seen.present > 0))
    ratios = seen.slices_sum[compared] / seen.stated_sum[compared]
    if not len(ratios) or abs(np.median(ratios) - 1) < _SLICES_TOLERANCE:
        return []
    file = files[network.file[compared[np.argmax(np.abs(ratios - 1))]]]
    assert file.total is not None
    text = (
        f"{file.path}: the slices of {file.variable} add up to {np.median(ratios):.0%} of "
        f"{file.total.variable}, so the influence of older fluxes may be missing. To use the "
        f'summed footprint, name it, as in "{Path(file.path).name}:{file.total.variable}".'
    )
    return [WarningNote(text)]


def _observations(
    job: Job,
    layout: Layout,
    network: Network,
    files: Sequence[FootprintFile],
    seen: Seen,
    background: np.ndarray,
    gain: np.ndarray,
    notes: list[str],
) -> Observations:
    """A footprint that is all NaN shows only once it is read, so it stays as a missing row."""
    empty, names = seen.present == 0, tuple(site.name for site in network.sites)
    for number, site in enumerate(network.sites):
        site.dropped["all NaN"] = int(np.sum(empty & (network.site == number)))
    # STILT leaves its fill value where no particle went.
    gappy = [files[n] for n in network.file[~empty & (seen.gaps > 0)]]
    if gappy := [file for file in gappy if file.axes.receptor is not None]:
        notes.append(
            f"{len(gappy)} footprints are partly NaN or missing, taken as 0: {gappy[0].path}."
        )
    has_edges = job["background.boundary"] is not None or "edge" in job.get("background.per", ())
    left = seen.left
    if has_edges and np.isnan(left[~empty]).any():
        path = files[network.file[np.argmax(np.isnan(left) & ~empty)]].path
        raise InputError(f"{path} has NaN among its particle locations. Write 0 for none.")
    if has_edges and not empty.all() and np.abs(left[~empty] - 1).max() > 0.01:
        notes.append(
            f"From {left[~empty].min():.1%} to {left[~empty].max():.1%} of a footprint's particles "
            "leave the domain, so the boundary misses some air. Check the particle locations."
        )
    values = np.where(empty, np.nan, network.values)
    sampling = Sampling(
        network.windows[:, 0],
        network.site,
        names,
        held_out=tuple(name for name in names if job[f"sites.{name}.holdout"]),
        leaving=np.nan_to_num(seen.by_edge),
        listed=~empty if 0 < empty.sum() < len(empty) else None,
        dropped={site.name: +Counter(site.dropped) for site in network.sites},
    )

    def share(whole: np.ndarray, name: str) -> Share:
        return Share(whole[layout.start : layout.stop].copy(), layout, name, network.units)

    sigma = None if network.sigma is None else share(network.sigma, "data.sigma")
    if network.sigma is not None and np.ptp(network.sigma) == 0:
        sigma = Share(np.array(network.sigma[0]), layout, "data.sigma", is_uniform=True)
    data = Observations(
        share(values, "[sites]"),
        share(np.nan_to_num(background), "the background"),
        sigma,
        sampling,
        gain[layout.start : layout.stop],
    )
    return with_errors(job, data, notes)


def _account(network: Network, data: Observations) -> Iterator[str]:
    for number, site in enumerate(network.sites):
        dropped = data.sampling.dropped[site.name]
        kept = np.sum((network.site == number) & ~np.isnan(network.values)) - dropped["all NaN"]
        verb = "held out" if site.name in data.sampling.held_out else "used"
        causes = ", ".join(f"{count:,} {cause}" for cause, count in dropped.items())
        yield f"site {site.name}: {kept:,} footprints {verb}" + f"; dropped: {causes}" * bool(
            causes
        )
        yield from (f"  {line}" for line in site.account)

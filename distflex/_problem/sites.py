"""A job's [sites]: footprints, dated observations and a boundary, as a model and its data."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._grid.dates import shown
from .._grid.gases import flux_units_in
from .._grid.grid import Cells, Grid
from .._grid.maps import Maps
from .._grid.periods import holding
from .._job.priors import prior_means
from .._notes import WarningNote
from .._operators.distribute import plan_matrix
from .._operators.matrix import Batch
from .._operators.model import DenseSize, ModelPlan
from .._parallel.layout import Layout
from .._parallel.memory import available_per_rank, check_size
from .atmosphere.averaging import Averaging
from .atmosphere.background import column_background_warnings, given_background, open_boundary
from .atmosphere.coarsening import Coarsened, by_files, choose_groups, coarsen
from .atmosphere.footprint_checks import footprint_notes
from .atmosphere.footprints import FootprintFile, common_lattice
from .atmosphere.network import Network, list_footprints, read_network, step_edges, survey_files
from .atmosphere.transport import Piece, Seen, Transport
from .fields import Share
from .fluxes import open_maps, stated_units, units_remedy, unstated
from .observations import Observations, with_errors
from .origin import Origin
from .reading import Reading, counted
from .regions import find_mask
from .sampling import Sampling
from .smooth_prior import SmoothPrior

# A stored entry takes six bytes at least, and more while the matrix is built.
_LEAST_BYTES_PER_NONZERO = 7


def from_sites(reading: Reading) -> Origin:
    """Everything that can be checked is checked before the footprints' values are read."""
    job = reading.job
    team = reading.team
    specs, owners = list_footprints(reading)
    files = survey_files(reading, specs, resolved=False)
    lattice = common_lattice(files)
    units, flux = _flux_units(reading, files[0])
    priors = [open_maps(reading, v, key, lattice, units) for key, v in prior_means(job).items()]
    varying = [maps for maps in priors if maps is not None and len(maps.coverage.spans) > 1]
    files = _resolved_if_needed(reading, files, varying)
    sensitivities = _sensitivities(reading, files)
    network = read_network(reading, files, owners)
    edges = step_edges(job, files, network)
    shape = (len(edges) - 1, lattice.shape[0] * lattice.shape[1])
    check_size(team, len(network.values), shape[0] * shape[1], "[sites]")
    cells = Cells.filling(lattice)
    grid = Grid(shape, cells, dates=edges[:-1], lattice=lattice, edges=edges, is_models_own=False)
    background = team.first(lambda: given_background(reading, network))
    boundary, boundary_account = open_boundary(reading, network)
    find_mask(reading, "output.regions", grid)

    by_edge = "edge" in job.get("background.per", ())
    transport = Transport(
        reading.files, lattice, edges, network.windows, varying, boundary, by_edge
    )
    fraction = reading.gas.fraction(network.units, "")
    gain = sensitivities[network.file] * flux / fraction
    averaging = Averaging.of(job, network, gain)
    if job["solver.coarsen"] is None:
        plan = _plan(reading, files, network, transport, grid, averaging)
    else:
        coarse = _coarsened(reading, files, network, transport, grid, averaging, units, gain)
        plan = coarse.plan
        transport.seen.detail += coarse.missed_signal
    seen = Seen(**team.sums(**vars(transport.seen)))
    reading.notes += column_background_warnings(reading.job, network, background)
    background = background + gain * seen.detail + seen.inflow / fraction + network.retrieval_prior
    reading.notes += footprint_notes(job, network, files, seen)
    data = _observations(reading, plan.data, network, averaging, seen, background, gain)
    steps = f"{counted(shape[0], 'step')} from {shown(edges[0])[:16]} to {shown(edges[-1])[:16]}"
    return Origin(
        plan,
        grid,
        lambda model: (data, None),
        noise_known=data.sigma is not None,
        missing=data.missing,
        units=units,
        totals_domain=True,
        account=[f"grid: {lattice}; {steps}", *_account(network, data), *boundary_account],
    )


def _flux_units(reading: Reading, footprints: FootprintFile) -> tuple[str, float]:
    """The solution's units, and the mol m⁻² s⁻¹ in one of them."""
    units, key, value = stated_units(reading)
    if units is None:
        for key, value in prior_means(reading.job).items():
            if not isinstance(value, float):
                raise unstated(reading, key, value)
        units = flux_units_in(footprints.units)
        note = f"No prior states units, so the fluxes are in the footprints' own: {units}."
        reading.notes.append(note)
    with units_remedy(reading, value):
        return units, reading.gas.flux(units, f"{key} ({value})" if key else footprints.path)


def _resolved_if_needed(
    reading: Reading, files: list[FootprintFile], priors: Sequence[Maps]
) -> list[FootprintFile]:
    """A prior that changes within a day needs footprints that are resolved in time."""
    if not any(maps.coverage.is_subdaily for maps in priors):
        return files
    if any(file.can_resolve for file in files):
        files = survey_files(reading, [file.spec for file in files], resolved=True)
    summed = [file.path for file in files if file.lags is None]
    if summed:
        text = (
            f"The prior changes within a day, but {summed[0]} is summed over time and has no "
            "fp_HiTRes. It sees only a mean of it, so a daily cycle may bias the answer."
        )
        reading.notes.append(WarningNote(text))
    return files


def _sensitivities(reading: Reading, files: Sequence[FootprintFile]) -> np.ndarray:
    """The (mol/mol)/(mol m⁻² s⁻¹) in one unit of each file."""
    by_units: dict[str, float] = {}
    for file in files:
        if file.units not in by_units:
            with units_remedy(reading, file.spec, "(mol/mol)/(mol/m2/s)"):
                name = f"{file.path}:{file.variable}"
                by_units[file.units] = reading.gas.sensitivity(file.units, name)
    return np.array([by_units[file.units] for file in files])


def _plan(
    reading: Reading,
    files: Sequence[FootprintFile],
    network: Network,
    transport: Transport,
    grid: Grid,
    averaging: Averaging,
) -> ModelPlan:
    team = reading.team
    by_file = by_files(network, np.arange(len(network.file)))
    files_done = 0
    nonzeros = 0
    available = available_per_rank(team)

    def entries() -> Iterator[Batch]:
        nonlocal files_done, nonzeros
        for own in by_file[team.rank :: team.size]:
            batches = transport.entries(files[network.file[own[0]]], network.place[own], own)
            for footprints, indices, values in batches:
                nonzeros += len(values)
                yield averaging.row[footprints], indices, values
            files_done = min(files_done + team.size, len(by_file))  # if the others keep pace

    def pause() -> None:
        reading.pause(f"reading the footprints: {files_done:,} of {len(by_file):,} files")
        # The forecast of memory comes once all are read, and the run would not live to see it.
        needed = _LEAST_BYTES_PER_NONZERO * team.sum([nonzeros])[0] / team.size
        if needed > available and not team.is_planning:
            raise reading.job.error(
                f"the footprints do not fit in memory: those read so far need over "
                f"{available / 1e9:.3g} GB a rank, which is all there is. Use more nodes, or "
                "coarsen the footprints: solver.coarsen = 2500."
            )

    plan = plan_matrix(team, entries, len(averaging), grid.shape, grid.axis, pause)
    # A footprint sees few of the steps, and the dense form leaves out the others.
    assert plan.dense is not None
    steps_seen = max(_most_steps_seen(file, transport.edges) for file in files)
    share = min(steps_seen / grid.shape[0], 1.0)
    dense = plan.dense
    plan.dense = DenseSize(dense.rows, share * dense.entries, share * dense.added_bytes, share)
    return plan


def _most_steps_seen(file: FootprintFile, edges: np.ndarray) -> int:
    times = file.flux_times
    if times.size == 0:
        return 1
    steps = holding(edges, times.ravel()).reshape(times.shape)
    return 1 + int(np.ptp(steps, axis=1).max())


def _coarsened(
    reading: Reading,
    files: Sequence[FootprintFile],
    network: Network,
    transport: Transport,
    grid: Grid,
    averaging: Averaging,
    units: str,
    gain: np.ndarray,
) -> Coarsened:
    """The groups depend on the prior, so that is read here, ahead of its turn."""
    team = reading.team
    unknowns = Layout.even(team, grid.shape, grid.axis)
    notes_before = len(reading.notes)
    prior = SmoothPrior(reading, unknowns, grid, units)
    del reading.notes[notes_before:]  # They come again when it is read in its turn.
    variances = sum(
        Share(np.asarray(term.sd({})), unknowns, "").full() ** 2 for term in prior.terms
    )
    own_sd = np.sqrt(np.reshape(variances, unknowns.local_shape).mean(axis=0))
    sd = Layout(team, grid.shape[1:], 0, unknowns.bounds).gather(own_sd)

    def reader(source: Transport) -> Callable[[np.ndarray], Iterator[Piece]]:
        return lambda own: source.pieces(files[network.file[own[0]]], network.place[own], own)

    sampler = replace(transport, prior=[], boundary=None, by_edge=False)
    labels = choose_groups(
        team,
        sd.reshape(transport.lattice.shape),
        reading.job["solver.coarsen"],
        network,
        gain,
        reader(sampler),
        reading.pause,
    )
    mean = prior.mean.full()
    return coarsen(
        unknowns, labels, sd, mean, network, averaging.row, reader(transport), reading.pause
    )


def _observations(
    reading: Reading,
    layout: Layout,
    network: Network,
    averaging: Averaging,
    seen: Seen,
    background: np.ndarray,
    gain: np.ndarray,
) -> Observations:
    """The arguments have an entry for each footprint. One that is all NaN shows only once it is
    read, so an observation that has no other stays as a missing row."""
    job = reading.job
    is_read = seen.present > 0
    names = tuple(site.name for site in network.sites)
    for number, site in enumerate(network.sites):
        site.dropped["all NaN"] = int(np.sum(~is_read & (network.site == number)))
    counts = averaging.count(is_read)
    is_empty = counts == 0
    sampling = Sampling(
        averaging.times,
        network.site[averaging.first],
        names,
        held_out=tuple(name for name in names if job[f"sites.{name}.holdout"]),
        leaving=averaging.mean(np.nan_to_num(seen.by_edge), is_read),
        listed=~is_empty if 0 < is_empty.sum() < len(is_empty) else None,
        dropped={site.name: +Counter(site.dropped) for site in network.sites},
        positions=network.positions[averaging.first],
        records={site.name: site.hourly for site in network.sites if site.hourly is not None},
    )
    mine = slice(layout.start, layout.stop)

    def share(whole: np.ndarray, name: str) -> Share:
        return Share(whole[mine].copy(), layout, name, network.units)

    sigma = None
    if network.sigma is not None:
        sigma = share(averaging.root_mean_square(network.sigma, is_read), "data.sigma")
        if np.ptp(network.sigma) == 0:
            sigma = Share(np.array(network.sigma[0]), layout, "data.sigma", is_uniform=True)
    variability = None
    if network.variability is not None:
        spread = averaging.root_mean_square(network.variability, is_read)
        variability = share(spread, "data.variability")
    data = Observations(
        share(np.where(is_empty, np.nan, averaging.mean(network.values, is_read)), "[sites]"),
        share(averaging.mean(np.nan_to_num(background), is_read), "the background"),
        sigma,
        sampling,
        gain=(gain[averaging.first] / np.maximum(counts, 1))[mine],
        prior_detail=averaging.mean(gain * seen.detail, is_read)[mine],
        variability=variability,
    )
    return with_errors(reading, data)


def _account(network: Network, data: Observations) -> Iterator[str]:
    assert data.sampling.site is not None
    for number, site in enumerate(network.sites):
        dropped = data.sampling.dropped[site.name]
        kept = np.sum((network.site == number) & ~np.isnan(network.values)) - dropped["all NaN"]
        verb = "held out" if site.name in data.sampling.held_out else "used"
        causes = ", ".join(f"{count:,} {cause}" for cause, count in dropped.items())
        line = f"site {site.name}: {kept:,} footprints {verb}"
        if len(data.sampling.site) < len(network.site):
            line += f", averaged into {np.sum(data.sampling.site == number):,}"
        yield f"{line}; dropped: {causes}" if causes else line
        yield from (f"  {line}" for line in site.account)

"""What the pass over the footprints shows to be amiss in them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._job.job import Job
from ..._notes import WarningNote
from .footprints import FootprintFile
from .network import Network
from .transport import Seen

# NAME rounds each slice of a footprint to five decimals, which loses a few percent of its sum.
_SLICES_TOLERANCE = 0.1
# How far the fractions of the particles that leave may miss 1, or a column's modelled weight.
_PARTICLES_TOLERANCE = 0.01
_COLUMN_TOLERANCE = 0.02


def footprint_notes(
    job: Job, network: Network, files: Sequence[FootprintFile], seen: Seen
) -> list[str]:
    notes = _incomplete_slices(network, files, seen) + _gaps(network, files, seen)
    if job["background.boundary"] is not None or "edge" in job.get("background.per", ()):
        notes += _lost_particles(network, files, seen)
    return notes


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


def _gaps(network: Network, files: Sequence[FootprintFile], seen: Seen) -> list[str]:
    gappy = [files[number] for number in network.file[(seen.present > 0) & (seen.gaps > 0)]]
    # STILT leaves its fill value where no particle went.
    gappy = [file for file in gappy if file.axes.receptor is not None]
    if not gappy:
        return []
    return [f"{len(gappy)} footprints are partly NaN or missing, taken as 0: {gappy[0].path}."]


def _lost_particles(network: Network, files: Sequence[FootprintFile], seen: Seen) -> list[str]:
    """All of a tower's particles should leave the domain. A column's count by the weights of their
    levels, which are not known for a planned site."""
    is_read = seen.present > 0
    is_unknown = is_read & np.isnan(seen.left)
    if is_unknown.any():
        path = files[network.file[np.argmax(is_unknown)]].path
        raise InputError(f"{path} has NaN among its particle locations. Write 0 for none.")

    has_kernel = ~np.isnan(network.modelled_weight)
    has_levels = np.array([file.levels is not None for file in files])[network.file]
    is_planned = np.array([site.is_planned for site in network.sites])[network.site]
    is_column = has_kernel | has_levels
    miss = np.abs(seen.left - np.where(has_kernel, network.modelled_weight, 1.0))

    warnings: list[str] = []
    towers = is_read & ~is_column
    if np.any(miss[towers] > _PARTICLES_TOLERANCE):
        text = (
            f"From {seen.left[towers].min():.1%} to {seen.left[towers].max():.1%} of a footprint's "
            "particles leave the domain, so the boundary misses some air. Check the particle "
            "locations."
        )
        warnings.append(WarningNote(text))
    wrong_columns = np.flatnonzero(is_read & is_column & ~is_planned & (miss > _COLUMN_TOLERANCE))
    if len(wrong_columns):
        row = wrong_columns[0]
        expected = "its observations have no averaging kernel to give the rest"
        if has_kernel[row]:
            expected = f"its sounding's weights and kernel give {network.modelled_weight[row]:.1%}"
        text = (
            f"{files[network.file[row]].path} has a footprint for {seen.left[row]:.1%} of a "
            f"column, but {expected}. Check max_level, and the footprints' product."
        )
        warnings.append(WarningNote(text))
    return warnings

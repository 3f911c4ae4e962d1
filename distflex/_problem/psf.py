"""The model of a job with model.psf: the image's shape, its channels, and what lies beyond it."""

import math

import numpy as np

from .._errors import InputError
from .._files.formats.images import CHANNEL
from .._grid.grid import Grid
from .._job.job import Job
from .._job.schema import TREES
from .._notes import WarningNote
from .._operators.blur import blur_margins, plan_blur
from .._operators.crop import Crop, plan_cropped_blur
from .._operators.model import ModelPlan
from .._parallel.layout import Layout
from .._parallel.memory import check_size
from .grid import CHANNEL_KEY, stated_channel_axis
from .reading import Reading

_MOST_CHANNELS = 4  # red, green, blue and alpha
# A PSF whose sum is further than this from 1 was probably not meant to change the brightness.
_SUM_TOLERANCE = 0.05
# A PSF is in FFT order if shifting it by half cuts its spread to this fraction.
_SHIFTED_SPREAD = 0.2


def plan_psf(reading: Reading) -> tuple[ModelPlan, Grid]:
    job = reading.job
    team = reading.team
    with team.together():
        shape, channel_axis = _image_shape(reading)
        psf = _read_psf(reading, shape)
    if channel_axis is None and job[CHANNEL_KEY] is None:
        channel_axis = _default_channel_axis(shape, psf, reading.notes)
    psf = _on_image_axes(job, psf, shape, channel_axis, reading.notes)
    check_size(team, math.prod(shape), math.prod(shape), "grid.shape")

    boundary = job.get("model.boundary", "reflexive")
    if boundary != "free":
        plan = plan_blur(Layout.even(team, shape), psf, boundary)
        return plan, Grid(shape, is_image=True, channel_axis=channel_axis)
    _refuse_with_free_boundary(job)
    margins = blur_margins(psf)
    scene = tuple(length + sum(margin) for length, margin in zip(shape, margins, strict=True))
    check_size(team, math.prod(shape), math.prod(scene), "grid.shape")
    plan = plan_cropped_blur(Crop(Layout.even(team, scene), margins), psf)
    return plan, Grid(scene, is_image=True, channel_axis=channel_axis, margins=margins)


def _image_shape(reading: Reading) -> tuple[tuple[int, ...], int | None]:
    """The shape, and the channel axis if the job or a colour image's file states one."""
    job = reading.job
    shape = job["grid.shape"]
    if shape is not None:
        return shape, stated_channel_axis(job, shape)
    if job["data.values"] is None:
        raise job.error("model.psf needs the image's shape. Set grid.shape.")
    with reading.array(job["data.values"], "data.values") as data:
        stored = data.shape
        is_colour = CHANNEL in (data.dims or ())[-1:]
    channel_axis = stated_channel_axis(job, stored)
    if is_colour and job[CHANNEL_KEY] is None:
        channel_axis = len(stored) - 1
    kept = [axis for axis, length in enumerate(stored) if length != 1 or axis == channel_axis]
    shape = tuple(stored[axis] for axis in kept) or (1,)
    if channel_axis is None:
        return shape, None
    return shape, kept.index(channel_axis)


def _read_psf(reading: Reading, shape: tuple[int, ...]) -> np.ndarray:
    with reading.array(reading.job["model.psf"], "model.psf") as source:
        psf = source.read()
    if psf.ndim > len(shape):
        psf = psf.squeeze()
    if psf.ndim > len(shape) or not psf.size:
        raise reading.job.error(
            f"model.psf has the shape {list(psf.shape)}, but the image has {list(shape)}. "
            "Set grid.shape to the image's shape."
        )
    if not np.isfinite(psf).all():
        index = np.argwhere(~np.isfinite(psf))[0].tolist()
        raise InputError(f"{source.name} holds NaN or infinity at index {index}. Replace it.")
    if psf.min() >= 0 and abs(psf.sum() - 1) > _SUM_TOLERANCE:
        reading.notes.append(
            f"model.psf sums to {psf.sum():.4g}, and was used as given. Divide it by that if the "
            "blur keeps the total brightness."
        )
    return psf


def _default_channel_axis(shape: tuple[int, ...], psf: np.ndarray, notes: list[str]) -> int | None:
    """The last axis, if it is short and is the one axis that the PSF lacks."""
    if shape[-1] > _MOST_CHANNELS:
        return None
    last = len(shape) - 1
    if psf.ndim == last > 0:
        notes.append(
            f"The data's last axis was taken for {shape[-1]} channels, which are blurred "
            f"separately. If it is not, set {CHANNEL_KEY} = false."
        )
        return last
    if len(shape) > 2 and psf.shape[-1:] > (1,):
        notes.append(
            WarningNote(
                f"model.psf blurs along the data's last axis, which has only {shape[-1]} entries. "
                f"If that is intended, set {CHANNEL_KEY} = false. If they are colours, set "
                f"{CHANNEL_KEY} = -1"
            )
        )
    return None


def _on_image_axes(
    job: Job, psf: np.ndarray, shape: tuple[int, ...], channel_axis: int | None, notes: list[str]
) -> np.ndarray:
    """The PSF, centred and with as many axes as the image.

    One of fewer axes works along the image's last ones, and so blurs each frame of a sequence.
    """
    blurred = [axis for axis in range(len(shape)) if axis != channel_axis]
    if psf.ndim > len(blurred):
        assert channel_axis is not None
        if psf.shape[channel_axis] > 1:
            raise job.error(
                f"model.psf has the shape {list(psf.shape)}, but axis {channel_axis} of the image "
                "holds its channels. Give one PSF for all of them, or solve each channel by itself."
            )
        psf = psf.squeeze(channel_axis)
    psf = _centred(psf, tuple(shape[axis] for axis in blurred), notes)
    own_axes = blurred[len(blurred) - psf.ndim :]
    return np.expand_dims(psf, [axis for axis in range(len(shape)) if axis not in own_axes])


def _centred(psf: np.ndarray, image: tuple[int, ...], notes: list[str]) -> np.ndarray:
    """FFT codes keep a PSF in an array of the image's shape, wrapped around its first entry."""

    def spread(weights: np.ndarray) -> float:
        """The mean squared distance from the centre, in widths of the array."""
        offsets = np.ogrid[tuple(slice(-(n // 2), n - n // 2) for n in psf.shape)]
        squares = sum((offset / n) ** 2 for offset, n in zip(offsets, psf.shape, strict=True))
        return float(np.sum(weights**2 * squares) / (np.sum(weights**2) or 1.0))

    shifted = np.fft.fftshift(psf)
    if spread(shifted) >= _SHIFTED_SPREAD * spread(psf):
        return psf
    if psf.shape == image[-psf.ndim :]:
        notes.append(
            "model.psf has its weight around its first entry, as FFT codes keep it, so that entry "
            "was taken as its centre."
        )
        return shifted
    notes.append(
        "model.psf has its weight at its edges, but its centre is the entry shape // 2, so the "
        "solution may be shifted. If it is in FFT order, apply numpy.fft.fftshift to it."
    )
    return psf


def _refuse_with_free_boundary(job: Job) -> None:
    """These say something about each unknown, but a user knows nothing of those in the margins."""
    conflicts = [key for key in ("sparse.operator", "output.regions") if job.given(key)]
    groups = job["sparse.groups"]
    if groups is not None and not (isinstance(groups, str) and groups in ("none", "time", *TREES)):
        conflicts.append("sparse.groups of your own")
    for key in ("sparse.lambda", "smooth.alpha"):
        if job[key] == "optimal":
            conflicts.append(f'{key} = "optimal"')
    if conflicts:
        raise job.error(
            f'model.boundary = "free" cannot go with {conflicts[0]}, since it adds unknowns beyond '
            "the frame. Remove one of them, or pad the data with NaN instead."
        )

"""Parallel-beam tomography, with no stored matrix."""

from collections.abc import Iterator

import numpy as np

from .._kernels import kernels
from .._parallel.layout import Layout
from .model import ModelPlan

# The sinogram travels in this many instalments, so that no rank holds all of it.
_INSTALMENTS = 4


class Tomography:
    """An entry is the length of a ray inside a unit pixel. The data have shape (angles, rays).

    At angle θ, in degrees, ray j is the line x cos θ + y sin θ = (j − (rays − 1)/2)·spacing, with
    the origin at the image's centre, x along its columns and y up. The image is cut by rows and
    the data by angles.
    """

    def __init__(self, unknowns: Layout, data: Layout, angles: np.ndarray, spacing: float) -> None:
        self.unknowns = unknowns
        self.data = data
        self._angles = np.radians(angles)
        self._spacing = spacing

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        for angles, counts, own in self._instalments():
            rays = np.zeros((len(angles), self.data.inner))
            self._project(x, angles, rays, back=False)
            self.data.team.sum_to_owners(rays, counts, out[own])

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0
        for angles, counts, own in self._instalments():
            rays = np.empty((len(angles), self.data.inner))
            self.data.team.allgather(y[own], counts, rays)
            self._project(out, angles, rays, back=True)

    def _instalments(self) -> Iterator[tuple[np.ndarray, np.ndarray, slice]]:
        """Some angles, how many of their rays each rank owns, and where this rank keeps them."""
        team = self.data.team
        rays = self.data.inner
        angles_of_rank = np.split(self._angles, self.data.bounds[1:-1])
        counts = np.diff(self.data.bounds)
        for instalment in range(_INSTALMENTS):
            # Each rank's angles are cut into parts, and it gives one part to each instalment.
            # Ranks start at different parts, which evens out the case of few angles each.
            parts = (instalment + np.arange(team.size)) % _INSTALMENTS
            firsts = counts * parts // _INSTALMENTS
            lasts = counts * (parts + 1) // _INSTALMENTS
            chosen = [
                angles[first:last]
                for angles, first, last in zip(angles_of_rank, firsts, lasts, strict=True)
            ]
            own = slice(firsts[team.rank] * rays, lasts[team.rank] * rays)
            yield np.concatenate(chosen), (lasts - firsts) * rays, own

    def _project(self, image: np.ndarray, angles: np.ndarray, rays: np.ndarray, back: bool) -> None:
        """Add this rank's rows of the image to the rays or, with `back`, the rays to the image."""
        rows, columns = self.unknowns.shape
        # The x and y of the centre of this rank's first pixel.
        left = -(columns - 1) / 2
        top = (rows - 1) / 2 - self.unknowns.start
        for angle, line in zip(angles, rays, strict=True):
            kernels.project(image, columns, left, top, angle, self._spacing, line, back)


def plan_tomography(image: Layout, angles: np.ndarray, rays: int, spacing: float) -> ModelPlan:
    data = Layout.even(image.team, (len(angles), rays))
    identity = np.concatenate([angles, [rays, spacing]])
    checksum = kernels.checksum(identity, None, 0, len(identity), 0)
    return ModelPlan(image, data, lambda: Tomography(image, data, angles, spacing), checksum)

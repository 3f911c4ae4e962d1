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
        self.unknowns, self.data = unknowns, data
        self._angles, self._spacing = np.radians(angles), spacing

    def forward(self, x: np.ndarray, out: np.ndarray) -> None:
        for angles, counts, mine in self._instalments():
            rays = np.zeros((len(angles), self.data.inner))
            self._project(x, angles, rays, back=False)
            self.data.team.sum_to_owners(rays, counts, out[mine])

    def adjoint(self, y: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0
        for angles, counts, mine in self._instalments():
            rays = np.empty((len(angles), self.data.inner))
            self.data.team.allgather(y[mine], counts, rays)
            self._project(out, angles, rays, back=True)

    def _instalments(self) -> Iterator[tuple[np.ndarray, np.ndarray, slice]]:
        """Some angles, how many of their rays each rank owns, and where this rank keeps them."""
        bounds, width, rank = self.data.bounds, self.data.inner, self.data.team.rank
        for part in range(_INSTALMENTS):
            # Ranks start at different parts, which evens out the case of few angles each.
            turn = (part + np.arange(len(bounds) - 1)) % _INSTALMENTS
            low, high = (np.diff(bounds) * t // _INSTALMENTS for t in (turn, turn + 1))
            chosen = [
                self._angles[b + i : b + j] for b, i, j in zip(bounds, low, high, strict=False)
            ]
            mine = slice(low[rank] * width, high[rank] * width)
            yield np.concatenate(chosen), (high - low) * width, mine

    def _project(self, image: np.ndarray, angles: np.ndarray, rays: np.ndarray, back: bool) -> None:
        rows, columns = self.unknowns.shape
        left, top = -(columns - 1) / 2, (rows - 1) / 2 - self.unknowns.start
        for angle, line in zip(angles, rays, strict=True):
            kernels.project(image, columns, left, top, angle, self._spacing, line, back)


def plan_tomography(image: Layout, angles: np.ndarray, rays: int, spacing: float) -> ModelPlan:
    data = Layout.even(image.team, (len(angles), rays))
    identity = np.concatenate([angles, [rays, spacing]])
    checksum = kernels.checksum(identity, None, 0, len(identity), 0)
    return ModelPlan(image, data, lambda: Tomography(image, data, angles, spacing), checksum)
